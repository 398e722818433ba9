"""Running batches of a simulation, with its retries: the plain class inside a simulator actor."""

import dataclasses
import time
from collections.abc import Sequence
from dataclasses import dataclass, field

from twinopt.engine.errors import ModelError
from twinopt.engine.records import Failure, Record
from twinopt.engine.seeds import seed_of
from twinopt.engine.space.keys import replication_of
from twinopt.models_adapters.hosting.attempts import Call
from twinopt.models_adapters.hosting.hosts import KILLED, LOG_BYTES, InProcess, Log, OwnProcess, Surroundings
from twinopt.models_adapters.simulation import Simulation, Watch

FAILURE_LOG = 4000
# A kill usually comes from outside the model, so this many do not count as tries.
FORGIVEN_KILLS = 2
# The waits before each try at loading a model that has loaded before: its licence may not be free yet.
RELOAD_WAITS = (0, 1, 5, 15)


@dataclass
class Batch:
    """The records of the first runs of a batch, the time that they took, and the end of what they printed."""

    records: list[Record] = field(default_factory=list)
    seconds: float = 0.0
    log: str = ""


class Runner:
    """Without `surroundings` it runs the model in this process, if the model and its time limit allow that."""

    def __init__(self, simulation: Simulation, surroundings: Surroundings | None = None) -> None:
        self.simulation = simulation
        apart = simulation.timeout is not None or not simulation.adapter.in_process
        self._surroundings = surroundings or (Surroundings() if apart else None)
        self._host: InProcess | OwnProcess | None = None
        self._loaded = self._closed = False
        self._log = Log()
        self._watch = Watch(simulation.identity.files)

    def run(self, keys: Sequence[bytes], seconds: float, batch: Batch | None = None) -> Batch:
        """Simulate the first of `keys`, and further ones until `seconds` have passed.

        A caller that brings its own `batch` keeps the finished runs even if this is interrupted.
        """
        batch = batch or Batch()
        calls, records = self._calls(keys), list[Record]()
        self.load()
        began = time.perf_counter()
        try:
            while not records or (len(records) < len(keys) and time.perf_counter() < began + seconds):
                self.load().attempt(calls[len(records) :], began + seconds - time.perf_counter(), records)
                if isinstance(failure := records[-1], Failure):
                    records.pop()
                    records.append(self._retry(keys[len(records)], failure, batch))
        finally:
            batch.seconds = time.perf_counter() - began
            self._take_log(batch)
            # Python code is read once, when the model is loaded. Any other file may be read for each run.
            self._watch.check(skipping=".py" if self.simulation.adapter.in_process else None)
            batch.records = records
        return batch

    def load(self) -> InProcess | OwnProcess:
        if self._host and self._host.usable:
            return self._host
        self._unload()
        waits = list(RELOAD_WAITS if self._loaded else RELOAD_WAITS[:1])
        while self._host is None:
            time.sleep(waits.pop(0))
            if self._closed:
                raise ModelError("the study has ended")
            self._watch.check()
            try:
                apart = self._surroundings
                self._host = (
                    OwnProcess(self.simulation, self._log, apart) if apart else InProcess(self.simulation, self._log)
                )
            except ModelError:
                if not waits:
                    raise
        self._loaded = True
        return self._host

    def close(self) -> None:
        """Close the model. From another thread, this cuts short a run in a worker process."""
        self._closed = True
        self._unload()

    def _unload(self) -> None:
        host, self._host = self._host, None
        if host:
            host.close()

    def _calls(self, keys: Sequence[bytes]) -> list[Call]:
        space, seed = self.simulation.space, self.simulation.seed
        seeds = [seed_of(seed, replication_of(key)) for key in keys]
        return list(zip(space.decode(space.layout.unpack(keys)), seeds, strict=True))

    def _retry(self, key: bytes, record: Record, batch: Batch) -> Record:
        attempts = kills = 0
        while isinstance(record, Failure):
            log = self._take_log(batch) + record.log
            forgiven = record.reason.startswith(KILLED) and kills < FORGIVEN_KILLS
            kills, attempts = kills + forgiven, attempts + (not forgiven)
            if attempts > self.simulation.retries:
                return dataclasses.replace(record, log=log[-FAILURE_LOG:].rstrip(), attempts=attempts, time=time.time())
            records: list[Record] = []
            # Decoded afresh, since the model may have changed its argument.
            self.load().attempt(self._calls([key]), 0, records)
            (record,) = records
        return record

    def _take_log(self, batch: Batch) -> str:
        text = self._log.take()
        batch.log = (batch.log + text)[-LOG_BYTES:]
        return text
