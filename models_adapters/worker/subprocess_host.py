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
from twinopt.models_adapters.identity.dependencies import FILE, OPAQUE, SHARES, Dependencies
from twinopt.models_adapters.identity.environment import portable_variables
from twinopt.models_adapters.isolation.workdir import Workdir
from twinopt.models_adapters.simulation import SimulationSpec
from twinopt.models_adapters.tracing.context import TraceConfig
from twinopt.models_adapters.worker import entry_point, guard
from twinopt.models_adapters.worker.attempts import Calls, cause_of_death, is_disk_full
from twinopt.models_adapters.worker.case import WorkerCase
from twinopt.models_adapters.worker.loaded_cases import LoadRequest, ProcessSetup
from twinopt.models_adapters.worker.log import Log
from twinopt.models_adapters.worker_env import WORKER_VARIABLES

GRACE_SECONDS = 10
# The limit on starting for a study that has a timeout and no start_timeout.
LEAST_LOADING_SECONDS = 600
LOOK_SECONDS = 0.05
# Another program may be writing to the study's folder, so a worker gives up making copies of what changes there.
MOST_NEW_WORKDIRS = 5
THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


@dataclass(frozen=True)
class WorkerConfig:
    """What a worker process takes over from the user's: import path, environment, and whose death ends it.

    number: the worker's, from 0.
    has_peers: whether the study may have other workers.
    on_other_node: whether this is another node than the user's, with an environment of its own.
    """

    paths: Sequence[str] = field(default_factory=lambda: [os.path.abspath(entry) for entry in sys.path])
    environment: Mapping[str, str] = field(default_factory=lambda: dict(os.environ))
    owners: Sequence[int] = ()
    number: int = 0
    has_peers: bool = False
    on_other_node: bool = False


class BreakpointReached(Exception):
    """The model has reached a breakpoint."""


def disk_full_error(place: object) -> StoreError:
    return StoreError(f"{place}: the disk is full; free some space and run the command again")


