"""What the methods that keep a population share."""

import math
from collections.abc import Iterator
from typing import Annotated, ClassVar, TypeAlias

import numpy as np
from numpy.random import Generator
from pydantic import Field

from twinopt.engine.errors import InputError
from twinopt.engine.methods.base import Method
from twinopt.engine.methods.parts.moves import buffered
from twinopt.engine.settings import Size
from twinopt.engine.space.axes import Indices
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space

Chance: TypeAlias = Annotated[float, Field(ge=0, le=1)]
# The bound keeps positions far from overflow.
Coefficient: TypeAlias = Annotated[float, Field(ge=0, le=100)]

# The most numbers in one batch of points: 160 MB, of which a method holds several copies.
LARGEST_BATCH = 20_000_000
# A population has converged when it spans less than this share of a stride.
CONVERGED = 1e-4


class Generational(Method):
    """The default size follows the variables and not the budget, so a larger budget extends the same search."""

    # The fewest members that the method can work with. A smaller population is raised to this.
    fewest: ClassVar[int] = 1
    # The default population, in units of 2 + √n.
    breadth: ClassVar[float] = 2

    population: Size | None = Field(None, description="Points in a generation. Default: 2 × (2 + √n).")

    def size(self, space: Space) -> int:
        usual = round(self.breadth * (2 + math.sqrt(space.n)))
        return max(self.fewest, self.population.given(space.n) if self.population else usual)

    def check(self, space: Space) -> None:
        check_batch("population", self.size(space), space)


def check_batch(setting: str, points: int, space: Space) -> None:
    """Refuse a setting that would fill the memory with one batch."""
    if points * space.n > LARGEST_BATCH:
        raise InputError(f"{setting}: {points:,} points of {space.n:,} variables at once are too many; lower it")


def converged(space: Space, points: Points) -> bool:
    """Whether the points are all but one and the same, on a space whose continuous variables never run out of values.

    On any other space a search soon asks for nothing new, and is restarted for that.
    """
    close = CONVERGED * space.stride
    if np.count_nonzero(np.abs(points[0] - points[-1]) > close) or space.stride.max() == 1:
        return False
    return bool((np.ptp(points, axis=0) <= close).all())


def tournaments(members: int, entrants: int, chance: float, size: int, rng: Generator) -> Iterator[Indices]:
    """The ranks of `size` winners at a time. The best entrant wins with `chance`, or else the next has that chance."""

    def draw(count: int) -> Indices:
        place = (rng.geometric(chance, (count, size)) - 1) % entrants
        # The k-th least of m uniform draws has a beta distribution, which spares drawing all the entrants.
        return np.minimum(rng.beta(place + 1, entrants - place) * members, members - 1).astype(np.int64)

    return buffered(draw, 8 * size)


def truncations(cutoff: int, size: int, rng: Generator) -> Iterator[Indices]:
    """`size` ranks at a time, from among the first `cutoff`."""
    return buffered(lambda count: rng.integers(cutoff, size=(count, size)), size)
