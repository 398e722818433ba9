"""Where a model lives while it is open: in this process, or in a worker process of its own."""

import io
import math
import os
import pickle
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, chdir, contextmanager, redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cloudpickle

from twinopt.engine.errors import ModelError, StoreError, TwinoptError
from twinopt.engine.records import Failure, Record
from twinopt.models_adapters.hosting import worker
from twinopt.models_adapters.hosting.attempts import Call, attempt
from twinopt.models_adapters.hosting.guard import end_family, mark
from twinopt.models_adapters.simulation import Simulation

LOG_BYTES = 32_768
GRACE_SECONDS = 10
LEAST_LOADING_SECONDS = 600
THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
KILLED = "the model's process was killed"


@dataclass(frozen=True)
class Surroundings:
    """What a worker process takes over from the user's: import path, environment, and whose death ends it."""

    paths: Sequence[str] = field(default_factory=lambda: [os.path.abspath(entry) for entry in sys.path])
    environment: Mapping[str, str] = field(default_factory=lambda: dict(os.environ))
    owners: Sequence[int] = ()


class Log(io.TextIOBase):
    """The end of what a model printed since it was last taken."""

    encoding = "utf-8"

    def __init__(self) -> None:
        self._data = b""
        self._lock = threading.Lock()

    def add(self, data: bytes) -> None:
        with self._lock:
            self._data = (self._data + data[-LOG_BYTES:])[-LOG_BYTES:]

    def write(self, text: str) -> int:
        self.add(text[-LOG_BYTES:].encode(errors="replace"))
        return len(text)

    def take(self) -> str:
        with self._lock:
            data, self._data = self._data, b""
        return data.decode(errors="replace")


class InProcess:
    """For a debugger. A crash here is the caller's crash."""

    def __init__(self, simulation: Simulation, log: Log) -> None:
        self.usable = True
        self._folder, self._log = simulation.folder, log
        self._stack = ExitStack()
        scratch = Path(self._stack.enter_context(tempfile.TemporaryDirectory(prefix="twinopt-")))
        try:
            with self._at_home():
                self._model = self._stack.enter_context(simulation.adapter.open(simulation.folder, scratch))
        except (Exception, SystemExit) as error:
            self._stack.close()
            raise worker.loading_error(error) from None

    def attempt(self, calls: Sequence[Call], seconds: float, records: list[Record]) -> None:
        with self._at_home():
            self.usable = attempt(self._model, calls, seconds, records.append)

    def close(self) -> None:
        with self._at_home(), suppress(Exception):
            self._stack.close()

    @contextmanager
    def _at_home(self) -> Iterator[None]:
        """Work in the study's folder and print to the log, until a breakpoint needs the terminal."""
        streams, hook = (sys.stdout, sys.stderr), sys.breakpointhook

        def stop(*arguments: Any, **options: Any) -> Any:
            sys.stdout, sys.stderr = streams
            return hook(*arguments, **options)

        log: Any = self._log
        with chdir(self._folder), ExitStack() as stack:
            if "bdb" not in sys.modules or not sys.gettrace():
                stack.enter_context(redirect_stdout(log))
                stack.enter_context(redirect_stderr(log))
            sys.breakpointhook = stop
            try:
                yield
            finally:
                sys.breakpointhook = hook