class SubprocessHost:
    """One process, which can have several cases loaded. `simulation` gives the folder and limits, which they share.

    used: whether it has been given any run.
    starting: since when it has been waiting for the model to start, while it does.
    """

    def __init__(self, simulation: SimulationSpec, log: Log, config: WorkerConfig) -> None:
        self.usable, self.used = True, False
        self.starting: float | None = None
        self._simulation, self._log, self._config = simulation, log, config
        self._cases: dict[int, WorkerCase] = {}
        # What has been seen that may bear on any case in this process, and so on those that are loaded later.
        self._common = Dependencies()
        self._logs, self._fresh = set[str](), set[str]()
        self._busy, self._observed_bytes = True, 0
        # Whether the model may write files unseen.
        self._unseen = False
        self._workdir: Workdir | None = None
        self._process: subprocess.Popen[bytes] | None = None
        self._signals: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._stack = ExitStack()
        self._closing = threading.Lock()

    def load(self, case: WorkerCase) -> None:
        """The first case starts the process. If a later one cannot be loaded, the process may or may not go on."""
        request = LoadRequest(case.number, cloudpickle.dumps(case.simulation.adapter), case.simulation.traits.leaks)
        try:
            if not self._cases:
                self._start(case)
            self._cases[case.number] = case
            case.dependencies.include(self._common)
            failure = self._send_and_wait(request, clock.STARTING)
            self._take_observations()
            for problem in [ModelError(f"the model cannot be loaded: {failure.reason}")] if failure else self._take():
                printed = self._log.take()[-2000:] if isinstance(problem, ModelError) else ""
                raise type(problem)(self._original_path(f"{problem}\n{printed}".rstrip()))
        except BaseException:
            if self._busy or not self.usable:
                self.close()
            self._cases.pop(case.number, None)
            raise

    def attempt(self, case: WorkerCase, calls: Calls, seconds: float, records: list[Record]) -> None:
        before, self.used = len(records), True
        try:
            runs = len(calls) if self._simulation.adapter.batched else 1
            failure = self._send_and_wait((case.number, calls, seconds), clock.RUNNING, runs)
        finally:
            records += (made := self._take())
            self._take_observations()
        # A process that dies after its last record has failed no run.
        if failure and len(made) < len(calls) and not (made and isinstance(made[-1], Failure)):
            records.append(failure)
        if self._workdir:
            if isinstance(last := records[-1] if records else None, Failure):
                records[-1] = Failure(
                    self._original_path(last.reason), self._original_path(last.log), timeout=last.timeout
                )
            shared = self._workdir.shared(in_folders=self._unseen)
            self._note_written([*shared, *self._workdir.publish(self._logs)])
            if shared:
                case.dependencies.add("habits", SHARES, True)
                case.new_workdirs += 1
            if shared and case.new_workdirs <= MOST_NEW_WORKDIRS:
                # The runs are made again by a new process, whose working folder has its own copy of these.
                case.dependencies.checked += len(records) - before
                del records[before:]
                self.close()

    def close(self) -> None:
        with self._closing, self._stack:
            if (process := self._process) is None:
                return
            assert process.stdin
            with suppress(OSError, subprocess.TimeoutExpired):
                process.stdin.close()
                process.wait(0 if self._busy else GRACE_SECONDS * len(self._cases))
            self._end()
            self._take_observations()
            workdir, self._process, self._workdir = self._workdir, None, None
            if workdir:
                self._note_written(workdir.close(self._logs))

    def _start(self, case: WorkerCase) -> None:
        simulation, config = self._simulation, self._config
        try:
            self._prepare(case.written)
        except OSError as error:
            full = is_disk_full(Failure(str(error)), Path(tempfile.gettempdir()))
            cause = f"no process can be started for the model ({error.strerror}); run the command again"
            raise disk_full_error(tempfile.gettempdir()) if full else ModelError(cause) from None
        root, folder = (self._workdir.root, self._workdir.folder) if self._workdir else (None, simulation.folder)
        trace_config = TraceConfig(
            simulation.folder, self._scratch, config.environment, self._since, root, simulation.traits.locks
        )
        self._send(ProcessSetup(config.paths, folder, trace_config, config.has_peers, case.debuggable))

    def _prepare(self, written: set[str]) -> None:
        simulation, config, stack = self._simulation, self._config, self._stack
        scratch = self._scratch = Path(os.path.realpath(tempfile.mkdtemp(prefix="twinopt-")))
        stack.callback(shutil.rmtree, scratch, ignore_errors=True)
        self._records = stack.enter_context((scratch / entry_point.RECORDS).open("w+b", buffering=0))
        self._observations = stack.enter_context((scratch / entry_point.OBSERVATIONS).open("w+b", buffering=0))
        inherited = config.environment
        if config.on_other_node:
            inherited = {**os.environ, **portable_variables(inherited)}
        threads = dict.fromkeys(THREAD_LIMITS, str(math.ceil(simulation.cpus) or 1))
        # A fixed hash seed keeps the order of a model's sets the same in every worker.
        environment = {"PYTHONHASHSEED": "0", **threads, **inherited, guard.marker_variable(scratch): "1"}
        environment[WORKER_VARIABLES["worker"]] = str(config.number)
        if config.has_peers and simulation.adapter.mirrored:
            (scratch / "tmp").mkdir()
            environment |= dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(scratch / "tmp"))
            self._workdir = self._make_workdir(written)
        self._since = time.time()
        command = [sys.executable, "-u", "-P", "-X", "faulthandler", "-m", entry_point.__name__, str(scratch)]
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        process = self._process = subprocess.Popen(command, env=environment, **pipes, **guard.detached_options())
        self._listener = threading.Thread(target=self._listen, args=[process.stdout], daemon=True)
        self._listener.start()
        stack.enter_context(guard.guarding(scratch, process.pid, config.owners))

    def _make_workdir(self, written: set[str]) -> Workdir | None:
        """Where there can be none, workers share the folder, and take turns with the files that they write there."""
        folder, traits = self._simulation.folder, self._simulation.traits
        if self._config.on_other_node:
            return None
        try:
            return Workdir(folder, self._scratch / "m", traits, written, self._config.number)
        except OSError as error:
            if is_disk_full(Failure(str(error)), self._scratch):
                raise
            return None

    def _original_path(self, text: str) -> str:
        anchor = self._simulation.folder.anchor
        return text.replace(os.path.join(self._scratch, "m", ""), anchor)

    def _note_written(self, names: Sequence[str]) -> None:
        """The working folder does not show which case wrote a file."""
        for case in list(self._cases.values()) if names else ():
            for name in set(names) - case.written:
                case.written.add(name)
                # Whatever wrote it unseen may also have read it.
                case.dependencies.add("written", name, name not in case.dependencies.written)

    def _end(self) -> None:
        self.usable = False
        if process := self._process:
            guard.kill_process_tree(process.pid, self._scratch)
            process.kill()
            process.wait()
            self._listener.join(1)

    def _send(self, message: object) -> subprocess.Popen[bytes]:
        if (process := self._process) is None or process.stdin is None:
            raise ModelError("the study has ended")
        self._busy = True
        with suppress(OSError, ValueError):
            process.stdin.write(pickle.dumps(message))
            process.stdin.flush()
        return process

    def _send_and_wait(self, command: object, phase: bytes, runs: int = 1) -> Failure | None:
        """Send a command and wait until it is done. The clock starts again with each record and each phase."""
        process, timeout = self._send(command), self._simulation.timeout
        starting = self._simulation.start_timeout or (timeout and max(LEAST_LOADING_SECONDS, timeout))
        limits = {clock.RUNNING: timeout and runs * timeout, clock.STARTING: starting, clock.WAITING: None}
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
            elif said == entry_point.DISK_FULL:
                raise disk_full_error(self._scratch.parent)
            elif said == entry_point.DEBUG:
                self.usable = False
                raise BreakpointReached
            elif said:
                self._busy, self.usable, self.starting = False, said == entry_point.DONE, None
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
            elif self._workdir:
                # So that a long run's log can be followed in the study's folder.
                self._take_observations()
                self._workdir.publish(self._logs, only=self._fresh)

    def _take(self) -> list[Any]:
        entries, _ = _entries(self._records, 0)
        with suppress(OSError, ValueError):
            self._records.truncate(0)
        return entries

    def _take_observations(self) -> None:
        entries, self._observed_bytes = _entries(self._observations, self._observed_bytes)
        for number, part, name, value in entries:
            if part == "traces" and self._config.on_other_node:
                continue
            self._cases[number].dependencies.add(part, name, value)
            self._pass_on(number, part, name, value)
            self._unseen |= part == "unseen"
            if part == "file_kinds" and value == "log":
                self._logs.add(name)
            if part == "written" and not os.path.isabs(name) and len(self._fresh) < 100:
                self._fresh.add(name)

    def _pass_on(self, number: int, part: str, name: str, value: Any) -> None:
        """Tell the other cases what one has used, where a package could have kept it for them and so hidden their use.

        A file becomes a trace of theirs, so a change to it means spot checks. One in the study's folder does anyway.
        """
        kind, _, file = name.partition(":")
        if part == "inputs" and kind == FILE and (file.startswith("../") or os.path.isabs(file)):
            part = "" if file.endswith(".py") or self._config.on_other_node else "traces"
        news = part == "traces" and name not in self._common.traces
        if news or part == "unseen" or (part, name) == ("habits", OPAQUE):
            self._common.add(part, name, value)
            for other in (case for case in list(self._cases.values()) if case.number != number):
                other.dependencies.add(part, name, value)

    def _listen(self, output: IO[bytes]) -> None:
        """Split the worker's output into log and signals. A signal may be cut in two by the end of a read."""
        sign, held = entry_point.signal_of(self._scratch), b""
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
        while (stop := (start := end + entry_point.SIZE_BYTES) + int.from_bytes(data[end:start])) <= len(data):
            entries += pickle.loads(data[start:stop])
            end = stop
    return entries, begin + end
