"""The end of a search for a front: a spread of its designs runs on fresh seeds, and the rest stay estimates."""

from typing import Any

import numpy as np

from twinopt.engine.experiment.confirmation.means import Confirmation
from twinopt.engine.experiment.confirmation.selection import Stage
from twinopt.engine.experiment.measurement import Measurement
from twinopt.engine.experiment.noise import NoiseProfile
from twinopt.engine.experiment.plan import LEAST_CONFIRMED, MOST_CONFIRMED, Plan
from twinopt.engine.experiment.run_log import History, RunLog
from twinopt.engine.methods.base import Request, Searcher
from twinopt.engine.problem.objective import INFEASIBLE
from twinopt.engine.problem.pareto import MultiObjective, Normalisation, non_dominated, normalised_gaps, spread_designs
from twinopt.engine.records import Failure
from twinopt.engine.seeds import ESTIMATION, SELECTION
from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.space.points import Points
from twinopt.engine.statistics.means import FEW, mean_of

LEAST_DESIGNS, MOST_DESIGNS = 3, 9


class FrontConfirmation(Confirmation):
    """front: the designs that the search believed in, and their estimated costs.
    finalists: those that are confirmed, the compromise first. They are picked before any fresh seed is seen.
    """

    def __init__(self, plan: Plan, run_log: RunLog, multi: MultiObjective, searcher: Searcher) -> None:
        super().__init__(plan, run_log)
        self.objective, self._searcher = multi, searcher
        self.front: tuple[Points, Floats] | None = None

    def review(self, exhausted: bool = False) -> Stage[int]:
        yield from ()
        return self.plan.reserve

    def stages(self, proposed: Points | None, stopped: str | None, most: int) -> Stage[None]:
        plan, history, start = self.plan, self._run_log.history(), self._space.baseline
        runs = min(
            most, plan.budget - len(self._run_log.runs), MOST_CONFIRMED if plan.confirm is None else plan.confirm
        )
        self.front = points, costs = self._searcher.front() or observed_front(self.objective, history)
        least = max(LEAST_CONFIRMED, self.objective.runs_for_interval)
        if len(points):
            count = max((runs - FEW) // least + (start is None), min(runs // least, LEAST_DESIGNS))
            count = max(1, runs // least - (start is not None)) if self.objective.statistics else count
            points = points[
                spread_designs(costs, Normalisation.of(costs, self.objective.bounded), min(count, MOST_DESIGNS))
            ]
        else:
            points = history.points[history.ranking()[0][:1]]
        self.finalists, others = points, points[1:]
        if start is not None and runs >= 2 * least and (points != start).any(axis=1).all():
            others = np.vstack([others, start])
        each = runs // (len(others) + 2) if runs >= 3 * LEAST_CONFIRMED else runs // (len(others) + 1)
        each = max(each, min(least, runs // (len(others) + 1))) if self.objective.statistics else each
        sizes = ((points[:1], runs - each * len(others)), (others, each))
        yield [Request(some, range(ESTIMATION, ESTIMATION + size)) for some, size in sizes if len(some) and size]


def observed_front(multi: MultiObjective, history: History) -> tuple[Points, Floats]:
    """The front by the means of the search's runs."""
    rows = history.searched
    points, group, counts = np.unique(history.points[rows], axis=0, return_inverse=True, return_counts=True)
    table = np.column_stack([multi.costs(history.points[rows], history.records_at(rows)), history.scores[rows]])
    means = np.column_stack([np.bincount(group.ravel(), column, len(points)) / counts for column in table.T])
    costs, scores = means[:, : len(multi.objectives)], means[:, len(multi.objectives) :]
    kept = np.flatnonzero(~np.isnan(scores[:, 0]) & (scores[:, 1:] <= 0).all(axis=1))
    kept = kept[non_dominated(costs[kept].clip(-INFEASIBLE, INFEASIBLE))]
    return points[kept], costs[kept]


def conclude_front(
    noise: NoiseProfile, multi: MultiObjective, front: tuple[Points, Floats] | None
) -> tuple[Points | None, dict[str, Any]]:
    """The compromise, and the `front` and the `compromise` of an outcome."""
    points, costs = front or observed_front(multi, noise.history)
    if not len(points):
        return None, {}
    normalisation = Normalisation.of(costs, multi.bounded)
    extreme, first = normalisation.extreme(costs), int(spread_designs(costs, normalisation, 1)[0])
    fresh = {point.tobytes() for point in noise.history.points[noise.history.replications == ESTIMATION]}
    measured = {
        row: Measurement.on(noise, point, ESTIMATION) for row, point in enumerate(points) if point.tobytes() in fresh
    }
    broken = [row for row, design in measured.items() if not design.feasible]
    described = {row: design.describe() for row, design in measured.items() if design.feasible}
    confirmed = np.array(list(described), dtype=np.int64)
    if described:
        means = np.array([list(design["objectives"].values()) for design in described.values()]) * multi.signs
        costs = _aligned(multi, costs, confirmed, means)
    if (start := multi.space.baseline) is not None and len(rows := noise.history.rows_of(start)):
        rows = rows[~np.isnan(noise.history.scores[rows, 0])]
        today = multi.costs(noise.history.points[rows], noise.history.records_at(rows))
        # What today's money could buy is the first thing that anyone asks.
        extreme = extreme & ~(costs <= today.mean(axis=0)).all(axis=1) if len(rows) else extreme
    kept = _consistent(costs, confirmed, broken)
    usual = kept[~extreme[kept]] if not extreme[kept].all() else kept
    if not len(kept):
        return points[first], {}
    best = first
    if first not in kept:
        rivals = np.intersect1d(kept, confirmed) if len(confirmed) else usual
        best = int(rivals[np.linalg.norm(normalised_gaps(costs[rivals], costs[usual]), axis=1).argmin()])
    names, designs = [named.name for named in multi.objectives], []
    for row in kept.tolist():
        design = described.get(row) or _estimated(noise, points[row], names, costs[row] * multi.signs)
        flags = {"recommended": row == best, "extreme": row not in usual and row != best}
        runs = {"confirmed": measured[row].runs if row in described else 0}
        designs.append({key: design[key] for key in ("point", "objectives", "intervals", "outputs")} | runs | flags)
    reached = 1 - normalised_gaps(costs[best], costs[np.append(usual, best)])
    why = {"reached": dict(zip(names, reached.tolist(), strict=True)), "replaced": best != first, "broken": len(broken)}
    return points[best], {"front": designs, "compromise": why}


def _aligned(multi: MultiObjective, costs: Floats, confirmed: Indices, means: Floats) -> Floats:
    """The confirmed designs' `means`, and the estimates moved in line with them.

    The fresh seeds may be kinder or harsher to every design than the search's were. The move keeps each objective's
    order.
    """
    costs = costs.copy()
    for column, expression in enumerate(multi.expressions):
        if expression.outputs:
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


def _estimated(noise: NoiseProfile, point: Points, names: list[str], values: Floats) -> dict[str, Any]:
    history = noise.history
    rows = history.rows_of(point)
    rows = rows[(history.replications[rows] < SELECTION) & ~np.isnan(history.scores[rows, 0])]
    records = noise.objective.pool(history.points[rows], history.records_at(rows))
    runs = [record for record in records if not isinstance(record, Failure)]
    outputs = {name: np.array([run.get(name, np.nan) for run in runs]) for name in runs[0]}
    return {
        "point": noise.objective.space.decode(point[None])[0],
        "objectives": dict(zip(names, (values + 0.0).tolist(), strict=True)),
        "intervals": dict.fromkeys(names),
        "outputs": {name: mean_of(column) for name, column in outputs.items() if np.isfinite(column).all()},
    }
