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
from twinopt.models_adapters.hosting.attempts import Call, Calls, Stack
from twinopt.models_adapters.hosting.faults import is_machines, lacks_room
from twinopt.models_adapters.hosting.in_process import InProcess, is_debugged
from twinopt.models_adapters.hosting.log import LOG_BYTES, Log
from twinopt.models_adapters.hosting.own_process import DebuggerWanted, OwnProcess, Surroundings, no_room
from twinopt.models_adapters.identity.contents import content_of
from twinopt.models_adapters.identity.editions import ChangedError
from twinopt.models_adapters.identity.places import path_of
from twinopt.models_adapters.identity.seen import FILE, UNSTEADY, Seen
from twinopt.models_adapters.simulation import Simulation

FAILURE_LOG = 4000
# The waits before the further tries of a run that the machine has failed. They do not count as tries.
MACHINE_WAITS = (0, 0.5)
# The waits before each try at loading a model that has loaded before: its licence may not be free yet.
RELOAD_WAITS = (0, 1, 5, 15)
# So many kinds of failure are tried in a new process, to see whether they come of the old one.
MOST_SUSPICIONS = 8


@dataclass
class Batch:
    """The records of a batch's first runs, their time, the end of what they printed, and the news of what they used.

    abroad: whether they were made on another node than the user's.
    """

    records: list[Record] = field(default_factory=list)
    seconds: float = 0.0
    log: str = ""
    seen: Seen | None = None
    abroad: bool = False


