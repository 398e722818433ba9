"""What a run is worth: its expected gain in utility over the leaders and the runs that are out.

The expectation is over joint draws (Wilson, Hutter and Deisenroth, 2018). Each draw is one way in which the runs that
are out may end, and then the run in question, with the scores that the surrogates would expect afterwards. So a point
gains nothing by being like one that is out, and little from a run whose noise would drown its result.
"""

import numpy as np
from numpy.random import Generator
from scipy.special import ndtri

from twinopt.engine.methods.auto import tuning
from twinopt.engine.methods.auto.model.model_list import ModelList
from twinopt.engine.methods.auto.utility import utility_for
from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.space.points import Points

# A value below this means that a point gains in no draw. The lower it is, the further the point is from gaining.
NO_GAIN = -1000.0
# A variance no larger than this is rounding.
LEAST_VARIANCE = 1e-14


class Acquisition:
    """`beta` is a factor on the surrogates' uncertainty. A run makes `size` observations, or any number if None."""

    def __init__(self, models: ModelList, beta: float, size: int | None, picks: int, rng: Generator) -> None:
        self.models, self.beta, self.size, runs = models, beta, size, models.runs
        # For each surrogate and draw, a standard normal number for the run in question, and one for each other run.
        others = len(runs.pending) + len(models.cases.places) * (1 + picks)
        quantiles = ndtri((np.arange(tuning.DRAWS) + 0.5) / tuning.DRAWS)
        self.deviates = rng.permuted(np.tile(quantiles[:, None], (len(models.outputs), 1, 1 + others)), axis=1)
        self._utility = utility_for(models, rng)
        out = runs.points[runs.pending]
        draws = _Draws(self, np.vstack([models.leaders[: max(models.members, 1)], out[models.region.holds(out)]]))
        scores = draws.scores(run=False)
        scores[models.objectives :, :, : models.members] = 0
        self._reached = self._best_of(scores)

    def __call__(self, points: Points) -> Floats:
        """The logarithm of each point's expected gain."""
        return self._values(_Draws(self, points), self._reached)

    def batch(self, points: Points, handicaps: Floats, size: int) -> Indices:
        """The places of `size` of the points, each chosen for what it adds to those before it."""
        draws, reached, handicaps, chosen = _Draws(self, points), self._reached, handicaps.copy(), list[int]()
        for _ in range(min(size, len(points))):
            if chosen:
                draws.observe(1 + chosen[-1])
                reached = np.maximum(reached, self._best_of(draws.scores(run=False)[:, :, chosen[-1:]]))
            chosen.append(int((self._values(draws, reached) - handicaps).argmax()))
            handicaps[chosen[-1]] = np.inf
        return np.array(chosen)

    def _best_of(self, scores: Floats) -> Floats:
        """[draw, part]: the highest utility among the points that keep the constraints."""
        kept = np.asarray((scores[self.models.objectives :] <= 0).all(axis=0))
        utilities = self._utility(scores[: self.models.objectives])
        return np.asarray(np.where(kept[:, :, None], utilities, self._utility.least).max(axis=1))

    def _values(self, draws: "_Draws", reached: Floats) -> Floats:
        costs, margins = np.split(draws.scores(run=True), [self.models.objectives])
        leads = self._utility(costs) - reached[:, None]
        gains, shortfalls = np.maximum(leads, 0).mean(axis=2), -leads.max(axis=2).astype(float)
        rounding = 1e-9 * float(np.abs(reached).max()) + 1e-100
        gains = gains * (shortfalls < -rounding)
        shortfalls = (shortfalls + 2 * rounding).clip(0) / (shortfalls.std(axis=0) + 1e-3 * rounding)
        if len(margins):
            # A few draws would make a staircase of the chance of keeping a limit, so each step is a ramp. Its width
            # comes from the draws nearest to the limit: those of a long tail would stretch it over hopeless points.
            spreads = np.abs(margins - margins.mean(axis=1, keepdims=True)).mean(axis=1, keepdims=True)
            nearest = np.partition(np.abs(margins), tuning.RAMP_DRAWS, axis=1)[:, [tuning.RAMP_DRAWS]]
            margins = margins / (np.minimum(spreads, nearest) + 1e-100)
            gains = gains * (0.5 - 2 * margins).clip(0, 1).prod(axis=0)
            shortfalls = shortfalls + margins.clip(0).sum(axis=0)
        gains = gains.mean(axis=0, dtype=float)
        return np.where(gains > 0, np.log(gains.clip(1e-300)), NO_GAIN - np.log1p(shortfalls.min(axis=0)))


class _Draws:
    """Joint draws at some points. The leader stands first, and objectives are drawn as differences from it."""

    def __init__(self, acquisition: Acquisition, points: Points) -> None:
        models, self._beta, self._deviates = acquisition.models, acquisition.beta, acquisition.deviates
        self._prediction = prediction = models.predict(np.vstack([models.leaders[:1], points]))
        self._count, shape = 1 + len(points), (len(models.outputs), len(prediction.inputs))
        self._variances, self._noises = np.empty(shape), np.zeros(shape)
        self._deviations = np.empty((shape[0], tuning.DRAWS, shape[1]))
        # For each surrogate, how far the points move for each standard deviation of the further runs so far.
        self._factors = [np.empty((0, shape[1])) for _ in models.outputs]
        for place, (output, posterior) in enumerate(zip(models.outputs, prediction.posteriors, strict=True)):
            out, kernel = posterior.explained[output.mean.process.observed :], output.mean.kernel
            self._deviations[place] = self._deviates[place, :, 1 : 1 + len(out)] @ out
            self._variances[place], apart = posterior.variance, np.ones(shape[1])
            if output.term.in_objective:
                self._observe(place, 0)
                apart = 2 * (1 - kernel.signal(posterior.at, posterior.at[:1])[1][:, 0])
            if kernel.noisy and acquisition.size:
                scales = output.mean.noise_scales(prediction.inputs, posterior)
                self._noises[place] = scales**2 * (kernel.white + kernel.rough * apart) / acquisition.size

    def observe(self, point: int) -> None:
        """Let one of the points run as well."""
        for place in range(len(self._factors)):
            self._observe(place, point)

    def scores(self, run: bool) -> Floats:
        """[score, draw, point], once the other runs are in, and each point's own if it is to `run`."""
        deviations = self._deviations
        if run:
            removed = (self._variances - LEAST_VARIANCE).clip(0) * self._variances / (self._variances + self._noises)
            deviations = deviations + self._deviates[:, :, :1] * np.sqrt(removed)[:, None]
        return self._prediction.scores(self._beta * deviations)[:, :, 1:]

    def _observe(self, place: int, point: int) -> None:
        process, posterior = self._prediction.means[place].process, self._prediction.posteriors[place]
        covariances = process.covariance(posterior[point :: self._count], posterior)
        for column, covariance in zip(range(point, len(posterior.variance), self._count), covariances, strict=True):
            factors, variances = self._factors[place], self._variances[place]
            factor = covariance - factors[:, column] @ factors
            factor /= np.sqrt(variances[column] + self._noises[place, column])
            factor = factor.clip(-np.sqrt(variances), np.sqrt(variances))
            self._deviations[place] += np.outer(self._deviates[place, :, -1 - len(factors)], factor)
            self._variances[place] = (variances - factor**2).clip(LEAST_VARIANCE)
            self._factors[place] = np.vstack([factors, factor])
