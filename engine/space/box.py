"""Variables within their bounds, constraints aside: the map between points and the values that a model sees."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from twinopt.engine.errors import InputError, at, shorten, suggest
from twinopt.engine.space.axes import Indices, Mask
from twinopt.engine.space.conditions import Conditions
from twinopt.engine.space.keys import Layout
from twinopt.engine.space.logarithmic import LogGrid
from twinopt.engine.space.points import Points
from twinopt.engine.space.values import PartialPoint
from twinopt.engine.space.variable import Variable
from twinopt.engine.space.variables import plain

# A move of one step on a continuous variable covers this share of its range.
CONTINUOUS_STRIDE = 0.01


class Box:
    """A point is a row of grid indices, and a batch of points is one array.

    n: the number of dimensions. A list variable has one for each element.
    names, axes, levels: the name, the axis and the number of indices of each dimension.
    places: the dimensions of each variable.
    shapes: what each variable is to an expression.
    top: the highest index of each dimension.
    unordered: which dimensions are choices, those of permutations and picks included.
    stride: the grid steps in the smallest move worth making; 1 unless the dimension is continuous or on a log scale.
    start: the point to begin at, or None.
    lists: the dimensions of each list of three or more like elements, with more than one value, that may repeat.
    arrangements: the dimensions of each permutation and pick, with its kind. `arranged` marks them.
    simple: whether each row of indices is a point of its own. If not, `settle` makes a point of it.
    """

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.variables = {variable.name: variable for variable in variables}
        self.names = [name for variable in variables for name in variable.names]
        self.axes = [axis for variable in variables for axis in variable.axes]
        self.n = len(self.axes)
        ends = np.cumsum([variable.count or 1 for variable in variables]).tolist()
        self.places = {v.name: slice(end - (v.count or 1), end) for v, end in zip(variables, ends, strict=True)}
        self.shapes = {variable.name: variable.shape for variable in variables}
        self.conditions = Conditions.read(self.variables, self.shapes)
        self.levels: Indices = np.array([axis.levels for axis in self.axes], dtype=np.int64)
        self.top: Indices = self.levels - 1
        self.unordered: Mask = np.array([not axis.ordered for axis in self.axes])
        fine = [axis.continuous or isinstance(axis, LogGrid) for axis in self.axes]
        self.stride: Indices = np.where(fine, self.top * CONTINUOUS_STRIDE, 1).clip(1).astype(np.int64)
        self._period = np.maximum(2 * self.top, 1)
        free = [v for v in variables if v.axis.levels > 1 and not v.arrangement and not v.own and not v.profile]
        self.lists = {v.name: self.places[v.name] for v in free if (v.count or 1) > 2}
        self.profiles = [(self.places[v.name], v.period) for v in variables if v.profile and v.size > 1]
        self.arrangements = [(self.places[v.name], v.arrangement) for v in variables if v.arrangement]
        self.arranged: Mask = np.array([bool(v.arrangement) for v in variables for _ in v.axes])
        self._log_grids = {column: axis for column, axis in enumerate(self.axes) if isinstance(axis, LogGrid)}
        self.simple = not (self.arrangements or self._log_grids or self.conditions)
        self._default_indices = np.concatenate([variable.default_indices for variable in variables])
        names, axes = zip(*(entry for variable in variables for entry in variable.stored), strict=True)
        self.layout = Layout(names, axes) if self.simple else _SettlingLayout(self, Layout(names, axes))
        self.start: Points | None = None
        if any(variable.start for variable in variables):
            self.start = self.settle(np.concatenate([v.start or v.default_indices for v in variables])[None])[0]

    @property
    def headings(self) -> list[str]:
        """The names with their units, for a CSV file."""
        return [heading for variable in self.variables.values() for heading in variable.headings]

    @property
    def known_names(self) -> list[str]:
        """All that a column of a table of points may be called."""
        return list(dict.fromkeys([*self.columns_by_name, *self.variables]))

    def settle(self, points: Points, rng: Generator | None = None) -> Points:
        """Points from rows of indices within the bounds. Rows that give a model the same values become the same."""
        if self.simple:
            return points
        points = points.copy()
        for place, arrangement in self.arrangements:
            points[:, place] = arrangement.repair(points[:, place], rng)
        for column, axis in self._log_grids.items():
            points[:, column] = axis.from_grid(axis.to_grid(points[:, column]))
        return np.where(self.active(points), points, self._default_indices) if self.conditions else points

    def active(self, points: Points) -> Mask:
        """For each dimension of each point, whether its variable exists there."""
        active = np.ones(points.shape, dtype=bool)
        for name, exists in self._existing(points, self.conditions).items():
            active[:, self.places[name]] = exists[:, None]
        return active

    def columns(self, points: Points, names: Iterable[str]) -> dict[str, NDArray[Any]]:
        """The values of the named variables, as an expression takes them. An absent one is 0, or None if it is text."""
        names = list(names)
        existing = self._existing(points, names) if self.conditions else {}
        return {name: self._column(points, name, existing) for name in names}

    def decode(self, points: Points) -> list[dict[str, Any]]:
        """The points as a model receives them."""
        decoded = self.decode_all(points)
        if not self.conditions:
            return decoded
        existing = self._existing(points, self.conditions)
        partial: list[dict[str, Any]] = []
        for values, flags in zip(decoded, np.array(list(existing.values())).T.tolist(), strict=True):
            partial.append(point := PartialPoint(values))
            point.absent = tuple(name for name, exists in zip(existing, flags, strict=True) if not exists)
            for name in point.absent:
                del point[name]
        return partial

    def decode_all(self, points: Points) -> list[dict[str, Any]]:
        """Like `decode`, but as if every condition held."""
        columns = [variable.values(points[:, self.places[name]]) for name, variable in self.variables.items()]
        return list(map(dict, map(zip, itertools.repeat(self.variables), zip(*columns, strict=True))))

    def stacked(self, points: Points) -> dict[str, NDArray[Any]] | None:
        """`decode` as an array for each variable, with a row for each point, if all of them are plain numbers."""
        columns: list[Any] = [axis.stacked(column) for axis, column in zip(self.axes, points.T, strict=True)]
        if self.conditions or any(column is None for column in columns):
            return None
        parts = {name: columns[self.places[name]] for name in self.variables}
        return {name: np.column_stack(part) if self.variables[name].count else part[0] for name, part in parts.items()}

    def extremes(self) -> list[dict[str, Any]]:
        """Values with every variable at its first, and with every variable at its last."""
        points = np.array([0 * self.top, self.top])
        for place, arrangement in self.arrangements:
            points[:, place] = arrangement.repair(points[:, place])
        return self.decode_all(points)

    def cells(self, points: Points) -> list[tuple[Any, ...]]:
        """For each point, the value of each dimension, or None where its variable is absent."""
        columns = [axis.values(column) for axis, column in zip(self.axes, points.T, strict=True)]
        for row, column in zip(*np.nonzero(~self.active(points)) if self.conditions else (), strict=True):
            columns[column][row] = None
        return list(zip(*columns, strict=True))

    def flatten(self, values: Mapping[str, Any]) -> list[Any]:
        """`cells` for one decoded point."""
        parts = [v.elements(values[n]) if n in values else [None] * len(v.axes) for n, v in self.variables.items()]
        return [cell for part in parts for cell in part]

    def encode(self, values: Mapping[str, object]) -> Points:
        """The point with these values. A list variable comes whole, or element by element as "buffer[0]"."""
        columns = self.columns_by_name
        given: dict[int, object] = {}
        for name, value in plain(values).items():
            if name not in columns and name not in self.variables:
                raise InputError(f"unknown variable {shorten(name)!r}; {suggest(name, [*self.variables, *self.names])}")
            # A table of points has NaN where a variable is absent.
            if value is not None and value == value:
                with at(name):
                    elements = [value] if name in columns else self.variables[name].elements(value)
                given.update(enumerate(elements, columns[name] if name in columns else self.places[name].start))
        point: Points = self.assemble(lambda variable, _: [self._indices(variable, given)], 1)[0]
        return point

    def assemble(self, read: Callable[[Variable, Mask], ArrayLike], size: int) -> Points:
        """Points from `read`, which gives the indices of a variable in those of the rows in which it exists."""
        points = np.tile(self._default_indices, (size, 1))
        for name in [*(name for name in self.variables if name not in self.conditions), *self.conditions]:
            rows = self._existing(points, [name])[name] if name in self.conditions else np.ones(size, dtype=bool)
            if rows.any():
                points[rows, self.places[name]] = read(self.variables[name], rows)
        return points

    @cached_property
    def columns_by_name(self) -> dict[str, int]:
        """Each dimension by every name that it goes by: machines[1], machines[weld] and machines[weld] (count)."""
        columns: dict[str, int] = {}
        for name, variable in self.variables.items():
            numbered = [f"{name}[{i}]" for i in range(len(variable.labels))]
            for names in (numbered, variable.headings if variable.unit else [], variable.names):
                columns.update(zip(names, itertools.count(self.places[name].start)))
        return columns

    def _indices(self, variable: Variable, given: Mapping[int, object]) -> list[int]:
        indices = []
        for column in range(self.n)[self.places[variable.name]]:
            with at(self.names[column]):
                if column not in given and self.levels[column] > 1:
                    raise InputError("it has no value; give one")
                indices.append(self.axes[column].index(given[column]) if column in given else 0)
        with at(variable.name):
            return variable.checked(indices)

    def _existing(self, points: Points, names: Iterable[str]) -> dict[str, Mask]:
        """Where each of these variables exists, and each that decides that, if it has a condition."""
        names = set(names)
        names |= self.conditions.deciders(names)
        existing: dict[str, Mask] = {}
        with np.errstate(all="ignore"):
            for name, condition in self.conditions.items():
                if name in names:
                    columns = {other: self._column(points, other, existing) for other in condition.variables}
                    existing[name] = np.abs(condition(columns)) > 0
        return existing

    def _column(self, points: Points, name: str, existing: Mapping[str, Mask]) -> NDArray[Any]:
        values = self.variables[name].array(points[:, self.places[name]])
        blank: Any = None if values.dtype == object else 0.0
        return np.where(existing[name], values, blank) if name in existing else values

    def _as_stored(self, points: Points) -> Indices:
        indices = self.settle(points)
        active = self.active(indices) if self.conditions else True
        for column, axis in self._log_grids.items():
            indices[:, column] = axis.to_grid(indices[:, column])
        return np.where(active, indices, self.layout.last)

    def _from_stored(self, indices: Indices) -> Points:
        absent = np.zeros(indices.shape, dtype=bool)
        for place in map(self.places.__getitem__, self.conditions):
            absent[:, place] = indices[:, place] == self.layout.last[place]
        for column, axis in self._log_grids.items():
            indices[:, column] = axis.from_grid(indices[:, column])
        return np.where(absent, self._default_indices, indices)


class _SettlingLayout(Layout):
    """The layout of a box that is not simple. A key stands for just what the model is given."""

    def __init__(self, box: Box, layout: Layout) -> None:
        vars(self).update(vars(layout))
        self._box = box

    def pack(self, points: Indices) -> list[bytes]:
        return super().pack(self._box._as_stored(points))

    def unpack(self, keys: Sequence[bytes]) -> Indices:
        return self._box._from_stored(super().unpack(keys))

    def holds(self, keys: Sequence[bytes]) -> Mask:
        return np.array([key.startswith(own) for key, own in zip(keys, self.pack(self.unpack(keys)), strict=True)])
