"""A table of readings as a logger, a spreadsheet or pandas leaves it: its times, its numbers and its labels."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self, TypeAlias

import numpy as np

from twinopt.engine.errors import InputError, shorten, suggest
from twinopt.engine.files.delimited import is_unit_like
from twinopt.engine.files.numerals import parse_number
from twinopt.engine.files.tables import NO_VALUE, CsvTable, read_table
from twinopt.engine.files.text import PathLike, fold
from twinopt.engine.files.times import (
    LIKELY_NAMES,
    SPANS,
    TIME_NAMES,
    TimeError,
    is_stamp,
    is_time_name,
    name_and_unit,
    rises,
    times_in,
    times_of,
    with_clock,
)
from twinopt.engine.series import CLOCK, DATE, DAY, Times
from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.units import seconds_in

# The heading of the column of times; None to look for one, or False if there is none.
TimeKey: TypeAlias = str | Literal[False] | None

# What the unnamed first column is called, in which pandas writes its index.
INDEX = "index"
_SUMMARY = re.compile(
    r"(grand ?|sub-?)?totals?|totale|totaal|sum(me)?|suma|somme|gesamt(summe)?|mean|average|avg|mittel(wert)?|moyenne"
    r"|median|min(imum)?|max(imum)?|std|stdev|sd|count",
    re.I,
)
# What loggers write for a reading that they lack.
_CODE = re.compile(r"-9{2,}(\.9+)?|9{3,}(\.9+)?|-?9\.9{2,}|-?[678]{4,}|-?3276[78]|65535|-?[\d.]+e\+(2\d|3[0-8])")
_SHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]?", re.I)
# A name such as 03a_wait, and not a number with a unit.
_NUMBERED = re.compile(r"\w+_[^\W\d]")


@dataclass
class Observations:
    """Columns by their headings. A gap is NaN.

    places: where each row stands, for messages.
    faults: what is wrong with a column of numbers, which is then all 0. It matters only if the column is used.
    """

    source: str
    places: Sequence[object]
    numbers: dict[str, Floats] = field(default_factory=dict)
    labels: dict[str, list[str]] = field(default_factory=dict)
    times: Times | None = None
    faults: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def where(self, row: int) -> str:
        return f"{self.source}: {self.places[row]}" if self.source else str(self.places[row])

    def find(self, heading: str, among: Collection[str] | None = None) -> str:
        """The column that a heading means. Letter case, spaces and a unit in brackets do not matter."""
        known = [*self.numbers, *self.labels] if among is None else list(among)
        for key in (str, fold, lambda name: name_and_unit(name)[0]):
            if len(alike := [name for name in known if key(name) in (heading, fold(heading))]) == 1:
                return alike[0]
        raise InputError(f"{self.source or 'the table'} has no column {shorten(heading)!r}; {suggest(heading, known)}")

    def rows(self, rows: Indices) -> Self:
        return replace(
            self,
            places=[self.places[row] for row in rows],
            numbers={name: values[rows] for name, values in self.numbers.items()},
            labels={name: [cells[row] for row in rows] for name, cells in self.labels.items()},
            times=self.times and replace(self.times, values=self.times.values[rows]),
        )

    def suspect_code(self, values: Floats) -> int | None:
        """The row of a value that looks like a logger's code for a gap, and lies far from the others."""
        known = np.unique(values[~np.isnan(values)])
        codes = [value for value in {*known[:2], *known[-2:]} if _CODE.fullmatch(f"{value:.10g}")]
        if len(others := np.setdiff1d(known, codes)) < 2:
            return None
        for code in sorted(codes):
            distance = max(others[0] - code, code - others[-1])
            if distance > 3 * max(np.ptp(others), np.abs(others).max() / 3) or code <= -99 < 0 <= others[0]:
                return int((values == code).argmax())
        return None


def read_observations(
    path: PathLike, expected: Collection[str] = (), time: TimeKey = None, missing: Collection[float | str] = ()
) -> Observations:
    """`expected` names help to find the header. A cell that equals one of `missing` is a gap."""
    table = read_table(path, [*LIKELY_NAMES, *expected, *([time] if time else [])])
    # In a table of names and values, an expected name would pass for the header.
    if len(table.columns) == 2 and parse_number(table.columns[1]):
        table = read_table(path)
    table.as_written(INDEX)
    _drop_comments(table)
    units = table.units | _drop_remarks(table)
    _drop_summaries(table)
    found = Observations(str(table.source), [table.place(row) for row in range(len(table))], notes=table.notes)
    gaps, stamped = {*NO_VALUE, *(each.lower() for each in missing if isinstance(each, str))}, {}
    for name in table.columns:
        filled = [cell for cell in table.text(name) if cell.lower() not in gaps]
        if any(map(is_stamp, filled[:3])):
            stamped[name] = table.text(name)
        elif not any(map(_is_numeral, filled)) and filled:
            found.labels[name] = table.text(name)
        elif filled:
            try:
                found.numbers[name] = values = table.numbers(name, allow_empty=True, gaps=gaps)
                values[np.isin(values, [each for each in missing if not isinstance(each, str)])] = np.nan
            except InputError as error:
                found.numbers[name], found.faults[name] = np.zeros(len(table)), str(error)
    stamps = {name: _stamps(found, name, cells, gaps) for name, cells in stamped.items()}
    _take_times(found, table.columns, stamps, time, units)
    _drop_sum(found)
    return _timed(found) if found.times else _with_gaps(found, table.gaps)


