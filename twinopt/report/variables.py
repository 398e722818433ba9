"""A result's variables for people: values with their names and units, and the dimensions that a chart can show."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from twinopt.engine.errors import shorten
from twinopt.engine.space.axes import Axis, Choices, Floats, Grid
from twinopt.engine.space.combinatorial import Permutation
from twinopt.engine.space.logarithmic import LogAxis, LogGrid
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space
from twinopt.engine.space.variable import Variable
from twinopt.report.names import Names
from twinopt.report.wording import literal, number

ABSENT = "not used"


@dataclass(frozen=True)
class Dimension:
    """Something that varies from run to run. With `labels` it is a choice, and holds the index of one of them.

    variable: the name of the variable that it belongs to.
    log: whether it holds the logarithm of the value, to base 10.
    """

    name: str
    variable: str
    labels: list[str] | None = None
    step: float | None = None
    log: bool = False


def space_of(result: Mapping[str, Any]) -> Space:
    return Space.read(result["study"]["variables"])


def dimensions(space: Space) -> list[Dimension]:
    """One for each number or choice, and for each item of a permutation or a pick."""
    found = []
    for name, variable in space.variables.items():
        if variable.arrangement:
            items = map(shown, variable.axis.values(np.arange(variable.axis.levels)))
            if isinstance(variable.arrangement, Permutation):
                found += [Dimension(f"place of {item} in {name}", name, step=1) for item in items]
            else:
                found += [Dimension(f"{item} in {name}", name, ["no", "yes"]) for item in items]
            continue
        for heading, axis in zip(variable.headings, variable.axes, strict=True):
            labels = list(map(shown, axis.options)) if isinstance(axis, Choices) else None
            step = axis.step / axis.scale if isinstance(axis, Grid) and not axis.continuous else None
            found.append(Dimension(heading, name, labels, step, _is_log(axis)))
    return found


def numbers(space: Space, points: Points) -> Floats:
    """The points with a number for each value: itself, or its index if it is a choice."""
    pairs = zip(space.axes, points.T, strict=True)
    return np.column_stack([c if isinstance(axis, Choices) else axis.array(c) for axis, c in pairs]).astype(float)


def points_at(space: Space, values: Floats) -> Points:
    """The points that have these `numbers`."""
    points = np.empty(values.shape, dtype=np.int64)
    for column, axis in enumerate(space.axes):
        distinct, each = np.unique(values[:, column], return_inverse=True)
        indices = distinct if isinstance(axis, Choices) else list(map(axis.index, distinct.tolist()))
        points[:, column] = np.array(indices, dtype=np.int64)[each]
    return points


def coordinates(space: Space, values: Floats) -> Floats:
    """Points along the `dimensions`, from their `numbers`."""
    parts = []
    for name, variable in space.variables.items():
        part = values[:, space.places[name]].copy()
        logs = np.array(list(map(_is_log, variable.axes)))
        part[:, logs] = np.log10(part[:, logs])
        parts.append(variable.arrangement.profile(part.astype(np.int64)) if variable.arrangement else part)
    return np.hstack(parts).astype(float)


def shown(value: object) -> str:
    """A variable's value without the quotes and brackets of a study file."""
    if isinstance(value, list):
        return ", ".join(map(shown, value))
    return value if isinstance(value, str) and value.strip() else literal(value)


def rounded(axis: Axis, value: Any) -> Any:
    """A continuous value to about a thousandth of its range, with three digits at least unless it is next to 0."""
    if not axis.continuous or not value:
        return value
    low, high = axis.bounds
    own, coarse = (math.floor(math.log10(size)) for size in (abs(value), (high / 2 - low / 2) or 1))
    decimals = 2 - own if _is_log(axis) else max(2 - coarse, 2 - own if own >= coarse - 3 else 0)
    return round(value) if decimals <= 0 and abs(value) < 1e15 else round(value, decimals) + 0.0


def _rounded(variable: Variable, value: Any) -> Any:
    if not any(axis.continuous for axis in variable.axes):
        return value
    values = list(map(rounded, variable.axes, variable.elements(value)))
    return values if variable.count else values[0]


