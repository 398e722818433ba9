"""The downhill simplex of Nelder and Mead (section 2.2.2 of the shared-cache paper)."""

from collections import abc
from typing import ClassVar

import numpy as np
from numpy.random import Generator
from pydantic import Field

from twinopt.engine.errors import InputError
from twinopt.engine.methods.base import Method, Search
from twinopt.engine.methods.parts.moves import movable
from twinopt.engine.methods.parts.population import CONVERGED, LARGEST_BATCH, Chance, Coefficient
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space

# The search starts elsewhere when this many simplexes in a row, built round one point, have found no better.
REBUILDS = 3
# A simplex is given up after this many steps for each vertex without a new best.
PATIENCE = 4


class Simplex(Method):
    """Nelder–Mead: reflects the worst of n + 1 points through the centre of the others.

    It treats choices as ordered, refuses permutations and picks, and is weak beyond a few dozen variables.
    """

    sequential: ClassVar[bool] = True

    reflection: Coefficient = Field(1.0, description="How far past the centre the worst point is reflected.")
    expansion: Coefficient = Field(1.0, description="How much farther a reflection goes on if it is the best.")
    contraction: Chance = Field(0.5, description="Share of its distance from the centre that a poor point keeps.")
    reduction: Chance = Field(0.5, description="Share of its size that the simplex keeps when it shrinks.")
    spread: float = Field(0.5, gt=0, le=1, description="Edge of a new simplex, as a share of each range.")

    def check(self, space: Space) -> None:
        for name in (name for name, variable in space.variables.items() if variable.arrangement):
            cause = f"simplex reflects points through one another, which has no meaning for the variable {name}"
            raise InputError(f'{cause} ({space.variables[name].description}); use "auto" or "annealing"')
        if space.n * (space.n + 1) > LARGEST_BATCH:
            raise InputError(f"a simplex of {space.n:,} variables would fill the memory; use another method")

    def search(self, space: Space, rng: Generator) -> Search:
        best, record, failures = space.first(1, rng)[0], np.inf, 0
        while failures < REBUILDS:
            points = self._around(best, space, rng)
            vertices, costs = points.astype(np.float64), (yield points).copy()
            yield from self._descend(vertices, costs, space, rng)
            failures = 0 if costs.min() < record else failures + 1
            best, record = space.snap(vertices[[costs.argmin()]], rng)[0], costs.min()

    def _around(self, point: Points, space: Space, rng: Generator) -> Points:
        """`point`, and a vertex along each variable that can move."""
        edges = np.ceil(self.spread * space.top * rng.uniform(0.5, 1, space.n)) * rng.choice([-1, 1], space.n)
        # Mirroring could fold the vertex back on to the point.
        ends = np.where((point + edges < 0) | (point + edges > space.top), point - edges, point + edges)
        ends = np.where(space.unordered, (point + np.ceil(rng.random(space.n) * space.top)) % space.levels, ends)
        free = movable(space)
        positions = np.tile(point, (len(free) + 1, 1))
        positions[1 + np.arange(len(free)), free] = ends.clip(0, space.top)[free]
        return space.snap(positions, rng)

    def _descend(self, vertices: Floats, costs: Floats, space: Space, rng: Generator) -> Search:
        """Move the simplex, in place, until it has collapsed or stopped gaining."""
        size, tiny, idle = len(vertices), np.maximum(CONVERGED * space.stride, 0.5), 0
        while idle < PATIENCE * size + 10:
            order = costs.argsort(kind="stable")
            best, worst = order[0], order[-1]
            centre = (vertices.sum(axis=0) - vertices[worst]) / (size - 1)
            away = centre - vertices[worst]
            if not np.count_nonzero(np.abs(away) >= tiny) and (np.ptp(vertices, axis=0) < 2 * tiny).all():
                return
            vertex, cost = yield from _visit(centre + self.reflection * away, space, rng)
            if cost < costs[best]:
                farther, gain = yield from _visit(centre + self.reflection * (1 + self.expansion) * away, space, rng)
                if gain < cost:
                    vertex, cost = farther, gain
            elif cost >= costs[order[-2]]:
                side, bar = (self.reflection, cost) if cost < costs[worst] else (-1, costs[worst])
                vertex, cost = yield from _visit(centre + self.contraction * side * away, space, rng)
                if cost > bar or cost == costs[worst]:
                    record, rest = costs[best], order[1:]
                    shrunk = vertices[best] + self.reduction * (vertices[rest] - vertices[best])
                    points, vertices[rest] = _place(shrunk, space, rng)
                    costs[rest] = yield points
                    idle = 0 if costs.min() < record else idle + size
                    continue
            idle = 0 if cost < costs[best] else idle + 1
            vertices[worst], costs[worst] = vertex, cost


def _place(positions: Floats, space: Space, rng: Generator) -> tuple[Points, Floats]:
    """The points to simulate, and the vertices they stand for. These stay unrounded, or the simplex would flatten."""
    points = space.snap(positions, rng)
    return points, np.where(np.abs(positions - points) <= 0.5, positions, points)


def _visit(position: Floats, space: Space, rng: Generator) -> abc.Generator[Points, Floats, tuple[Floats, float]]:
    points, vertices = _place(position[None], space, rng)
    return vertices[0], float((yield points)[0])
