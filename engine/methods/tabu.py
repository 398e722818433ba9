"""Stochastic tabu search (Algorithm 4 of the shared-cache paper)."""

from collections import OrderedDict
from collections.abc import Container
from typing import Literal

import numpy as np
from numpy.random import Generator
from pydantic import Field

from twinopt.engine.methods.base import Search
from twinopt.engine.methods.parts.moves import CHANGES, RADIUS, Moves
from twinopt.engine.methods.parts.population import Generational
from twinopt.engine.settings import Size
from twinopt.engine.space.points import Points, keys_of
from twinopt.engine.space.space import Space

# The paper draws until a point is not tabu, which never ends once all the neighbours are.
DRAWS = 3


class TabuSearch(Generational):
    """Hill climbing that does not go back to the points it has lately tried."""

    radius: int | None = Field(None, ge=1, description=RADIUS)
    changes: Size = Field(Size(2), description=CHANGES)
    tabu_length: Size = Field(Size("20n"), description="How many of the latest points are barred.")
    around: Literal["latest", "best"] = Field(
        "best", description="Whose neighbours are tried: the latest generation's best point, or the best of all."
    )

    def search(self, space: Space, rng: Generator) -> Search:
        size, length = self.size(space), self.tabu_length.given(space.n)
        moves = Moves(space, rng, self.radius, self.changes)
        tabu: OrderedDict[bytes, None] = OrderedDict()
        points, record = space.first(size, rng), np.inf
        while True:
            costs = yield points
            tabu.update(dict.fromkeys(keys_of(points)))
            while len(tabu) > length:
                tabu.popitem(last=False)
            best = costs.argmin()
            if self.around == "latest" or costs[best] <= record:
                centre, record = points[best], costs[best]
            points = _permitted(moves, centre, size, tabu)


def _permitted(moves: Moves, centre: Points, size: int, tabu: Container[bytes]) -> Points:
    """Up to `size` distinct neighbours that are not tabu, or any neighbours if there is no such."""
    found: dict[bytes, None] = {}
    for _ in range(DRAWS):
        drawn = moves.around(centre, 2 * size)
        found.update((key, None) for key in keys_of(drawn) if key not in tabu)
        if len(found) >= size:
            break
    if not found:
        return drawn[:size]
    return np.frombuffer(bytearray().join(list(found)[:size]), dtype=np.int64).reshape(-1, len(centre))
