"""What an experiment found, in the user's terms: values rather than indices, and the objective with its own sign."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from twinopt.engine.experiment.calibration import describe_fit
from twinopt.engine.experiment.comparisons import compare_finalists, compare_neighbours, compare_start
from twinopt.engine.experiment.confirmation.allocation import FOR_RARE_EVENTS
from twinopt.engine.experiment.confirmation.front import FrontConfirmation, conclude_front
from twinopt.engine.experiment.loop import ExperimentLoop
from twinopt.engine.experiment.measurement import Measurement
from twinopt.engine.experiment.noise import NoiseProfile
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.experiment.run_log import History, failure_of
from twinopt.engine.problem.fit import Fit
from twinopt.engine.problem.objective import Objective
from twinopt.engine.seeds import ESTIMATION
from twinopt.engine.space.points import Points
from twinopt.engine.statistics.means import Interval, share

MOST_REASONS = 20


@dataclass(frozen=True)
class Outcome:
    """Plain data; docs/results.md describes each field."""

    best: dict[str, Any] | None = None
    objective: float | None = None
    interval: Interval | None = None
    outputs: dict[str, float] = field(default_factory=dict)
    output_intervals: dict[str, Interval | None] = field(default_factory=dict)
    feasible: bool = False
    confirmed: int = 0
    runs_needed: int | None = None
    constraints: list[dict[str, Any]] = field(default_factory=list)
    finalists: list[dict[str, Any]] = field(default_factory=list)
    shortfall: float | None = None
    start: dict[str, Any] | None = None
    neighbours: list[dict[str, Any]] = field(default_factory=list)
    best_fails: dict[str, Any] | None = None
    failed: int = 0
    failures: list[dict[str, Any]] = field(default_factory=list)
    objectives: dict[str, float] = field(default_factory=dict)
    intervals: dict[str, Interval | None] = field(default_factory=dict)
    front: list[dict[str, Any]] = field(default_factory=list)
    compromise: dict[str, Any] | None = None
    fit: dict[str, Any] | None = None


def conclude(experiment: ExperimentLoop, history: History, comparing: bool = True) -> Outcome:
    """The outcome of a finished experiment, or of one that was cut short. A sweep saves the time for `comparing`."""
    plan, finalists = experiment.plan, experiment.confirmation.finalists
    noise = NoiseProfile(plan.objective, history)
    failed = np.flatnonzero(np.isnan(history.scores[:, 0]))
    found: dict[str, Any] = {"failed": len(failed), "failures": _failures(plan.objective, history, failed.tolist())}
    chosen = None
    if isinstance(confirmation := experiment.confirmation, FrontConfirmation):
        chosen, front = conclude_front(noise, confirmation.objective, confirmation.front)
        finalists, found = finalists if chosen is None else chosen[None], found | front
    if finalists is not None and (best := Measurement.on(noise, finalists[0], ESTIMATION)).runs:
        found |= compare_finalists(noise, finalists) if comparing else {}
        found |= {"confirmed": best.runs, "runs_needed": _runs_needed(plan, best)}
    elif (point := _unconfirmed(experiment, history) if chosen is None else chosen) is not None:
        best = Measurement(noise, point, np.intersect1d(history.rows_of(point), history.searched))
    else:
        return Outcome(**found)
    confirmed = "confirmed" in found
    if comparing and (confirmed or plan.deterministic):
        block = ESTIMATION if confirmed else 0
        found |= {"start": compare_start(best, block), "neighbours": compare_neighbours(best, block)}
    if comparing and isinstance(plan.objective, Fit):
        found["fit"] = describe_fit(plan.objective, best)
    # Runs that picked the point flatter it, so they get no interval.
    measured = best.describe(unbiased=confirmed)
    return Outcome(best=measured.pop("point"), best_fails=_fails(noise, best.point), **measured, **found)


def _unconfirmed(experiment: ExperimentLoop, history: History) -> Points | None:
    rows, costs = history.ranking()
    if not np.isfinite(costs[:1]).any():
        return None
    weighed = experiment.finished and not experiment.plan.deterministic
    proposed = experiment.searcher.finalists() if weighed else None
    point: Points = history.points[rows[0]] if proposed is None or not len(proposed) else proposed[0]
    return point


def _runs_needed(plan: Plan, best: Measurement) -> int | None:
    """The fresh seeds that it would take to give an interval, or one as narrow as was asked for."""
    value = best.samples[0]
    if not value.informative:
        return FOR_RARE_EVENTS if best.runs < FOR_RARE_EVENTS else None
    return None if plan.is_precise(value) else value.runs_until(plan.is_precise)


def _fails(noise: NoiseProfile, point: Points) -> dict[str, Any] | None:
    """How often the point failed, in all the runs that it made."""
    history = noise.history
    rows = history.rows_of(point)
    if not len(failed := rows[np.isnan(history.scores[rows, 0])]):
        return None
    reasons = Counter(failure_of(record, noise.objective).reason for record in history.records_at(failed))
    rate = share(len(failed), len(rows))
    return {
        "runs": len(rows),
        "failed": len(failed),
        "rate": len(failed) / len(rows),
        "interval": rate.interval(),
        "reason": reasons.most_common(1)[0][0],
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
