"""What one run leaves behind: the model's outputs, or why it gave none."""

import functools
import json
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias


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
# An element of a series: level_0 of a list, or level_60 of one that is indexed by time.
_ELEMENT = re.compile(r"(.+)_(-?[0-9]{1,15}(?:\.[0-9]+)?)")


def with_metadata(outputs: Outputs, metadata: Mapping[str, str | None]) -> Outputs:
    return {**outputs, METADATA_PREFIX + json.dumps(metadata): 0.0} if metadata else outputs


def metadata_of(record: Record) -> Mapping[str, str | None]:
    last = next(reversed(record), "") if isinstance(record, dict) else ""
    return _parsed(last) if last.startswith(METADATA_PREFIX) else {}


def without_metadata(record: Record) -> Record:
    """The record without its metadata."""
    return dict(list(record.items())[:-1]) if isinstance(record, dict) and metadata_of(record) else record


def series_in(outputs: Iterable[str], least: int = 2) -> dict[str, dict[str, float]]:
    """Each series with at least so many elements, and the place or time of each of those, in rising order."""
    found: dict[str, list[tuple[float, str]]] = {}
    for match in filter(None, map(_ELEMENT.fullmatch, outputs)):
        found.setdefault(match[1], []).append((float(match[2]), match[0]))
    return {stem: {name: time for time, name in sorted(own)} for stem, own in found.items() if len(own) >= least}


def disagreements(one: Record, other: Record, rounding: float = ROUNDING) -> set[str]:
    """The outputs in which two runs differ by more than rounding. If just one has failed, that is all of them."""
    first, second = (
        {} if isinstance(run, Failure) else run for run in (without_metadata(one), without_metadata(other))
    )
    if not first or not second:
        return {*first, *second}
    # An output that only one has was added by another version of twinopt, or is new to the model.
    shared = first.keys() & second.keys() or {*first, *second}
    pairs = ((name, first.get(name, math.inf), second.get(name, -math.inf)) for name in shared)
    return {name for name, a, b in pairs if not math.isclose(a, b, rel_tol=rounding) and (a == a or b == b)}


@functools.lru_cache(maxsize=256)
def _parsed(entry: str) -> Any:
    return json.loads(entry.removeprefix(METADATA_PREFIX))
