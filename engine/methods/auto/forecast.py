"""What the surrogates expect of some points, put through the goal."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy.special import log_ndtr

from twinopt.engine.methods.auto.targets import Targets
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points
from twinopt.engine.surrogates.gp.kernel import cholesky
from twinopt.engine.surrogates.gp.mean import MeanModel


@dataclass(frozen=True)
class Margin:
    """How far each point's score lies below a mark, as a normal distribution that is right about the mark.

    shares: [term, point], the part of the variance that is due to each term.
    """

    mean: Floats
    deviation: Floats
    shares: Floats


class ScorePosterior:
    """scores: the expected scores, a row for each point. Arrays over terms have a row for each term."""

    def __init__(self, targets: Targets, means: Sequence[MeanModel], points: Points, inputs: Floats) -> None:
        self._targets, self.means, self.points, self.inputs = targets, means, points, inputs
        self.posteriors = [mean.process.posterior(inputs) for mean in means]
        self._shape = shape = len(means), len(points)
        self._levels = np.reshape([posterior.mean for posterior in self.posteriors], shape)
        self._deviations = np.sqrt(np.reshape([posterior.variance for posterior in self.posteriors], shape))
        self._values = self._each("back", self._levels)
        self._stretches = self._each("stretch", self._values)
        # Slopes across a standard deviation each way also see a kink or a step nearby.
        steps = np.maximum(self._stretches * self._deviations, 1e-9 * np.abs(self._values))
        nudges = np.eye(len(means))[:, None] * steps.T
        nudged = self._values.T + np.concatenate([np.zeros((1, *shape[::-1])), nudges, -nudges])
        scores = targets.scores(np.tile(points, (len(nudged), 1)), np.concatenate(nudged))
        scores = scores.reshape(len(nudged), len(points), scores.shape[1])
        self.scores = scores[0]
        self._slopes = (scores[1 : 1 + len(means)] - scores[1 + len(means) :]) / (2 * steps[:, :, None])

    @cached_property
    def constraint_margins(self) -> list[Margin]:
        return [self._lead(column, 0.0, self._deviations) for column in range(1, self.scores.shape[1])]

    def log_chance(self, caution: float = 0.0) -> Floats:
        """The log of the chance that each point runs and keeps the limits, by `caution` standard deviations."""
        logs = (log_ndtr(lead.mean / lead.deviation - caution) for lead in self.constraint_margins)
        return sum(logs, np.zeros(len(self.points)))

    def over(self, leader: "ScorePosterior") -> Margin:
        """The lead of each point's objective over that of the one point of `leader`."""
        variances = [
            mean.process.difference_variance(own, other)
            for mean, own, other in zip(self.means, self.posteriors, leader.posteriors, strict=True)
        ]
        return self._lead(0, leader.scores[0, 0], np.sqrt(np.reshape(variances, self._shape)))

    def draws(self, count: int, beta: float, rng: Generator) -> Floats:
        """[draw, point, score]: the scores of all points at once as they may be, with the doubt times `beta`."""
        values = np.empty((count, len(self.points), len(self.means)))
        for term, (mean, posterior) in enumerate(zip(self.means, self.posteriors, strict=True)):
            lower = cholesky(mean.process.covariance(posterior, posterior), 1e-6)
            values[:, :, term] = mean.scale.back(
                posterior.mean + beta * rng.standard_normal(values.shape[:2]) @ lower.T
            )
        scores = self._targets.scores(np.tile(self.points, (count, 1)), np.concatenate(values))
        return scores.reshape(count, *self.scores.shape)

    def _lead(self, column: int, mark: float, deviations: Floats) -> Margin:
        """Each term is asked for its share of the way to the mark, and that is measured on the term's own scale."""
        gap, slopes = mark - self.scores[:, column], self._slopes[:, :, column]
        spreads = np.abs(slopes * self._stretches * deviations).clip(None, 1e150)
        shares = spreads**2 / (spreads**2).sum(axis=0).clip(1e-300)
        needed = self._values + shares * gap / np.where(shares > 0, slopes, 1)
        distances = ((self._each("forward", needed) - self._levels) / deviations).clip(-1e6, 1e6) * (shares > 0)
        deviation = np.linalg.norm((slopes * self._each("stretch", needed) * deviations).clip(-1e150, 1e150), axis=0)
        known = deviation <= 1e-9 * np.abs(gap)
        mean = np.where(known, gap, np.sign(gap) * np.linalg.norm(distances, axis=0) * deviation)
        return Margin(mean, np.where(known, 1e-6 * np.abs(gap) + 1e-300, deviation), shares)

    def _each(self, step: str, rows: Floats) -> Floats:
        return np.reshape(
            [getattr(mean.scale, step)(row) for mean, row in zip(self.means, rows, strict=True)], self._shape
        )