def observations_of(given: Any, time: TimeKey = None, missing: Collection[float | str] = ()) -> Observations:
    """From a DataFrame, one of pandas' Series, or a table whose columns are numbers or lists."""
    index = given.index if hasattr(getattr(given, "index", None), "dtype") else None
    if index is not None and not hasattr(given, "columns"):
        named = index.dtype.kind not in "iufmM"
        given, index = (dict(given), None) if named else ({given.name or "value": given}, index)
    columns = {str(name): given[name] for name in given}
    indexes = [each.index for each in columns.values() if hasattr(getattr(each, "index", None), "dtype")]
    if index is None and indexes:
        if not all(each.equals(indexes[0]) for each in indexes):
            raise InputError("its series have different indexes; join them into one DataFrame")
        index = indexes[0]
    levels = [] if index is None else [index.get_level_values(level) for level in range(index.nlevels)]
    columns = {str(level.name or INDEX): level for level in levels} | columns
    found, stamps = Observations("", []), dict[str, Times | InputError]()
    for name, column in columns.items():
        listed = np.ndim(np.asarray(column, dtype=object)) == 1
        if listed and (own := times_of(name, column)):
            stamps[name] = own
        elif listed and len(column) > 1 and all(isinstance(c, str) and not _is_numeral(c) for c in column):
            found.labels[name] = list(column)
        else:
            found.numbers[name] = values = _numbers(name, column)
            values[np.isin(values, [each for each in missing if not isinstance(each, str)])] = np.nan
    count = max((np.size(np.asarray(column, dtype=object)) for column in columns.values()), default=0)
    found.places = [f"row {row + 1}" for row in range(count)]
    by_name = next((str(level.name) for level in levels[-1:] if level.name and level.dtype.kind in "iuf"), None)
    _take_times(found, list(columns), stamps, time, {}, by_name)
    if not found.times:
        return found
    for name, values in found.numbers.items():
        if len(values) not in (1, len(found.times.values)):
            cause = f"{found.times.name} has {len(found.times.values)} times, and {name} has {len(values)} values"
            raise InputError(f"{cause}; fill its gaps with nan")
        found.numbers[name] = np.append(values, np.full(count - len(values), np.nan))
    return _timed(found)


def _numbers(name: str, given: Any) -> Floats:
    try:
        nullable = hasattr(given, "to_numpy") and hasattr(given, "isna")
        values = np.atleast_1d(np.array(given.to_numpy(float, na_value=np.nan) if nullable else given, dtype=float))
    except (TypeError, ValueError, OverflowError):
        values = np.array([math.inf])
    if values.ndim > 1 or np.isinf(values).any():
        with suppress(TypeError, IndexError, KeyError):
            if isinstance(cells := list(given), list) and isinstance(cells[0], str) and is_stamp(cells[0]):
                times_in(name, list(map(str, cells)))
        cure = "give a finite number, or a list of them with nan for a gap"
        raise InputError(f"{shorten(name)} = {shorten(repr(given))} is no measurement; {cure}")
    return values


def _is_numeral(cell: str) -> bool:
    return any(map(str.isdecimal, cell.lstrip("+-−.,$€£<>( ")[:1])) and not _NUMBERED.match(cell)


def _is_reading(cell: str) -> bool:
    return bool(parse_number(cell)) or is_stamp(cell)


def _drop_comments(table: CsvTable) -> None:
    """Where the first column has readings, a row that begins with # is a comment, or a reading that was set aside."""
    cells = table.text(table.columns[0])
    marked = [cell.startswith("#") and not _SHEET_ERROR.fullmatch(cell) for cell in cells]
    if any(marked) and any(_is_reading(cell) for cell, is_marked in zip(cells, marked, strict=True) if not is_marked):
        table.keep([not is_marked for is_marked in marked])


