"""The course of an `auto` search for a front: a design, then the runs that are expected to add most hypervolume."""

import numpy as np

from twinopt.engine.methods.auto.base import BaseSearch
from twinopt.engine.methods.auto.data import thinned
from twinopt.engine.methods.auto.moves import SubBox
from twinopt.engine.methods.auto.outlook import FrontModels, HypervolumeImprovement
from twinopt.engine.methods.base import Task
from twinopt.engine.problem.multi_objective import MultiObjective
from twinopt.engine.problem.pareto import Normalisation, non_dominated, pareto_ranks, spread_designs
from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.space.points import Points, distinct

# The rows that the surrogates see, and the points that are weighed as members of the front.
MOST_ROWS = 400
# Each round of candidates starts from the best of those before.
ROUNDS, ROUND, PARENTS = 5, 100, 6
# The factor on the surrogates' doubt, in turn from one choice to the next.
BETAS = (0.5, 1.0, 0.25, 0.5)
# The share of the surrogates' draws in which a member of the front must keep the limits.
SURE = 0.85
# Points that share seeds are easy to compare, but a front found on few seeds suits only those.
ROWS_PER_BLOCK = 14


class FrontSearch(BaseSearch):
    def __init__(self, task: Task, multi: MultiObjective) -> None:
        super().__init__(task, multi.as_columns())
        self._n_objectives, self._bounded = len(multi.objectives), multi.bounded
        self._box = SubBox(self._space, np.zeros_like(self._space.top), self._space.top)
        self._models: FrontModels | None = None
        self._fitted_noisy = False
        self._compromise: tuple[Points, float] | None = None
        self._runners_up = self._runs.points[:0]
        self._refit_at = self._opened_at = self._choices = 0
        self._known = np.empty(0, dtype=np.int64)

    def front(self) -> tuple[Points, Floats] | None:
        if not self._noisy or self._runs.scored.sum() < 3:
            return None
        self._refit_at = 0
        points, costs = self._members(self._updated_models(), asked=True)
        return (points, costs) if len(points) else None

    def estimate(self) -> tuple[Points, float] | None:
        return self._compromise

    def _choose(self) -> None:
        runs, models = self._runs, self._updated_models()
        members, costs = self._members(models)
        if self._fetch(members):
            return
        if len(members):
            best = spread_designs(costs, Normalisation.of(costs, self._bounded), 1)[0]
            self._compromise = members[best], float(costs[best, 0])
        if self._free and len(runs) >= self._opened_at + ROWS_PER_BLOCK:
            self._block, self._opened_at = runs.open(1), len(runs)
            # A repeat ties the new seed to the old ones, and shows how loud the noise is.
            self._enqueue(self._rng.permutation(members)[:1])
        acquisition, self._choices = HypervolumeImprovement(costs, self._bounded, self._rng), self._choices + 1
        if runs.pending:
            acquisition.expect(models(runs.points[runs.pending[-MOST_ROWS:]])[0])
        points, draws = self._optimise_acquisition(models, acquisition, members, BETAS[self._choices % len(BETAS)])
        self._runners_up = points[: ROUND // 4]
        for _ in range(min(self._batch, len(points))):
            best = int(acquisition(draws).argmax())
            self._enqueue(points[[best]])
            acquisition.expect(draws[0, [best]])
            points, draws = np.delete(points, best, axis=0), np.delete(draws, best, axis=1)

    def _updated_models(self) -> FrontModels:
        runs, rows = self._runs, self._rows
        if self._models is None or len(rows) >= self._refit_at or self._fitted_noisy != self._noisy:
            earlier = self._models if self._fitted_noisy == self._noisy else None
            self._known = rows[~np.isnan(runs.failed[rows])]
            self._models = FrontModels(
                runs, self._box, self._training_rows(self._known), self._noisy, self._n_objectives, earlier
            )
            self._refit_at = len(rows) + max(4, min(len(rows) // 8, 24), 4 * self._batch)
            self._fitted_noisy = self._noisy
        self._models.update(np.setdiff1d(rows, self._known, assume_unique=True))
        return self._models

    def _training_rows(self, rows: Indices) -> Indices:
        """As many as the surrogates can see: most from near the front, and the others evenly from the rest."""
        if len(rows) <= MOST_ROWS:
            return rows
        scores = np.nan_to_num(self._runs.scores[rows], nan=1e150)
        depths = pareto_ranks(
            np.column_stack([scores[:, : self._n_objectives], (scores[:, self._n_objectives :] > 0).any(axis=1)])
        )
        return thinned(rows[np.lexsort((-rows, depths))], MOST_ROWS)

    def _members(self, models: FrontModels, asked: bool = False) -> tuple[Points, Floats]:
        """The simulated points that are thought to be feasible and undominated, and their expected costs."""
        runs, rows = self._runs, self._rows
        if self._noisy:
            rows = np.union1d(models.rows, np.setdiff1d(rows, self._known))
        rows = rows[runs.scored[rows]]
        points, scores = runs.points[rows], runs.scores[rows]
        kept = (scores[:, self._n_objectives :] <= 0).all(axis=1)
        if self._noisy:
            draws = models(points := distinct(points))
            scores, kept = draws[0], (draws[1:, :, self._n_objectives :] <= 0).all(axis=2).mean(axis=0) >= SURE
        if asked:
            kept = kept & np.array([point.tobytes() in runs.asked for point in points])
        members = np.flatnonzero(kept)[non_dominated(scores[kept, : self._n_objectives])]
        return points[members], scores[members, : self._n_objectives]

    def _optimise_acquisition(
        self, models: FrontModels, acquisition: HypervolumeImprovement, members: Points, beta: float
    ) -> tuple[Points, Floats]:
        """The most promising points that have not run on the present seeds, best first, and their draws."""
        box, rng = self._box, self._rng
        least = min(0.1, max(0.003, 0.5 / box.width.max()))
        origins = members if len(members) else self._runs.points[-ROUND:]
        mates = origins[rng.integers(len(origins), size=(2, ROUND // 3))]
        crossed = box.allowed(np.where(rng.random(mates[0].shape) < 0.5, mates[0], mates[1]), rng)
        extra = [self._runners_up, rng.permutation(members)[: ROUND // 3], crossed, box.space.sample(ROUND // 8, rng)]
        points, gains, draws = members[:0], np.empty(0), []
        for _ in range(ROUNDS):
            drawn = distinct(np.vstack([points, *extra, box.moves(origins, ROUND, least, rng)]))[len(points) :]
            drawn, extra = drawn[self._unrun(drawn)], []
            if len(drawn):
                draws.append(models(drawn, beta))
                points, gains = np.vstack([points, drawn]), np.append(gains, acquisition(draws[-1]))
                origins = points[np.argsort(-gains, kind="stable")[: PARENTS * self._batch]]
        order = np.argsort(-gains, kind="stable")[: ROUND // 4 + 8 * self._batch]
        return points[order], np.concatenate(draws, axis=1)[:, order] if draws else np.empty(0)
