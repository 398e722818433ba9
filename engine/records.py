"""What one run leaves behind: the model's outputs, or why it gave none."""

import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias


@dataclass(frozen=True)
class Failure:
    """A run that failed on each of `attempts` tries. `timeout` is set if the last try ran out of time."""

    reason: str
    log: str = ""
    attempts: int = 1
    timeout: float | None = None
    time: float = 0.0


Outputs: TypeAlias = dict[str, float]
Record: TypeAlias = Outputs | Failure

# A record may end in one entry whose name is this and a JSON object, and whose value means nothing. The object gives
# the unit of an output, "" if it was printed without one, or null if the output was text or None in this run.
REMARKS = "#remarks "


def remarked(outputs: Outputs, remarks: Mapping[str, str | None]) -> Outputs:
    return {**outputs, REMARKS + json.dumps(remarks): 0.0} if remarks else outputs


def remarks_of(record: Record) -> Mapping[str, str | None]:
    last = next(reversed(record), "") if isinstance(record, dict) else ""
    return _parsed(last) if last.startswith(REMARKS) else {}


def numbers_of(record: Record) -> Record:
    """The record without its remarks."""
    return dict(list(record.items())[:-1]) if isinstance(record, dict) and remarks_of(record) else record


@functools.lru_cache(maxsize=256)
def _parsed(entry: str) -> Any:
    return json.loads(entry.removeprefix(REMARKS))
