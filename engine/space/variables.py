"""The [variables] table of a study: from what the user wrote to variables."""

import dataclasses
import keyword
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import Field, StrictBool

from twinopt.engine.errors import InputError, at, shorten
from twinopt.engine.settings import Settings
from twinopt.engine.space.axes import Axis, Choices, Grid, Value
from twinopt.engine.space.combinatorial import Permutation, Subset
from twinopt.engine.space.logarithmic import LogAxis, LogGrid
from twinopt.engine.space.ranges import axis_between
from twinopt.engine.space.variable import Variable

MOST_VARIABLES = 10_000
MOST_ITEMS, LEAST_PROFILE = 500, 3
# A range whose ends differ by this factor is probably meant to be searched on a log scale.
DECADES = 1000

_BOUNDS = ("low", "high", "step", "log")


class VariableTable(Settings):
    low: Any = None
    """The least value. If both bounds are whole numbers, so is the variable."""
    high: Any = None
    """The greatest value. For a list, either bound may be a list."""
    step: Any = None
    """The distance between values, counted from `low`. Without it, decimal bounds give a continuous variable."""
    log: StrictBool | None = None
    """Give each decade the same attention. `low` must be above 0."""
    choices: list[Any] | None = None
    """Texts, numbers or truth values to choose from."""
    values: list[Any] | None = None
    """A catalogue whose order matters, such as pipe sizes."""
    permutation: Any = None
    """Items to put in order, or a number n for the items 0 to n − 1."""
    pick: int | None = Field(None, ge=1, le=MOST_ITEMS)
    """With `choices`: the model gets a list of this many different ones."""
    count: int | None = Field(None, ge=1, le=MOST_VARIABLES)
    """Makes the variable a list of this length."""
    names: list[str] | None = Field(None, min_length=1, max_length=MOST_VARIABLES)
    """Makes it a list whose elements have names, as in `machines["weld"]`."""
    label: str | None = Field(None, max_length=80)
    """What the report calls it."""
    unit: str | None = Field(None, max_length=40)
    """Shown in the report and in the headings of CSV files. A column in another unit is refused."""
    when: str | None = None
    """A condition on other variables. While it is false, this variable does not exist."""
    profile: StrictBool = False
    """The list runs along time or space, so neighbouring elements are alike."""
    period: int | None = Field(None, ge=2)
    """With `profile`: elements this far apart are alike too, such as 24 for the hours of a week."""
    start: Any = None
    """Today's value, with which the answer is compared. If only some variables have one, the others start in the
    middle."""


def read_variables(tables: Mapping[str, object], by_size: bool = True) -> list[Variable]:
    """Variables from tables, or from the short forms: (low, high), (low, high, step), a range, a list of choices.

    by_size: whether choices that are numbers are put in order.
    """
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
            variable = _variable(name, table, by_size)
            with at("start"):
                start = None if table.start is None else tuple(variable.indices(table.start))
        variables.append(dataclasses.replace(variable, start=start))
        total += variable.count or 1
        if total > MOST_VARIABLES:
            raise InputError(f"variables: there are more than {MOST_VARIABLES:,}, which is the limit; use fewer")
    return variables


def scale_notes(tables: Mapping[str, object]) -> list[str]:
    """A note on each variable that spans several decades, and says nothing of a log scale."""
    notes = []
    for name, given in tables.items():
        table = VariableTable.read(_as_table(plain(given)))
        if table.log is None and table.low is not None:
            ranges = zip(*(_each(table, key, _count(table) or 1) for key in ("low", "high", "step")), strict=True)
            # Whole numbers from 1 to 1,000 are most often just a count.
            wide = [(low, high) for low, high, _ in ranges if low > 0 and high / low + isinstance(low, float) > DECADES]
            notes += [
                f"{name} runs from {low} to {high}, so nine tenths of its range lie above {high / 10:g}. "
                "Add log = true to search each decade alike, or log = false if that is what you want."
                for low, high in wide[:1]
            ]
    return notes


