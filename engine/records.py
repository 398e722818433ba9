"""What one run leaves behind: the model's outputs, or why it gave none."""

import datetime
import functools
import json
import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

# Series need NumPy, which the commands' help does not wait for.
if TYPE_CHECKING:
    from twinopt.engine.series import Series


@dataclass(frozen=True)
class Failure:
    """A run that failed on each of `attempts` tries. `timeout` is set if the last try ran out of time.

    With no attempts, it was the machine that failed. Such a run is not stored.
    """

    reason: str
    log: str = ""
    attempts: int = 1
    timeout: float | None = None
    time: float = 0.0


Outputs: TypeAlias = dict[str, float]
Record: TypeAlias = Outputs | Failure

# Sums that are added up in another order differ by less than this share.
ROUNDING = 1e-9
# A record may end in one entry whose name is this and a JSON object, and whose value means nothing. The object gives
# the unit of an output, "" if it was printed without one, or null if the output was text or None in this run.
METADATA_PREFIX = "#remarks "
# Before that may stand an entry of this name, whose value is bytes: the series that are long or have times, packed.
PACKED = "#series"
# An element of a series: level_0 of a list, or level_60 or level_2024-03-01 of one that is indexed by time.
_ELEMENT = re.compile(r"(.+)_(?:(-?[0-9]{1,15}(?:\.[0-9]+)?)|(\d{4}-\d\d-\d\d(?: \d\d:\d\d:\d\d)?)(?:[-+][\d:]+)?)")


class SeriesOutputs(dict[str, float]):
    """The numbers of a run, with what a problem keeps of its series.

    lengths: those of its packed series, and `series` has the ones that are still needed.
    simulated: in a fit, the run's values at the measured times, by the place of each measured output that it has.
    matching: by the same places, how the two were matched.
    fault: why the run does not suit the study, whatever its values.
    """

    def __init__(self, outputs: Outputs, series: "Mapping[str, Series] | None") -> None:
        super().__init__(outputs)
        self.series = dict(series or {})
        self.lengths = {name: each.dropped or len(each.values) for name, each in self.series.items()}
        self.simulated: dict[int, Any] = {}
        self.matching: dict[int, Any] = {}
        self.fault = ""

    def __bool__(self) -> bool:
        """An empty record stands for a run that was not made, and this one may have nothing but series."""
        return True


def with_metadata(
    outputs: Outputs, metadata: Mapping[str, str | None], series: "Mapping[str, Series] | None" = None
) -> Outputs:
    if series is not None:
        from twinopt.engine.series import pack

        packed: Any = pack(series)
        outputs = {**outputs, PACKED: packed}
    return {**outputs, METADATA_PREFIX + json.dumps(metadata): 0.0} if metadata else outputs


def metadata_of(record: Record) -> Mapping[str, str | None]:
    last = next(reversed(record), "") if isinstance(record, dict) else ""
    return _parsed(last) if last.startswith(METADATA_PREFIX) else {}


def without_metadata(record: Record) -> Record:
    """The record with nothing but its numbers."""
    if isinstance(record, Failure) or not (extra := (PACKED in record) + bool(metadata_of(record))):
        return record
    return dict(list(record.items())[:-extra])


def series_of(record: Record) -> "dict[str, Series] | None":
    """The series that were packed into a record. None if it has no such entry, as in releases before 0.3.0."""
    from twinopt.engine.series import unpack

    packed: Any = record.get(PACKED) if isinstance(record, dict) else None
    return None if packed is None else unpack(packed)


def series_in(outputs: Iterable[str], least: int = 2) -> dict[str, dict[str, float]]:
    """Each series with at least so many elements, and the place or time of each of those, in rising order.

    Dates count in days from the first.
    """
    found: dict[str, list[tuple[float, str]]] = {}
    origins: dict[str, datetime.datetime] = {}
    for match in filter(None, map(_ELEMENT.fullmatch, outputs)):
        with suppress(ValueError):
            date = datetime.datetime.fromisoformat(match[3]) if match[3] else None
            time = (date - origins.setdefault(match[1], date)) / datetime.timedelta(days=1) if date else float(match[2])
            found.setdefault(match[1], []).append((time, match[0]))
    return {stem: {name: time for time, name in sorted(own)} for stem, own in found.items() if len(own) >= least}


def disagreements(one: Record, other: Record, rounding: float = ROUNDING) -> set[str]:
    """The outputs in which two runs differ by more than rounding. If just one has failed, that is all of them."""
    first, second = _values(one), _values(other)
    if not first or not second:
        return {key.removeprefix(PACKED) for key in (*first, *second)}
    # An output that only one has was added by another version of twinopt, or is new to the model.
    shared = first.keys() & second.keys() or {*first, *second}
    pairs = ((key, first.get(key, math.inf), second.get(key, -math.inf)) for key in shared)
    return {key.removeprefix(PACKED) for key, a, b in pairs if not _are_close(a, b, rounding)}


def _values(record: Record) -> dict[str, Any]:
    """The numbers of a run, and its series as arrays. A column of a table is both, so the series' names are marked."""
    if isinstance(numbers := without_metadata(record), Failure):
        return {}
    series = record.series if isinstance(record, SeriesOutputs) else series_of(record) or {}
    arrays: dict[str, Any] = {PACKED + name: each.values for name, each in series.items()}
    if isinstance(record, SeriesOutputs) and record.simulated:
        arrays[f"{PACKED}misfit"] = [value for own in record.simulated.values() for value in own]
    return {**numbers, **arrays}


def _are_close(a: Any, b: Any, rounding: float) -> bool:
    if hasattr(a, "__len__") or hasattr(b, "__len__"):
        import numpy as np

        return np.shape(a) == np.shape(b) and np.allclose(a, b, rounding, 0, equal_nan=True)
    return math.isclose(a, b, rel_tol=rounding) or (a != a and b != b)


@functools.lru_cache(maxsize=256)
def _parsed(entry: str) -> Any:
    return json.loads(entry.removeprefix(METADATA_PREFIX))
