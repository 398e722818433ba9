"""Variables within their bounds, constraints aside: the map between points and the values that a model sees."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twinopt.engine.errors import InputError, at, shorten, suggest
from twinopt.engine.expression import Shape
from twinopt.engine.space.axes import Choices, Grid, Indices, Mask
from twinopt.engine.space.keys import Layout
from twinopt.engine.space.points import Points
from twinopt.engine.space.variables import Variable, plain

# A move of one step on a continuous variable covers this share of its range.
CONTINUOUS_STRIDE = 0.01


class Box:
    """A point is a row of grid indices, and a batch of points is one array.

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
        self._period = np.maximum(2 * self.top, 1)
        ends = np.cumsum([variable.count or 1 for variable in variables]).tolist()
        self._places = {v.name: slice(end - (v.count or 1), end) for v, end in zip(variables, ends, strict=True)}
        self.lists = {v.name: self._places[v.name] for v in variables if (v.count or 1) > 2 and v.axis.levels > 1}
        self.start: Points | None = None
        if any(variable.start for variable in variables):
            self.start = np.concatenate([v.start or self.top[self._places[v.name]] // 2 for v in variables])

    @property
    def shapes(self) -> dict[str, Shape]:
        """What each variable is to an expression."""
        return {
            name: Shape(v.count, v.axis.options if isinstance(v.axis, Choices) and not v.axis.numeric else None)
            for name, v in self.variables.items()
        }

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