def _drop_remarks(table: CsvTable) -> dict[str, str]:
    """Drop the rows of nothing but words, such as units and footers. Returns the units, if they come first."""
    rows = list(zip(*map(table.text, table.columns), strict=True))
    timed = any(map(is_time_name, table.columns)) or any(is_stamp(cell) for row in rows[:5] for cell in row)
    worded = [not any(map(_is_reading, row)) and not NO_VALUE.issuperset(map(str.lower, row)) for row in rows]
    if all(worded):
        return {}
    first, last = worded.index(False), len(rows) - 1 - worded[::-1].index(False)

    def is_remark(place: int) -> bool:
        filled = list(filter(None, rows[place]))
        # Without times, a row of words may be a reading that failed, and to drop it would shift the others.
        return timed or (all(map(is_unit_like, filled)) if place < first else place > last and len(filled) == 1)

    table.keep([not (worded[place] and is_remark(place)) for place in range(len(rows))])
    return dict(zip(table.columns, rows[0], strict=True)) if first else {}


def _drop_summaries(table: CsvTable) -> None:
    """A row that says "Total" where the others have a time, a number or nothing is no reading."""
    summaries: set[int] = set()
    for cells in map(table.text, table.columns):
        rows = {row for row, cell in enumerate(cells) if cell[:1].isalpha() and _SUMMARY.fullmatch(cell.rstrip(":. "))}
        others = [cell for row, cell in enumerate(cells) if row not in rows] if rows else []
        # Among labels, it must stand at the end of a table whose labels come more than once.
        footer = min(rows, default=0) == len(others) > len(set(others)) and len(rows) == 1
        if others and (footer or all(not cell or _is_reading(cell) for cell in others[:20])):
            summaries |= rows
    if summaries:
        more = f", as are {len(summaries) - 1} more like it" * (len(summaries) > 1)
        table.notes.append(f"{table.where(min(summaries))} sums up the others, and is left out{more}")
        table.keep([row not in summaries for row in range(len(table))])


def _drop_sum(found: Observations) -> None:
    """Nor is a last row without a time that holds the sum of each column."""
    columns = [v for name, v in found.numbers.items() if name not in found.faults and not np.isnan(v[-1:]).all()]
    timeless = np.isnan(found.times.values[-1]) if found.times else not found.labels and len(found.places) > 4

    def sums_up(values: Floats) -> bool:
        return bool(values[-1]) and math.isclose(np.nansum(values[:-1]), values[-1], rel_tol=1e-4)

    if timeless and columns and all(sums_up(v) and not sums_up(v[:-1]) and np.count_nonzero(v) > 2 for v in columns):
        found.notes.append(f"{found.where(len(found.places) - 1)} is the sum of the rows above it, and is left out")
        vars(found).update(vars(found.rows(np.arange(len(found.places) - 1))))


def _stamps(found: Observations, name: str, cells: list[str], gaps: Collection[str]) -> Times | InputError:
    try:
        return times_in(name, ["" if cell.lower() in gaps else cell for cell in cells])
    except TimeError as error:
        return InputError(f"{found.where(error.row)}, column {shorten(name)}: {error}")


def _take_times(
    found: Observations,
    headings: list[str],
    stamps: Mapping[str, Times | InputError],
    key: TimeKey,
    units: Mapping[str, str],
    index: str | None = None,
) -> None:
    """Move the column of times out of the numbers, and put together those that each hold a part of a date."""
    counter = found.numbers.get(INDEX) if headings[:1] == [INDEX] and key != INDEX else None
    if counter is not None and counter[0] in (0, 1) and (np.diff(counter) == 1).all():
        del found.numbers[headings.pop(0)]
    if key is False or (not key and len(headings) < 2):
        return
    parts = {name_and_unit(name)[0]: name for name in reversed(found.numbers) if name not in found.faults}
    if not key and not stamps and {"year", "month"} <= parts.keys():
        stamps = {"date": _from_parts(found, [parts[part] for part in ("year", "month", "day") if part in parts])}
    name = found.find(key, headings) if key else _time_column(found, headings, stamps) or index
    if name in found.labels:
        raise InputError(f"{found.source}: the column {name} holds no times; write numbers, or dates like 2024-03-01")
    if name in found.faults:
        raise InputError(found.faults[name])
    if name is not None and name in stamps:
        if isinstance(times := stamps[name], InputError):
            raise times
        others = [each for each in stamps.values() if isinstance(each, Times) and each.unit == CLOCK]
        others = [each for each in others if is_time_name(each.name)]
        found.times = times
    elif name in found.numbers:
        values, stated = found.numbers.pop(name), units.get(name, "").strip("()[] ")
        others, unit = [], name_and_unit(name)[1] or (stated if seconds_in(stated) else "")
        found.times = _compact_dates(name, values) or Times(name, values, unit)
    if found.times and found.times.unit == DATE and not np.nan_to_num(found.times.values % DAY).any():
        # A column of hours belongs to the dates if those come more than once.
        if not others and "hour" in parts and len(np.unique(found.times.values)) < len(found.times.values):
            minutes = found.numbers.pop(parts["minute"]) if "minute" in parts else 0
            others = [Times("", 3600 * found.numbers.pop(parts["hour"]) + 60 * minutes, CLOCK)]
        found.times = with_clock(found.times, others[0]) if others else found.times


