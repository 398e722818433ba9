"""The search space: the allowed points of a box, and the ways to draw them and move among them."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from twinopt.engine.errors import InputError
from twinopt.engine.expression import Expression
from twinopt.engine.space.axes import Floats, Mask
from twinopt.engine.space.box import Box
from twinopt.engine.space.points import Points
from twinopt.engine.space.region.region import Region
from twinopt.engine.space.variables import read_variables

# A space up to this size is small enough to list.
LISTABLE = 250_000


class Space(Box):
    """Variables, and the constraints on them."""

    region: Region | None = None

    @classmethod
    def read(cls, variables: Mapping[str, object], constraints: Iterable[str] = ()) -> Self:
        """A space from a study's [variables] table."""
        box = cls(read_variables(variables))
        return box.within([Expression(text, box.shapes) for text in constraints])

    @property
    def baseline(self) -> Points | None:
        """The start point, if the study gives all of it, so that a gain over it means something."""
        return self.start if all(v.start or v.axis.levels == 1 for v in self.variables.values()) else None

    def within(self, constraints: Sequence[Expression]) -> Self:
        """The part of this space that meets the constraints."""
        if not constraints:
            return self
        space = copy.copy(self)
        space.__dict__.pop("listed", None)
        space.region = Region(self, constraints)
        if self.start is not None and not space.allows(self.start[None])[0]:
            if self.baseline is not None:
                raise InputError("the start point breaks a constraint on variables; change or remove its start values")
            space.start = space.region.repair(self.start[None], np.random.default_rng(0))[0]
        return space

    def starting_at(self, start: Points | None) -> Self:
        space = copy.copy(self)
        space.start = start
        return space

    def allows(self, points: Points) -> Mask:
        """Whether each point meets the constraints."""
        return self.region.allows(points) if self.region else np.ones(len(points), dtype=bool)

    def sample(self, size: int, rng: Generator) -> Points:
        """Allowed points at random."""
        return self.region.sample(size, rng) if self.region else rng.integers(self.levels, size=(size, self.n))

    def first(self, size: int, rng: Generator) -> Points:
        """A first population: random, and led by the start point if there is one."""
        points = self.sample(size, rng)
        if self.start is not None:
            points[0] = self.start
        return points

    def mirror(self, positions: NDArray[Any]) -> NDArray[Any]:
        """Positions folded back inside the bounds, as often as it takes (Algorithm 2 of the shared-cache paper)."""
        return np.asarray(self.top - np.abs(positions % self._period - self.top)).clip(0)

    def snap(self, positions: ArrayLike, rng: Generator) -> Points:
        """Allowed points from finite positions in grid steps: rounded, mirrored, then repaired if need be."""
        given = np.asarray(positions)
        whole = np.rint(given) if given.dtype.kind == "f" else given
        # One reflection at each bound is nearly always enough, and far cheaper than a remainder.
        folded = self.top - np.abs(self.top - np.abs(whole))
        points: Points = (self.mirror(whole) if np.count_nonzero(folded < 0) else folded).astype(np.int64, copy=False)
        return self.region.repair(points, rng) if self.region else points

    def neighbours(self, point: Points, size: int, radius: ArrayLike, rng: Generator) -> Points:
        """Allowed points drawn evenly from within `radius` strides of `point` along each dimension."""
        reach = np.asarray(radius) * self.stride + 0.5
        return self.snap(point + (2 * rng.random((size, self.n)) - 1) * reach, rng)

    def unit(self, points: NDArray[Any]) -> Floats:
        """Points scaled so that each dimension runs from 0 to 1."""
        return np.asarray(points / np.maximum(self.top, 1), dtype=np.float64)

    def walk(self, chunk: int) -> Iterator[Points]:
        """Every point in order, `chunk` at a time, less those that break a constraint."""
        for begin in range(0, self.size, chunk):
            numbers = np.arange(begin, min(begin + chunk, self.size))
            points = np.empty((len(numbers), self.n), dtype=np.int64)
            for column in reversed(range(self.n)):
                numbers, points[:, column] = np.divmod(numbers, self.levels[column])
            yield points[self.allows(points)]

    @cached_property
    def listed(self) -> Points | None:
        """Every allowed point, if the space is small enough to list."""
        return np.concatenate(list(self.walk(10_000))) if self.size <= LISTABLE else None