class Runner:
    """Without `surroundings` it is the only worker, and runs the model in this process if that is called for."""

    def __init__(self, simulation: Simulation, surroundings: Surroundings | None = None) -> None:
        self.simulation = simulation
        limited = simulation.timeout is not None or simulation.start_timeout is not None or simulation.lore.afresh
        self._debuggable = not surroundings and not limited and simulation.adapter.in_process != "never"
        self.in_process = self._debuggable and (
            simulation.adapter.in_process == "always" or is_debugged() or not _travels(simulation.adapter)
        )
        self._surroundings = surroundings or Surroundings()
        self._host: InProcess | OwnProcess | None = None
        self._loaded = self._closed = self._used = False
        self._loading: float | None = None
        self._log, self._seen = Log(), Seen()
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
        batch = batch or Batch(abroad=self._surroundings.abroad)
        together, records = self.simulation.adapter.batched, list[Record]()
        calls = [] if together else self._calls(keys)
        self.load()
        began = time.perf_counter()
        try:
            if together and not self.simulation.lore.afresh:
                self._run_together(keys, records, batch)
            while not records or (len(records) < len(keys) and time.perf_counter() < began + seconds):
                done, used = len(records), self._used
                rest = self._stack(keys[done : done + 1]) if together else calls[done:]
                self._attempt(rest, began + seconds - time.perf_counter(), records)
                if len(records) > done and isinstance(failure := records[-1], Failure):
                    records.pop()
                    records.append(self._retry(keys[len(records)], failure, batch, used or len(records) > done))
        finally:
            batch.seconds = time.perf_counter() - began
            self._take_log(batch)
            batch.seen = self._take_seen()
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
            self._loading = time.monotonic()
            try:
                self._start()
            except DebuggerWanted:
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

    def close(self) -> Seen | None:
        """Close the model, and say what else it wrote. From another thread, this cuts short a run in a worker."""
        self._closed = True
        self._unload()
        return Seen(written=dict(self._seen.written)) or None

    def _run_together(self, keys: Sequence[bytes], records: list[Record], batch: Batch) -> None:
        """Make the runs in one call of a vectorised model. If that fails, halve them until a run is alone to blame."""
        made: list[Record] = []
        while not made:
            self._attempt(self._stack(keys), 0, made)
        if len(made) < len(keys):
            middle = len(keys) // 2
            self._run_together(keys[:middle], records, batch)
            self._run_together(keys[middle:], records, batch)
        elif Failure in map(type, made):
            records += (self._retry(key, record, batch, False) for key, record in zip(keys, made, strict=True))
        else:
            records += made

    def _start(self) -> None:
        if self.in_process:
            self._host = InProcess(self.simulation, self._log, self._seen)
            return
        host = self._host = OwnProcess(self.simulation, self._log, self._seen, self._surroundings, self._written)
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
        afresh = self.simulation.lore.afresh
        if afresh and self._used:
            self._unload()
        try:
            self.load().attempt(calls[:1] if afresh and not isinstance(calls, Stack) else calls, seconds, records)
        except DebuggerWanted:
            self.in_process = True
        self._used = True

    def _calls(self, keys: Sequence[bytes]) -> list[Call]:
        space = self.simulation.space
        return list(zip(space.decode(space.layout.unpack(keys)), self._seeds(keys), strict=True))

    def _stack(self, keys: Sequence[bytes]) -> Stack:
        space = self.simulation.space
        points = space.layout.unpack(keys)
        return Stack(space.stacked(points) or space.decode(points), self._seeds(keys))

    def _seeds(self, keys: Sequence[bytes]) -> list[int]:
        replications = replications_of(keys).tolist()
        seeds = {replication: seed_of(self.simulation.seed, replication) for replication in set(replications)}
        return list(map(seeds.__getitem__, replications))

    def _retry(self, key: bytes, record: Record, batch: Batch, suspect: bool) -> Record:
        """`suspect` says that earlier runs in the same process may be to blame."""
        attempts, waits, tried_anew = 0, list(MACHINE_WAITS), None
        while isinstance(record, Failure):
            failure = dataclasses.replace(record, log=(self._take_log(batch) + record.log)[-FAILURE_LOG:].rstrip())
            kind = re.sub(r"[\d.]+", "", failure.reason)
            if kind == tried_anew:
                self._genuine.add(kind)
            full = lacks_room(failure, Path(tempfile.gettempdir()))
            if full or is_machines(failure):
                self._unload()
                if not waits and full:
                    raise no_room(f"{tempfile.gettempdir()} or {self.simulation.folder}")
                if not waits:
                    return dataclasses.replace(failure, attempts=0, time=time.time())
                time.sleep(waits.pop(0))
            elif (attempts := attempts + 1) > self.simulation.retries:
                return dataclasses.replace(failure, attempts=attempts, time=time.time())
            elif suspect and not self.in_process and kind not in self._genuine and len(self._genuine) < MOST_SUSPICIONS:
                self._unload()
                suspect, tried_anew = False, kind
            records: list[Record] = []
            while not records:
                # Decoded afresh, since the model may have changed its argument.
                self._attempt((self._stack if self.simulation.adapter.batched else self._calls)([key]), 0, records)
            (record,) = records
        return record

    def _take_log(self, batch: Batch) -> str:
        text = self._log.take()
        batch.log = (batch.log + text)[-LOG_BYTES:]
        return text

    def _take_seen(self) -> Seen | None:
        """Raises a ChangedError if a file has changed that a run may have read. Code is read only at loading."""
        seen, identity = None, self.simulation.identity
        if self._seen:
            seen = copy.copy(self._seen)
            vars(self._seen).update(vars(Seen()))
            self._databases |= {name for name, manner in seen.manners.items() if manner == "database"}
            for key, state in seen.inputs.items():
                kind, _, name = key.partition(":")
                if kind == FILE and seen.manners.get(name) != "code":
                    self._files.setdefault(name, state)
            self._written |= seen.written.keys() if len(self._written) < 10_000 else set()
        for name, state in list(self._files.items()):
            if name not in identity.firm and (name in self._written or name in self.simulation.lore.written):
                del self._files[name]
            elif content_of(path_of(name, self.simulation.folder)) != state:
                if name in identity.firm or name not in self._databases:
                    raise ChangedError.of(f"{FILE}:{name}")
                del self._files[name]
                seen = seen or Seen()
                seen.inputs[f"{FILE}:{name}"], seen.manners[name] = UNSTEADY, "database"
                seen.written[name] = True
        return seen


def _travels(adapter: object) -> bool:
    try:
        return bool(cloudpickle.dumps(adapter))
    except Exception:
        return False
