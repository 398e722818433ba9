"""A running program whose standard output ends when it does, even if a process that it started holds the pipe."""

import contextlib
import os
import re
import subprocess
import threading
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from signal import Signals
from typing import IO

from twinopt.engine.errors import shorten
from twinopt.models_adapters.protocol import RunError

_CHUNK = 1 << 16


class ProgramProcess:
    def __init__(
        self, arguments: Sequence[str], folder: Path, environment: Mapping[str, str], stdin: IO[bytes] | int
    ) -> None:
        # Windows hands a batch file's arguments to its shell, and no quoting is safe from that.
        if os.name == "nt" and arguments[0].lower().endswith((".bat", ".cmd")):
            for argument in filter(re.compile(r'[&|<>^%!"\r\n]').search, arguments[1:]):
                raise RunError(f"a batch file cannot take {shorten(argument)!r} as text; read it from standard input")
        self._read, self._write = os.pipe()
        try:
            self.child = subprocess.Popen(
                arguments, cwd=folder, env={**os.environ, **environment}, stdin=stdin, stdout=self._write
            )
        except (OSError, ValueError) as error:
            os.close(self._read)
            os.close(self._write)
            cause = getattr(error, "strerror", None) or error
            cure = "check that it is a program for this system, or that its #! line is right and has no CRLF"
            raise RunError(f"{Path(arguments[0]).name} cannot be started ({cause}); {cure}") from None
        # The end of the pipe may never come, so the program's exit is marked in it instead.
        self._end = b"\xff" + os.urandom(16).hex().encode()
        threading.Thread(target=self._mark_exit, daemon=True).start()

    def _mark_exit(self) -> None:
        self.child.wait()
        with contextlib.suppress(OSError):
            os.write(self._write, self._end)
        os.close(self._write)

    def output(self) -> Iterator[bytes]:
        """Standard output as it comes, which is also passed on to the run's log."""
        held = b""
        try:
            while chunk := os.read(self._read, _CHUNK):
                data, ended, _ = (held + chunk).partition(self._end)
                # A read may stop in the middle of the mark.
                cut = -1 if ended else data.rfind(b"\xff", -len(self._end))
                data, held = (data[:cut], data[cut:]) if cut >= 0 and self._end.startswith(data[cut:]) else (data, b"")
                _log(data)
                yield data
                if ended:
                    return
        finally:
            os.close(self._read)

    def stop(self) -> None:
        self.child.kill()
        self.child.wait()

    def ending(self) -> str:
        """How the program ended, to follow its name in a message."""
        code = self.child.wait()
        if code < 0 and -code in set(Signals):
            return f"was killed by {Signals(-code).name}"
        return f"ended with exit code {code:#x}" if code > 0xFFFF else f"ended with exit code {code}"


def _log(data: bytes) -> None:
    with contextlib.suppress(OSError):
        while data:
            data = data[os.write(1, data) :]
