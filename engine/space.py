"""The search space. A point is a row of grid indices, and a batch of points is one array."""

import copy
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from twinopt.engine.axes import Choices, Floats, Grid, Indices, Mask
from twinopt.engine.errors import InputError, at, shorten, suggest
from twinopt.engine.expression import Expression, Shape
from twinopt.engine.keys import Layout
from twinopt.engine.region import Region
from twinopt.engine.variables import Variable, plain, read_variables

Points: TypeAlias = Indices

# A space up to this size is small enough to list.
LISTABLE = 250_000
# A move of one step on a continuous variable covers this share of its range.
CONTINUOUS_STRIDE = 0.01


class Space:
    """Variables, and the constraints on them.

    n: the number of dimensions. A list variable has one for each element.
    names, axes, levels: the name, the axis and the number of values of each dimension.
    top: the highest index of each dimension.
    unordered: which dimensions are choices.
    stride: the grid steps in the smallest move worth making; 1 unless the dimension is continuous.
    size: the number of points, constraints aside.
    start: the point to begin at, or None.
    lists: the dimensions of each variable that has three or more, and more than one value.
    """

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.variables = {variable.name: variable for variable in variables}
        self.names = [name for variable in variables for name in variable.names]
        self.axes = [variable.axis for variable in variables for _ in variable.names]
        self.n = len(self.axes)
        self.levels: Indices = np.array([axis.levels for axis in self.axes], dtype=np.int64)
        self.top: Indices = self.levels - 1
        self.unordered: Mask = np.array([isinstance(axis, Choices) for axis in self.axes])
        continuous = [isinstance(axis, Grid) and axis.continuous for axis in self.axes]
        self.stride: Indices = np.where(continuous, self.top * CONTINUOUS_STRIDE, 1).astype(np.int64)
        self.size = math.prod(axis.levels for axis in self.axes)
        self.layout = Layout(self.names, self.axes)
        self.region: Region | None = None
        self._period = np.maximum(2 * self.top, 1)
        ends = np.cumsum([variable.count or 1 for variable in variables]).tolist()
        self._places = {v.name: slice(end - (v.count or 1), end) for v, end in zip(variables, ends, strict=True)}
        self.lists = {v.name: self._places[v.name] for v in variables if (v.count or 1) > 2 and v.axis.levels > 1}
        self.start: Points | None = None
        if any(variable.start for variable in variables):
            self.start = np.concatenate([v.start or self.top[self._places[v.name]] // 2 for v in variables])

    @classmethod
    def read(cls, variables: Mapping[str, object], constraints: Iterable[str] = ()) -> Self:
        """A space from a study's [variables] table."""
        box = cls(read_variables(variables))
        return box.within([Expression(text, box.shapes) for text in constraints])

    @property
    def shapes(self) -> dict[str, Shape]:
        """What each variable is to an expression."""
        return {
            name: Shape(v.count, v.axis.options if isinstance(v.axis, Choices) and not v.axis.numeric else None)
            for name, v in self.variables.items()
        }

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

    def columns(self, points: Points, names: Iterable[str]) -> dict[str, NDArray[Any]]:
        """The values of the named variables, as an expression takes them."""
        columns = {}
        for name in names:
            variable = self.variables[name]
            values = variable.axis.array(points[:, self._places[name]].T)
            columns[name] = values if variable.count else values[0]
        return columns

    def decode(self, points: Points) -> list[dict[str, Any]]:
        """The points as a model receives them."""
        columns = []
        for name, variable in self.variables.items():
            place = self._places[name]
            columns.append(variable.axis.values(points[:, place if variable.count else place.start]))
        return list(map(dict, map(zip, itertools.repeat(self.variables), zip(*columns, strict=True))))

    def encode(self, values: Mapping[str, object]) -> Points:
        """The point with these values. A list variable comes whole, or element by element as "buffer[0]"."""
        flat: dict[str, object] = {}
        for name, value in plain(values).items():
            variable = self.variables.get(name)
            if variable is None or variable.count is None:
                flat[name] = value
            elif isinstance(value, list | tuple) and len(value) == variable.count:
                flat.update(zip(variable.names, value, strict=True))
            else:
                raise InputError(f"{name}: {shorten(value)} is not a list of {variable.count}; give one")
        for name in flat.keys() - self.names:
            raise InputError(f"unknown variable {shorten(name)!r}; {suggest(name, self.names)}")
        indices = []
        for name, axis in zip(self.names, self.axes, strict=True):
            with at(name):
                if name not in flat and axis.levels > 1:
                    raise InputError("it has no value; give one")
                indices.append(axis.index(flat[name]) if name in flat else 0)
        return np.array(indices, dtype=np.int64)
