"""The process in which a model runs, apart from twinopt's own, so that it can crash, hang or be killed alone.

Orders arrive pickled on standard input. Each record and each sighting is appended to a file the moment that it
exists, so a crash takes only its own run with it. Standard output carries the model's log, and signals to the host.
"""

import ctypes
import io
import os
import pickle
import signal
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from twinopt.models_adapters import clock
from twinopt.models_adapters.hosting.attempts import loading_error
from twinopt.models_adapters.hosting.job import hold_family
from twinopt.models_adapters.hosting.nesting import loading
from twinopt.models_adapters.hosting.open_model import OpenModel
from twinopt.models_adapters.hosting.scene import Ground
from twinopt.models_adapters.hosting.turns import Turns
from twinopt.models_adapters.seat import SEAT

RECORDS, SIGHTINGS = "records", "sightings"
# In those files, each pickle follows its size.
SIZE_BYTES = 8
# After the signal comes a phase of the clock, or one of these: the order is done; it is done and this process ends;
# nothing can be written; the model has called for a debugger.
DONE, SPENT, NO_ROOM, DEBUG = b"D", b"S", b"F", b"B"


@dataclass(frozen=True)
class Opening:
    """The first order. `debuggable` says that the host can run the model itself, should it call for a debugger."""

    paths: Sequence[str]
    folder: Path
    adapter: bytes
    ground: Ground
    company: bool
    leaks: bool | None
    debuggable: bool


def signal_of(scratch: Path) -> bytes:
    return b"\0" + scratch.name.encode() + b"\0"


def serve(scratch: Path) -> None:
    _settle()
    # Private copies, so that a model that reads its input or redirects its output disturbs nothing.
    orders, signals, process = os.fdopen(os.dup(0), "rb"), os.dup(1), os.getpid()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def say(word: bytes) -> None:
        if os.getpid() == process:
            os.write(signals, signal_of(scratch) + word)

    def keeper(name: str) -> Callable[..., None]:
        file = open(scratch / name, "ab", buffering=0)  # noqa: SIM115

        def keep(*entries: object) -> None:
            data = pickle.dumps(entries)
            data = len(data).to_bytes(SIZE_BYTES) + data
            with suppress(OSError):
                if file.write(data) == len(data):
                    return
            say(NO_ROOM)
            os._exit(1)

        return keep

    keep, note = keeper(RECORDS), keeper(SIGHTINGS)
    with ExitStack() as stack:
        try:
            opening: Opening = pickle.load(orders)
            model = _open(opening, lambda *sighting: note(sighting), say)
        except BaseException as error:
            keep(loading_error(error))
            return say(SPENT)
        stack.callback(model.close)
        clock.listeners.append(say)
        usable = True
        while usable:
            say(DONE)
            try:
                calls, seconds = pickle.load(orders)
            except EOFError:
                return None
            usable = model.attempt(calls, seconds, keep)
    return say(SPENT)


def _settle() -> None:
    """Make this process the same wherever it was started."""
    for stream in (sys.stdout, sys.stderr):
        # On Windows a pipe has the ANSI code page, in which a model could not print σ.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    if sys.platform == "win32":
        hold_family(ctypes.WinDLL("kernel32"))
    else:
        signal.pthread_sigmask(signal.SIG_SETMASK, ())


def _open(opening: Opening, report: Callable[[str, str, Any], object], say: Callable[[bytes], None]) -> OpenModel:
    def debug(*_: object, **__: object) -> None:
        say(DEBUG)
        os._exit(0)

    if opening.debuggable and os.environ.get("PYTHONBREAKPOINT") != "0":
        sys.breakpointhook = debug
        sys.addaudithook(lambda event, _: debug() if event == "pdb.Pdb" else None)
    # The user's path comes first, as it does in their own process.
    sys.path[:] = dict.fromkeys([*opening.paths, *sys.path])
    os.chdir(opening.folder)
    turns = Turns(opening.ground.locks, opening.company)
    os.environ[SEAT["port"]] = str(turns.free_port())
    with loading():
        return OpenModel(opening.adapter, opening.folder, opening.ground, report, turns, True, opening.leaks)


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
