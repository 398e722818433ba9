"""Annealing on a metamodel (section 4.2 of the buffer-metamodel paper), with all its seeds stepping as one batch."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.random import Generator

from twinopt.engine.methods.annealing import Annealing
from twinopt.engine.methods.parts.moves import rearrange
from twinopt.engine.problem.problem import INFEASIBLE
from twinopt.engine.space.axes import Floats, Mask
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space

# The paper's moves in an annealing, and the most that are made by default for each variable.
STEPS, STEPS_EACH = 2000, 150
# By default the temperature falls from the standard deviation of random points' costs to this share of it.
END_SHARE = 0.002
# Drawing any other value never homes in on one of very many, so half the moves of such a variable are short.
MANY_LEVELS = 50
# Four standard deviations, squared. With up to five variables that takes in the corners of an even design.
LEAST_REACH = 16.0


@dataclass(frozen=True, eq=False)
class TrainingRegion:
    """Where the fitted points lie: their mean and standard deviation along each dimension, in grid steps.

    In many dimensions no random point is near a corner. A network carries its trends on to there, and annealing
    finds just those places, so it is held to the distances at which there were points.
    """

    centre: Floats
    spread: Floats

    @classmethod
    def of(cls, points: Points) -> Self:
        return cls(points.mean(axis=0), points.std(axis=0))


class Annealer:
    """No move is spent on dimensions that are `held`.

    reach: the squared distance from the cloud's centre, in standard deviations, within which most of it lies.
    """

    def __init__(
        self,
        space: Space,
        cost: Callable[[Points], Floats],
        cloud: TrainingRegion,
        rng: Generator,
        held: Mask | None = None,
    ) -> None:
        self._space, self._cost, self._centre, self._rng = space, cost, cloud.centre, rng
        free = (space.levels > 1) & (True if held is None else ~held)
        self._free = np.flatnonzero(free)
        counted = free & ~space.unordered & (cloud.spread > 0)
        self._weights = 1 / np.where(counted, cloud.spread, np.inf) ** 2
        self._drawn = space.sample(100, rng)
        # Constraints may leave no point as near as the cloud's own.
        nearest = float(np.quantile(self.distance(self._drawn), 0.1))
        self.reach = max(LEAST_REACH, float(counted.sum()) + math.sqrt(counted.sum()), nearest)

    def distance(self, points: Points) -> Floats:
        return np.asarray((points - self._centre) ** 2 @ self._weights)

    def run(
        self, shares: Floats, steps: int | None = None, hot: float | None = None, cold: float | None = None
    ) -> Points:
        """The best point of each seed, best first. Each keeps within its own share of `reach`, which may be infinite.

        A space with no more points than the seeds would visit is searched whole.
        """
        space, rng, limits = self._space, self._rng, shares * self.reach
        steps = steps or min(STEPS, STEPS_EACH * len(self._free))
        if space.listed is not None and len(space.listed) <= max(len(limits), 10) * max(steps, 1):
            return self._ranked(self._pick(space.listed, limits))
        costs = self._cost(self._drawn)
        usual = costs[costs < INFEASIBLE]
        hot = hot or max(float(usual.std()) if len(usual) else 0.0, cold or 1e-100)
        temperatures = {"start_temperature": hot, "end_temperature": cold or END_SHARE * hot}
        schedule = Annealing.read({"cooling": "lundy-mees", **temperatures})
        points = space.sample(len(limits), rng)
        costs = self._limited(points, limits)
        best, records = points.copy(), costs.copy()
        for step in range(steps if len(self._free) else 0):
            trials = self._move(points)
            tried = self._limited(trials, limits)
            # Metropolis: an exponential draw exceeds x with the chance exp(-x).
            accepted = tried <= costs + rng.standard_exponential(len(costs)) * schedule.temperature(step, steps, 0.0)
            points[accepted], costs[accepted] = trials[accepted], tried[accepted]
            better = costs < records
            best[better], records[better] = points[better], costs[better]
        return self._ranked(best)

    def _move(self, points: Points) -> Points:
        """Each point with one variable at another value."""
        space, rng, each = self._space, self._rng, np.arange(len(points))
        column, far, short, side, length = rng.random((5, len(points)))
        columns = self._free[(column * len(self._free)).astype(np.int64)]
        levels, now = space.levels[columns], points[each, columns]
        anywhere = (now + 1 + far * (levels - 1)).astype(np.int64) % levels
        nearby = now + np.copysign(np.ceil(levels * 1e-4**length), side - 0.5).astype(np.int64)
        trials = points.copy()
        fine = (levels > MANY_LEVELS) & (short < 0.5) & ~space.unordered[columns]
        trials[each, columns] = np.where(fine, np.minimum(np.maximum(nearby, 0), levels - 1), anywhere)
        if not space.simple:
            trials[:, space.arranged] = points[:, space.arranged]
            rearrange(space, trials, columns[:, None] == np.arange(space.n), rng)
            trials = space.settle(space.woken(trials, points, rng))
        return space.region.repair(trials, rng) if space.region else trials

    def _limited(self, points: Points, limits: Floats) -> Floats:
        distances = self.distance(points)
        return np.where(distances > limits, INFEASIBLE**2 * (1 + distances), self._cost(points))

    def _pick(self, points: Points, limits: Floats) -> Points:
        """For each limit, the best point within it that is not yet taken."""
        points = self._ranked(points)
        distances, left = self.distance(points), np.ones(len(points), dtype=bool)
        for limit in limits.tolist():
            left[np.flatnonzero(left & (distances <= max(limit, distances.min())))[:1]] = False
        return np.asarray(points[~left])

    def _ranked(self, points: Points) -> Points:
        return points[np.argsort(self._cost(points), kind="stable")]
