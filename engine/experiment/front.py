"""The front that an experiment found. A spread of its designs is confirmed, and the rest stay estimates."""

from dataclasses import replace

import numpy as np

from twinopt.engine.experiment.findings import Compromise, DesignFinding
from twinopt.engine.experiment.history import History
from twinopt.engine.experiment.measurement import Measurement
from twinopt.engine.experiment.noise import NoiseProfile
from twinopt.engine.problem.pareto import Normalisation, non_dominated, normalised_gaps, spread_designs
from twinopt.engine.problem.problem import INFEASIBLE, Problem
from twinopt.engine.records import Failure
from twinopt.engine.seeds import ESTIMATION, SELECTION
from twinopt.engine.space.axes import Floats, Indices, Mask
from twinopt.engine.space.points import Points
from twinopt.engine.statistics.means import mean_of

# The most designs that are confirmed, and how many of them are there for being nearest to the start point.
MOST_DESIGNS, NEAR_THE_START = 9, 2


def observed_front(history: History) -> tuple[Points, Floats]:
    """The front by the means of the search's runs."""
    rows = history.searched
    points, group, counts = np.unique(history.points[rows], axis=0, return_inverse=True, return_counts=True)
    means = np.column_stack([np.bincount(group.ravel(), own, len(points)) / counts for own in history.scores[rows].T])
    costs, margins = means[:, : history.objectives], means[:, history.objectives :]
    kept = np.flatnonzero(~np.isnan(costs[:, 0]) & (margins <= 0).all(axis=1))
    kept = kept[non_dominated(costs[kept].clip(-INFEASIBLE, INFEASIBLE))]
    return points[kept], costs[kept]


def designs_to_confirm(noise: NoiseProfile, points: Points, costs: Floats) -> Points:
    """The most wanted first: the compromise, the smallest changes to the start point, and a spread of the others."""
    space, normalisation = noise.problem.space, Normalisation.of(costs, noise.problem.constrained_objectives)
    compromise, *spread = spread_designs(costs, normalisation, MOST_DESIGNS).tolist()
    near = []
    if (start := space.baseline) is not None:
        apart = np.where(space.unordered, points != start, np.abs(space.unit(points - start))).sum(axis=1)
        rows = np.flatnonzero((apart > 0) & ~_extreme(noise, normalisation, costs))
        near = rows[apart[rows].argsort(kind="stable")][:NEAR_THE_START].tolist()
    return points[list(dict.fromkeys([compromise, *near, *spread]))[:MOST_DESIGNS]]


def _extreme(noise: NoiseProfile, normalisation: Normalisation, costs: Floats) -> Mask:
    """A value that is no worse than the start point's is never extreme to someone who lives with that today."""
    start = noise.problem.space.baseline
    if start is not None and (today := Measurement.of(noise, start)).runs:
        reach = np.array([sample.mean for sample in today.samples[: costs.shape[1]]]) - normalisation.best
        normalisation = replace(normalisation, reach=np.maximum(normalisation.reach, reach))
    return normalisation.extreme(costs)


