"""Running batches of a simulation, with its retries: the plain class inside a simulator actor."""

import dataclasses
import re
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from twinopt.engine.records import Failure, Record
from twinopt.engine.seeds import seed_of
from twinopt.engine.space.keys import replications_of
from twinopt.models_adapters.identity.dependencies import Dependencies
from twinopt.models_adapters.simulation import SimulationSpec
from twinopt.models_adapters.worker.attempts import Call, Calls, VectorCall, is_disk_full, is_machine_fault
from twinopt.models_adapters.worker.case import WorkerCase
from twinopt.models_adapters.worker.hosts import Hosts
from twinopt.models_adapters.worker.in_process import is_debugged
from twinopt.models_adapters.worker.log import LOG_BYTES, Log
from twinopt.models_adapters.worker.startup import StartupStatus
from twinopt.models_adapters.worker.subprocess_host import BreakpointReached, WorkerConfig, disk_full_error

FAILURE_LOG = 4000
# The waits before the further tries of a run that the machine has failed. They do not count as tries.
MACHINE_WAITS = (0, 0.5)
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
    """One worker. `simulations` are its cases, which differ only in their parameters and are known by their places.

    Without `config` it is the only worker, and runs the model in this process if that is called for.
    """

    def __init__(self, simulations: Sequence[SimulationSpec], config: WorkerConfig | None = None) -> None:
        self._cases = [
            WorkerCase(number, each, config is None, is_debugged()) for number, each in enumerate(simulations)
        ]
        self._case: WorkerCase
        self._config, self._log = config or WorkerConfig(), Log()
        self._hosts = Hosts(self._config, self._log)
        # The kinds of failure that have come again in a new process.
        self._genuine: set[str] = set()

    @property
    def in_process(self) -> bool:
        return any(case.in_process for case in self._cases)

    def load(self, case: int = 0) -> None:
        self._case = self._cases[case]
        self._hosts.load(self._case)

    def run(self, keys: Sequence[bytes], seconds: float, case: int = 0, batch: Batch | None = None) -> Batch:
        """Simulate the first of `keys`, and further ones until `seconds` have passed.

        A caller that brings its own `batch` keeps the finished runs even if this is interrupted.
        """
        batch = batch or Batch(on_other_node=self._config.on_other_node)
        self.load(case)
        simulation, records = self._case.simulation, list[Record]()
        vectorised = simulation.adapter.batched
        calls = [] if vectorised else self._calls(keys)
        began = time.perf_counter()
        try:
            if vectorised and not simulation.traits.afresh:
                self._run_vectorised(keys, records, batch)
            while not records or (len(records) < len(keys) and time.perf_counter() < began + seconds):
                done, used = len(records), self._hosts.is_used(self._case)
                rest = self._vector_call(keys[done : done + 1]) if vectorised else calls[done:]
                self._attempt(rest, began + seconds - time.perf_counter(), records)
                if len(records) > done and isinstance(failure := records[-1], Failure):
                    records.pop()
                    records.append(self._retry(keys[len(records)], failure, batch, used or len(records) > done))
        finally:
            batch.seconds = time.perf_counter() - began
            self._take_log(batch)
            batch.dependencies = self._case.take_dependencies()
            batch.records = records
        return batch

    def waiting(self) -> StartupStatus:
        return self._hosts.waiting()

    def close(self) -> list[Dependencies]:
        """Close the model, and say what else each case wrote. From another thread, this cuts short a run."""
        self._hosts.close()
        return [Dependencies(written=dict(case.dependencies.written)) for case in self._cases]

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

    def _attempt(self, calls: Calls, seconds: float, records: list[Record]) -> None:
        case = self._case
        if case.simulation.traits.afresh:
            calls = calls if isinstance(calls, VectorCall) else calls[:1]
            if self._hosts.is_used(case):
                self._hosts.unload(case)
        try:
            self._hosts.load(case).attempt(case, calls, seconds, records)
        except BreakpointReached:
            case.in_process = True

    def _calls(self, keys: Sequence[bytes]) -> list[Call]:
        space = self._case.simulation.space
        return list(zip(space.decode(space.layout.unpack(keys)), self._seeds(keys), strict=True))

    def _vector_call(self, keys: Sequence[bytes]) -> VectorCall:
        space = self._case.simulation.space
        points = space.layout.unpack(keys)
        return VectorCall(space.stacked(points) or space.decode(points), self._seeds(keys))

    def _seeds(self, keys: Sequence[bytes]) -> list[int]:
        replications = replications_of(keys).tolist()
        seeds = {replication: seed_of(self._case.simulation.seed, replication) for replication in set(replications)}
        return list(map(seeds.__getitem__, replications))

    def _retry(self, key: bytes, record: Record, batch: Batch, stale_process: bool) -> Record:
        """`stale_process` says that earlier runs in the same process may be to blame."""
        case, simulation = self._case, self._case.simulation
        attempts, waits, tried_anew = 0, list(MACHINE_WAITS), None
        while isinstance(record, Failure):
            failure = dataclasses.replace(record, log=(self._take_log(batch) + record.log)[-FAILURE_LOG:].rstrip())
            kind = re.sub(r"[\d.]+", "", failure.reason)
            if kind == tried_anew:
                self._genuine.add(kind)
            full = is_disk_full(failure, Path(tempfile.gettempdir()))
            if full or is_machine_fault(failure):
                self._hosts.unload(case)
                if not waits and full:
                    raise disk_full_error(f"{tempfile.gettempdir()} or {simulation.folder}")
                if not waits:
                    return dataclasses.replace(failure, attempts=0, time=time.time())
                time.sleep(waits.pop(0))
            elif (attempts := attempts + 1) > simulation.retries:
                return dataclasses.replace(failure, attempts=attempts, time=time.time())
            elif (
                stale_process
                and not case.in_process
                and kind not in self._genuine
                and len(self._genuine) < MOST_FRESH_RETRIES
            ):
                self._hosts.unload(case)
                stale_process, tried_anew = False, kind
            records: list[Record] = []
            while not records:
                # Decoded afresh, since the model may have changed its argument.
                self._attempt((self._vector_call if simulation.adapter.batched else self._calls)([key]), 0, records)
            (record,) = records
        if tried_anew:
            # A new process has cured the failure, so another case in the old one may have caused it.
            self._hosts.sharing = False
        return record

    def _take_log(self, batch: Batch) -> str:
        text = self._log.take()
        batch.log = (batch.log + text)[-LOG_BYTES:]
        return text
