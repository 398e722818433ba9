"""Ending a worker process with everything that it started. Run as a module, it is the guard that does so.

A process that is killed cannot clean up, so each worker has a guard that outlives both it and its owner.
"""

import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

# Flags of Windows: the second gives a process a console of its own, without a window.
NEW_PROCESS_GROUP, NO_WINDOW = 0x200, 0x8000000
GUARD_ARGUMENTS = ["-P", "-m", __spec__.name]


def marker_variable(scratch: Path) -> str:
    """The environment variable by which a worker's descendants are known, even those that left its group."""
    return "TWINOPT_WORKER_" + scratch.name.encode().hex().upper()


def kill_process_tree(worker: int, scratch: Path) -> None:
    """Kill a worker's process group, the processes with its marker variable, those it listed, and their children."""
    listed: set[int] = set()
    # Each model that the worker has loaded has a scratch folder inside the worker's.
    with suppress(OSError):
        for file in scratch.glob("model-*/pids"):
            with suppress(OSError, ValueError):
                listed.update(map(int, file.read_text().split()))
    # In a virtual environment on Windows, Python is the child of a launcher and ends with it.
    spared = {os.getpid(), os.getppid()}
    # A process may start another before it is killed, so look again until none is left.
    for _ in range(50):
        family = set()
        for process in psutil.process_iter():
            # On macOS, psutil may raise SystemError for the environment of a process that is not ours.
            with suppress(psutil.Error, OSError, SystemError):
                grouped = worker and sys.platform != "win32" and os.getpgid(process.pid) == worker
                if grouped or process.pid in listed or marker_variable(scratch) in process.environ():
                    family |= {process, *process.children(recursive=True)}
        if not kill_all_but_guards(process for process in family if process.pid not in spared):
            return
        time.sleep(0.005)


def kill_all_but_guards(processes: Iterable[psutil.Process]) -> bool:
    """Returns whether there was any to kill.

    A guard may be the only one that knows some process. It ends that, and then itself, once its owner is gone.
    """
    killed = False
    for process in filter(is_alive, processes):
        if not _is_guard(process):
            killed = True
            with suppress(psutil.Error):
                process.kill()
    return killed


def _is_guard(process: psutil.Process) -> bool:
    try:
        return process.cmdline()[1 : 1 + len(GUARD_ARGUMENTS)] == GUARD_ARGUMENTS
    except (psutil.Error, OSError, SystemError):
        return False


def is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def detached_options(platform: str = sys.platform) -> dict[str, Any]:
    """The options of Popen for a process that Ctrl-C and the closing of the terminal do not reach."""
    return {"creationflags": NEW_PROCESS_GROUP | NO_WINDOW} if platform == "win32" else {"start_new_session": True}


@contextmanager
def guarding(scratch: Path, worker: int = 0, owners: Iterable[int] = ()) -> Iterator[None]:
    """If this process or one of `owners` dies inside the block, the family is ended and `scratch` removed."""
    command = [sys.executable, *GUARD_ARGUMENTS, str(scratch), *map(str, (worker, os.getpid(), *owners))]
    silent: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    process = subprocess.Popen(command, **silent, **detached_options())
    try:
        yield
    finally:
        process.kill()
        process.wait()


def guard(scratch: Path, worker: int, owners: list[int]) -> None:
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    with suppress(psutil.Error):
        watched = [psutil.Process(pid) for pid in owners]
        while all(map(is_alive, watched)) and scratch.exists():
            time.sleep(0.2)
    kill_process_tree(worker, scratch)
    shutil.rmtree(scratch, ignore_errors=True)


if __name__ == "__main__":
    guard(Path(sys.argv[1]), int(sys.argv[2]), list(map(int, sys.argv[3:])))
