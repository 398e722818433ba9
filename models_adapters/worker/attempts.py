"""Calling a model, turning whatever comes of it into a record, and telling the machine's failures from the point's."""

import re
import shutil
import signal
import sys
import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from twinopt.engine.errors import InputError, ModelError, TwinoptError, shorten
from twinopt.engine.records import Failure, Record
from twinopt.models_adapters.identity.paths import is_twinopt
from twinopt.models_adapters.outputs import outputs_of
from twinopt.models_adapters.protocol import Model, RunError, WorkerError

Call: TypeAlias = tuple[dict[str, Any], int]

KILLED = "the model's process was killed"
LEAST_FREE_BYTES = 64 << 10
LOG_TAIL = 1000
# What Task Manager, psutil, Stop-Process, a closed console and a shutdown leave as the exit code.
_WINDOWS_KILLS = (1, 15, 0xFFFFFFFF, 0xC000013A, 0x40010004)
_DISK_FULL = re.compile(r"No space left on device|Disk quota exceeded|not enough space on the disk|disk is full", re.I)
_MACHINE_FAULT = re.compile(
    rf"{KILLED}|killed by SIG(KILL|TERM|HUP)|exit code 137\b|MemoryError|out of memory|Cannot allocate memory|"
    r"bad_alloc|paging file is too small|Too many open files|can't start new thread|Resource temporarily unavailable|"
    r"Stale file handle|Input/output error|Read-only file system|network (name|path) |Network is (down|unreachable)|"
    r"Address already in use|Connection (refused|reset)|licen[cs]e (server|manager|check)|"
    r"no licen[cs]es? (is )?available",
    re.I,
)


@dataclass(frozen=True)
class VectorCall:
    """The calls of a vectorised model. Its `points` are an array for each variable, or else one dict for each run."""

    points: Mapping[str, Any] | Sequence[Mapping[str, Any]]
    seeds: Sequence[int]

    def __len__(self) -> int:
        return len(self.seeds)


Calls: TypeAlias = Sequence[Call] | VectorCall


class RerunRequired(BaseException):
    """The run does not count, and is to be made again."""


def attempt(model: Model, calls: Sequence[Call], seconds: float, keep: Callable[[Record], object]) -> bool:
    """Make the calls in turn, until one fails or `seconds` have passed. Returns whether the model is still usable."""
    deadline = time.perf_counter() + seconds
    for x, seed in calls:
        try:
            outputs = outputs_of(model(x, seed))
        except BaseException as error:
            return _fail(error, keep)
        keep(outputs)
        if time.perf_counter() > deadline:
            break
    return True


def attempt_vectorised(model: Callable[[Any, Any], Any], calls: VectorCall, keep: Callable[..., object]) -> bool:
    """Make all the calls at once. Each gets a record, or else one failure stands for them all."""
    try:
        rows = model(calls.points, calls.seeds)
    except BaseException as error:
        return _fail(error, keep)
    records: list[Record] = []
    for row in rows:
        try:
            records.append(outputs_of(row))
        except RunError as error:
            _fail(error, records.append)
    keep(*records)
    return True


def _fail(error: BaseException, keep: Callable[[Record], object]) -> bool:
    """Keep the record of an error. Returns whether the model is still usable."""
    if isinstance(error, KeyboardInterrupt):
        raise error
    if isinstance(error, RunError):
        keep(Failure(_printable(shorten(error, 300))))
    elif not isinstance(error, RerunRequired):
        keep(Failure(_printable(shorten(f"{type(error).__name__}: {error}".rstrip(": "), 300)), trace(error)))
    return not isinstance(error, WorkerError)


def loading_error(error: BaseException, printed: str = "") -> TwinoptError:
    if isinstance(error, InputError):
        return InputError(f"model: {error}")
    cause = _printable(f"{type(error).__name__}: {error}")
    return ModelError(f"the model cannot be loaded: {cause}\n{trace(error)}{printed[-2000:]}".rstrip())


def trace(error: BaseException) -> str:
    """The traceback from where the user's code begins."""
    frame = error.__traceback__
    while frame and frame.tb_next and _is_ours(frame.tb_frame.f_code.co_filename):
        frame = frame.tb_next
    return _printable("".join(traceback.format_exception(type(error), error, frame)))


def _is_ours(file: str) -> bool:
    return (is_twinopt(file) and "testbed" not in file) or file.startswith("<frozen") or file.endswith("contextlib.py")


def _printable(text: str) -> str:
    """A file's name may hold bytes that are no text in any encoding."""
    return text.encode(errors="backslashreplace").decode()


def is_disk_full(failure: Failure, scratch: Path) -> bool:
    if _DISK_FULL.search(failure.reason + failure.log[-LOG_TAIL:]):
        return True
    try:
        return shutil.disk_usage(scratch).free < LEAST_FREE_BYTES
    except OSError:
        return False


def is_machine_fault(failure: Failure) -> bool:
    return failure.timeout is None and bool(_MACHINE_FAULT.search(failure.reason + failure.log[-LOG_TAIL:]))


def cause_of_death(code: int, platform: str = sys.platform) -> str:
    if platform == "win32" and code in _WINDOWS_KILLS:
        return f"{KILLED} (exit code {code:#x})"
    if code >= 0:
        return f"the model crashed ({code:#x})" if code > 0xFFFF else f"the model's process ended with exit code {code}"
    name = signal.Signals(-code).name if -code in signal.Signals.__members__.values() else f"signal {-code}"
    return f"{KILLED} ({name})" if name in ("SIGKILL", "SIGTERM", "SIGHUP") else f"the model crashed ({name})"
