"""The search space: the allowed points of a box, and the ways to count them, draw them and move among them."""

import copy
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from twinopt.engine.errors import InputError
from twinopt.engine.expression import Expression
from twinopt.engine.space.axes import Floats, Indices, Mask
from twinopt.engine.space.box import Box
from twinopt.engine.space.logarithmic import LogGrid
from twinopt.engine.space.points import Points, distinct
from twinopt.engine.space.region.region import Region
from twinopt.engine.space.variable import Variable
from twinopt.engine.space.variables import read_variables

# A space up to this size is small enough to list.
LISTABLE = 250_000


class ConditionalBox:
    """A box in cases. Each has some settings of the variables that decide conditions, and the others that exist then.

    size: the number of points. If the deciding variables have too many settings to list, it is only an upper limit.
    """

    def __init__(self, box: Box) -> None:
        self._box = box
        deciding = box.conditions.deciders(box.conditions)
        deciders = [variable for name, variable in box.variables.items() if name in deciding]
        origin = np.concatenate([variable.default_indices for variable in box.variables.values()])[None]
        self._cases = [(origin, list(box.variables.values()))]
        if deciders and (count := math.prod(variable.size for variable in deciders)) * box.n <= 20 * LISTABLE:
            settings = np.concatenate(list(self._combine(origin, deciders, count)))
            patterns, numbers = np.unique(box.active(settings), axis=0, return_inverse=True)
            others = [(box.places[name].start, v) for name, v in box.variables.items() if name not in deciding]
            self._cases = [
                (settings[numbers == number], [variable for column, variable in others if active[column]])
                for number, active in enumerate(patterns)
            ]
        self.size = sum(len(origins) * math.prod(v.size for v in variables) for origins, variables in self._cases)

    def walk(self, chunk: int) -> Iterator[Points]:
        """Every point in order, at most `chunk` at a time."""
        for origins, variables in self._cases:
            yield from self._combine(origins, variables, chunk)

    def _combine(self, origins: Points, variables: list[Variable], chunk: int) -> Iterator[Points]:
        box, each = self._box, math.prod(variable.size for variable in variables)
        for begin in range(0, len(origins) * each, chunk):
            which, numbers = np.divmod(np.arange(begin, min(begin + chunk, len(origins) * each)), each)
            points = origins[which]
            for variable in reversed(variables):
                numbers, own = np.divmod(numbers, variable.size)
                points[:, box.places[variable.name]] = variable.numbered(own)
            yield points[(box.settle(points) == points).all(axis=1)] if box.conditions else points


class Space(Box):
    """Variables, and the constraints on them."""

    region: Region | None = None
    _known: Points | None = None

    @classmethod
    def read(cls, variables: Mapping[str, object], constraints: Iterable[str] = (), by_size: bool = True) -> Self:
        """A space from a study's [variables] table."""
        box = cls(read_variables(variables, by_size))
        return box.within([Expression(text, box.shapes) for text in constraints])

    @property
    def baseline(self) -> Points | None:
        """The start point, if the study gives all of it, so that a gain over it means something."""
        if self.start is None:
            return None
        active = self.active(self.start[None])[0]
        given = [v.start or v.size == 1 for name, v in self.variables.items() if active[self.places[name].start]]
        return self.start if all(given) else None

    @property
    def starts(self) -> Points:
        """The points to try first, if there are any: the start point, and the study's other known designs."""
        parts = [part for part in (self.start, self._known) if part is not None]
        return distinct(np.vstack(parts)) if parts else np.empty((0, self.n), dtype=np.int64)

    @property
    def size(self) -> int:
        """The number of points, constraints aside."""
        return self._listing.size

    def describe(self) -> list[Any]:
        """Plain data that tells this space from any other, constraints aside."""
        return [[[name, variable.table] for name, variable in self.variables.items()], self.starts.tolist()]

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

    def starting_at(self, start: Points | None, others: Points | None = None) -> Self:
        """Unless it is the same start, the `others` to try first replace those that the space has."""
        space = copy.copy(self)
        space.start, space._known = start, self._known if others is None and start is self.start else others
        return space

    def allows(self, points: Points) -> Mask:
        """Whether each point meets the constraints."""
        return self.region.allows(points) if self.region else np.ones(len(points), dtype=bool)

    def sample(self, size: int, rng: Generator) -> Points:
        """Allowed points at random."""
        if self.region:
            return self.region.sample(size, rng)
        return self.settle(rng.integers(self.levels, size=(size, self.n)), rng)

    def first(self, size: int, rng: Generator) -> Points:
        """A first population: random, and led by as many of the starts as fit."""
        points, starts = self.sample(size, rng), self.starts[:size]
        points[: len(starts)] = starts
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
        points = self.settle(points, rng)
        return self.region.repair(points, rng) if self.region else points

    def neighbours(self, point: Points, size: int, radius: ArrayLike, rng: Generator) -> Points:
        """Allowed points drawn evenly from within `radius` strides of `point` along each dimension.

        A permutation or a pick makes one move.
        """
        reach = np.asarray(radius) * self.stride + 0.5
        positions = point + (2 * rng.random((size, self.n)) - 1) * reach
        for place, arrangement in self.arrangements:
            positions[:, place] = arrangement.move(np.broadcast_to(point, positions.shape)[:, place], rng)
        return self.snap(positions, rng)

    def adjacent(self, point: Points) -> Points:
        """The allowed points that differ from `point` by the smallest change worth making in one variable."""
        changes: list[tuple[slice, Indices]] = [
            (place, kind.adjacent(point[place])) for place, kind in self.arrangements
        ]
        for column in np.flatnonzero(~self.arranged).tolist():
            axis, here, stride = self.axes[column], point[column], self.stride[column]
            values = np.arange(axis.levels) if self.unordered[column] else here + np.array([-stride, stride])
            if isinstance(axis, LogGrid):
                beside = axis.from_grid((axis.to_grid(here) + np.array([-1, 1])).clip(0, axis.grid.levels - 1))
                values = np.array([min(values[0], beside[0]), max(values[1], beside[1])])
            changes.append((slice(column, column + 1), values.clip(0, axis.levels - 1)[:, None]))
        points, end = np.tile(point, (sum(len(values) for _, values in changes), 1)), 0
        for place, values in changes:
            points[end : (end := end + len(values)), place] = values
        points = distinct(self.settle(points))
        return points.compress((points != point).any(axis=1) & self.allows(points), axis=0)

    def woken(self, points: Points, origins: Points, rng: Generator) -> Points:
        """`points`, with a value at random for each variable that was absent from the point that it was made from."""
        if not self.conditions:
            return points
        return np.where(self.active(np.atleast_2d(origins)), points, rng.integers(self.levels, size=points.shape))

    def unit(self, points: NDArray[Any]) -> Floats:
        """Points scaled so that each dimension runs from 0 to 1."""
        return np.asarray(points / np.maximum(self.top, 1), dtype=np.float64)

    def walk(self, chunk: int) -> Iterator[Points]:
        """Every point in order, `chunk` at a time, less those that break a constraint."""
        for points in self._listing.walk(chunk):
            yield points[self.allows(points)]

    @cached_property
    def listed(self) -> Points | None:
        """Every allowed point, if the space is small enough to list."""
        return np.concatenate(list(self.walk(10_000))) if self.size <= LISTABLE else None

    @cached_property
    def _listing(self) -> ConditionalBox:
        return ConditionalBox(self)