def plain(value: Any) -> Any:
    """`value` with NumPy's scalars and arrays turned into Python's."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    return value


def _as_table(given: object) -> object:
    if isinstance(given, range) and given:
        low, high = sorted((given[0], given[-1]))
        return {"low": low, "high": high, "step": abs(given.step)}
    if isinstance(given, tuple) and len(given) in (2, 3) and not any(isinstance(v, str | bool) for v in given):
        return dict(zip(("low", "high", "step"), given, strict=False))
    return {"choices": list(given)} if isinstance(given, list | tuple) else given


def _variable(name: str, table: VariableTable, by_size: bool) -> Variable:
    given = [key for key, value in table if value is not None]
    kinds: list[str] = [key for key in ("choices", "values", "permutation") if key in given]
    kinds += ["bounds"] * any(key in given for key in _BOUNDS[:3])
    if len(kinds) > 1:
        raise InputError(f"it has both {kinds[0]} and {kinds[1]}; keep one of the two")
    if table.log and kinds and kinds != ["bounds"]:
        raise InputError(f"log goes with low and high, not with {kinds[0]}; remove it")
    if table.pick and kinds != ["choices"]:
        raise InputError('pick needs a list to pick from; write { choices = ["a", "b", "c"], pick = 2 }')
    label, unit = (" ".join((text or "").split()) or None for text in (table.label, table.unit))
    pairs = (("label", label), ("unit", unit), ("when", table.when))
    extras: dict[str, Any] = {key: value for key, value in pairs if value is not None}
    if table.pick or table.permutation is not None:
        for key in {"count", "names"} & set(given):
            raise InputError(f"{key} does not go with {'pick' if table.pick else 'permutation'}; remove it")
        variable = _arranged(name, table)
    else:
        variable = _listed(name, table, by_size) if kinds in (["choices"], ["values"]) else _bounded(name, table)
        extras |= {"count": variable.count} if variable.count else {}
        extras |= {"names": table.names} if table.names else {}
    labels = _labels(table.names or [])
    shape = _profile(variable, table)
    described = {**variable.table, **extras, **shape}
    return dataclasses.replace(variable, labels=labels, unit=unit, when=table.when, table=described, **shape)


def _profile(variable: Variable, table: VariableTable) -> dict[str, Any]:
    if not table.profile:
        if table.period:
            raise InputError("period goes with a profile; add profile = true, or remove it")
        return {}
    if variable.arrangement or not variable.axis.ordered or (variable.count or 1) < LEAST_PROFILE:
        cure = "give it low, high and count, or remove profile"
        raise InputError(f"a profile is a list of {LEAST_PROFILE} or more values that have an order; {cure}")
    if table.period and table.period >= (variable.count or 1):
        raise InputError(
            f"period is {table.period}, and the list has only {variable.count} elements; lower or remove it"
        )
    return {"profile": True} | ({"period": table.period} if table.period else {})


def _arranged(name: str, table: VariableTable) -> Variable:
    if table.pick:
        axis = _choices("choices", table.choices or [])
        if table.pick > axis.levels:
            raise InputError(f"pick is {table.pick}, and there are {axis.levels} choices; pick fewer, or add some")
        written = {"choices": table.choices, "pick": table.pick}
        return Variable(name, axis, table.pick, arrangement=Subset(axis.levels, table.pick), table=written)
    given = table.permutation
    items = range(min(given, MOST_ITEMS + 1)) if type(given) is int else given
    if not isinstance(items, list | tuple | range) or not items:
        raise InputError(f"permutation is {shorten(repr(given))}; give the number of items, or a list of them")
    if len(items) > MOST_ITEMS:
        raise InputError(f"it has more than {MOST_ITEMS} items, which is the limit; order groups of them")
    axis, count = _choices("permutation", list(items)), len(items)
    written = {"permutation": given if type(given) is int else list(items)}
    return Variable(name, axis, count, arrangement=Permutation(count, count), table=written)


def _listed(name: str, table: VariableTable, by_size: bool) -> Variable:
    key, count = "choices" if table.values is None else "values", _count(table)
    axis = _choices(key, getattr(table, key))
    numbers = sorted(option for option in axis.options if not isinstance(option, str | bool))
    # A list of choices from 1, 2, 3 says which machine each job goes to, or the like. Such numbers are only labels.
    labels = (count or 1) > 2 and all(type(number) is int for number in numbers) and _consecutive(numbers)
    if key == "values":
        axis = Choices(axis.options, ordered=True)
    elif by_size and len(numbers) == axis.levels > 2 and not labels:
        axis = Choices(tuple(numbers), ordered=True)
    return Variable(name, axis, count, table={key: list(axis.options)})


def _consecutive(numbers: list[Any]) -> bool:
    return bool(numbers) and numbers[-1] - numbers[0] == len(numbers) - 1


def _bounded(name: str, table: VariableTable) -> Variable:
    count, log = _count(table), bool(table.log)
    if not any(isinstance(getattr(table, key), list | tuple) for key in _BOUNDS):
        axis = axis_between(table.low, table.high, table.step, log)
        return Variable(name, axis, count, table=_written(axis))
    axes = []
    for place, (low, high, step) in enumerate(
        zip(*(_each(table, key, count or 1) for key in _BOUNDS[:3]), strict=True)
    ):
        with at(f"element {table.names[place] if table.names else place}"):
            axes.append(axis_between(low, high, step, log))
    if len(set(axes)) == 1:
        return Variable(name, axes[0], count, table=_written(axes[0]))
    tables = list(map(_written, axes))
    written: dict[str, Any] = {key: [each.get(key) for each in tables] for key in _BOUNDS[:3]}
    written = {key: values for key, values in written.items() if values != [None] * len(axes)}
    return Variable(name, axes[0], count, own=tuple(axes), table=written | ({"log": True} if log else {}))


def _written(axis: Axis) -> dict[str, Any]:
    table = dict(zip(("low", "high"), axis.bounds, strict=True))
    grid = axis.grid if isinstance(axis, LogGrid) else axis
    if isinstance(grid, Grid) and not grid.continuous:
        table["step"] = grid.step if grid.whole else grid.step / grid.scale
    return table | ({"log": True} if isinstance(axis, LogGrid | LogAxis) else {})


def _count(table: VariableTable) -> int | None:
    """The length of a list variable, on which all the keys that give one must agree."""
    lists = {key: getattr(table, key) for key in ("names", "low", "high", "step")}
    lengths = {key: len(value) for key, value in lists.items() if isinstance(value, list | tuple)}
    lengths = ({"count": table.count} if table.count else {}) | lengths
    for key, length in lengths.items():
        first, count = next(iter(lengths.items()))
        if not 0 < length <= MOST_VARIABLES:
            raise InputError(f"{key} lists {length:,} values; give from 1 to {MOST_VARIABLES:,}")
        if length != count:
            raise InputError(f"{key} lists {length} values, and {first} makes it a list of {count}; make them agree")
    return next(iter(lengths.values()), None)


def _each(table: VariableTable, key: str, count: int) -> list[Any]:
    value = getattr(table, key)
    return list(value) if isinstance(value, list | tuple) else [value] * count


def _labels(names: list[str]) -> tuple[str, ...]:
    for name in names:
        if name != name.strip() or not name.isprintable() or not 0 < len(name) <= 60 or set(name) & set("[]{}"):
            raise InputError(f"names: {shorten(name)!r} will not do; use 1 to 60 characters, without brackets")
        if name.lstrip("-").isdecimal():
            raise InputError(f"names: {name!r} would be taken for a place in the list; put a letter in it")
    if len(set(names)) < len(names):
        raise InputError(f"names: {next(name for name in names if names.count(name) > 1)!r} is there twice; rename one")
    return tuple(names)


def _choices(key: str, options: list[Any]) -> Choices:
    if not options:
        raise InputError(f"{key} is empty; list at least one")
    noun = {"choices": "choice", "values": "value", "permutation": "item"}[key]
    for option in options:
        if not isinstance(option, Value) or not (isinstance(option, str) or abs(option) < 2**63):
            raise InputError(f"the {noun} {shorten(repr(option))} is not text, a finite number, true or false; name it")
    axis = Choices(tuple(options))
    if len(axis.places) < len(options):
        twice = next(option for index, option in enumerate(options) if axis.position(option) != index)
        raise InputError(f"the {noun} {shorten(twice)!r} is listed twice; remove one")
    return axis
