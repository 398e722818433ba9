"""One dimension of a search space: the exact map between grid indices and the values a model sees."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from typing import Any, TypeAlias, TypeGuard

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


def is_number(value: object) -> TypeGuard[int | float | Decimal]:
    return not isinstance(value, bool) and isinstance(value, int | float | Decimal) and Decimal(value).is_finite()


class Axis(ABC):
    """levels: the number of indices.
    ordered: whether neighbouring indices stand for values that are alike.
    continuous: whether a single step is too small to be worth a run.
    """

    levels: int
    ordered: bool
    continuous: bool

    @abstractmethod
    def values(self, indices: Indices) -> list[Any]:
        """In nested lists of the same shape."""

    @abstractmethod
    def array(self, indices: Indices) -> NDArray[Any]:
        """The values as floats, for arithmetic, or as objects if some are text."""

    @abstractmethod
    def position(self, value: object) -> Fraction | int | None:
        """Where `value` lies, in steps from the first; None if it is not of this axis's kind."""

    @abstractmethod
    def index(self, value: object) -> int:
        """The index of `value`. Only a continuous variable rounds it."""

    @abstractmethod
    def describe(self) -> list[Any]:
        """Plain data for the store."""

    @property
    def bounds(self) -> list[Any]:
        return self.values(np.array([0, self.levels - 1]))

    def stacked(self, indices: Indices) -> NDArray[Any] | None:
        """`values` as an array, if there is a quicker way to that than through the list."""
        return None

    def outside(self, value: object) -> InputError:
        return InputError(f"{value} is outside {self.bounds[0]} to {self.bounds[1]}; change it or widen the bounds")


@dataclass(frozen=True)
class Grid(Axis):
    """The numbers (first + i × step) / scale for i below `levels`. Whole numbers throughout keep them exact."""

    first: int
    step: int
    scale: int
    levels: int
    whole: bool
    continuous: bool = False
    ordered = True

    @cached_property
    def _small(self) -> bool:
        return max(abs(self.first) + self.step * self.levels, self.scale) < EXACT_IN_A_FLOAT

    def values(self, indices: Indices) -> list[Any]:
        """A quotient of exact numbers is the float nearest to the decimal."""
        scaled = self.first + self.step * (indices if self._small else indices.astype(object))
        return list((scaled if self.whole else scaled / self.scale).tolist())

    def stacked(self, indices: Indices) -> NDArray[Any] | None:
        if not self._small:
            return None
        scaled = self.first + self.step * indices
        return scaled if self.whole else scaled / self.scale

    def array(self, indices: Indices) -> NDArray[Any]:
        if self._small:
            return (self.first + self.step * indices) / self.scale
        return np.array(self.values(indices), dtype=float).reshape(indices.shape)

    def position(self, value: object) -> Fraction | None:
        return (exact(value) * self.scale - self.first) / self.step if is_number(value) else None

    def index(self, value: object) -> int:
        position = self.position(value)
        if position is None:
            raise InputError(f"{shorten(repr(value))} is not a number; give one")
        if self.continuous:
            position = Fraction(round(position))
        if not 0 <= position < self.levels:
            raise self.outside(value)
        if position.denominator != 1:
            nearest = self.values(np.array([min(round(position), self.levels - 1)]))[0]
            raise InputError(f"{value} is off the grid; the nearest value is {nearest}")
        return int(position)

    def describe(self) -> list[Any]:
        """The numbers are text because they may outgrow 64 bits."""
        return ["grid", str(self.first), str(self.step), str(self.scale), self.levels]


@dataclass(frozen=True, eq=False)
class Choices(Axis):
    """Values that are listed."""

    options: tuple[Value, ...]
    ordered: bool = False
    continuous = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "levels", len(self.options))

    @cached_property
    def _objects(self) -> NDArray[Any]:
        return np.array(self.options, dtype=object)

    @cached_property
    def numeric(self) -> bool:
        return not any(isinstance(option, str) for option in self.options)

    @cached_property
    def places(self) -> dict[tuple[bool, object], int]:
        """Each option's index. Python holds True equal to 1, and a model need not."""
        return {(isinstance(option, bool), option): index for index, option in enumerate(self.options)}

    def values(self, indices: Indices) -> list[Any]:
        return list(self._objects[indices].tolist())

    def array(self, indices: Indices) -> NDArray[Any]:
        return (self._objects.astype(float) if self.numeric else self._objects)[indices]

    def position(self, value: object) -> int | None:
        return self.places.get((isinstance(value, bool), value)) if isinstance(value, Value) else None

    def index(self, value: object) -> int:
        position = self.position(float(value) if isinstance(value, Decimal) else value)
        if position is None:
            raise InputError(f"{shorten(value)!r} is not among the choices; {suggest(value, self.options)}")
        return position

    def describe(self) -> list[Any]:
        return ["choices", *self.options]
