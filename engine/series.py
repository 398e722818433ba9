"""A series of numbers with its times, and the compact form in which a run's series are stored."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

# The values of one series, which is 28 years of hours, and those of all the series of one run.
LONGEST_SERIES, MOST_VALUES = 250_000, 2_000_000
# The units of dates, which count seconds from 1970, and of clock times, which count seconds from midnight.
DATE, CLOCK = "date", "clock"
DAY = 86_400


@dataclass(frozen=True, eq=False)
class Times:
    """When the values of a series apply. A depth or a distance may serve as well.

    unit: DATE, CLOCK, a unit of time such as "h", or "" if the numbers came without one.
    zone: the offset from UTC, in seconds, of the first of some dates that state one. Their values are then in UTC.
    doubt: why the dates may be other ones, though the time between them is certain.
    """

    name: str
    values: NDArray[np.float64]
    unit: str = ""
    zone: float | None = None
    doubt: str = ""

    @property
    def numbers(self) -> NDArray[np.float64]:
        """As an expression has them: dates in days from the first, and clock times in hours."""
        if self.unit == DATE:
            return np.asarray((self.values - self.values[0]) / DAY)
        return self.values / 3600 if self.unit == CLOCK else self.values

    def written(self, values: NDArray[np.float64]) -> list[Any]:
        """Times of this kind as plain data: dates as ISO text by the local clock, and the others as numbers."""
        if self.unit != DATE:
            return list((values / 3600 if self.unit == CLOCK else values).tolist())
        local = values + (self.zone or 0)
        unit: Any = "ms" if (local % 1).any() else "s" if (local % 60).any() else "m" if (local % DAY).any() else "D"
        stamps = np.datetime_as_string(np.round(local * 1000).astype(np.int64).astype("datetime64[ms]"), unit)
        return [stamp.replace("T", " ") for stamp in stamps.tolist()]

    def shown(self, value: float) -> str:
        """One time of this kind, for a message."""
        if self.unit == CLOCK:
            minutes, seconds = divmod(round(value), 60)
            return f"{minutes // 60:02}:{minutes % 60:02}" + f":{seconds:02}" * bool(seconds)
        return str(self.written(np.array([value]))[0]) if self.unit == DATE else f"{value:.10g}"


@dataclass(frozen=True, eq=False)
class Series:
    """`values` is empty if the series was too long to be kept, and `dropped` is then its length.

    held: whether each value holds until the next, as a discrete signal's does.
    """

    values: NDArray[np.float64]
    times: Times | None = None
    dropped: int = 0
    held: bool = False


def left_out(length: int) -> Series:
    return Series(np.empty(0), dropped=length)


def too_long(name: str, length: int) -> str:
    if length > LONGEST_SERIES:
        return f"{name} has {length:,} values, and a series may have {LONGEST_SERIES:,}; sample it less often"
    return f"{name} is left out, since one run's series may have {MOST_VALUES:,} values in all; give fewer series"


def pack(series: Mapping[str, Series]) -> bytes:
    """Times that several series share are stored once. A series that would pass a limit is stored as its length."""
    axes: dict[Times, int] = {}
    rows, room = [], MOST_VALUES
    for name, each in series.items():
        if each.dropped or len(each.values) > min(LONGEST_SERIES, room):
            rows.append([name, each.dropped or len(each.values), None, False])
        else:
            room -= len(each.values)
            rows.append(
                [name, _deflated(each.values), each.times and axes.setdefault(each.times, len(axes)), each.held]
            )
    times = [[each.name, _deflated(each.values), each.unit, each.zone, each.doubt] for each in axes]
    return bytes(msgpack.packb([rows, times], unicode_errors="replace"))


def unpack(data: bytes) -> dict[str, Series]:
    rows, axes = msgpack.unpackb(data)
    times = [Times(name, _inflated(values), *rest) for name, values, *rest in axes]
    return {
        name: left_out(values)
        if isinstance(values, int)
        else Series(_inflated(values), None if at is None else times[at], held=held)
        for name, values, at, held in rows
    }


def _deflated(values: NDArray[np.float64]) -> bytes:
    """The first bytes of all the numbers, then their second bytes and so on, since those are alike."""
    return zlib.compress(np.ascontiguousarray(values, "<f8").view(np.uint8).reshape(-1, 8).T.tobytes(), 1)


def _inflated(data: bytes) -> NDArray[np.float64]:
    return np.frombuffer(zlib.decompress(data), np.uint8).reshape(8, -1).T.copy().view("<f8").ravel()
