"""Hosting a model in a worker process, which is ended with its whole family when it takes too long."""

import math
import os
import pickle
import queue
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import cloudpickle

from twinopt.engine.errors import ModelError, StoreError
from twinopt.engine.records import Failure, Record
from twinopt.models_adapters import clock
from twinopt.models_adapters.hosting import guard, worker
from twinopt.models_adapters.hosting.attempts import Calls
from twinopt.models_adapters.hosting.faults import cause_of_death, lacks_room
from twinopt.models_adapters.hosting.log import Log
from twinopt.models_adapters.hosting.mirror import Mirror
from twinopt.models_adapters.hosting.scene import Ground
from twinopt.models_adapters.identity.environment import travelling
from twinopt.models_adapters.identity.seen import Seen
from twinopt.models_adapters.seat import SEAT
from twinopt.models_adapters.simulation import Simulation

GRACE_SECONDS = 10
# The limit on starting for a study that has a timeout and no start_timeout.
LEAST_LOADING_SECONDS = 600
LOOK_SECONDS = 0.05
THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


@dataclass(frozen=True)
class Surroundings:
    """What a worker process takes over from the user's: import path, environment, and whose death ends it.

    number: the worker's, from 0.
    company: whether the study may have other workers.
    abroad: whether this is another node than the user's, with an environment of its own.
    """

    paths: Sequence[str] = field(default_factory=lambda: [os.path.abspath(entry) for entry in sys.path])
    environment: Mapping[str, str] = field(default_factory=lambda: dict(os.environ))
    owners: Sequence[int] = ()
    number: int = 0
    company: bool = False
    abroad: bool = False


class DebuggerWanted(Exception):
    """The model has reached a breakpoint."""


def no_room(place: object) -> StoreError:
    return StoreError(f"{place}: the disk is full; free some space and run the command again")


