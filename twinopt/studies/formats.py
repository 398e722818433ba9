"""Making a study's variables agree with the formats in which a program is given them, such as {rate:10.3f}."""

import dataclasses
import math
import re
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from twinopt.engine.errors import InputError
from twinopt.engine.space.axes import Axis, Grid, exact, is_number
from twinopt.engine.space.logarithmic import LogAxis
from twinopt.engine.space.space import Space
from twinopt.engine.space.variable import Variable
from twinopt.models_adapters.protocol import Placeholder

# So many values at each end of a range are tried in a format, and as many between them.
SAMPLE = 50
# Rounding by less than this share of a value does not show in any report.
NEGLIGIBLE = 1e-5
# The user is told of a format that leaves a continuous variable fewer values than this.
FEW_LEVELS = 1000
MOST_NOTES = 5

_FORMAT = re.compile(r"[<>]?\+?(?P<width>\d*)(?:\.(?P<digits>\d+))?(?P<kind>\w)")


def within_formats(box: Space, placeholders: Sequence[Placeholder]) -> Space:
    """The space in which each continuous variable has only the decimals that its program is given."""
    if not any(placeholder.format for placeholder in placeholders):
        return box
    return Space([_coarsened(variable, placeholders) for variable in box.variables.values()])


def check_formats(box: Space, placeholders: Sequence[Placeholder]) -> list[str]:
    """Fail if a format cannot hold its values. Returns a note on each that changes them, or may."""
    notes: list[str | None] = []
    for fixed in (each for each in placeholders if each.format and each.values):
        notes += [_overflow(fixed, fixed.values), _rounding(fixed, fixed.values)]
    for variable in box.variables.values():
        alike = {(axis, *map(id, uses)): (axis, uses) for axis, uses in _uses(variable, placeholders)}
        for axis, uses in alike.values():
            if not any(use.format for use in uses):
                continue
            values = _sample(axis)
            notes += [_overflow(use, values) for use in uses if use.format]
            # Beside a more exact one, a format is most likely that of a title.
            if (finest := min(uses, key=lambda use: _error(use, values))).format:
                _refuse_lost_values(finest, axis, values)
                notes.append(_rounding(finest, values) or _few_values(finest, axis))
    return list(dict.fromkeys(filter(None, notes)))[:MOST_NOTES]


def _uses(variable: Variable, placeholders: Sequence[Placeholder]) -> Iterator[tuple[Axis, tuple[Placeholder, ...]]]:
    """Each axis of a variable, and the placeholders that write it."""
    own: dict[object, list[Placeholder]] = {}
    for placeholder in (each for each in placeholders if each.name == variable.name):
        own.setdefault(placeholder.element, []).append(placeholder)
    axes = variable.axes
    for place, axis in enumerate(axes):
        names = [None, place, place - len(axes), *variable.labels[place : place + 1]]
        yield axis, tuple(use for name in names for use in own.get(name, ()))


def _coarsened(variable: Variable, placeholders: Sequence[Placeholder]) -> Variable:
    axes = tuple(_coarser(axis, uses) for axis, uses in _uses(variable, placeholders))
    if axes == variable.axes:
        return variable
    start = variable.start and tuple(
        new.index(min(max(old.values(np.array([index]))[0], new.bounds[0]), new.bounds[1]))
        for old, new, index in zip(variable.axes, axes, variable.start, strict=True)
    )
    return dataclasses.replace(variable, axis=axes[0], own=axes if len(set(axes)) > 1 else (), start=start)


def _coarser(axis: Axis, uses: Sequence[Placeholder]) -> Axis:
    """It stays continuous, so that a value which the user gives is rounded to it, and not refused."""
    if not (isinstance(axis, Grid) and axis.continuous and uses and all(use.format.endswith("f") for use in uses)):
        return axis
    scale = 10 ** max(map(_decimals, uses))
    first, last = math.ceil(exact(axis.bounds[0]) * scale), math.floor(exact(axis.bounds[1]) * scale)
    coarser = first < last and Fraction(1, scale) > Fraction(axis.step, axis.scale)
    return Grid(first, 1, scale, last - first + 1, whole=False, continuous=True) if coarser else axis


