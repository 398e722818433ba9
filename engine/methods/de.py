"""Differential evolution (section 2.2.7 of the shared-cache paper)."""

from typing import ClassVar, Literal

import numpy as np
from numpy.random import Generator
from pydantic import Field

from twinopt.engine.methods.base import Search, finite_costs
from twinopt.engine.methods.parts.moves import Moves, inherit, others, shuffle
from twinopt.engine.methods.parts.population import Chance, Generational, converged, truncations
from twinopt.engine.settings import Size
from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space

# current-to-best/1 heads for any of this share of the population, as JADE does, which keeps it from collapsing.
ELITE = 0.2
# The chance that a mutant takes a choice at random, so that one which has died out can return.
REVIVAL = 0.05


class DifferentialEvolution(Generational):
    """Differential evolution: moves each member by the differences between others, unless that is worse.

    `"current-to-best/1"` heads for one of the best fifth of the members. `"adaptive"` takes the factor max(`weight`, 1
    − min(|fmax / fmin|, |fmin / fmax|)) from the highest and the lowest value in the population.
    """

    # best/2 takes four members besides the parent.
    fewest: ClassVar[int] = 5
    breadth: ClassVar[float] = 3

    population: Size | None = Field(None, description="Members, raised to 5 if fewer. Default: 3 × (2 + √n).")
    strategy: Literal["current-to-best/1", "rand/1", "best/2"] = Field(
        "current-to-best/1", description="Where a mutant starts, and how many differences are added to it."
    )
    crossover: Chance = Field(0.7, description="Chance that a variable comes from the mutant, not the parent.")
    weight: float = Field(0.3, ge=0, le=2, description="Factor on a difference, or its least value if it varies.")
    weight_rule: Literal["dither", "fixed", "adaptive"] = Field(
        "dither", description="How the factor varies: at random up to 1, not at all, or by Ali and Törn's rule."
    )

    def search(self, space: Space, rng: Generator) -> Search:
        size, moves = self.size(space), Moves(space, rng)
        elites = truncations(max(2, round(ELITE * size)), size, rng)
        points = space.first(size, rng)
        costs = yield points
        for crossed, donors, elite in zip(moves.masks(size, self.crossover), others(size, 4, rng), elites, strict=True):
            mutants = self.mutants(points, costs, donors, elite, space, rng)
            trials = moves.apart(space.snap(np.where(crossed, mutants, points), rng), points)
            tried = yield trials
            points, costs = np.where((tried <= costs)[:, None], trials, points), np.minimum(tried, costs)
            if converged(space, points):
                return

    def mutants(
        self, points: Points, costs: Floats, donors: Indices, elite: Indices, space: Space, rng: Generator
    ) -> Floats:
        """A mutant for each member, from four `donors` for each and the rank of a good member."""
        weight, (a, b, c, d) = self.factor(costs, rng), points.take(donors, axis=0)
        if self.strategy == "rand/1":
            base, leader, difference = c, c, a - b
        elif self.strategy == "best/2":
            base = leader = points[costs.argmin()]
            difference = a - b + c - d
        else:
            base, leader = points, points.take(costs.argsort(kind="stable")[elite], axis=0)
            difference = leader - points + a - b
        mutants: Floats = base + weight * difference
        inherit(space, mutants, leader, a, weight / 2, rng)
        shuffle(space, mutants, REVIVAL, rng)
        return mutants

    def factor(self, costs: Floats, rng: Generator) -> Floats | float:
        """The weight of a difference, for each member or for all."""
        if self.weight_rule == "dither":
            return self.weight + max(1 - self.weight, 0) * rng.random((len(costs), 1))
        if self.weight_rule == "fixed":
            return self.weight
        finite = finite_costs(costs)
        small, large = sorted((abs(float(finite.min())), abs(float(finite.max()))))
        return max(self.weight, 1 - small / large) if large else self.weight
