"""One dimension of a search space: the exact map between grid indices and the values a model sees."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from twinopt.engine.errors import InputError, shorten, suggest

Value: TypeAlias = bool | int | float | str
Indices: TypeAlias = NDArray[np.int64]
Floats: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]

EXACT_IN_A_FLOAT = 2**53


def exact(number: float | Decimal | Fraction) -> Fraction:
    """The decimal that was written: 0.1 is one tenth, not the nearest binary fraction."""
    return Fraction(str(number))


@dataclass(frozen=True)
class Grid:
    """The numbers (first + i × step) / scale for i below `levels`. Whole numbers throughout keep them exact."""

    first: int
    step: int
    scale: int
    levels: int
    whole: bool
    continuous: bool = False

    @cached_property
    def _small(self) -> bool:
        return max(abs(self.first) + self.step * self.levels, self.scale) < EXACT_IN_A_FLOAT

    @property
    def bounds(self) -> list[Any]:
        return self.values(np.array([0, self.levels - 1]))

    def values(self, indices: Indices) -> list[Any]:
        """In nested lists of the same shape. A quotient of exact numbers is the float nearest to the decimal."""
        scaled = self.first + self.step * (indices if self._small else indices.astype(object))
        return list((scaled if self.whole else scaled / self.scale).tolist())

    def array(self, indices: Indices) -> NDArray[Any]:
        """The values as floats, for arithmetic."""
        if self._small:
            return (self.first + self.step * indices) / self.scale
        return np.array(self.values(indices), dtype=float).reshape(indices.shape)

    def position(self, value: object) -> Fraction | None:
        """Where `value` lies, in steps from the low end; None if it is no number."""
        if isinstance(value, bool) or not isinstance(value, int | float | Decimal) or not Decimal(value).is_finite():
            return None
        return (exact(value) * self.scale - self.first) / self.step

    def index(self, value: object) -> int:
        """The index of `value`. Only a continuous variable rounds it."""
        position = self.position(value)
        if position is None:
            raise InputError(f"{shorten(repr(value))} is not a number; give one")
        if self.continuous:
            position = Fraction(round(position))
        if not 0 <= position < self.levels:
            raise InputError(f"{value} is outside {self.bounds[0]} to {self.bounds[1]}; change it or widen the bounds")
        if position.denominator != 1:
            nearest = self.values(np.array([min(round(position), self.levels - 1)]))[0]
            raise InputError(f"{value} is off the grid; the nearest value is {nearest}")
        return int(position)

    def describe(self) -> list[Any]:
        """Plain data for the store. The numbers are text because they may outgrow 64 bits."""
        return ["grid", str(self.first), str(self.step), str(self.scale), self.levels]


@dataclass(frozen=True, eq=False)
class Choices:
    """Values in no order."""

    options: tuple[Value, ...]

    @property
    def levels(self) -> int:
        return len(self.options)

    @cached_property
    def numeric(self) -> bool:
        return not any(isinstance(option, str) for option in self.options)

    @cached_property
    def places(self) -> dict[tuple[bool, object], int]:
        """Each option's index. Python holds True equal to 1, and a model need not."""
        return {(isinstance(option, bool), option): index for index, option in enumerate(self.options)}

    def values(self, indices: Indices) -> list[Any]:
        return list(np.array(self.options, dtype=object)[indices].tolist())

    def array(self, indices: Indices) -> NDArray[Any]:
        return np.array(self.options, dtype=float if self.numeric else object)[indices]

    def position(self, value: object) -> int | None:
        return self.places.get((isinstance(value, bool), value)) if isinstance(value, Value) else None

    def index(self, value: object) -> int:
        position = self.position(float(value) if isinstance(value, Decimal) else value)
        if position is None:
            raise InputError(f"{shorten(value)!r} is not among the choices; {suggest(value, self.options)}")
        return position

    def describe(self) -> list[Any]:
        return ["choices", *self.options]


Axis: TypeAlias = Grid | Choices


def restore(description: Sequence[Any]) -> Axis:
    """The axis that `describe` wrote down."""
    kind, *rest = description
    if kind == "choices":
        return Choices(tuple(rest))
    first, step, scale, levels = map(int, rest)
    return Grid(first, step, scale, levels, whole=scale == 1)


def translate(indices: Indices, source: Axis, target: Axis) -> Indices:
    """The indices of the same values on another axis, with -1 for those that it lacks."""
    if isinstance(source, Grid) and isinstance(target, Grid):
        # Python's integers, since the products of two scales overflow.
        offset = (source.first + source.step * indices.astype(object)) * target.scale - target.first * source.scale
        step = target.step * source.scale
        found = offset // step
        return np.where((offset % step == 0) & (found >= 0) & (found < target.levels), found, -1).astype(np.int64)
    distinct, inverse = np.unique(indices, return_inverse=True)
    positions = [target.position(value) for value in source.values(distinct)]
    known = [int(p) if p is not None and p.denominator == 1 and 0 <= p < target.levels else -1 for p in positions]
    return np.array(known, dtype=np.int64)[inverse]
