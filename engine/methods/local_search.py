"""Stochastic local search (Algorithm 3 of the shared-cache paper)."""

from typing import ClassVar

from numpy.random import Generator
from pydantic import Field

from twinopt.engine.methods.base import Method, Search
from twinopt.engine.methods.parts.moves import CHANGES, RADIUS, Moves
from twinopt.engine.settings import Size
from twinopt.engine.space.space import Space


class LocalSearch(Method):
    """Tries one neighbour of the best point at a time."""

    sequential: ClassVar[bool] = True

    radius: int | None = Field(None, ge=1, description=RADIUS)
    changes: Size = Field(Size(2), description=CHANGES)

    def search(self, space: Space, rng: Generator) -> Search:
        moves = Moves(space, rng, self.radius, self.changes)
        point = space.first(1, rng)
        cost = (yield point)[0]
        for offset in moves.steps():
            trial = moves.apply(point, offset)
            tried = (yield trial)[0]
            # Taking a tie lets the search cross a plateau, or a region where runs fail.
            if tried <= cost:
                point, cost = trial, tried
