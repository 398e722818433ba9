"""Which variables matter, from a surrogate that is tested on points it has not seen."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from twinopt.report.data import HistorySample
from twinopt.report.sensitivity.responses import ResponseCurve, ResponseCurves, TriedPoints
from twinopt.report.sensitivity.surrogate import Surrogate, TailCompression
from twinopt.report.variables import dimensions, space_of

LEAST_POINTS = 12
MOST_POINTS = 400
FOLDS = 4
ENOUGH_TESTED = 40
TRUSTED = 0.5


@dataclass(frozen=True)
class Effects:
    """No point is `tested` if they are too few or all alike. There are responses only if the surrogate is `trusted`.

    explained, error: R² on the surrogate's scale, and the median error in the objective's, on the `tested` points.
    capped: how many of the `points` had their extreme values drawn in.
    unsupported: the variables for which no run supports a response.
    tied: those that cannot change by themselves without breaking a constraint on variables.
    """

    points: int = 0
    tested: int = 0
    explained: float = 0.0
    error: float = 0.0
    capped: int = 0
    screened_out: int = 0
    trusted: bool = False
    responses: list[ResponseCurve] = field(default_factory=list)
    unsupported: list[str] = field(default_factory=list)
    tied: list[str] = field(default_factory=list)


def estimate_effects(runs: HistorySample, result: dict[str, Any]) -> Effects:
    tried = _tried(runs, result["study"]["maximise"])
    points, raw, counts = tried.points, tried.values, tried.counts
    if len(points) < LEAST_POINTS or raw.min() == raw.max():
        return Effects(len(points))
    scale = TailCompression.of(raw)
    targets = scale.compress(raw)
    unordered = np.array([table.labels is not None for table in dimensions(space_of(result))])

    guesses: list[float] = []
    actual: list[float] = []
    for fold in range(FOLDS):
        unseen = np.arange(len(points)) % FOLDS == fold
        surrogate = Surrogate(points[~unseen], targets[~unseen], counts[~unseen], unordered)
        guesses.extend(surrogate.predict(points[unseen])[0])
        actual.extend(targets[unseen])
        if len(actual) >= ENOUGH_TESTED:
            break
    pairs, variance = np.array([guesses, actual]), float(np.var(actual))
    effects = Effects(
        points=len(points),
        tested=len(actual),
        explained=max(0.0, 1 - float(np.mean(np.diff(pairs, axis=0) ** 2)) / variance) if variance else 0.0,
        error=float(np.median(np.ptp(scale.expand(pairs), axis=0))),
        capped=int(scale.caps(raw).sum()),
        screened_out=int((np.ptp(points, axis=0) > 0).sum()) - len(surrogate.kept),
    )
    if effects.explained < TRUSTED:
        return effects
    every = ResponseCurves(Surrogate(points, targets, counts, unordered), scale, tried, result).every()
    responses = [response for response in every if len(response.values) > 1]
    unsupported = [response.name for response in every if len(response.values) == 1 and response.unknown]
    tied = [response.name for response in every if len(response.values) == 1 and not response.unknown]
    return dataclasses.replace(effects, trusted=True, responses=responses, unsupported=unsupported, tied=tied)


def _tried(runs: HistorySample, maximise: bool) -> TriedPoints:
    """The search's points in a random order, so that no run of a tested point is also fitted.

    Of too many, the best are always kept, since the curves pass through there.
    """
    groups: dict[bytes, list[int]] = {}
    values, feasible = runs.values[runs.sampled], runs.feasible[runs.sampled]
    # The confirmation's seeds would make the chosen point stand out from those around it.
    for row in np.flatnonzero(np.isfinite(values) & runs.searched[runs.sampled]).tolist():
        groups.setdefault(runs.points[row].tobytes(), []).append(row)
    every, rng = list(groups.values()), np.random.default_rng(0)
    means = np.nan_to_num([values[rows[0]] + (values[rows] - values[rows[0]]).mean() for rows in every])
    kept = np.array([2 * feasible[rows].sum() > len(rows) for rows in every], dtype=bool)
    ranked = np.lexsort((-means if maximise else means, ~kept))
    best, others = np.split(ranked, [MOST_POINTS // 4])
    chosen = rng.permutation(np.append(best, rng.permutation(others))[:MOST_POINTS])
    counts = np.array([len(every[place]) for place in chosen], dtype=float)
    return TriedPoints(runs.points[[every[place][0] for place in chosen]], means[chosen], counts, kept[chosen])
