"""Axes as the cache has them. They say what the model was given, and nothing of how that was searched for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twinopt.engine.space.axes import Axis, Choices, Grid, Indices
from twinopt.engine.space.logarithmic import LogAxis


@dataclass(frozen=True)
class OptionalAxis(Axis):
    """The values of `inner`, and one more index for a variable that the model was not given."""

    inner: Axis
    ordered = continuous = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "levels", self.inner.levels + 1)

    def values(self, indices: Indices) -> list[Any]:
        return list(self.array(indices).tolist())

    def array(self, indices: Indices) -> NDArray[Any]:
        values = np.array(self.inner.values(indices % self.inner.levels), dtype=object)
        values[indices == self.inner.levels] = None
        return values

    def position(self, value: object) -> Fraction | int | None:
        return self.inner.levels if value is None else self.inner.position(value)

    def index(self, value: object) -> int:
        return self.inner.levels if value is None else self.inner.index(value)

    def describe(self) -> list[Any]:
        return ["omissible", self.inner.describe()]


def restore(description: Sequence[Any]) -> Axis:
    """The axis that `describe` wrote down."""
    kind, *rest = description
    if kind == "choices":
        return Choices(tuple(rest))
    if kind == "omissible":
        return OptionalAxis(restore(rest[0]))
    if kind == "decades":
        return LogAxis(*rest)
    first, step, scale, levels = map(int, rest)
    return Grid(first, step, scale, levels, whole=scale == 1)


def with_label(name: str, place: int, label: str) -> str:
    """The stored name of a list's named element. It has both, since a model may go by either."""
    return f"{name}[{place}:{label}]"


def without_label(stored: str) -> str:
    return stored.partition(":")[0] + "]" * (":" in stored)


def as_shown(stored: str) -> str:
    """The name that people know a stored dimension by."""
    return re.sub(r"\[\d+:", "[", stored, count=1)


def omitted(axis: Axis) -> int:
    """The index that stands for no value, or -1 if the axis has none."""
    return axis.inner.levels if isinstance(axis, OptionalAxis) else -1


def translate(indices: Indices, source: Axis, target: Axis) -> Indices:
    """The indices of the same values on another axis, with -1 for those that it lacks."""
    if isinstance(source, OptionalAxis):
        found = translate(indices % source.inner.levels, source.inner, target)
        return np.where(indices == omitted(source), omitted(target), found)
    if isinstance(target, OptionalAxis):
        return translate(indices, source, target.inner)
    if isinstance(source, LogAxis) and isinstance(target, LogAxis):
        found = indices + source.first - target.first
        return np.where((found >= 0) & (found < target.levels), found, -1)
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
