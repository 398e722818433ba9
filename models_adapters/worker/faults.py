"""Telling a failure of the machine from one of the point, by what the run said as it failed."""

import re
import shutil
import signal
import sys
from pathlib import Path

from twinopt.engine.records import Failure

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
