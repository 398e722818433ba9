"""One variable of a study: its dimensions, their names, and how it is put into words."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twinopt.engine.errors import InputError, at, shorten, suggest
from twinopt.engine.expression import Shape
from twinopt.engine.space.axes import Axis, Choices, Grid, Indices
from twinopt.engine.space.combinatorial import Combinatorial, Permutation
from twinopt.engine.space.logarithmic import LogAxis, LogGrid
from twinopt.engine.space.stored import OptionalAxis, with_label
from twinopt.engine.space.values import NamedList


@dataclass(frozen=True)
class Variable:
    """A named value on an axis, or a list of `count` of them. Its methods take indices with a column for each.

    axis: that of every element, unless they have their `own`.
    labels: the names of a list's elements.
    when: the condition under which it exists.
    profile: whether it is a list whose neighbours are alike, and `period` is after how many elements its shape repeats.
    table: the entry in [variables] that gives it again, less its start.
    """

    name: str
    axis: Axis
    count: int | None = None
    start: tuple[int, ...] | None = None
    own: tuple[Axis, ...] = ()
    labels: tuple[str, ...] = ()
    arrangement: Combinatorial | None = None
    when: str | None = None
    unit: str | None = None
    profile: bool = False
    period: int | None = None
    table: Mapping[str, Any] = field(default_factory=dict)

    @property
    def axes(self) -> tuple[Axis, ...]:
        return self.own or (self.axis,) * (self.count or 1)

    @property
    def names(self) -> list[str]:
        return [self.name] if self.count is None else [f"{self.name}[{i}]" for i in self.labels or range(self.count)]

    @property
    def headings(self) -> list[str]:
        """The names with the unit, for a CSV file."""
        return [f"{name} ({self.unit})" if self.unit else name for name in self.names]

    @property
    def shape(self) -> Shape:
        """What it is to an expression."""
        listed = self.axis.options if isinstance(self.axis, Choices) else None
        text = isinstance(self.axis, Choices) and not self.axis.numeric
        items = listed if isinstance(self.arrangement, Permutation) else None
        return Shape(self.count, listed if text else None, self.labels, items)

    @property
    def stored(self) -> list[tuple[str, Axis]]:
        """The name and axis of each dimension in the cache."""
        names = [with_label(self.name, i, label) for i, label in enumerate(self.labels)] or self.names
        axes = [axis.grid if isinstance(axis, LogGrid) else axis for axis in self.axes]
        if isinstance(self.table.get("permutation"), int):
            axes = [Grid(0, 1, 1, self.axis.levels, whole=True)] * len(axes)
        return list(zip(names, map(OptionalAxis, axes) if self.when else axes, strict=True))

    @cached_property
    def sizes(self) -> list[int]:
        """The number of values of each dimension, or of all of them together if they are an arrangement."""
        if self.arrangement:
            return [self.arrangement.size]
        return [(axis.grid if isinstance(axis, LogGrid) else axis).levels for axis in self.axes]

    @property
    def size(self) -> int:
        return math.prod(self.sizes)

    @property
    def default_indices(self) -> Indices:
        """The indices that it keeps while it is absent, and starts at by default: the middle of each range."""
        if self.arrangement:
            return np.arange(self.arrangement.length)
        middles = [np.array((axis.levels - 1) // 2) for axis in self.axes]
        pairs = zip(self.axes, middles, strict=True)
        return np.array([a.from_grid(a.to_grid(i)) if isinstance(a, LogGrid) else i for a, i in pairs])

    def numbered(self, numbers: Indices) -> Indices:
        """The indices of its values by their numbers, from 0 to below `size`."""
        if self.arrangement:
            return self.arrangement.numbered(numbers)
        rows = np.empty((len(numbers), len(self.axes)), dtype=np.int64)
        for column, axis in reversed(list(enumerate(self.axes))):
            numbers, indices = np.divmod(numbers, self.sizes[column])
            rows[:, column] = axis.from_grid(indices) if isinstance(axis, LogGrid) else indices
        return rows

    def values(self, indices: Indices) -> list[Any]:
        """As a model receives it, for each row."""
        if self.own:
            columns = [axis.values(column) for axis, column in zip(self.own, indices.T, strict=True)]
            values = list(map(list, zip(*columns, strict=True)))
        else:
            values = self.axis.values(indices if self.count else indices[:, 0])
        return [NamedList(value, self.labels) for value in values] if self.labels else values

    def array(self, indices: Indices) -> NDArray[Any]:
        """As an expression takes it."""
        if self.own:
            return np.array([axis.array(column) for axis, column in zip(self.own, indices.T, strict=True)])
        return self.axis.array(indices.T if self.count else indices[:, 0])

    def elements(self, value: object) -> list[object]:
        """One value for each dimension, from the variable's whole value. A list with names may come as a table."""
        if self.count is None:
            return [value]
        if self.labels and isinstance(value, Mapping):
            for label in value.keys() - set(self.labels):
                raise InputError(f"it has no element {shorten(label)!r}; {suggest(label, self.labels)}")
            value = [value[label] for label in self.labels if label in value]
        if self.arrangement and isinstance(value, set | frozenset) and not isinstance(self.arrangement, Permutation):
            value = list(value)
        if not isinstance(value, list | tuple | range) or len(value) != self.count:
            raise InputError(f"{shorten(value)} is not a list of {self.count}; give one")
        return list(value)

    def checked(self, indices: list[int]) -> list[int]:
        """The indices of one value as a user gave it, in the form in which a point holds them."""
        if not self.arrangement:
            return indices
        if len(set(indices)) < len(indices):
            (twice,) = self.axis.values(np.array([next(index for index in indices if indices.count(index) > 1)]))
            raise InputError(f"it has {shorten(twice)!r} twice; list each item once")
        return list(self.arrangement.repair(np.array([indices]))[0].tolist())

    def indices(self, value: object) -> list[int]:
        """Of a whole value, or of one that every element of a list has."""
        alone = not isinstance(value, list | tuple | range | Mapping) and not self.arrangement
        elements = [value] * len(self.axes) if alone else self.elements(value)
        if not self.own:
            return self.checked(list(map(self.axis.index, elements)))
        indices = []
        for name, axis, element in zip(self.names, self.own, elements, strict=True):
            with at(name):
                indices.append(axis.index(element))
        return indices

    @property
    def description(self) -> str:
        """Its kind and its values in a few words, such as "one of 5 whole numbers from 1 to 5"."""
        if self.arrangement:
            items = self.arrangement.items
            whole = isinstance(self.arrangement, Permutation)
            words = f"an order of {items:,} items" if whole else f"{self.count:,} picked from {items:,} choices"
        elif self.own:
            kind = "numbers" if any(axis.continuous for axis in self.own) else f"numbers of {_span(self.sizes)} values"
            words = f"a list of {self.count:,} {kind}, each with its own bounds"
        else:
            words = (f"a list of {self.count:,}, each " if self.count else "") + _in_words(self.axis, self.unit)
        return words + (f", when {shorten(self.when, 60)}" if self.when else "")


def _span(sizes: list[int]) -> str:
    return f"{min(sizes):,}" + f" to {max(sizes):,}" * (max(sizes) > min(sizes))


def _in_words(axis: Axis, unit: str | None) -> str:
    (low, high), unit = axis.bounds, f" {unit}" if unit else ""
    if axis.levels == 1:
        return f"fixed at {shorten(low, 30)}{unit}"
    if isinstance(axis, Choices):
        return f"one of {axis.levels:,} " + ("values in order" if axis.ordered else "choices in no order")
    grid = axis.grid if isinstance(axis, LogGrid) else axis
    kind = "whole numbers" if isinstance(grid, Grid) and grid.whole else "numbers"
    words = "any number" if axis.continuous else f"one of {grid.levels:,} {kind}"
    return f"{words} from {low} to {high}{unit}" + ", on a log scale" * isinstance(axis, LogGrid | LogAxis)