def is_rounded(space: Space, point: Mapping[str, Any]) -> bool:
    return any(_rounded(space.variables[name], value) != value for name, value in point.items())


def values_in_words(variable: Variable, point: Mapping[str, Any]) -> dict[str, str]:
    """Its value under its name, or that of each element if those have names."""
    names = variable.names if variable.labels else [variable.name]
    if variable.name not in point:
        return dict.fromkeys(names, ABSENT)
    value, unit = _rounded(variable, point[variable.name]), f" {variable.unit}" if variable.unit else ""
    if isinstance(variable.arrangement, Permutation):
        value = " → ".join(map(shown, value))
    return {name: shown(each) + unit for name, each in zip(names, value if variable.labels else [value], strict=True)}


def profile_in_words(variable: Variable, point: Mapping[str, Any] | None) -> str:
    """A long list is drawn, so a table only sums it up."""
    if not point or variable.name not in point:
        return ABSENT
    values, unit = point[variable.name], f" {variable.unit}" if variable.unit else ""
    if not all(isinstance(value, int | float) for value in values):
        return shown(values)
    low, high, mean = (number(float(f"{own:.4g}")) for own in (min(values), max(values), sum(values) / len(values)))
    return f"{low}{unit} throughout" if low == high else f"{low} to {high}{unit}, with a mean of {mean}"


def allowed(variable: Variable, element: int) -> str:
    """`element` counts only in a list with names."""
    if isinstance(variable.arrangement, Permutation):
        words = "any order"
    elif isinstance(variable.axis, Choices):
        words = f"{variable.count} of " * bool(variable.arrangement) + shown(list(variable.axis.options))
    else:
        axes = [variable.axes[element]] if variable.labels else variable.own or [variable.axis]
        words = ", ".join("{} to {}".format(*axis.bounds) for axis in axes)
    words = shorten(words, 60) + ", on a log scale" * _is_log(variable.axis)
    return words + (f", when {shorten(variable.when, 60)}" if variable.when else "")


def on_bounds(space: Space, best: Mapping[str, Any]) -> list[tuple[str, str, Any]]:
    """The names, the side and the bound. A variable with one or two values cannot help being on one."""
    found: dict[tuple[str, str, Any], list[str]] = {}
    for name in best:
        variable = space.variables[name]
        for element, axis, value in zip(variable.names, variable.axes, variable.elements(best[name]), strict=True):
            if axis.levels > 2 and "choices" not in variable.table and axis.ordered:
                index, near = axis.index(value), 0.001 * axis.levels * axis.continuous
                for side, bound, end in zip(("lower", "upper"), axis.bounds, (0, axis.levels - 1), strict=True):
                    if abs(index - end) <= near:
                        found.setdefault((name, side, bound), []).append(element)
    return [(_some(names, 8), side, bound) for (_, side, bound), names in found.items()]


def differences(space: Space, point: Mapping[str, Any], best: Mapping[str, Any], names: Names) -> str:
    """What sets `point` apart from `best`, which may be empty."""
    changes = []
    for name, value in point.items():
        variable, theirs = space.variables[name], best.get(name)
        if variable.arrangement and theirs and not isinstance(variable.arrangement, Permutation):
            pairs = zip(_without(value, theirs), _without(theirs, value), strict=True)
            changes += [f"{shown(own)} instead of {shown(other)}" for own, other in pairs]
            continue
        others = [None] * len(variable.axes) if theirs is None else variable.elements(theirs)
        unit = f" {variable.unit}" if variable.unit else ""
        for element, axis, own, other in zip(
            variable.names, variable.axes, variable.elements(value), others, strict=True
        ):
            if own != other:
                near = rounded(axis, own)
                text = shown(own if near == rounded(axis, other) else near)
                changes.append(f"{names.variable(element).words} = {text}{unit}")
    return _some(changes, 8)


def _is_log(axis: Axis) -> bool:
    return isinstance(axis, LogAxis | LogGrid)


def _without(items: list[Any], others: list[Any]) -> list[Any]:
    return [item for item in items if item not in others]


def _some(texts: list[str], most: int) -> str:
    return ", ".join(texts[:most]) + f" and {len(texts) - most:,} more" * (len(texts) > most)
