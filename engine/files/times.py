"""Dates and clock times as people write them, and the names that they give to a column of times."""

import datetime
import functools
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from twinopt.engine.errors import InputError, shorten
from twinopt.engine.files.text import fold
from twinopt.engine.series import CLOCK, DATE, DAY, Times
from twinopt.engine.space.axes import Floats
from twinopt.engine.units import seconds_in

SPANS = ("second", "minute", "hour", "day", "week", "month", "year", "step", "period", "tick")
# A column with one of these names holds times wherever it stands.
TIME_NAMES = ("time", "t", "date", "timestamp")
# One with any of these does if its values rise.
LIKELY_NAMES = frozenset(
    (
        *TIME_NAMES,
        *SPANS,
        *(f"{span}s" for span in SPANS),
        *("times", "dates", "datetime", "timestep", "timepoint", "stamp", "clock", "elapsed", "elapsedtime"),
        *("timeelapsed", "simtime", "simulationtime", "modeltime", "now", "age", "doy", "dayofyear", "hourofday"),
        *(
            "sec",
            "secs",
            "mins",
            "hr",
            "hrs",
            "zeit",
            "uhrzeit",
            "datum",
            "tag",
            "tage",
            "stunde",
            "stunden",
            "minuten",
        ),
        *("sekunden", "jahr", "temps", "jour", "heure", "tiempo", "fecha", "hora", "dia", "tempo", "tijd", "tid"),
        *("czas", "čas", "cas", "время", "дата", "时间", "時間", "時刻"),
    )
)
_WITH_UNIT = re.compile(r"(.+?)(?:\s*[(\[]([^()\[\]]*)[)\]]|(?:[ _]in[ _]|\s*/\s*|[ _.])([^\W\d_]+))_?")
_CLOCK = r"(?P<hour>\d{1,4})(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
_ZONE = r"(?:(?P<utc>z|utc|gmt)? ?(?P<offset>[-+]\d\d(?::?\d\d)?)?)"
_STAMP = re.compile(rf"(?:(?P<date>.*?[^\s,])(?:,? +|[t_]))??{_CLOCK} ?(?:(?P<half>[ap])\.?m\.?)? ?{_ZONE}", re.I)
_ELAPSED_DAYS = re.compile(r"(\d+) days?")
# The months in English, German, French, Spanish, Italian and Dutch, without accents. The first three letters will do.
_MONTHS = (
    "january januar janvier enero gennaio januari",
    "february februar fevrier febrero febbraio februari",
    "march marz mrz mars marzo maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio mei",
    "june juni juin junio giugno",
    "july juli juillet julio luglio",
    "august aout agosto augustus",
    "september septembre septiembre settembre",
    "october oktober octobre octubre ottobre",
    "november novembre noviembre",
    "december dezember decembre diciembre dicembre",
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_ORDERS = {"ymd": "year first", "dmy": "day first", "mdy": "month first"}


class TimeError(InputError):
    """The cell in this `row` is at fault."""

    def __init__(self, cause: str, row: int = 0) -> None:
        super().__init__(cause)
        self.row = row


@functools.lru_cache(maxsize=4096)
def name_and_unit(heading: str) -> tuple[str, str]:
    """A folded heading, and the unit of time that it states: ("time", "min") for `Time (min)` or `time_min`."""
    if (match := _WITH_UNIT.fullmatch(heading.strip("# "))) and (match[2] is not None or seconds_in(match[3])):
        unit = (match[2] or match[3] or "").strip()
        return fold(match[1]), unit if seconds_in(unit) else ""
    return fold(heading), fold(heading) if len(fold(heading)) > 1 and seconds_in(fold(heading)) else ""


def is_time_name(heading: str) -> bool:
    return name_and_unit(heading)[0] in LIKELY_NAMES


def rises(values: Floats) -> bool:
    return len(values) > 1 and bool((np.diff(values) >= 0).all() and values[-1] > values[0])


def is_stamp(cell: str) -> bool:
    """Whether this is a date, a clock time or both."""
    day, clock, _ = _split(cell)
    return any(_day(day, order) is not None for order in _ORDERS) if day else clock is not None


def times_in(name: str, cells: Sequence[str]) -> Times:
    """Dates or clock times, with NaN for an empty cell. The whole column decides whether day or month comes first."""
    parts = [_split(cell) if cell else ("", np.nan, None) for cell in cells]
    seconds = np.array([clock or 0.0 for _, clock, _ in parts])
    days = dict.fromkeys(day for day, _, _ in parts if day)
    if not any(map(is_stamp, days)):
        for row in (row for row, (day, clock, _) in enumerate(parts) if day or clock is None):
            raise TimeError(f"{shorten(cells[row])!r} is no date or time; write it like 2024-03-01 or 14:30", row)
        return Times(name, _past_midnight(seconds), CLOCK)
    readings, faults = dict[str, Floats](), list[int]()
    for order in _ORDERS:
        known = {day: _day(day, order) for day in days}
        starts = np.array([known.get(day) for day, _, _ in parts], dtype=float)
        if lost := [row for row in np.flatnonzero(np.isnan(starts)).tolist() if cells[row]]:
            faults.append(lost[0])
        elif not any(np.array_equal(starts * DAY + seconds, other, equal_nan=True) for other in readings.values()):
            readings[order] = starts * DAY + seconds
    if not readings:
        cure = "write all the dates in one way, such as 2024-03-01 or 2024-03-01 14:30"
        raise TimeError(f"{shorten(cells[max(faults)])!r} cannot be read as a date; {cure}", max(faults))
    values, doubt = _likeliest(readings, cells)
    zones = [zone for (_, _, zone), cell in zip(parts, cells, strict=True) if cell]
    zone = next((zone for zone in zones if zone is not None), None)
    if zone is not None:
        values = values - np.array([zone if own is None else own for _, _, own in parts])
    return Times(name, values, DATE, zone, doubt)


def times_of(name: str, given: Any) -> Times | None:
    """The dates, clock times or durations in a list, an array or a column of pandas'. None for anything else."""
    array = given if isinstance(given, list | tuple) else np.asarray(given)
    if not len(array) or getattr(array, "ndim", 1) != 1 or isinstance(array[0], float | int):
        return None
    with suppress(TypeError, ValueError, AttributeError):
        if isinstance(array[0], np.datetime64):
            return Times(name, (np.asarray(array) - np.datetime64(0, "s")) / np.timedelta64(1, "s"), DATE)
        if isinstance(array[0], np.timedelta64):
            return Times(name, np.asarray(array) / np.timedelta64(1, "s"), "s")
        if isinstance(array[0], datetime.timedelta):
            return Times(name, np.array([each.total_seconds() for each in array]), "s")
        if hasattr(array[0], "start_time"):
            array = [period.start_time for period in array]
        if isinstance(first := array[0], datetime.datetime) and (offset := first.utcoffset()) is not None:
            return Times(name, np.array([each.timestamp() for each in array]), DATE, offset.total_seconds())
        if isinstance(first, datetime.date):
            return times_of(name, np.array(array, dtype="datetime64[us]"))
        if isinstance(first, datetime.time) or (isinstance(first, str) and is_stamp(first)):
            return times_in(name, [str(each).strip() for each in array])
    return None


def with_clock(days: Times, clock: Times) -> Times:
    """Dates and clock times that stand in two columns, as one. 24:00 is the end of its day."""
    within = clock.values % DAY
    ends = (within == 0) & (days.values == np.roll(days.values, 1)) & (np.roll(within, 1) > 0)
    ends[0] = False
    return replace(days, values=days.values + within + DAY * ends)


def _split(cell: str) -> tuple[str, float | None, float | None]:
    """The date as it is written, the seconds of the clock time, and those of the time zone."""
    if len(cell) > 60 or not (match := _STAMP.fullmatch(cell)):
        return cell, None, None
    hour, minute, second = (float((match[key] or "0").replace(",", ".")) for key in ("hour", "minute", "second"))
    if minute > 59 or second > 60 or (match["half"] and hour > 12):
        return cell, None, None
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    day, zone = match["date"] or "", 0.0 if match["utc"] else None
    if elapsed := _ELAPSED_DAYS.fullmatch(day):
        day, hour = "", hour + 24 * int(elapsed[1])
    if offset := (match["offset"] or "").replace(":", ""):
        zone = float(f"{offset[0]}1") * (3600 * int(offset[1:3]) + 60 * int(offset[3:] or 0))
    return day, 3600 * hour + 60 * minute + second, zone


@functools.lru_cache(maxsize=1 << 15)
def _day(text: str, order: str) -> int | None:
    """The days from 1970 to this date, if it is one when it is read in this order."""
    plain = _WEEKDAY.sub("", unicodedata.normalize("NFKD", text.lower()).encode("ascii", "replace").decode())
    plain = re.sub(r"(?<=[a-z])\?|(?<=\d)(st|nd|rd|th)\b", "", plain)
    if len(plain) > 30 or not re.fullmatch(r"\w[-\w/., ?]*", plain):
        return None
    fields = re.findall(r"\d+|[a-z]+", plain)
    named = [place for place, field in enumerate(fields) if field.isalpha()]
    if len(fields) == 2 and (named or re.fullmatch(r"\d{4}[-/]\d\d|\d\d?/\d{4}", plain)):
        # A month stands for its first day.
        year_first = fields[0].isdecimal() and len(fields[0]) == 4
        fields, order = ([*fields, "1"], "ymd") if year_first else (["1", *fields], "dmy")
    if len(fields) != 3 or len(named) > 1:
        return None
    year, month, day = (fields[order.index(letter)] for letter in "ymd")
    # Nobody writes the month first with points, or a short year first with points or a month's name.
    unusual = (order == "mdy" and "." in plain and not named) or (order == "ymd" and ("." in plain or bool(named)))
    if (unusual and len(fields[0]) != 4) or len(year) not in (2, 4) or (named and not month.isalpha()):
        return None
    spelt = [n for n, names in enumerate(_MONTHS, start=1) if f" {month}" in f" {names}" and len(month) > 2]
    number = int(month) if not named else spelt[0] if len(spelt) == 1 else 0
    try:
        full = int(year) if len(year) == 4 else int(year) + (1900 if int(year) > 68 else 2000)
        return datetime.date(full, number, int(day)).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return None


def _likeliest(readings: dict[str, Floats], cells: Sequence[str]) -> tuple[Floats, str]:
    """The reading in which the dates are in order and closest to a regular series, and what doubt remains."""
    steps = {order: np.diff(values[~np.isnan(values)]) for order, values in readings.items()}
    turns = {order: min((own < 0).sum(), (own > 0).sum()) for order, own in steps.items()}
    left = [order for order in readings if turns[order] == min(turns.values())]
    # Steps of a month or a year differ by up to a tenth.
    even = [
        order for order in left if not len(own := abs(steps[order][steps[order] != 0])) or own.max() < 1.12 * own.min()
    ]
    left = even or left
    # A short year comes first only if nothing else will do.
    first, *others = [order for order in left if order != "ymd" or len(left) == 1 or turns[order]] or left
    if not others:
        return readings[first], ""
    row = int(np.flatnonzero(np.nan_to_num(readings[first] - readings[others[0]]))[0])
    both = [f"{Times('', readings[o], DATE).shown(readings[o][row])} ({_ORDERS[o]})" for o in (first, others[0])]
    doubt = f"{shorten(cells[row])!r} may be {both[0]} or {both[1]}; write the dates like 2024-03-01"
    if not all(np.array_equal(steps[first], steps[other]) for other in others):
        raise TimeError(doubt, row)
    return readings[first], doubt


def _past_midnight(seconds: Floats) -> Floats:
    """A clock that falls back from one row to the next, to a time less than half a day ahead, has gone round."""
    known = np.flatnonzero(~np.isnan(seconds))
    steps = np.diff(seconds[known])
    seconds[known[1:]] += DAY * np.cumsum((steps <= -DAY / 2) & (steps > -DAY))
    return seconds
