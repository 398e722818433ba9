"""One instance of Plant Simulation: starting it, asking it things, and saying what went wrong."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from twinopt.engine.errors import InputError, shorten
from twinopt.engine.files.text import encoding_of
from twinopt.models_adapters.protocol import RunError, WorkerError


class RemoteControl:
    """`com` is the RemoteControl object. The program's console is copied to the file `console`."""

    def __init__(self, com: Any, console: Path) -> None:
        self.com, self._console, self._seen = com, console, 0

    def offer(self, method: str, *arguments: object) -> Any:
        """A call that some versions lack, and that a run can do without. None if it fails."""
        with suppress(Exception):
            return getattr(self.com, method)(*arguments)
        return None

    def call(self, action: str, method: str, *arguments: object) -> Any:
        try:
            return getattr(self.com, method)(*arguments)
        except Exception as error:
            raise self.fault(f"Plant Simulation failed in {action}: {_cause(error)}") from None

    def get(self, path: str) -> Any:
        return self.call(f"reading {path}", "GetValue", path)

    def set(self, path: str, value: object) -> None:
        self.call(f"setting {path} to {shorten(repr(value))}", "SetValue", path, value)

    def fault(self, cause: str, cure: str = "") -> WorkerError:
        """The state of the model is now unknown, so it is loaded anew. The console may hold the reason."""
        # Ending the copy flushes it.
        self.offer("OpenConsoleLogFile", "")
        last = self.pass_on_console().strip().rpartition("\n")[2]
        return WorkerError("; ".join(filter(None, (cause, last and f"its console ends: {shorten(last, 120)}", cure))))

    def pass_on_console(self) -> str:
        """What is new in the console, which also goes to the run's log."""
        data = b""
        with suppress(OSError), self._console.open("rb") as file:
            file.seek(self._seen)
            data = file.read()
        self._seen += len(data)
        if text := data.decode(encoding_of(data), "replace"):
            print(text)
        return text


@contextmanager
def started(prog_id: str, scratch: Path) -> Iterator[RemoteControl]:
    try:
        client, com = importlib.import_module("win32com.client"), importlib.import_module("pythoncom")
    except ImportError:
        raise InputError("Plant Simulation needs Windows and pywin32; run pip install pywin32 there") from None
    com.CoInitialize()
    console = scratch.absolute() / "console.txt"
    try:
        # Unlike Dispatch, this never takes over a window in which the user is working.
        remote = RemoteControl(client.DispatchEx(prog_id), console)
    except Exception as error:
        cure = "check that it is installed and has the Interface Package licence, or set prog_id"
        raise RunError(f"{prog_id} cannot be started ({_cause(error)}); {cure}") from None
    try:
        # Before all else: a message box in the hidden window would wait for a click that never comes.
        remote.offer("SetNoMessageBox", True)
        # COM starts the server, so it is no descendant, and would otherwise outlive a run that is killed.
        if pid := remote.offer("GetCurrentProcessId"):
            (scratch / "pids").write_text(f"{int(pid)}\n")
        remote.offer("OpenConsoleLogFile", str(console))
        yield remote
    finally:
        # Closing the model first keeps Quit from asking whether to save it.
        remote.offer("CloseModel")
        remote.offer("Quit")


def _cause(error: Exception) -> str:
    """A COM error holds a code, a general text and perhaps the server's own description."""
    match error.args:
        case (_, _, (_, _, str(description), *_), _) if description:
            return shorten(description, 300)
        case (int(), str(text), *_):
            return shorten(text, 300)
    return shorten(error, 300)
