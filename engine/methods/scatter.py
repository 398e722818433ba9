"""Scatter search over the variables, after the template that the network-filter paper applies to weights."""

from collections import abc
from typing import ClassVar

import numpy as np
from numpy.random import Generator
from pydantic import Field

from twinopt.engine.methods.base import Search
from twinopt.engine.methods.parts.moves import Moves, inherit, latin_hypercube
from twinopt.engine.methods.parts.population import Generational, check_batch
from twinopt.engine.settings import Size
from twinopt.engine.space.axes import Floats, Indices, Mask
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space

# Neighbours tried at once in a round of improvement.
CLOUD = 8
# Points closer than this share of a stride in every variable count as one in the reference set.
ALIKE = 0.01


class ScatterSearch(Generational):
    """Scatter search: combines pairs from a few good and diverse points, and improves the best locally.

    When a generation adds nothing to the reference set, its worse half is replaced by distant points.
    """

    fewest: ClassVar[int] = 2
    breadth: ClassVar[float] = 5

    population: Size | None = Field(None, description="Diverse points to begin with. Default: 5 × (2 + √n).")
    reference: int = Field(6, ge=2, le=200, description="Points in the reference set; half good, half diverse.")
    improvement: int = Field(2, ge=0, description="Rounds of 8 neighbours that improve a generation's best point.")

    def check(self, space: Space) -> None:
        super().check(space)
        check_batch("reference", self.reference**2, space)

    def search(self, space: Space, rng: Generator) -> Search:
        size, moves = max(self.size(space), self.reference), Moves(space, rng, changes=Size(2))
        good = (self.reference + 1) // 2
        points = _diverse(space, size, rng)
        points[: len(space.starts)] = space.starts[:size]
        costs = yield points
        chosen = _best_distinct(space, points, costs, good)
        chosen = np.concatenate([chosen, _farthest(space, points, points[chosen], self.reference - len(chosen))])
        points, costs, new = points[chosen], costs[chosen], np.ones(len(chosen), dtype=bool)
        while True:
            children = _combine(space, points, new, moves, rng)
            tried = yield children
            points, costs = np.concatenate([points, children]), np.concatenate([costs, tried])
            points, costs = yield from self._improve(points, costs, moves)
            chosen = _best_distinct(space, points, costs, self.reference)
            points, costs, new = points[chosen], costs[chosen], chosen >= len(new)
            if not new.any() or len(points) < 2:
                pool = _diverse(space, size, rng)
                points, costs = points[:good], costs[:good]
                diverse = pool[_farthest(space, pool, points, self.reference - len(points))]
                new = np.arange(self.reference) >= len(points)
                points, costs = np.concatenate([points, diverse]), np.concatenate([costs, (yield diverse)])

    def _improve(
        self, points: Points, costs: Floats, moves: Moves
    ) -> abc.Generator[Points, Floats, tuple[Points, Floats]]:
        """The points and their costs, with the end of a short climb from the best added if it is better."""
        point, cost = points[costs.argmin()], costs.min()
        for _ in range(self.improvement):
            cloud = moves.around(point, CLOUD)
            tried = yield cloud
            if tried.min() <= cost:
                point, cost = cloud[tried.argmin()], tried.min()
        return (np.vstack([points, point]), np.append(costs, cost)) if cost < costs.min() else (points, costs)


def _diverse(space: Space, size: int, rng: Generator) -> Points:
    # Repair would crowd the points of a box on to the edge of a region.
    return space.sample(size, rng) if space.region else latin_hypercube(space, size, rng)


def _combine(space: Space, points: Points, new: Mask, moves: Moves, rng: Generator) -> Points:
    """A child of each pair that has a new member: between the two, or up to half their distance behind the better."""
    first, second = np.nonzero(np.triu(np.logical_or.outer(new, new), 1))
    a, b = points[first], points[second]
    shares = rng.uniform(-0.5, 1.0, a.shape)
    positions = a + shares * (b - a)
    inherit(space, positions, a, b, 0.5, rng)
    return moves.apart(space.snap(positions, rng), a)


def _best_distinct(space: Space, points: Points, costs: Floats, count: int) -> Indices:
    """The rows of up to `count` distinct points, the best first."""
    cells = points // np.maximum(ALIKE * space.stride, 1).astype(np.int64)
    rows: dict[bytes, int] = {}
    for row in costs.argsort(kind="stable").tolist():
        rows.setdefault(cells[row].tobytes(), row)
        if len(rows) == count:
            break
    return np.array(list(rows.values()))


def _farthest(space: Space, pool: Points, taken: Points, count: int) -> Indices:
    """`count` rows of `pool`, each as far as can be from the nearest point taken before it."""

    def distances(point: Points) -> Floats:
        return np.asarray(np.where(space.unordered, pool != point, space.unit(np.abs(pool - point))).sum(axis=1))

    nearest = np.min([distances(point) for point in taken], axis=0)
    rows = np.empty(count, dtype=np.int64)
    for place in range(count):
        rows[place] = nearest.argmax()
        nearest = np.minimum(nearest, distances(pool[rows[place]]))
    return rows
