"""The [variables] table of a study: from what the user wrote to axes."""

import keyword
import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from pydantic import Field

from twinopt.engine.errors import InputError, at, shorten
from twinopt.engine.settings import Settings
from twinopt.engine.space.axes import Axis, Choices, Grid, Value, exact

MOST_VARIABLES = 10_000
MOST_LEVELS = 10**15
CONTINUOUS_STEPS = 10**9


@dataclass(frozen=True)
class Variable:
    """A named value on an axis, or a list of `count` of them. `start` has one index for each."""

    name: str
    axis: Axis
    count: int | None = None
    start: tuple[int, ...] | None = None

    @property
    def names(self) -> list[str]:
        return [self.name] if self.count is None else [f"{self.name}[{i}]" for i in range(self.count)]


class VariableTable(Settings):
    low: Any = None
    high: Any = None
    step: Any = None
    choices: list[Any] | None = None
    count: int | None = Field(None, ge=1, le=MOST_VARIABLES)
    start: Any = None


def read_variables(tables: Mapping[str, object]) -> list[Variable]:
    """Variables from tables, or from the short forms: (low, high), (low, high, step), a range, a list of choices."""
    if not tables:
        raise InputError("variables: there is none; add one, such as machines = { low = 1, high = 5 }")
    variables = []
    total = 0
    for name, given in tables.items():
        place = f"variables.{shorten(name)}"
        table = VariableTable.read(_as_table(plain(given)), place)
        with at(place):
            if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
                raise InputError("expressions cannot use this name; use letters, digits and _, and no Python keyword")
            axis = _grid(table) if table.choices is None else _choices(table, table.choices)
            with at("start"):
                variables.append(Variable(name, axis, table.count, _start(table, axis)))
        total += table.count or 1
        if total > MOST_VARIABLES:
            raise InputError(f"variables: there are more than {MOST_VARIABLES:,}, which is the limit; use fewer")
    return variables


def plain(value: Any) -> Any:
    """`value` with NumPy's scalars and arrays turned into Python's."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    return value


def flattened(point: Mapping[str, Any]) -> list[Any]:
    """A point's values with each list spread out: one for each dimension."""
    return [element for value in point.values() for element in (value if isinstance(value, list) else [value])]


def _as_table(given: object) -> object:
    if isinstance(given, range) and given:
        low, high = sorted((given[0], given[-1]))
        return {"low": low, "high": high, "step": abs(given.step)}
    if isinstance(given, tuple) and len(given) in (2, 3) and not any(isinstance(v, str | bool) for v in given):
        return dict(zip(("low", "high", "step"), given, strict=False))
    return {"choices": list(given)} if isinstance(given, list | tuple) else given


def _number(key: str, value: object) -> Fraction:
    if value is None:
        raise InputError(f"{key} is missing; give low and high, or choices")
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e300:
        raise InputError(f"{key} is {shorten(repr(value))}; give a finite number, without quotes")
    return exact(value)


def _grid(table: VariableTable) -> Grid:
    low, high = _number("low", table.low), _number("high", table.high)
    if low > high:
        raise InputError(f"low ({table.low}) is above high ({table.high}); swap them")
    whole = all(isinstance(value, int | None) for value in (table.low, table.high, table.step))
    continuous = table.step is None and not whole and low < high
    if continuous:
        # Multiples of a power of ten: round values lie on the grid, and stay on it when the bounds move.
        step = Fraction(10) ** math.ceil(math.log10(high - low))
        while math.floor(high / step) - math.ceil(low / step) < CONTINUOUS_STEPS:
            step /= 10
        low = math.ceil(low / step) * step
    else:
        step = Fraction(1) if table.step is None else _number("step", table.step)
    if step <= 0:
        raise InputError(f"step is {table.step}; give one above 0")
    levels = (high - low) // step + 1
    if levels > MOST_LEVELS:
        raise InputError(f"it has more than {MOST_LEVELS:.0e} values; use a larger step")
    scale = math.lcm(low.denominator, step.denominator)
    return Grid(int(low * scale), int(step * scale), scale, levels, whole, continuous)


def _choices(table: VariableTable, options: list[Any]) -> Choices:
    if any(value is not None for value in (table.low, table.high, table.step)):
        raise InputError("it has both choices and bounds; keep one of the two")
    if not options:
        raise InputError("choices is empty; list at least one")
    for option in options:
        if not isinstance(option, Value) or not (isinstance(option, str) or abs(option) < 2**63):
            raise InputError(f"the choice {shorten(repr(option))} is not text, a finite number, true or false; name it")
    axis = Choices(tuple(options))
    if len(axis.places) < len(options):
        twice = next(option for index, option in enumerate(options) if axis.position(option) != index)
        raise InputError(f"the choice {shorten(twice)!r} is listed twice; remove one")
    return axis


def _start(table: VariableTable, axis: Axis) -> tuple[int, ...] | None:
    if table.start is None:
        return None
    count = table.count or 1
    values = table.start if isinstance(table.start, list | tuple) else [table.start] * count
    if len(values) != count:
        raise InputError(f"it lists {len(values)} values; give {count}, or a single one")
    return tuple(map(axis.index, values))
