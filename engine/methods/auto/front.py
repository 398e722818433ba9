"""`auto` with several objectives: a design, then the runs that are expected to add most hypervolume to the front."""

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.special import ndtri

from twinopt.engine.methods.auto.base import BaseSearch
from twinopt.engine.methods.auto.data import SearchData, thinned
from twinopt.engine.methods.auto.encoding import InputEncoder
from twinopt.engine.methods.auto.model import OutputModel
from twinopt.engine.methods.auto.moves import SubBox
from twinopt.engine.methods.auto.targets import FAILED, Targets, span_of
from twinopt.engine.methods.base import Task
from twinopt.engine.problem.pareto import (
    REFERENCE,
    Normalisation,
    non_dominated,
    pareto_ranks,
    spread_designs,
)
from twinopt.engine.space.axes import Floats, Indices, Mask
from twinopt.engine.space.points import Points, distinct

DRAWS, RAYS = 20, 160
# The weight of coming close, which gives a search on the surrogates a slope where nothing would be gained.
NEARLY = 1e-9

# The rows that the surrogates see, and the points that are weighed as members of the front.
MOST_ROWS = 400
# Each round of candidates starts from the best of those before.
ROUNDS, ROUND, PARENTS = 5, 100, 6
# The factor on the surrogates' uncertainty, in turn from one choice to the next.
BETAS = (0.5, 1.0, 0.25, 0.5)
# The share of the surrogates' draws in which a member of the front must keep the constraints.
SURE = 0.85
# Points that share seeds are easy to compare, but a front found on few seeds suits only those.
ROWS_PER_BLOCK = 14


class _FrontTargets(Targets):
    """The first `n_objectives` scores are no constraints, and so get no cushion.

    In each, the stretch near the best matters.
    """

    def __init__(self, runs: SearchData, rows: Indices, noisy: bool, n_objectives: int) -> None:
        super().__init__(runs, rows, int(rows[runs.scored[rows]][0]), noisy)
        self._cushions[:n_objectives] = 0
        for place, term in enumerate(self.terms):
            if term.column != FAILED and term.span == math.inf:
                self.terms[place] = replace(term, span=span_of(self.observed(term, rows[runs.scored[rows]])))


class FrontModels:
    """Surrogates tuned on `rows`, beginning from those of an `earlier` model list. Scores begin with the objectives."""

    def __init__(
        self,
        runs: SearchData,
        box: SubBox,
        rows: Indices,
        noisy: bool,
        n_objectives: int,
        earlier: "FrontModels | None",
    ) -> None:
        self._runs, self._inputs, self.rows = runs, InputEncoder(box, []), rows
        scored = rows[runs.scored[rows]]
        self._inputs.fit(runs.points[scored], runs.scores[scored, n_objectives - 1], runs.block[scored])
        self._targets = targets = _FrontTargets(runs, rows, noisy, n_objectives)
        self._output_models: dict[int, OutputModel] = {}
        for term in targets.terms:
            last = earlier._output_models.get(term.column) if earlier else None
            kernel = self._inputs.kernel(noisy, last.mean.kernel.state if last else None)
            steep = last.steep if last else None
            self._output_models[term.column] = OutputModel(runs, targets, term, self._inputs, rows, kernel, steep)
        self._means = [output_model.mean for output_model in self._output_models.values()]
        # A Latin hypercube of normal deviates, after a row of zeros for the expected value.
        quantiles, rng = ndtri((np.arange(DRAWS) + 0.5) / DRAWS), np.random.default_rng(len(runs))
        self._deviates = [np.append(0, rng.permutation(quantiles))[:, None] for _ in targets.terms]

    def update(self, later: Indices) -> None:
        """Take in further rows, told or not."""
        runs = self._runs
        rows = np.concatenate([self.rows, later[np.isnan(runs.failed[later]).argsort(kind="stable")]])
        inputs = self._inputs(runs.points[rows])
        for output_model in self._output_models.values():
            output_model.update(rows, inputs)

    def __call__(self, points: Points, beta: float = 1.0) -> Floats:
        """[draw, point, score]: first the expected scores, then as they may be, with the uncertainty times `beta`."""
        inputs, values = self._inputs(points), np.empty((1 + DRAWS, len(points), len(self._means)))
        for term, (mean, deviates) in enumerate(zip(self._means, self._deviates, strict=True)):
            posterior = mean.process.posterior(inputs)
            values[:, :, term] = mean.scale.back(posterior.mean + beta * deviates * np.sqrt(posterior.variance))
        scores = self._targets.scores(np.tile(points, (1 + DRAWS, 1)), np.concatenate(values))
        return scores.reshape(1 + DRAWS, len(points), scores.shape[1])


class HypervolumeImprovement:
    """The expected improvement of a front's hypervolume.

    A hypervolume is the mean, over rays from the reference point, of a power of the distance to the front (Golovin and
    Zhang, 2020). That needs no division into boxes, and so costs the same for four objectives as for two.
    """

    def __init__(self, front: Floats, bounded: Mask, rng: Generator) -> None:
        self._n_objectives, self._normalisation = len(bounded), Normalisation.of(front, bounded) if len(front) else None
        strata = np.array([rng.permutation(RAYS) for _ in bounded]) + rng.uniform(
            0.01, 0.99, (self._n_objectives, RAYS)
        )
        rays = ndtri(0.5 + strata / (2 * RAYS))
        if self._n_objectives == 2:
            rays = np.array([wave(strata[0] * np.pi / (2 * RAYS)) for wave in (np.cos, np.sin)])
        self._slants = (np.linalg.norm(rays, axis=0) / rays).astype(np.float32)
        self._reached = np.zeros(RAYS, dtype=np.float32)
        self.expect(front)

    def expect(self, scores: Floats) -> None:
        """Count those of these designs that keep the constraints as part of the front."""
        kept = scores[(scores[:, self._n_objectives :] <= 0).all(axis=1)]
        if self._normalisation and len(kept):
            self._reached = np.maximum(self._reached, self._volumes(self._normalisation, kept).max(axis=0))

    def __call__(self, draws: Floats) -> Floats:
        """For each point of a model list's draws. Until a design is feasible, only the chance of that counts."""
        margins = draws[:, :, self._n_objectives :]
        kept = (margins[1:] <= 0).all(axis=2)
        excess = (margins[0].clip(0) / (margins[1:].std(axis=0) + 1e-6 * np.abs(margins[0]) + 1e-300)).sum(axis=1)
        if not self._normalisation:
            return np.asarray(kept.mean(axis=0) - NEARLY * excess)
        gains = self._volumes(self._normalisation, draws[1:]) - self._reached
        close = gains.max(axis=2).max(axis=0)
        return np.asarray(
            (np.maximum(gains, 0, out=gains).mean(axis=2) * kept).mean(axis=0) + NEARLY * (close - excess)
        )

    def _volumes(self, normalisation: Normalisation, scores: Floats) -> Floats:
        room = (REFERENCE - normalisation.transform(scores[..., : self._n_objectives])).clip(
            0, 2 * REFERENCE
        ) ** self._n_objectives
        room, slants = room.astype(np.float32), self._slants**self._n_objectives
        volumes = room[..., :1] * slants[0]
        for column in range(1, self._n_objectives):
            np.minimum(volumes, room[..., column : column + 1] * slants[column], out=volumes)
        return np.asarray(volumes)


class FrontSearch(BaseSearch):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._n_objectives, self._bounded = len(task.problem.objectives), task.problem.bounded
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
            # A repeat ties the new seed to the old ones, and shows how large the noise is.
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