class OwnProcess:
    """Drives a worker process, and ends it with its whole family when a run takes too long."""

    def __init__(self, simulation: Simulation, log: Log, surroundings: Surroundings) -> None:
        self.usable = True
        self._timeout, self._log, self._busy = simulation.timeout, log, True
        order = (surroundings.paths, simulation.folder, cloudpickle.dumps(simulation.adapter))
        self._scratch = Path(tempfile.mkdtemp(prefix="twinopt-"))
        self._records = open(self._scratch / worker.RECORDS, "w+b", buffering=0)  # noqa: SIM115
        threads = dict.fromkeys(THREAD_LIMITS, str(math.ceil(simulation.cpus) or 1))
        # A fixed hash seed keeps the order of a model's sets the same in every worker.
        environment = {"PYTHONHASHSEED": "0", **threads, **surroundings.environment, mark(self._scratch): "1"}
        command = [sys.executable, "-u", "-P", "-X", "faulthandler", "-m", worker.__name__, str(self._scratch)]
        command += [mark(self._scratch), *map(str, {os.getpid(), *surroundings.owners})]
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        self._process = subprocess.Popen(command, env=environment, start_new_session=True, **pipes)
        self._signals: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()
        try:
            limit = simulation.timeout and max(LEAST_LOADING_SECONDS, simulation.timeout)
            if failure := self._obey(order, limit):
                raise ModelError(f"the model cannot be loaded: {failure.reason}\n{log.take()[-2000:]}".rstrip())
            for error in self._take():
                raise error
        except BaseException:
            self.close()
            raise

    def attempt(self, calls: Sequence[Call], seconds: float, records: list[Record]) -> None:
        try:
            failure = self._obey((calls, seconds), self._timeout)
        finally:
            records += (made := self._take())
        # A process that dies after its last record has failed no run.
        if failure and len(made) < len(calls) and not (made and isinstance(made[-1], Failure)):
            records.append(failure)

    def close(self) -> None:
        assert self._process.stdin
        with suppress(OSError, subprocess.TimeoutExpired):
            self._process.stdin.close()
            self._process.wait(0 if self._busy else GRACE_SECONDS)
        self._end()
        self._records.close()
        shutil.rmtree(self._scratch, ignore_errors=True)

    def _end(self) -> None:
        self.usable = False
        end_family(self._process.pid, self._scratch)
        self._process.kill()
        self._process.wait()
        self._listener.join(1)

    def _obey(self, order: object, timeout: float | None) -> Failure | None:
        """Send an order and wait until it is done. `timeout` starts again with each record that appears."""
        assert self._process.stdin
        self._busy = True
        with suppress(OSError):
            self._process.stdin.write(pickle.dumps(order))
            self._process.stdin.flush()
        size, since = 0, time.monotonic()
        while True:
            try:
                said = self._signals.get(timeout=min(0.05, (timeout or 1) / 10))
            except queue.Empty:
                said = b""
            if said == worker.NO_ROOM:
                raise StoreError(f"{self._scratch.parent}: the disk is full; free some space and run the command again")
            if said:
                self._busy, self.usable = False, said == worker.DONE
                return None
            if (code := self._process.poll()) is not None:
                self._end()
                if self._signals.empty():
                    return Failure(_cause_of_death(code))
            elif (grown := os.fstat(self._records.fileno()).st_size) != size:
                size, since = grown, time.monotonic()
            elif timeout and time.monotonic() - since > timeout:
                self._end()
                return Failure(f"timeout: the run took longer than {timeout:g} s", timeout=timeout)

    def _take(self) -> list[Any]:
        self._records.seek(0)
        stream, entries = io.BytesIO(self._records.read()), list[Record | TwinoptError]()
        self._records.truncate(0)
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                entries.append(pickle.load(stream))
        return entries

    def _listen(self) -> None:
        """Split the worker's output into log and signals. A signal may be cut in two by the end of a read."""
        assert self._process.stdout
        sign, held = worker.signal_of(self._scratch), b""
        with self._process.stdout as output:
            while data := os.read(output.fileno(), 2**16):
                held += data
                while 0 <= (place := held.find(sign)) < len(held) - len(sign):
                    self._log.add(held[:place])
                    self._signals.put(held[place + len(sign) : place + len(sign) + 1])
                    held = held[place + len(sign) + 1 :]
                cut = held.find(b"\0", max(0, len(held) - len(sign)))
                self._log.add(held if cut < 0 else held[:cut])
                held = b"" if cut < 0 else held[cut:]


def _cause_of_death(code: int) -> str:
    if code >= 0:
        return f"the model's process ended with exit code {code}"
    name = signal.Signals(-code).name if -code in signal.Signals.__members__.values() else f"signal {-code}"
    return f"{KILLED} ({name})" if name in ("SIGKILL", "SIGTERM") else f"the model crashed ({name})"
