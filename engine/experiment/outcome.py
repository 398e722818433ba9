"""What an experiment found, in the user's terms: values rather than indices, and the objective with its own sign."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from twinopt.engine.experiment.confirmation import Confirmation
from twinopt.engine.experiment.ledger import History, failure_of
from twinopt.engine.experiment.loop import ExperimentLoop
from twinopt.engine.objective import Objective
from twinopt.engine.records import Failure, Record
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points
from twinopt.engine.statistics import chance_at_most_zero, interval, mean_of

MOST_REASONS = 20


@dataclass(frozen=True)
class Outcome:
    """Plain data; docs/results.md describes each field."""

    best: dict[str, Any] | None = None
    objective: float | None = None
    interval: tuple[float, float] | None = None
    outputs: dict[str, float] = field(default_factory=dict)
    feasible: bool = False
    confirmed: int = 0
    constraints: list[dict[str, Any]] = field(default_factory=list)
    finalists: list[dict[str, Any]] = field(default_factory=list)
    start: dict[str, Any] | None = None
    failed: int = 0
    failures: list[dict[str, Any]] = field(default_factory=list)


def conclude(experiment: ExperimentLoop, history: History) -> Outcome:
    """The outcome of a finished experiment, or of one that was cut short."""
    objective, confirmation = experiment.plan.objective, experiment.confirmation
    failed = np.flatnonzero(np.isnan(history.scores[:, 0]))
    found: dict[str, Any] = {"failed": len(failed), "failures": _failures(objective, history, failed.tolist())}
    rows, costs = history.ranking()
    if confirmation and len(_valid(confirmation.estimation)):
        point, scores, records = confirmation.finalists[0], confirmation.estimation, confirmation.records
        found |= {"confirmed": len(_valid(scores)), "finalists": _finalists(objective, confirmation)}
        found["start"] = _start(objective, confirmation.baseline, scores, point)
    elif len(costs) and np.isfinite(costs[0]):
        proposed = experiment.searcher.finalists() if experiment.finished else None
        point = history.points[rows[0]] if proposed is None or not len(proposed) else proposed[0]
        own = np.intersect1d(history.rows_of(point), history.searched)
        scores, records = history.scores[own], [history.records[row] for row in own]
        start = objective.space.baseline
        if experiment.plan.deterministic and start is not None and len(baseline := history.rows_of(start)):
            found["start"] = _start(objective, history.scores[baseline], scores, point)
    else:
        return Outcome(**found)
    # Runs that picked the point flatter it, so they get no interval.
    measured = measure(objective, point, scores, records, honest="confirmed" in found)
    return Outcome(best=measured.pop("point"), **measured, **found)


def measure(
    objective: Objective, point: Points, scores: Floats, records: Sequence[Record], honest: bool
) -> dict[str, Any]:
    """The means of one point's runs, failed ones left out, with intervals if the runs are `honest`."""
    good = ~np.isnan(scores[:, 0])
    outputs: dict[str, list[float]] = {}
    for record, ok in zip(records, good, strict=True):
        for name, value in record.items() if ok and not isinstance(record, Failure) else ():
            if np.isfinite(value):
                outputs.setdefault(name, []).append(value)
    constraints = [
        {
            "constraint": limit.text,
            "met": bool(margins.mean() <= 0),
            "slack": round(-mean_of(margins), 10),
            "interval": interval(-margins) if honest else None,
            "confidence": chance_at_most_zero(margins) if honest else None,
        }
        for limit, margins in zip(objective.limits, scores[good, 1:].T, strict=True)
        if good.any()
    ]
    return {
        "point": objective.space.decode(point[None])[0],
        **_mean(objective.sign * scores[good, 0], honest),
        "outputs": {name: mean_of(np.array(values)) for name, values in outputs.items()},
        "feasible": bool(good.any()) and all(constraint["met"] for constraint in constraints),
        "constraints": constraints,
    }


def _valid(scores: Floats) -> Floats:
    return scores[~np.isnan(scores[:, 0])] if len(scores) else np.empty((0, 1))


def _mean(values: Floats, honest: bool = True) -> dict[str, Any]:
    return {
        "objective": mean_of(values) + 0.0 if len(values) else None,
        "interval": interval(values) if honest else None,
    }


def _lead(scores: Floats, other: Floats) -> Floats:
    """By how much `scores` beat `other`, seed by seed."""
    shared = min(len(scores), len(other))
    return _valid(other[:shared] - scores[:shared])[:, 0]


def _finalists(objective: Objective, confirmation: Confirmation) -> list[dict[str, Any]]:
    if len(confirmation.finalists) < 2:
        return []
    finalists = []
    for point, scores in zip(objective.space.decode(confirmation.finalists), confirmation.selection, strict=True):
        valid, lead = _valid(scores), _lead(confirmation.selection[0], scores)
        bounds = interval(lead)
        breaks = any((interval(margins) or (0,))[0] > 0 for margins in valid[:, 1:].T)
        finalists.append(
            {
                "point": point,
                **_mean(objective.sign * valid[:, 0]),
                "runs": len(valid),
                "behind": mean_of(lead) if len(lead) else None,
                "behind_interval": bounds,
                "tied": len(valid) > 0 and not breaks and (bounds is None or bounds[0] <= 0),
            }
        )
    return finalists


def _start(objective: Objective, baseline: Floats | None, scores: Floats, best: Points) -> dict[str, Any] | None:
    start = objective.space.baseline
    if start is not None and (start == best).all():
        baseline = scores
    if start is None or baseline is None or not len(gain := _lead(scores, baseline)):
        return None
    valid = _valid(baseline)
    return {
        "point": objective.space.decode(start[None])[0],
        **_mean(objective.sign * valid[:, 0]),
        "feasible": bool((valid[:, 1:].mean(axis=0) <= 0).all()),
        "gain": mean_of(gain),
        "gain_interval": interval(gain),
    }


def _failures(objective: Objective, history: History, rows: list[int]) -> list[dict[str, Any]]:
    """The commonest reasons, each with its first point and log."""
    failures = [failure_of(history.records[row], objective) for row in rows]
    first = {failure.reason: (row, failure.log) for row, failure in zip(rows[::-1], failures[::-1], strict=True)}
    return [
        {
            "reason": reason,
            "runs": count,
            "point": objective.space.decode(history.points[[first[reason][0]]])[0],
            "log": first[reason][1],
        }
        for reason, count in Counter(failure.reason for failure in failures).most_common(MOST_REASONS)
    ]
