"""Stochastic hill climbing (Algorithm 1 of the shared-cache paper)."""

from numpy.random import Generator
from pydantic import Field

from twinopt.engine.methods.base import Search
from twinopt.engine.methods.parts.moves import CHANGES, RADIUS, Moves
from twinopt.engine.methods.parts.population import Generational
from twinopt.engine.settings import Size
from twinopt.engine.space.space import Space


class HillClimbing(Generational):
    """Moves to the best of a cloud of neighbours, even when it is worse."""

    radius: int | None = Field(None, ge=1, description=RADIUS)
    changes: Size = Field(Size(2), description=CHANGES)

    def search(self, space: Space, rng: Generator) -> Search:
        size, moves = self.size(space), Moves(space, rng, self.radius, self.changes)
        points = space.first(size, rng)
        while True:
            costs = yield points
            points = moves.around(points[costs.argmin()], size)
