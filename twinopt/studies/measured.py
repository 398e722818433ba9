"""Reading the measurements that `fit` names: a table of outputs, or a file."""

import datetime
import math
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from twinopt.engine.errors import InputError, at, shorten, suggest, warn
from twinopt.engine.files.numerals import parse_number
from twinopt.engine.files.tables import CsvTable, read_table
from twinopt.engine.files.text import fold
from twinopt.engine.problem.fit import Measured, TimeColumn
from twinopt.engine.space.axes import Floats

_SPANS = ("second", "minute", "hour", "day", "week", "month", "year", "step", "period", "tick")
# The first column with one of these names holds times. Those after the first four must be the file's first column.
TIME_HEADINGS = ("time", "t", "date", "timestamp", *_SPANS, *(f"{span}s" for span in _SPANS))
_DATE = re.compile(r"\d+[-/]\d+[-/]\d+|\d\d?\.\d\d?\.\d+|\d\d? [^\W\d]+ \d{4}")
# A name such as 03a_wait, and not a number with a unit.
_NUMBERED = re.compile(r"\w+_[^\W\d]")


def read_measured(given: Any, scale: Mapping[str, float], folder: Path) -> tuple[list[Measured], TimeColumn | None]:
    with at("objective.fit"):
        if isinstance(given, str | os.PathLike):
            columns = _in_file(_table(folder / given, scale))
        elif isinstance(given, Mapping) or hasattr(given, "columns"):
            columns = {str(name): _numbers(str(name), given[name]) for name in given}
        else:
            cure = "name a file, or give a table such as { wait = 3.2, level = [4, 6, 7] }"
            raise InputError(f"{shorten(repr(given))} is no measurement; {cure}")
        time_column = _time_column(columns)
        data = [
            Measured(name, values) for name, values in columns.items() if not time_column or name != time_column.name
        ]
        if not (data := [each for each in data if each.known.any()]):
            raise InputError("it holds no measurement; give a number or a series for at least one output")
    names = {fold(each.name): place for place, each in enumerate(data)}
    for name, divisor in scale.items():
        if (place := names.get(fold(name))) is None:
            raise InputError(f"objective.scale: {name!r} is not measured; {suggest(name, [e.name for e in data])}")
        data[place] = replace(data[place], scale=divisor)
    return data, time_column


def _numbers(name: str, given: Any) -> Floats:
    try:
        values = np.atleast_1d(np.array(given, dtype=float))
    except (TypeError, ValueError, OverflowError):
        values = np.array([math.inf])
    if values.ndim > 1 or np.isinf(values).any():
        cure = "give a finite number, or a list of them with nan for a gap"
        raise InputError(f"{shorten(name)} = {shorten(repr(given))} is no measurement; {cure}")
    return values


def _table(file: Path, names: Iterable[str]) -> CsvTable:
    """The names help to find a header that has them. In a table of names and values, they would find a row instead."""
    table = read_table(file, [*TIME_HEADINGS, *names])
    return read_table(file) if len(table.columns) == 2 and parse_number(table.columns[1]) else table


def _in_file(table: CsvTable) -> dict[str, Floats]:
    first = table.columns[0]
    worded = [name for name in table.columns if not any(map(_is_numeral, table.text(name))) and any(table.text(name))]
    for name in (name for name in worded if name in TIME_HEADINGS[:4] or name == first in TIME_HEADINGS):
        raise InputError(f"{table.source}: the column {name} holds no times; write numbers, or dates like 2024-03-01")
    if len(table.columns) == 2 and table.columns[1] not in worded and _are_names(table.text(first)):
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


def _are_names(cells: list[str]) -> bool:
    return any(cells) and all(_NUMBERED.match(cell) or not _is_numeral(cell) for cell in cells)


def _is_numeral(cell: str) -> bool:
    return any(map(str.isdecimal, cell.lstrip("+-−.,$€£ ")[:1]))


def _column(table: CsvTable, name: str) -> Floats:
    """Dates count in days from the earliest."""
    cells = table.text(name)
    if name not in TIME_HEADINGS or not any(map(_DATE.match, cells)):
        return table.numbers(name, allow_empty=True)
    moments = []
    for row, cell in enumerate(cells):
        try:
            moment = datetime.datetime.fromisoformat(cell)
        except ValueError:
            cure = "write dates like 2024-03-01 or 2024-03-01 14:30, or give the times as numbers"
            raise InputError(
                f"{table.where(row)}, column {name}: {shorten(cell)!r} cannot be read as a date; {cure}"
            ) from None
        moments.append(moment if moment.tzinfo else moment.replace(tzinfo=datetime.UTC))
    first = min(moments)
    return np.array([(moment - first) / datetime.timedelta(days=1) for moment in moments])


def _time_column(columns: dict[str, Floats]) -> TimeColumn | None:
    for place, (name, times) in enumerate(columns.items()):
        others = [values for other, values in columns.items() if other != name]
        if fold(name) not in (TIME_HEADINGS[:4] if place else TIME_HEADINGS) or len(times) < 2 or not others:
            continue
        if any(len(values) not in (1, len(times)) for values in others):
            raise InputError(f"{name} has {len(times)} times, and a series has another length; fill its gaps with nan")
        for other, values in columns.items():
            columns[other] = np.append(values, np.full(len(times) - len(values), np.nan))
            if (lost := np.isnan(times) & ~np.isnan(columns[other])).any():
                raise InputError(f"row {lost.argmax() + 1} has a value for {other} but no {name}; fill that in")
        return TimeColumn(name, np.nan_to_num(times))
    return None