def conclude_front(
    noise: NoiseProfile, points: Points, costs: Floats
) -> tuple[Points, list[DesignFinding], Compromise | None]:
    """From the designs that the search believed in: the compromise, the front, and how the compromise stands."""
    problem = noise.problem
    normalisation = Normalisation.of(costs, problem.constrained_objectives)
    first = int(spread_designs(costs, normalisation, 1)[0])
    fresh = {point.tobytes() for point in noise.history.points[noise.history.replications == ESTIMATION]}
    measured = {
        row: Measurement.on(noise, point, ESTIMATION) for row, point in enumerate(points) if point.tobytes() in fresh
    }
    broken = [row for row, design in measured.items() if not design.feasible]
    described = {row: design.describe() for row, design in measured.items() if design.feasible}
    extreme, far = _extreme(noise, normalisation, costs), normalisation.extreme(costs)
    confirmed = np.array(list(described), dtype=np.int64)
    if described:
        means = np.array([list(design["objectives"].values()) for design in described.values()]) * problem.signs
        costs = _aligned(problem, costs, confirmed, means)
    kept = _consistent(costs, confirmed, broken)
    usual = kept[~far[kept]] if not far[kept].all() else kept
    if not len(kept):
        return points[first], [], None
    best = first
    if first not in kept:
        rivals = np.intersect1d(kept, confirmed) if len(confirmed) else usual
        best = int(rivals[np.linalg.norm(normalised_gaps(costs[rivals], costs[usual]), axis=1).argmin()])
    names, designs = [str(objective.name) for objective in problem.objectives], list[DesignFinding]()
    for row in kept.tolist():
        found, estimates = described.get(row), (costs[row] * problem.signs + 0.0).tolist()
        designs.append(
            {
                "point": problem.space.decode(points[[row]])[0],
                "objectives": found["objectives"] if found else dict(zip(names, estimates, strict=True)),
                "intervals": found["intervals"] if found else dict.fromkeys(names),
                "outputs": found["outputs"] if found else _searched_outputs(noise, points[row]),
                "confirmed": measured[row].runs if found else 0,
                "recommended": row == best,
                "extreme": bool(extreme[row]) and row not in usual and row != best and not found,
            }
        )
    reached = dict(zip(names, (1 - normalised_gaps(costs[best], costs[np.append(usual, best)])).tolist(), strict=True))
    return points[best], designs, {"reached": reached, "replaced": best != first, "broken": len(broken)}


def _aligned(problem: Problem, costs: Floats, confirmed: Indices, means: Floats) -> Floats:
    """The confirmed designs' `means`, and the estimates moved in line with them.

    The fresh seeds may be kinder or harsher to every design than the search's were. The move keeps each objective's
    order.
    """
    costs = costs.copy()
    for column, objective in enumerate(problem.objectives):
        if not objective.known:
            before, after, values = np.sort(costs[confirmed, column]), np.sort(means[:, column]), costs[:, column]
            moved = np.interp(values, before, after)
            for end, beyond in ((0, values < before[0]), (-1, values > before[-1])):
                # Towards zero it scales, so that a waiting time stays positive.
                scales = (values * before[end] >= 0) & (abs(values) < abs(before[end])) & (before[end] * after[end] > 0)
                scaled = values * after[end] / (before[end] or 1)
                moved[beyond] = np.where(scales, scaled, values + after[end] - before[end])[beyond]
            costs[:, column] = moved
    costs[confirmed] = means
    return costs


def _consistent(costs: Floats, confirmed: Indices, broken: list[int]) -> Indices:
    """The rows that are still undominated. An estimate never displaces a confirmed design."""
    sure = confirmed[non_dominated(costs[confirmed])]
    beats = np.asarray((costs[:, None] <= costs[sure]).all(axis=2)).any(axis=1)
    rows = np.concatenate([sure, np.setdiff1d(np.flatnonzero(~beats), [*confirmed, *broken])]).astype(np.int64)
    return np.asarray(rows[non_dominated(costs[rows])])


def _searched_outputs(noise: NoiseProfile, point: Points) -> dict[str, float]:
    """The means of a design's runs in the search. It has none if it never ran in every scenario, or only roughly."""
    problem, history = noise.problem, noise.history
    rows = history.rows_of(point)
    rows = rows[(history.replications[rows] < SELECTION) & ~history.failed[rows]]
    own = History.of(problem.over(), history.points[rows], history.replications[rows], history.records_at(rows))
    runs = [record for record in own.shown(problem.over()) if not isinstance(record, Failure)]
    outputs = {name: np.array([run.get(name, np.nan) for run in runs]) for name in (runs[0] if runs else ())}
    return {name: mean_of(column) for name, column in outputs.items() if np.isfinite(column).all()}
