"""A program that is started once for each worker: one line of JSON in and one out for each run."""

import contextlib
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from twinopt.engine.errors import InputError, shorten
from twinopt.engine.files.text import size_of
from twinopt.models_adapters import clock
from twinopt.models_adapters.command.base import CommandLine
from twinopt.models_adapters.command.files import run_folder
from twinopt.models_adapters.command.placeholders import names_in
from twinopt.models_adapters.command.process import ProgramProcess
from twinopt.models_adapters.command.readings import DOUBTFUL_WORDS, Reader, input_names, refuse_error
from twinopt.models_adapters.command.scan import decode_json, flatten, is_log_record, is_number
from twinopt.models_adapters.protocol import Model, RunError, WorkerError

LONGEST_ANSWER = 4 << 20
# How long a program has to end after its standard input is closed, in seconds.
GRACE = 2.0

_STATUS_WORDS = DOUBTFUL_WORDS - {"seed"} | {"event", "message", "msg", "status"}
_TOO_LONG, _ENDED = object(), object()


class PersistentCommand(CommandLine):
    def check(self, folder: Path, lowest: Mapping[str, Any], highest: Mapping[str, Any]) -> None:
        super().check(folder, lowest, highest)
        for argument in self.settings.command:
            for name in sorted(names_in(argument) & {*lowest, *self.uncertain.distributions, "seed"}):
                cause = f"a persistent program starts once, so {{{name}}} has no value"
                raise InputError(f"model.command: {cause}; read it from each line of standard input")
        self.arguments(self.program(folder.absolute()), self.parameters)

    @contextlib.contextmanager
    def open(self, folder: Path, scratch: Path) -> Iterator[Model]:
        folder = folder.absolute()
        program = self.program(folder)
        # An answer that waits in Python's buffer would look like a run that never ends.
        environment = {**program.environment, "PYTHONUNBUFFERED": "1"}
        with run_folder(scratch, folder, self.files_to_copy(folder, program)) as here:
            process = ProgramProcess(self.arguments(program, self.parameters), here, environment, subprocess.PIPE)
            with contextlib.closing(LineProtocol(process, self.settings.reader)) as protocol:

                def run(x: dict[str, Any], seed: int) -> object:
                    outputs = protocol.ask(self.request(x, seed), self.inputs(x, seed))
                    self.keeper.collect(here)
                    return outputs

                yield run


class LineProtocol:
    """Requests and their answers. A thread reads all the time, so a talkative program never blocks on its log."""

    def __init__(self, process: ProgramProcess, reader: Reader) -> None:
        assert process.child.stdin is not None
        self.process, self.reader, self.stdin = process, reader, process.child.stdin
        self.answers: queue.SimpleQueue[object] = queue.SimpleQueue()
        self._started = False
        threading.Thread(target=self._listen, daemon=True).start()

    def ask(self, request: bytes, inputs: Mapping[str, Any]) -> dict[str, float]:
        if not self.answers.empty():
            self._next()
            raise WorkerError(_OUT_OF_STEP)
        # A program that has ended is reported below, with how it ended.
        with contextlib.suppress(OSError):
            self.stdin.write(request)
            self.stdin.flush()
        if not self._started:
            self._await_start()
        answer = self._next()
        if not isinstance(answer, dict):
            answer = {"value": answer}
        elif answer.get("seed", inputs["seed"]) not in (inputs["seed"], str(inputs["seed"])):
            raise WorkerError(_OUT_OF_STEP)
        values = flatten({key: value for key, value in answer.items() if key != "error" or value is not None})
        refuse_error(values)
        echoes = input_names(inputs) - {"value"}
        outputs = self.reader.answer({name: value for name, value in values.items() if name not in echoes})
        if not outputs:
            raise RunError(f"the program answered {shorten(answer)}, which holds no output; answer with numbers")
        return outputs

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self.stdin.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.child.wait(GRACE)
        self.process.stop()

    def _await_start(self) -> None:
        """The program has started once it has read the first request, or where that cannot be seen, answered it."""
        with clock.phase(clock.STARTING):
            while self.answers.empty() and _unread(self.stdin.fileno()):
                time.sleep(0.002)
        self._started = True

    def _next(self) -> object:
        answer = self.answers.get()
        if answer is _ENDED:
            self.answers.put(_ENDED)
            cure = "a persistent program must answer each line of its input with a line of JSON"
            raise WorkerError(f"the program {self.process.ending()} before it answered; {cure}")
        if answer is _TOO_LONG:
            raise WorkerError(f"the answer is longer than {size_of(LONGEST_ANSWER)}, which is the limit; shorten it")
        return answer

    def _listen(self) -> None:
        line = bytearray()
        try:
            for chunk in self.process.output():
                *ends, rest = chunk.split(b"\n")
                for end in ends:
                    self._receive_line(bytes(line + end))
                    line.clear()
                if len(line) <= LONGEST_ANSWER:
                    line += rest
            self._receive_line(bytes(line))
        finally:
            self.answers.put(_ENDED)

    def _receive_line(self, line: bytes) -> None:
        # One answer too many is already a fault, so more need not be kept.
        if self.answers.qsize() > 2:
            return
        # Only the last part of a line that a progress bar has overwritten counts.
        line = line.replace(b"\0", b"").rstrip().rpartition(b"\r")[2].lstrip(b"\xef\xbb\xbf\xff\xfe \t")
        if not line or line[0] not in b"{-0123456789NIn":
            return
        if len(line) > LONGEST_ANSWER:
            if line.startswith(b"{"):
                self.answers.put(_TOO_LONG)
            return
        text = self.reader.text(line)
        found = decode_json(text)
        if found and found[1] == len(text) and not _is_status_line(found[0]):
            self.answers.put(found[0])


_OUT_OF_STEP = "the program's answers are out of step with the requests; print one line of JSON for each, and no more"


def _unread(pipe: int) -> bool:
    """Only Linux tells the writer what a pipe still holds."""
    if sys.platform != "linux":
        return True
    import fcntl
    import termios

    return any(fcntl.ioctl(pipe, termios.FIONREAD, bytes(4)))


def _is_status_line(item: object) -> bool:
    """Whether this is JSON of the log, such as {"status": "ready"} or {"progress": 0.5}."""
    if not isinstance(item, dict) or "error" in item:
        return False
    if is_log_record(item):
        return True
    if str(item.get("status", "ok")).lower() not in DOUBTFUL_WORDS | {"ok"}:
        return False
    numbered = {key for key, value in item.items() if not isinstance(value, str) or is_number(value)}
    return not _STATUS_WORDS.isdisjoint(item) and numbered <= _STATUS_WORDS
