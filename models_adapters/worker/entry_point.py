"""The process in which a model runs, apart from twinopt's own, so that it can crash, hang or be killed alone.

Its set-up arrives pickled on standard input, followed by commands: load a case, or make some calls of one. Each record
and each observation is appended to a file the moment that it exists, so a crash takes only its own run with it.
Standard output carries the model's log, and signals to the host.
"""

import ctypes
import io
import os
import pickle
import signal
import sys
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from twinopt.engine.errors import ModelError
from twinopt.models_adapters import clock
from twinopt.models_adapters.worker.attempts import loading_error
from twinopt.models_adapters.worker.loaded_cases import LoadedCases, LoadRequest, ProcessSetup

RECORDS, OBSERVATIONS = "records", "observations"
# In those files, each pickle follows its size.
SIZE_BYTES = 8
# After the signal comes a phase of the clock, or one of these: the command is done; it is done and this process ends;
# nothing can be written; the model has called for a debugger.
DONE, EXITING, DISK_FULL, DEBUG = b"D", b"S", b"F", b"B"

# For a job object on Windows.
EXTENDED_LIMITS, KILL_ON_JOB_CLOSE = 9, 0x2000


def signal_of(scratch: Path) -> bytes:
    return b"\0" + scratch.name.encode() + b"\0"


def serve(scratch: Path) -> None:
    _set_up_process()
    # Private copies, so that a model that reads its input or redirects its output disturbs nothing.
    commands, signals, process = os.fdopen(os.dup(0), "rb"), os.dup(1), os.getpid()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def send_signal(word: bytes) -> None:
        if os.getpid() == process:
            os.write(signals, signal_of(scratch) + word)

    def appender(name: str) -> Callable[..., None]:
        file = open(scratch / name, "ab", buffering=0)  # noqa: SIM115

        def keep(*entries: object) -> None:
            data = pickle.dumps(entries)
            data = len(data).to_bytes(SIZE_BYTES) + data
            with suppress(OSError):
                if file.write(data) == len(data):
                    return
            send_signal(DISK_FULL)
            os._exit(1)

        return keep

    keep, note = appender(RECORDS), appender(OBSERVATIONS)
    setup: ProcessSetup = pickle.load(commands)
    if setup.debuggable and os.environ.get("PYTHONBREAKPOINT") != "0":
        _hand_over_at_breakpoint(send_signal)
    with closing(LoadedCases(setup, lambda *observation: note(observation))) as cases:
        while True:
            try:
                command = pickle.load(commands)
            except EOFError:
                return None
            if isinstance(command, LoadRequest):
                # The whole of a load is timed as starting, whatever phases it has.
                clock.listeners.clear()
                usable = _load(cases, command, keep)
                clock.listeners.append(send_signal)
            else:
                case, calls, seconds = command
                usable = cases.activate(case).attempt(calls, seconds, keep)
            if not usable:
                break
            send_signal(DONE)
    return send_signal(EXITING)


def _load(cases: LoadedCases, request: LoadRequest, keep: Callable[..., None]) -> bool:
    """Keep an error if the case is not loaded. Returns whether this process is still usable."""
    try:
        cases.load(request) if cases.has_room else keep(ModelError("the model needs a process of its own"))
    except BaseException as error:
        keep(loading_error(error))
        return False
    return True


def _set_up_process() -> None:
    """Make this process the same wherever it was started."""
    for stream in (sys.stdout, sys.stderr):
        # On Windows a pipe has the ANSI code page, in which a model could not print σ.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    if sys.platform == "win32":
        kill_children_on_exit(ctypes.WinDLL("kernel32"))
    else:
        signal.pthread_sigmask(signal.SIG_SETMASK, ())


def _hand_over_at_breakpoint(send_signal: Callable[[bytes], None]) -> None:
    def debug(*_: object, **__: object) -> None:
        send_signal(DEBUG)
        os._exit(0)

    sys.breakpointhook = debug
    sys.addaudithook(lambda event, _: debug() if event == "pdb.Pdb" else None)


class _Limits(ctypes.Structure):
    """JOBOBJECT_EXTENDED_LIMIT_INFORMATION, of which only the flags are set."""

    _fields_ = (
        ("times", ctypes.c_int64 * 2),
        ("flags", ctypes.c_uint32),
        ("working_set", ctypes.c_size_t * 2),
        ("processes", ctypes.c_uint32),
        ("affinity", ctypes.c_size_t),
        ("classes", ctypes.c_uint32 * 2),
        ("transfers", ctypes.c_uint64 * 6),
        ("memory", ctypes.c_size_t * 4),
    )


def kill_children_on_exit(kernel: Any) -> bool:
    """On Windows, put this process and all that it starts in a job object, which ends with it. `kernel` is kernel32."""
    kernel.CreateJobObjectW.restype = kernel.GetCurrentProcess.restype = ctypes.c_void_p
    job, limits = ctypes.c_void_p(kernel.CreateJobObjectW(None, None)), _Limits(flags=KILL_ON_JOB_CLOSE)
    return bool(
        job
        and kernel.SetInformationJobObject(job, EXTENDED_LIMITS, ctypes.byref(limits), ctypes.sizeof(limits))
        and kernel.AssignProcessToJobObject(job, ctypes.c_void_p(kernel.GetCurrentProcess()))
    )


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
