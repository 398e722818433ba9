"""The self-organising migrating algorithm (section 2.2.8 of the shared-cache paper)."""

import itertools
from collections.abc import Iterator
from typing import ClassVar, Literal

import numpy as np
from numpy.random import Generator
from pydantic import Field

from twinopt.engine.methods.base import Search
from twinopt.engine.methods.parts.moves import Moves, inherit, others
from twinopt.engine.methods.parts.population import Chance, Generational, check_batch, converged
from twinopt.engine.settings import Size
from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space


class Soma(Generational):
    """Self-organising migration: each member jumps along a path towards a leader, and settles on its best point.

    `"all-to-all-adaptive"` sets out on each path from where the last one ended.
    """

    fewest: ClassVar[int] = 2

    population: Size | None = Field(None, description="Members, raised to 2 if fewer. Default: 2 × (2 + √n).")
    strategy: Literal["all-to-one", "all-to-all", "all-to-all-adaptive", "all-to-random"] = Field(
        "all-to-one", description="Who leads: the best member, each in turn, or one at random."
    )
    mass: float = Field(1.7, gt=0, le=10, description="Length of a path; the leader lies at 1.")
    step: float = Field(0.55, ge=0.01, le=10, description="Length of a jump along the path.")
    perturbation: Chance = Field(0.4, description="Chance that a variable takes part in a jump. One always does.")
    migrations: int | None = Field(
        None, ge=1, description="Loops before it starts afresh. Default: until it converges."
    )

    def check(self, space: Space) -> None:
        check_batch("population", self.size(space) * len(self.jumps()), space)

    def jumps(self) -> Floats:
        """How far along its path each jump lands. A step longer than the path lands on its end."""
        count = max(1, int(self.mass / self.step + 1e-9))
        return np.array([min(self.step * (jump + 1), self.mass) for jump in range(count)])

    def search(self, space: Space, rng: Generator) -> Search:
        size, moves, jumps = self.size(space), Moves(space, rng), self.jumps()
        masks, strangers = moves.masks(size * len(jumps), self.perturbation), others(size, 1, rng)
        shares, firsts = np.tile(jumps, size)[:, None], len(jumps) * np.arange(size)
        points = space.first(size, rng)
        costs = yield points
        for _ in range(self.migrations) if self.migrations else itertools.count():
            origins = points
            for leaders in self._leaders(costs, strangers):
                if self.strategy == "all-to-all-adaptive":
                    origins = points
                paths = _paths(origins, origins[leaders], shares * next(masks), moves, space, rng)
                tried = yield paths
                stops = tried.reshape(size, -1).argmin(axis=1) + firsts
                kept = tried[stops] <= costs
                points, costs = np.where(kept[:, None], paths[stops], points), np.where(kept, tried[stops], costs)
            if converged(space, points):
                return

    def _leaders(self, costs: Floats, strangers: Iterator[Indices]) -> Iterator[Indices]:
        """Each member's leader, for each journey of a migration."""
        size = len(costs)
        if self.strategy == "all-to-one":
            yield np.full(size, costs.argmin())
        elif self.strategy == "all-to-random":
            yield next(strangers)[0]
        else:
            yield from ((np.arange(size) + shift) % size for shift in range(1, size))


def _paths(origins: Points, targets: Points, shares: Floats, moves: Moves, space: Space, rng: Generator) -> Points:
    """The points of every path in turn. `shares` says how far towards the target each variable of each goes."""
    jumps = len(shares) // len(origins)
    origins, targets = origins.repeat(jumps, axis=0), targets.repeat(jumps, axis=0)
    positions = origins + (targets - origins) * shares
    inherit(space, positions, origins, targets, shares, rng)
    # The leader has nowhere to go, so it tries its neighbours.
    return moves.apart(space.snap(positions, rng), origins)
