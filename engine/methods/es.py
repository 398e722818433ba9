"""An evolution strategy with Rechenberg's 1/5 rule (section 2.2.9 of the shared-cache paper)."""

from collections.abc import Iterator
from typing import ClassVar, Literal

import numpy as np
from numpy.random import Generator
from pydantic import Field

from twinopt.engine.methods.base import Search
from twinopt.engine.methods.parts.moves import Moves
from twinopt.engine.methods.parts.population import Generational, check_batch, tournaments, truncations
from twinopt.engine.settings import Size
from twinopt.engine.space.axes import Indices
from twinopt.engine.space.space import Space

# Schwefel's factor on the spread.
NARROWING = 0.82
# Below this spread the search has converged, and above the other a mutation is no better than a random point.
NARROWEST, WIDEST = 1e-7, 0.5


class EvolutionStrategy(Generational):
    """Evolution strategy: mutates good points by a normal spread, adapted so that one mutation in five succeeds.

    After each `window` of offspring, the spread is multiplied by 0.82 if fewer than a fifth matched their parent, and
    divided by it if more did.
    """

    breadth: ClassVar[float] = 1

    population: Size | None = Field(None, description="Parents, μ. Default: 2 + √n.")
    offspring: Size | None = Field(None, description="Points in a generation, λ. Default: twice the parents.")
    survival: Literal["plus", "comma"] = Field(
        "plus", description="Whether parents compete with their offspring, or give way to them."
    )
    selection: Literal["tournament", "truncation"] = Field("tournament", description="How a parent is picked.")
    contestants: Size = Field(Size(2), description="Rivals that a member meets in a tournament.")
    win_chance: float = Field(0.9, ge=0.001, le=1, description="Chance that the best in a tournament wins it.")
    cutoff: Size = Field(Size(2), description="How many of the best members truncation picks from.")
    spread: float = Field(0.2, gt=0, le=1, description="First standard deviation, as a share of each range.")
    window: Size | None = Field(None, description="Offspring between changes of the spread. Default: λ, or 10 if more.")

    def check(self, space: Space) -> None:
        super().check(space)
        check_batch("offspring", self._offspring_count(space), space)

    def search(self, space: Space, rng: Generator) -> Search:
        size, offspring, moves = self.size(space), self._offspring_count(space), Moves(space, rng)
        window = self.window.given(space.n) if self.window else max(offspring, 10)
        # After a comma, parents only fill the places that there are too few offspring for.
        survivors = size if self.survival == "plus" else max(0, size - offspring)
        spread, record, idle = self.spread, np.inf, 0
        successes: list[bool] = []
        points = space.first(size, rng)
        costs = yield points
        for ranks in self._ranks(size, offspring, space, rng):
            order = costs.argsort(kind="stable")[:size]
            points, costs = points.take(order, axis=0), costs[order]
            record, idle = (costs[0], 0) if costs[0] < record else (record, idle + 1)
            if spread <= NARROWEST and idle > space.n:
                return
            children = moves.normal(points.take(ranks, axis=0), offspring, spread)
            tried = yield children
            # A tie counts, so that a plateau widens the search and does not freeze it.
            successes += (tried <= costs[ranks]).tolist()
            while len(successes) >= window:
                spread, successes = one_fifth_rule(spread, successes[:window]), successes[window:]
            points, costs = np.concatenate([children, points[:survivors]]), np.concatenate([tried, costs[:survivors]])

    def _offspring_count(self, space: Space) -> int:
        return self.offspring.given(space.n) if self.offspring else 2 * self.size(space)

    def _ranks(self, size: int, offspring: int, space: Space, rng: Generator) -> Iterator[Indices]:
        """The ranks of each generation's parents."""
        if self.selection == "truncation":
            return truncations(min(size, self.cutoff.given(space.n)), offspring, rng)
        return tournaments(size, 1 + self.contestants.given(space.n), self.win_chance, offspring, rng)


def one_fifth_rule(spread: float, successes: list[bool]) -> float:
    """The next spread: wider if more than a fifth of the mutations succeeded, and narrower if fewer did."""
    excess = 5 * sum(successes) - len(successes)
    if excess > 0:
        return min(spread / NARROWING, WIDEST)
    return max(spread * NARROWING, NARROWEST) if excess else spread