def _time_column(found: Observations, headings: list[str], stamps: Mapping[str, Times | InputError]) -> str | None:
    def rank(name: str) -> tuple[bool, bool]:
        return getattr(stamps[name], "unit", DATE) != DATE, not is_time_name(name)

    dated = [name for name in sorted(stamps, key=rank) if rank(name) != (True, True) or name == headings[0]]
    certain = [name for name in headings if name_and_unit(name)[0] in TIME_NAMES and name not in stamps]
    if name_and_unit(headings[0])[0].removesuffix("s") in SPANS and headings[0] in found.numbers:
        certain.insert(0, headings[0])
    # T beside t is a temperature, and a single time among single values is an output.
    certain = [n for n in certain if len(found.labels.get(n, found.numbers.get(n, ()))) > 1]
    certain = [n for n in certain if not n.startswith("T") or len(name_and_unit(n)[0]) > 1 or _runs_on(found, n)]
    likely = [name for name in found.numbers if (is_time_name(name) or name == INDEX) and _runs_on(found, name)]
    likely.sort(key=lambda name: name == INDEX)
    # Dates come before a column of numbers that is called time, and clock times after it.
    days = [name for name in dated if not rank(name)[0]]
    return next(iter([*days, *certain, *dated, *likely]), None)


def _runs_on(found: Observations, name: str) -> bool:
    """Whether a column rises, or does so again and again, as for several experiments."""
    values = found.numbers.get(name, np.empty(0))
    values = values[~np.isnan(values)]
    falls = np.flatnonzero(np.diff(values) < 0) + 1
    return rises(values) or (0 < 3 * len(falls) <= len(values) and bool((values[falls] == values[0]).all()))


def _from_parts(found: Observations, names: list[str]) -> Times | InputError:
    rows = zip(*(found.numbers.pop(name) for name in names), strict=True)
    cells = ["" if np.isnan(row).any() else "-".join(f"{part:02g}" for part in row) for row in rows]
    return _stamps(found, "date", cells, ())


def _compact_dates(name: str, values: Floats) -> Times | None:
    """Dates such as 20240301, perhaps with hours and minutes."""
    known = values[~np.isnan(values)]
    if not len(known) or (known % 1).any() or not re.fullmatch(r"(19|20)\d{6}(\d{4})?", f"{known[0]:.0f}"):
        return None
    digits = ["" if np.isnan(value) else f"{value:.0f}" for value in values]
    with suppress(TimeError):
        return times_in(name, [d and f"{d[:4]}-{d[4:6]}-{d[6:8]} {d[8:10] or '00'}:{d[10:] or '00'}" for d in digits])
    return None


def _timed(found: Observations) -> Observations:
    """Without the rows that have no time. They must have no reading either."""
    assert found.times
    if not (timeless := np.isnan(found.times.values)).any():
        return found
    for name, values in found.numbers.items():
        if name not in found.faults and (lost := timeless & ~np.isnan(values)).any():
            cause = f"{found.where(int(lost.argmax()))} has a value for {name} but no {found.times.name}"
            raise InputError(f"{cause}; fill that in, or remove the row")
    return found.rows(np.flatnonzero(~timeless))


def _with_gaps(found: Observations, gaps: Sequence[int]) -> Observations:
    """Where rows are matched by their places, each empty one counts. In a double-spaced file they do not."""
    empty = np.array(gaps[: len(found.places)], dtype=np.int64)
    if len(empty) > 2 and empty[1:].min():
        empty = (empty - empty[1:].min()).clip(0) // (empty[1:].min() + 1)
    if not empty.any() or any(all(cells) and len(found.numbers) == 1 for cells in found.labels.values()):
        return found
    more = f", as are {empty.sum() - 1} more" * bool(empty.sum() > 1)
    found.notes.append(f"{found.where(int((empty > 0).argmax()))}: the empty row above it is taken for a gap{more}")
    spaced = found.rows(np.repeat(np.arange(len(empty)), empty + 1))
    for values in spaced.numbers.values():
        values[np.setdiff1d(np.arange(len(values)), np.cumsum(empty + 1) - 1)] = np.nan
    return spaced
