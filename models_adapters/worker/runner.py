"""Running batches of a simulation, with its retries: the plain class inside a simulator actor."""

import copy
import dataclasses
import re
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import cloudpickle

from twinopt.engine.errors import ModelError
from twinopt.engine.records import Failure, Record
from twinopt.engine.seeds import seed_of
from twinopt.engine.space.keys import replications_of
from twinopt.models_adapters.identity.dependencies import FILE, UNSTEADY, Dependencies
from twinopt.models_adapters.identity.hashes import content_hash
from twinopt.models_adapters.identity.paths import path_of
from twinopt.models_adapters.identity.versions import ChangedError
from twinopt.models_adapters.simulation import SimulationSpec
from twinopt.models_adapters.worker.attempts import Call, Calls, VectorCall, is_disk_full, is_machine_fault
from twinopt.models_adapters.worker.in_process import InProcessHost, is_debugged
from twinopt.models_adapters.worker.log import LOG_BYTES, Log
from twinopt.models_adapters.worker.subprocess_host import (
    BreakpointReached,
    SubprocessHost,
    WorkerConfig,
    disk_full_error,
)

FAILURE_LOG = 4000
# The waits before the further tries of a run that the machine has failed. They do not count as tries.
MACHINE_WAITS = (0, 0.5)
# The waits before each try at loading a model that has loaded before: its licence may not be free yet.
RELOAD_WAITS = (0, 1, 5, 15)
# So many kinds of failure are tried in a new process, to see whether they come of the old one.
MOST_FRESH_RETRIES = 8


@dataclass
class Batch:
    """The records of a batch's first runs, their time, the end of what they printed, and the news of what they used.

    on_other_node: whether they were made on another node than the user's.
    """

    records: list[Record] = field(default_factory=list)
    seconds: float = 0.0
    log: str = ""
    dependencies: Dependencies | None = None
    on_other_node: bool = False


