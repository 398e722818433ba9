"""What the surrogates of `auto` expect of several aims, and the hypervolume that a run may add to their front."""

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.special import ndtri

from twinopt.engine.methods.auto.data import SearchData
from twinopt.engine.methods.auto.encoding import InputEncoder
from twinopt.engine.methods.auto.moves import SubBox
from twinopt.engine.methods.auto.response import OutputModel
from twinopt.engine.methods.auto.targets import FAILED, Targets, span_of
from twinopt.engine.problem.pareto import REFERENCE, Normalisation
from twinopt.engine.space.axes import Floats, Indices, Mask
from twinopt.engine.space.points import Points

DRAWS, RAYS = 20, 160
# The weight of coming close, which gives a search on the surrogates a slope where nothing would be gained.
NEARLY = 1e-9


class _FrontTargets(Targets):
    """The first `n_objectives` scores are no limits, and so get no cushion.

    In each, the stretch near the best matters.
    """

    def __init__(self, runs: SearchData, rows: Indices, noisy: bool, n_objectives: int) -> None:
        super().__init__(runs, rows, int(rows[runs.scored[rows]][0]), noisy)
        self._cushions[:n_objectives] = 0
        for place, term in enumerate(self.terms):
            if term.column != FAILED and term.span == math.inf:
                self.terms[place] = replace(term, span=span_of(self.observed(term, rows[runs.scored[rows]])))


class FrontModels:
    """Surrogates tuned on `rows`, beginning from those of an `earlier` outlook. Scores begin with the aims."""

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
        """[draw, point, score]: first the expected scores, then as they may be, with the doubt times `beta`."""
        inputs, values = self._inputs(points), np.empty((1 + DRAWS, len(points), len(self._means)))
        for term, (mean, deviates) in enumerate(zip(self._means, self._deviates, strict=True)):
            posterior = mean.process.posterior(inputs)
            values[:, :, term] = mean.scale.back(posterior.mean + beta * deviates * np.sqrt(posterior.variance))
        scores = self._targets.scores(np.tile(points, (1 + DRAWS, 1)), np.concatenate(values))
        return scores.reshape(1 + DRAWS, len(points), scores.shape[1])


class HypervolumeImprovement:
    """The expected improvement of a front's hypervolume.

    A hypervolume is the mean, over rays from the reference point, of a power of the distance to the front (Golovin and
    Zhang, 2020). That needs no division into boxes, and so costs the same for four aims as for two.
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
        """Count those of these designs that keep the limits as part of the front."""
        kept = scores[(scores[:, self._n_objectives :] <= 0).all(axis=1)]
        if self._normalisation and len(kept):
            self._reached = np.maximum(self._reached, self._noise_scales(self._normalisation, kept).max(axis=0))

    def __call__(self, draws: Floats) -> Floats:
        """For each point of an outlook's draws. Until a design is feasible, only the chance of that counts."""
        margins = draws[:, :, self._n_objectives :]
        kept = (margins[1:] <= 0).all(axis=2)
        excess = (margins[0].clip(0) / (margins[1:].std(axis=0) + 1e-6 * np.abs(margins[0]) + 1e-300)).sum(axis=1)
        if not self._normalisation:
            return np.asarray(kept.mean(axis=0) - NEARLY * excess)
        gains = self._noise_scales(self._normalisation, draws[1:]) - self._reached
        close = gains.max(axis=2).max(axis=0)
        return np.asarray(
            (np.maximum(gains, 0, out=gains).mean(axis=2) * kept).mean(axis=0) + NEARLY * (close - excess)
        )

    def _noise_scales(self, normalisation: Normalisation, scores: Floats) -> Floats:
        room = (REFERENCE - normalisation.transform(scores[..., : self._n_objectives])).clip(
            0, 2 * REFERENCE
        ) ** self._n_objectives
        room, slants = room.astype(np.float32), self._slants**self._n_objectives
        volumes = room[..., :1] * slants[0]
        for column in range(1, self._n_objectives):
            np.minimum(volumes, room[..., column : column + 1] * slants[column], out=volumes)
        return np.asarray(volumes)
