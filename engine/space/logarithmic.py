"""Axes on which a step multiplies the value by a constant factor."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from twinopt.engine.errors import InputError, shorten
from twinopt.engine.space.axes import Axis, Floats, Grid, Indices, is_number

# Part of the cache's format. A step is then finer than the eighth digit, and coarser than the tenth.
STEPS_IN_A_DECADE = 10**9


@dataclass(frozen=True)
class LogAxis(Axis):
    """The numbers 10 ** ((first + i) / STEPS_IN_A_DECADE), each rounded to the fewest digits that keep it in its step.

    So every number of up to eight digits is on the axis, and the axes of any two ranges agree where they overlap.
    """

    first: int
    levels: int
    ordered = continuous = True

    @classmethod
    def between(cls, low: float, high: float) -> Self | None:
        """The axis of all such numbers from `low` to `high`, if there are any."""
        around = cls(_step_of(low), _step_of(high) - _step_of(low) + 1)
        below, above = around.bounds[0] < low, around.bounds[1] > high
        levels = around.levels - below - above
        return cls(around.first + below, levels) if levels > 0 else None

    def _decimals(self, indices: Indices) -> tuple[Indices, Indices]:
        """Each value as ten digits and a power of ten."""
        decades, steps = np.divmod(self.first + indices, STEPS_IN_A_DECADE)
        middles = 10 ** (9 + steps / STEPS_IN_A_DECADE)
        digits = np.rint(middles)
        for unit in (10, 100):
            shorter = np.rint(middles / unit) * unit
            digits = np.where(np.rint(np.log10(shorter / 1e9) * STEPS_IN_A_DECADE) == steps, shorter, digits)
        return digits.astype(np.int64), decades - 9

    def values(self, indices: Indices) -> list[Any]:
        digits, powers = (part.ravel().tolist() for part in self._decimals(indices))
        values = [float(f"{number}e{power}") for number, power in zip(digits, powers, strict=True)]
        return list(np.array(values).reshape(indices.shape).tolist())

    def array(self, indices: Indices) -> Floats:
        digits, powers = self._decimals(indices)
        return np.asarray(digits / 1e9 * 10.0 ** (powers + 9))

    def position(self, value: object) -> Fraction | int | None:
        if not is_number(value):
            return None
        if not 1e-305 < value < 1e305:
            return -1
        index = _step_of(float(value)) - self.first
        # Any fraction will do to say that the value lies between two others.
        return index if self.values(np.array([index])) == [float(value)] else index + Fraction(1, 4)

    def index(self, value: object) -> int:
        if (position := self.position(value)) is None:
            raise InputError(f"{shorten(repr(value))} is not a number; give one")
        # A bound of many digits may lie in the step beside the axis's end.
        if position == -1 or not -1 < position < self.levels + 1 or position == self.levels:
            raise self.outside(value)
        return min(max(round(position), 0), self.levels - 1)

    def describe(self) -> list[Any]:
        return ["decades", self.first, self.levels]


@dataclass(frozen=True)
class LogGrid(Axis):
    """A grid of positive numbers, searched on a log scale. Many indices stand for each of its low values."""

    grid: Grid
    levels: int
    ordered = True
    continuous = False

    @classmethod
    def of(cls, grid: Grid) -> Self:
        """With two indices or more for every value."""
        low, high = grid.first / grid.step, grid.first / grid.step + grid.levels - 1
        return cls(grid, math.ceil(2 * high * math.log(high / low)) + 1)

    @property
    def _factor(self) -> float:
        """The logarithm of the factor from one index to the next."""
        return math.log1p((self.grid.levels - 1) * self.grid.step / self.grid.first) / (self.levels - 1)

    def to_grid(self, indices: Indices) -> Indices:
        steps = np.rint(np.expm1(indices * self._factor) * (self.grid.first / self.grid.step))
        return np.asarray(np.minimum(steps, self.grid.levels - 1).astype(np.int64))

    def from_grid(self, indices: Indices) -> Indices:
        return np.asarray(np.rint(np.log1p(indices * (self.grid.step / self.grid.first)) / self._factor), np.int64)

    def values(self, indices: Indices) -> list[Any]:
        return self.grid.values(self.to_grid(indices))

    def array(self, indices: Indices) -> NDArray[Any]:
        return self.grid.array(self.to_grid(indices))

    def position(self, value: object) -> Fraction | int | None:
        position = self.grid.position(value)
        if position is None or not 0 <= position <= self.grid.levels - 1:
            return position and -1
        return int(self.from_grid(np.array(int(position)))) + position % 1

    def index(self, value: object) -> int:
        return int(self.from_grid(np.array(self.grid.index(value))))

    def describe(self) -> list[Any]:
        return self.grid.describe()


def _step_of(number: float) -> int:
    digits, power = f"{number:.16e}".split("e")
    return int(power) * STEPS_IN_A_DECADE + round(math.log10(float(digits)) * STEPS_IN_A_DECADE)