class Runner:
    """Without `config` it is the only worker, and runs the model in this process if that is called for."""

    def __init__(self, simulation: SimulationSpec, config: WorkerConfig | None = None) -> None:
        self.simulation = simulation
        limited = simulation.timeout is not None or simulation.start_timeout is not None or simulation.traits.afresh
        self._debuggable = not config and not limited and simulation.adapter.in_process != "never"
        self.in_process = self._debuggable and (
            simulation.adapter.in_process == "always" or is_debugged() or not _is_picklable(simulation.adapter)
        )
        self._config = config or WorkerConfig()
        self._host: InProcessHost | SubprocessHost | None = None
        self._loaded = self._closed = self._used = False
        self._loading: float | None = None
        self._log, self._dependencies = Log(), Dependencies()
        self._written: set[str] = set()
        self._genuine: set[str] = set()
        identity = simulation.identity
        files = {key.partition(":")[2]: state for key, state in identity.declared.items()}
        self._files = {name: state for name, state in files.items() if name not in identity.code}
        self._databases: set[str] = set()

    def run(self, keys: Sequence[bytes], seconds: float, batch: Batch | None = None) -> Batch:
        """Simulate the first of `keys`, and further ones until `seconds` have passed.

        A caller that brings its own `batch` keeps the finished runs even if this is interrupted.
        """
        batch = batch or Batch(on_other_node=self._config.on_other_node)
        vectorised, records = self.simulation.adapter.batched, list[Record]()
        calls = [] if vectorised else self._calls(keys)
        self.load()
        began = time.perf_counter()
        try:
            if vectorised and not self.simulation.traits.afresh:
                self._run_vectorised(keys, records, batch)
            while not records or (len(records) < len(keys) and time.perf_counter() < began + seconds):
                done, used = len(records), self._used
                rest = self._vector_call(keys[done : done + 1]) if vectorised else calls[done:]
                self._attempt(rest, began + seconds - time.perf_counter(), records)
                if len(records) > done and isinstance(failure := records[-1], Failure):
                    records.pop()
                    records.append(self._retry(keys[len(records)], failure, batch, used or len(records) > done))
        finally:
            batch.seconds = time.perf_counter() - began
            self._take_log(batch)
            batch.dependencies = self._take_dependencies()
            batch.records = records
        return batch

    def load(self) -> InProcessHost | SubprocessHost:
        if self._host and self._host.usable:
            return self._host
        self._unload()
        waits = list(RELOAD_WAITS if self._loaded else RELOAD_WAITS[:1])
        while self._host is None:
            time.sleep(waits.pop(0))
            if self._closed:
                raise ModelError("the study has ended")
            self._loading = time.monotonic()
            try:
                self._start()
            except BreakpointReached:
                self.in_process, waits = True, [0, *waits]
            except ModelError:
                if not waits:
                    raise
            finally:
                self._loading = None
        self._loaded, self._used = True, False
        return self._host

    def waiting(self) -> tuple[float, str] | None:
        """For how long the model has been starting, and its last line. Another thread may ask."""
        since = self._loading or getattr(self._host, "starting", None)
        return None if since is None else (time.monotonic() - since, self._log.last_line)

    def close(self) -> Dependencies | None:
        """Close the model, and say what else it wrote. From another thread, this cuts short a run in a worker."""
        self._closed = True
        self._unload()
        return Dependencies(written=dict(self._dependencies.written)) or None

    def _run_vectorised(self, keys: Sequence[bytes], records: list[Record], batch: Batch) -> None:
        """Make the runs in one call of a vectorised model. If that fails, halve them until a run is alone to blame."""
        made: list[Record] = []
        while not made:
            self._attempt(self._vector_call(keys), 0, made)
        if len(made) < len(keys):
            middle = len(keys) // 2
            self._run_vectorised(keys[:middle], records, batch)
            self._run_vectorised(keys[middle:], records, batch)
        elif Failure in map(type, made):
            records += (self._retry(key, record, batch, False) for key, record in zip(keys, made, strict=True))
        else:
            records += made

    def _start(self) -> None:
        if self.in_process:
            self._host = InProcessHost(self.simulation, self._log, self._dependencies)
            return
        host = self._host = SubprocessHost(self.simulation, self._log, self._dependencies, self._config, self._written)
        try:
            host.start(self._debuggable)
        except BaseException:
            self._host = None
            raise

    def _unload(self) -> None:
        host, self._host = self._host, None
        if host:
            host.close()

    def _attempt(self, calls: Calls, seconds: float, records: list[Record]) -> None:
        afresh = self.simulation.traits.afresh
        if afresh and self._used:
            self._unload()
        try:
            self.load().attempt(calls[:1] if afresh and not isinstance(calls, VectorCall) else calls, seconds, records)
        except BreakpointReached:
            self.in_process = True
        self._used = True

    def _calls(self, keys: Sequence[bytes]) -> list[Call]:
        space = self.simulation.space
        return list(zip(space.decode(space.layout.unpack(keys)), self._seeds(keys), strict=True))

    def _vector_call(self, keys: Sequence[bytes]) -> VectorCall:
        space = self.simulation.space
        points = space.layout.unpack(keys)
        return VectorCall(space.stacked(points) or space.decode(points), self._seeds(keys))

    def _seeds(self, keys: Sequence[bytes]) -> list[int]:
        replications = replications_of(keys).tolist()
        seeds = {replication: seed_of(self.simulation.seed, replication) for replication in set(replications)}
        return list(map(seeds.__getitem__, replications))

    def _retry(self, key: bytes, record: Record, batch: Batch, stale_process: bool) -> Record:
        """`stale_process` says that earlier runs in the same process may be to blame."""
        attempts, waits, tried_anew = 0, list(MACHINE_WAITS), None
        while isinstance(record, Failure):
            failure = dataclasses.replace(record, log=(self._take_log(batch) + record.log)[-FAILURE_LOG:].rstrip())
            kind = re.sub(r"[\d.]+", "", failure.reason)
            if kind == tried_anew:
                self._genuine.add(kind)
            full = is_disk_full(failure, Path(tempfile.gettempdir()))
            if full or is_machine_fault(failure):
                self._unload()
                if not waits and full:
                    raise disk_full_error(f"{tempfile.gettempdir()} or {self.simulation.folder}")
                if not waits:
                    return dataclasses.replace(failure, attempts=0, time=time.time())
                time.sleep(waits.pop(0))
            elif (attempts := attempts + 1) > self.simulation.retries:
                return dataclasses.replace(failure, attempts=attempts, time=time.time())
            elif (
                stale_process
                and not self.in_process
                and kind not in self._genuine
                and len(self._genuine) < MOST_FRESH_RETRIES
            ):
                self._unload()
                stale_process, tried_anew = False, kind
            records: list[Record] = []
            while not records:
                # Decoded afresh, since the model may have changed its argument.
                self._attempt(
                    (self._vector_call if self.simulation.adapter.batched else self._calls)([key]), 0, records
                )
            (record,) = records
        return record

    def _take_log(self, batch: Batch) -> str:
        text = self._log.take()
        batch.log = (batch.log + text)[-LOG_BYTES:]
        return text

    def _take_dependencies(self) -> Dependencies | None:
        """Raises a ChangedError if a file has changed that a run may have read. Code is read only at loading."""
        dependencies, identity = None, self.simulation.identity
        if self._dependencies:
            dependencies = copy.copy(self._dependencies)
            vars(self._dependencies).update(vars(Dependencies()))
            self._databases |= {name for name, file_kind in dependencies.file_kinds.items() if file_kind == "database"}
            for key, state in dependencies.inputs.items():
                kind, _, name = key.partition(":")
                if kind == FILE and dependencies.file_kinds.get(name) != "code":
                    self._files.setdefault(name, state)
            self._written |= dependencies.written.keys() if len(self._written) < 10_000 else set()
        for name, state in list(self._files.items()):
            if name not in identity.firm and (name in self._written or name in self.simulation.traits.written):
                del self._files[name]
            elif content_hash(path_of(name, self.simulation.folder)) != state:
                if name in identity.firm or name not in self._databases:
                    raise ChangedError.of(f"{FILE}:{name}")
                del self._files[name]
                dependencies = dependencies or Dependencies()
                dependencies.inputs[f"{FILE}:{name}"], dependencies.file_kinds[name] = UNSTEADY, "database"
                dependencies.written[name] = True
        return dependencies


def _is_picklable(adapter: object) -> bool:
    try:
        return bool(cloudpickle.dumps(adapter))
    except Exception:
        return False