def _decimals(placeholder: Placeholder) -> int:
    return int(_parsed(placeholder)["digits"] or 6)


def _parsed(placeholder: Placeholder) -> re.Match[str]:
    parsed = _FORMAT.fullmatch(placeholder.format)
    assert parsed
    return parsed


def _sample(axis: Axis) -> list[Any]:
    ends = np.arange(min(SAMPLE, axis.levels))
    between = np.linspace(0, axis.levels - 1, SAMPLE).astype(np.int64)
    return list(dict.fromkeys(axis.values(np.unique([*ends, *between, *(axis.levels - 1 - ends)]))))


def _written(placeholder: Placeholder, values: Sequence[Any]) -> dict[Any, str]:
    """The text of each value. One that the format does not take is for the adapter to refuse."""
    try:
        return {value: format(value, placeholder.format) for value in values}
    except (ValueError, TypeError):
        return {}


def _errors(placeholder: Placeholder, values: Sequence[Any]) -> dict[Any, float]:
    """By what share of itself each number is changed."""
    written = _written(placeholder, values)
    return {value: abs(float(text) / float(value) - 1) for value, text in written.items() if is_number(value) and value}


def _error(placeholder: Placeholder, values: Sequence[Any]) -> float:
    return max(_errors(placeholder, values).values(), default=0)


def _overflow(placeholder: Placeholder, values: Sequence[Any]) -> str | None:
    width, texts = int(_parsed(placeholder)["width"] or 0), list(_written(placeholder, values).values())
    if not (placeholder.in_file and width) or len(longest := max(reversed(texts), key=len, default="")) <= width:
        return None
    cause = f"{longest} is too long for the format {placeholder.text}, whose field has a width of {width}"
    cure = "widen the field, use the format e, or narrow the bounds"
    if placeholder.packed:
        raise InputError(f"{placeholder.place}: {cause}, and would run into its neighbour; {cure}")
    return f"{placeholder.place}: {cause}. If the program reads fixed columns, it misreads that line: {cure}."


def _refuse_lost_values(placeholder: Placeholder, axis: Axis, values: Sequence[Any]) -> None:
    got = {value: float(text) for value, text in _written(placeholder, values).items() if is_number(value)}
    first: dict[float, Any] = {}
    for value in (value for value in got if not axis.continuous or value in axis.bounds):
        cause = None
        if first.setdefault(got[value], value) != value:
            cause = f"both {first[got[value]]} and {value}"
        elif isinstance(axis, LogAxis) and not got[value]:
            cause = str(value)
        if cause:
            cause = f"the format {placeholder.text} writes {cause} as {format(value, placeholder.format).strip()}"
            raise InputError(
                f"{placeholder.place}: {cause}; give it more digits, use the format e, or change the variable"
            )


def _rounding(placeholder: Placeholder, values: Sequence[Any]) -> str | None:
    errors = _errors(placeholder, values)
    if max(errors.values(), default=0) < NEGLIGIBLE:
        return None
    worst = max(errors, key=errors.__getitem__)
    example = f"{worst:.9g} as {format(worst, placeholder.format).strip()}"
    cause = f"The format {placeholder.text} writes {example}, so the program does not get exactly what is reported"
    return f"{cause}; give it more digits if that matters."


def _few_values(placeholder: Placeholder, axis: Axis) -> str | None:
    if not (isinstance(axis, Grid) and axis.continuous and axis.levels < FEW_LEVELS):
        return None
    step, (low, high) = axis.step / axis.scale, axis.bounds
    cause = f"{placeholder.name} is searched from {low} to {high} in steps of {step:g}"
    cure = f"Give the format more digits, or add step = {step:g} if that is what you want."
    return f"{cause}, as the format {placeholder.text} writes no finer. {cure}"