class OwnProcess:
    """`seen` is added to as the model is watched. `written` names the files that this worker has written, and grows.

    starting: since when it has been waiting for the model to start, while it does.
    """

    def __init__(self, simulation: Simulation, log: Log, seen: Seen, surroundings: Surroundings, written: set[str]):
        self.usable = True
        self.starting: float | None = None
        self._simulation, self._log, self._seen, self._surroundings = simulation, log, seen, surroundings
        self._written, self._logs, self._fresh = written, set[str](), set[str]()
        self._busy, self._sighted = True, 0
        self._mirror: Mirror | None = None
        self._process: subprocess.Popen[bytes] | None = None
        self._signals: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._stack = ExitStack()
        self._closing = threading.Lock()

    def start(self, debuggable: bool) -> None:
        simulation, surroundings = self._simulation, self._surroundings
        adapter = cloudpickle.dumps(simulation.adapter)
        try:
            try:
                self._prepare()
            except OSError as error:
                full = lacks_room(Failure(str(error)), Path(tempfile.gettempdir()))
                cause = f"no process can be started for the model ({error.strerror}); run the command again"
                raise no_room(tempfile.gettempdir()) if full else ModelError(cause) from None
            mirror, lore = self._mirror, simulation.lore
            ground = Ground(
                simulation.folder,
                self._scratch,
                surroundings.environment,
                self._since,
                mirror.root if mirror else None,
                lore.locks,
            )
            folder = mirror.folder if mirror else simulation.folder
            opening = worker.Opening(
                surroundings.paths, folder, adapter, ground, surroundings.company, lore.leaks, debuggable
            )
            failure = self._obey(opening, clock.STARTING)
            self._take_sightings()
            for problem in [ModelError(f"the model cannot be loaded: {failure.reason}")] if failure else self._take():
                printed = self._log.take()[-2000:] if isinstance(problem, ModelError) else ""
                raise type(problem)(self._unmirrored(f"{problem}\n{printed}".rstrip()))
        except BaseException:
            self.close()
            raise

    def attempt(self, calls: Calls, seconds: float, records: list[Record]) -> None:
        before = len(records)
        try:
            failure = self._obey((calls, seconds), clock.RUNNING, len(calls) if self._simulation.adapter.batched else 1)
        finally:
            records += (made := self._take())
            self._take_sightings()
        # A process that dies after its last record has failed no run.
        if failure and len(made) < len(calls) and not (made and isinstance(made[-1], Failure)):
            records.append(failure)
        if self._mirror:
            if isinstance(last := records[-1] if records else None, Failure):
                records[-1] = Failure(self._unmirrored(last.reason), self._unmirrored(last.log), timeout=last.timeout)
            if shared := self._mirror.unshare():
                self._seen.checked += len(records) - before
                del records[before:]
            self._note_written([*shared, *self._mirror.publish(self._logs)])

    def close(self) -> None:
        with self._closing, self._stack:
            if (process := self._process) is None:
                return
            assert process.stdin
            with suppress(OSError, subprocess.TimeoutExpired):
                process.stdin.close()
                process.wait(0 if self._busy else GRACE_SECONDS)
            self._end()
            self._take_sightings()
            mirror, self._process, self._mirror = self._mirror, None, None
            if mirror:
                self._note_written(mirror.close(self._logs))

    def _prepare(self) -> None:
        simulation, surroundings, stack = self._simulation, self._surroundings, self._stack
        scratch = self._scratch = Path(os.path.realpath(tempfile.mkdtemp(prefix="twinopt-")))
        stack.callback(shutil.rmtree, scratch, ignore_errors=True)
        self._records = stack.enter_context((scratch / worker.RECORDS).open("w+b", buffering=0))
        self._sightings = stack.enter_context((scratch / worker.SIGHTINGS).open("w+b", buffering=0))
        inherited = surroundings.environment
        if surroundings.abroad:
            inherited = {**os.environ, **travelling(inherited)}
        threads = dict.fromkeys(THREAD_LIMITS, str(math.ceil(simulation.cpus) or 1))
        # A fixed hash seed keeps the order of a model's sets the same in every worker.
        environment = {"PYTHONHASHSEED": "0", **threads, **inherited, guard.mark(scratch): "1"}
        environment[SEAT["worker"]] = str(surroundings.number)
        if surroundings.company and simulation.adapter.mirrored:
            (scratch / "tmp").mkdir()
            environment |= dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(scratch / "tmp"))
            self._mirror = self._make_mirror()
        self._since = time.time()
        command = [sys.executable, "-u", "-P", "-X", "faulthandler", "-m", worker.__name__, str(scratch)]
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        process = self._process = subprocess.Popen(command, env=environment, **pipes, **guard.apart())
        self._listener = threading.Thread(target=self._listen, args=[process.stdout], daemon=True)
        self._listener.start()
        stack.enter_context(guard.guarding(scratch, process.pid, surroundings.owners))

    def _make_mirror(self) -> Mirror | None:
        """Where there can be none, workers share the folder, and take turns with the files that they write there."""
        folder, lore = self._simulation.folder, self._simulation.lore
        number = None if self._surroundings.abroad else self._surroundings.number
        try:
            return Mirror(folder, self._scratch / "m", lore, self._written, number) if lore.inventory.whole else None
        except OSError as error:
            if lacks_room(Failure(str(error)), self._scratch):
                raise
            return None

    def _unmirrored(self, text: str) -> str:
        anchor = self._simulation.folder.anchor
        return text.replace(os.path.join(self._scratch, "m", ""), anchor)

    def _note_written(self, names: Sequence[str]) -> None:
        for name in set(names) - self._written:
            self._written.add(name)
            self._seen.add("written", name, False)

    def _end(self) -> None:
        self.usable = False
        if process := self._process:
            guard.end_family(process.pid, self._scratch)
            process.kill()
            process.wait()
            self._listener.join(1)

    def _obey(self, order: object, phase: bytes, runs: int = 1) -> Failure | None:
        """Send an order and wait until it is done. The clock starts again with each record and each phase."""
        process, timeout = self._process, self._simulation.timeout
        if process is None or process.stdin is None:
            raise ModelError("the study has ended")
        starting = self._simulation.start_timeout or (timeout and max(LEAST_LOADING_SECONDS, timeout))
        limits = {clock.RUNNING: timeout and runs * timeout, clock.STARTING: starting, clock.WAITING: None}
        self._busy = True
        with suppress(OSError, ValueError):
            process.stdin.write(pickle.dumps(order))
            process.stdin.flush()
        size, spent, look = 0, 0.0, min(LOOK_SECONDS, (timeout or 1) / 10)
        while True:
            self.starting = (self.starting or time.monotonic()) if phase == clock.STARTING else None
            before, said = time.monotonic(), b""
            with suppress(queue.Empty):
                said = self._signals.get(timeout=look)
            # A far longer wait means that the machine slept or the command was suspended, which is not the run's time.
            spent += min(time.monotonic() - before, 1)
            if said in limits:
                phase, spent = said, 0
            elif said == worker.NO_ROOM:
                raise no_room(self._scratch.parent)
            elif said == worker.DEBUG:
                self.usable = False
                raise DebuggerWanted
            elif said:
                self._busy, self.usable, self.starting = False, said == worker.DONE, None
                return None
            elif (code := process.poll()) is not None:
                self._end()
                if self._signals.empty():
                    return Failure(cause_of_death(code))
            elif (grown := os.fstat(self._records.fileno()).st_size) != size:
                size, spent = grown, 0
            elif (limit := limits[phase]) and spent > limit:
                self._end()
                if phase == clock.RUNNING:
                    return Failure(f"timeout: the run took longer than {limit:g} s", timeout=limit)
                cause = f"it had not started after {limit:g} s; raise model.start_timeout if it needs longer"
                raise ModelError(f"the model cannot be loaded: {cause}\n{self._log.take()[-2000:]}".rstrip())
            elif self._mirror:
                # So that a long run's log can be followed in the study's folder.
                self._take_sightings()
                self._mirror.publish(self._logs, only=self._fresh)

    def _take(self) -> list[Any]:
        entries, _ = _entries(self._records, 0)
        with suppress(OSError, ValueError):
            self._records.truncate(0)
        return entries

    def _take_sightings(self) -> None:
        entries, self._sighted = _entries(self._sightings, self._sighted)
        for part, name, value in entries:
            if part == "traces" and self._surroundings.abroad:
                continue
            self._seen.add(part, name, value)
            if part == "manners" and value == "log":
                self._logs.add(name)
            if part == "written" and not os.path.isabs(name) and len(self._fresh) < 100:
                self._fresh.add(name)

    def _listen(self, output: IO[bytes]) -> None:
        """Split the worker's output into log and signals. A signal may be cut in two by the end of a read."""
        sign, held = worker.signal_of(self._scratch), b""
        with output:
            while data := os.read(output.fileno(), 2**16):
                held += data
                while 0 <= (place := held.find(sign)) < len(held) - len(sign):
                    self._log.add(held[:place])
                    self._signals.put(held[place + len(sign) : place + len(sign) + 1])
                    held = held[place + len(sign) + 1 :]
                cut = held.find(b"\0", max(0, len(held) - len(sign)))
                self._log.add(held if cut < 0 else held[:cut])
                held = b"" if cut < 0 else held[cut:]


def _entries(file: IO[bytes], begin: int) -> tuple[list[Any], int]:
    """The whole pickles in a file from `begin` on, and where they end. Another thread may have closed it."""
    entries, end = [], 0
    with suppress(EOFError, ValueError, pickle.UnpicklingError):
        file.seek(begin)
        data = file.read()
        while (stop := (start := end + worker.SIZE_BYTES) + int.from_bytes(data[end:start])) <= len(data):
            entries += pickle.loads(data[start:stop])
            end = stop
    return entries, begin + end
