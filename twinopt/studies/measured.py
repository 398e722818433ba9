"""Reading the measurements that `fit` names: a table of outputs, or a file."""

import datetime
import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from twinopt.engine.errors import InputError, at, shorten, suggest, warn
from twinopt.engine.files.csv_files import CsvTable, read_table
from twinopt.engine.files.text import fold
from twinopt.engine.fit import Clock, Measured
from twinopt.engine.space.axes import Floats

_SPANS = ("second", "minute", "hour", "day", "week", "month", "year", "step", "period", "tick")
# The first column with one of these names holds times. Those after the first two must be the file's first column.
CLOCKS = ("time", "t", "date", "timestamp", *_SPANS, *(f"{span}s" for span in _SPANS))


def read_measured(given: Any, scale: Mapping[str, float], folder: Path) -> tuple[list[Measured], Clock | None]:
    with at("objective.fit"):
        if isinstance(given, str | os.PathLike):
            columns = _in_file(read_table(folder / given, [*CLOCKS, *scale]))
        elif isinstance(given, Mapping) or hasattr(given, "columns"):
            columns = {str(name): _numbers(str(name), given[name]) for name in given}
        else:
            cure = "name a file, or give a table such as { wait = 3.2, level = [4, 6, 7] }"
            raise InputError(f"{shorten(repr(given))} is no measurement; {cure}")
        clock = _clock(columns)
        data = [Measured(name, values) for name, values in columns.items() if not clock or name != clock.name]
        if not (data := [each for each in data if each.known.any()]):
            raise InputError("it holds no measurement; give a number or a series for at least one output")
    names = {fold(each.name): place for place, each in enumerate(data)}
    for name, divisor in scale.items():
        if (place := names.get(fold(name))) is None:
            raise InputError(f"objective.scale: {name!r} is not measured; {suggest(name, [e.name for e in data])}")
        data[place] = replace(data[place], scale=divisor)
    return data, clock


def _numbers(name: str, given: Any) -> Floats:
    try:
        values = np.atleast_1d(np.array(given, dtype=float))
    except (TypeError, ValueError, OverflowError):
        values = np.array([math.inf])
    if values.ndim > 1 or np.isinf(values).any():
        cure = "give a finite number, or a list of them with nan for a gap"
        raise InputError(f"{shorten(name)} = {shorten(repr(given))} is no measurement; {cure}")
    return values


def _in_file(table: CsvTable) -> dict[str, Floats]:
    first = table.columns[0]
    worded = [name for name in table.columns if not any(map(_is_numeral, table.text(name))) and any(table.text(name))]
    for name in (name for name in worded if name in CLOCKS[:2] or name == first in CLOCKS):
        raise InputError(f"{table.source}: the column {name} holds no times; write numbers, or dates like 2024-03-01")
    if len(table.columns) == 2 and worded == [first]:
        # A row for each output: its name, and its value.
        names, values = np.array(table.text(first)), table.numbers(table.columns[1], allow_empty=True)
        columns = {str(name): values[names == name] for name in dict.fromkeys(names)}
    else:
        columns = {name: _column(table, name) for name in table.columns if name not in worded}
        table.notes += [
            f"{table.source}: the column {shorten(name)} holds no number, and is left out" for name in worded
        ]
    for note in table.notes:
        warn(note)
    return columns


def _is_numeral(cell: str) -> bool:
    return any(map(str.isdecimal, cell.lstrip("+-−.,$€£ ")[:1]))


def _column(table: CsvTable, name: str) -> Floats:
    """Dates count in days from the earliest."""
    if name in CLOCKS and all(cell[4:5] == "-" == cell[7:8] for cell in table.text(name)):
        try:
            moments = [datetime.datetime.fromisoformat(cell) for cell in table.text(name)]
            first = min(moments)
            return np.array([(moment - first) / datetime.timedelta(days=1) for moment in moments])
        except (ValueError, TypeError):
            pass
    return table.numbers(name, allow_empty=True)


def _clock(columns: dict[str, Floats]) -> Clock | None:
    for place, (name, times) in enumerate(columns.items()):
        others = [values for other, values in columns.items() if other != name]
        if fold(name) not in (CLOCKS[:2] if place else CLOCKS) or len(times) < 2 or not others:
            continue
        if any(len(values) not in (1, len(times)) for values in others):
            raise InputError(f"{name} has {len(times)} times, and a series has another length; fill its gaps with nan")
        for other, values in columns.items():
            columns[other] = np.append(values, np.full(len(times) - len(values), np.nan))
            if (lost := np.isnan(times) & ~np.isnan(columns[other])).any():
                raise InputError(f"row {lost.argmax() + 1} has a value for {other} but no {name}; fill that in")
        return Clock(name, np.nan_to_num(times))
    return None
