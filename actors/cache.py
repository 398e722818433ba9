"""The cache: it owns the store, knows what is in flight, and sizes the batches. The plain class inside its actor."""

import itertools
import math
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from twinopt.actors.messages import Delivery, Load, Model, Order, Tier
from twinopt.engine.records import Failure, Record
from twinopt.engine.store.model_runs import ModelRuns, Patience
from twinopt.engine.store.store import Additions, Store
from twinopt.models_adapters.hosting.runner import Batch
from twinopt.models_adapters.identity import editions
from twinopt.models_adapters.identity.seen import Seen

# A batch is not split into pieces that take less than a message does.
LEAST_BATCH_SECONDS = 0.015
# A batch takes this long, or longer if there are so many workers that their messages would swamp the cache.
BATCH_SECONDS, BATCH_SECONDS_PER_WORKER = 0.05, 0.01
# Runs that take this long are committed before anyone hears of them. Quicker ones wait for company, but not long.
DEAR_SECONDS, COMMIT_SECONDS = 0.001, 0.1
# Runs that take this long are worth a lock, so that another command on the same folder does not repeat them.
CLAIM_SECONDS = 0.005
# The system keeps a file's locks in a list, so each one makes the next slower.
MOST_CLAIMS = 256
FIRST_ABREAST, MOST_ABREAST = 64, 8192
LOG_FILE, LOG_FILE_BYTES = "model.log", 10 * 2**20


@dataclass(eq=False)
class Lane:
    """The work on one table. A key in `waiters` is either in `queue`, `deferred` or `running`."""

    model_runs: ModelRuns
    unsaved: Additions
    waiters: dict[bytes, tuple["Client", ...]] = field(default_factory=dict)
    queue: deque[bytes] = field(default_factory=deque)
    deferred: list[bytes] = field(default_factory=list)
    running: set[bytes] = field(default_factory=set)
    claimed: set[bytes] = field(default_factory=set)
    clients: int = 0
    workers: int = 0
    busy: int = 0
    run_seconds: float | None = None
    # For a vectorised model: how many runs it is given at once, and the time for each when that last grew.
    abreast: int | None = None
    abreast_seconds: float = math.inf

    @property
    def batch_seconds(self) -> float:
        return max(BATCH_SECONDS, BATCH_SECONDS_PER_WORKER * self.workers)

    def fitting(self, seconds: float) -> int:
        """How many runs take about this long. One, until a run has succeeded and been timed."""
        return self.abreast or (1 if self.run_seconds is None else max(1, int(seconds / self.run_seconds)))

    def widen(self, runs: int, seconds: float) -> None:
        """Give a vectorised model twice as many runs, while a call is short or that makes each run cheaper."""
        cheaper = seconds / runs < 0.75 * self.abreast_seconds
        if runs == self.abreast and runs < MOST_ABREAST and (cheaper or seconds < self.batch_seconds):
            self.abreast, self.abreast_seconds = 2 * runs, seconds / runs

    @property
    def backlog_seconds(self) -> float:
        """How long the runs that have not begun will keep the simulators busy."""
        return (len(self.waiters) - len(self.running)) * (self.run_seconds or 0) / max(1, self.workers)

    @property
    def load(self) -> Load:
        return Load(len(self.waiters), self.busy, self.workers, self.run_seconds)


@dataclass(eq=False)
class Client:
    """One optimiser."""

    lane: Lane
    patience: Patience
    mailbox: dict[Tier, dict[bytes, Record]] = field(default_factory=dict)
    outstanding: int = 0


class Cache:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._lanes: dict[int, Lane] = {}
        self._saved, self._dear = time.monotonic(), False

    def join(self, model: Model) -> Client:
        table = self._store.table(model.identity, model.label, model.layout)
        model_runs = ModelRuns(self._store, model.identity, model.layout)
        lane = self._lanes.setdefault(table.id, Lane(model_runs, Additions(table)))
        lane.model_runs, lane.clients = model_runs, lane.clients + 1
        lane.abreast = lane.abreast or (FIRST_ABREAST if model.batched else None)
        return Client(lane, model.patience)

    def leave(self, client: Client) -> None:
        """Drop what only this client was waiting for, unless it is already running."""
        lane = client.lane
        for key, waiters in list(lane.waiters.items()):
            lane.waiters[key] = tuple(waiter for waiter in waiters if waiter is not client)
            if not lane.waiters[key] and key not in lane.running:
                del lane.waiters[key]
        lane.clients -= 1

    def request(self, client: Client, order: Order) -> None:
        lane, unsaved = client.lane, client.lane.unsaved
        for key, count in order.asked.items():
            unsaved.asked[key] = unsaved.asked.get(key, 0) + count
        found = lane.model_runs.get(order.keys, client.patience) if order.keys else {}
        keys = order.keys if len(found) < len(order.keys) else []
        new = dict.fromkeys(keys, (client,))
        if len(new) == len(keys) and all(
            known.keys().isdisjoint(keys) for known in (found, lane.waiters, unsaved.records)
        ):
            # So it nearly always is in a cold search.
            lane.waiters.update(new)
            lane.queue += keys
            client.outstanding, keys = client.outstanding + len(keys), []
        for key in keys:
            if key in found:
                continue
            if key in unsaved.records:
                found[key] = unsaved.records[key]
                continue
            client.outstanding += 1
            if key in lane.waiters:
                lane.waiters[key] += (client,)
            else:
                lane.waiters[key] = (client,)
                lane.queue.append(key)
        lane.queue.extendleft(reversed(order.urgent))
        if found:
            client.mailbox.setdefault("store", {}).update(found)

    def collect(self, client: Client) -> Delivery:
        lane = client.lane
        records, client.mailbox = client.mailbox, {}
        return Delivery(records, 3 * max(1, lane.workers) * lane.fitting(lane.batch_seconds) - len(lane.waiters))

    def take(self, lane: Lane) -> list[bytes]:
        """The next batch for a simulator, which must come back through `finish`."""
        share = math.ceil((len(lane.waiters) - len(lane.running)) / max(1, lane.workers))
        least = int(LEAST_BATCH_SECONDS / (lane.run_seconds or math.inf))
        size = min(max(1, share, least), lane.fitting(lane.batch_seconds))
        claiming = (lane.run_seconds or math.inf) >= CLAIM_SECONDS and len(lane.claimed) + size <= MOST_CLAIMS
        keys: list[bytes] = []
        while lane.queue and len(keys) < size:
            key = lane.queue.popleft()
            if key in lane.waiters and key not in lane.running and (not claiming or self._claim(lane, key)):
                lane.running.add(key)
                keys.append(key)
        lane.busy += bool(keys)
        return keys

    def heed(self, model: Model, batch: Batch) -> Seen:
        """Keep what a batch used, before its runs. If the model has changed, they are dropped. Returns the rest."""
        seen, records, batch.records = batch.seen or Seen(), batch.records, []
        if batch.abroad:
            editions.compare_with_home(seen, model.folder)
        editions.absorb(self._store, model.recipe, model.identity, seen)
        batch.records = records
        return Seen(leftovers=seen.leftovers, remarks=seen.remarks, checked=seen.checked)

    def finish(self, lane: Lane, keys: Sequence[bytes], batch: Batch) -> set[Client]:
        """Take a batch's records, and queue again what it did not reach. Returns the clients that have mail."""
        return self.settle(lane, keys, self.stage(lane, keys, batch))

    def stage(self, lane: Lane, keys: Sequence[bytes], batch: Batch) -> dict[bytes, Record]:
        """The first half of `finish`. Batches that are staged together share one commit."""
        done = dict(zip(keys, batch.records, strict=False))
        kept = done
        if Failure in map(type, batch.records):
            kept = {key: record for key, record in done.items() if not isinstance(record, Failure) or record.attempts}
        lane.unsaved.records.update(kept)
        lane.unsaved.timed += len(kept)
        lane.unsaved.seconds += batch.seconds if done else 0
        if done and (lane.run_seconds or any(type(record) is dict for record in batch.records)):
            latest = max(batch.seconds / len(done), 1e-6)
            lane.run_seconds = (latest + (lane.run_seconds or latest)) / 2
        if done and lane.abreast:
            lane.widen(len(done), batch.seconds)
        self._log(batch.log)
        self._dear |= bool(lane.claimed) or batch.seconds >= DEAR_SECONDS * len(done)
        return done

    def settle(self, lane: Lane, keys: Sequence[bytes], done: dict[bytes, Record]) -> set[Client]:
        lane.busy -= 1
        lane.running.difference_update(keys)
        lane.queue.extendleft(reversed(keys[len(done) :]))
        if self._dear:
            self.save()
        for key in lane.claimed.intersection(keys):
            self._release(lane, key)
        return self._deliver(lane, done, "simulated")

    def tick(self) -> None:
        """To be called often: commit what has waited long enough, and look again at runs that others had claimed."""
        if time.monotonic() - self._saved >= COMMIT_SECONDS:
            self.save()
            for number, lane in list(self._lanes.items()):
                lane.queue.extend(lane.deferred)
                lane.deferred.clear()
                if not lane.clients and not lane.workers:
                    del self._lanes[number]

    def save(self) -> None:
        if changed := [lane for lane in self._lanes.values() if lane.unsaved.records or lane.unsaved.asked]:
            self._store.add(lane.unsaved for lane in changed)
        for lane in changed:
            lane.unsaved = Additions(lane.unsaved.table)
        self._saved, self._dear = time.monotonic(), False

    def _claim(self, lane: Lane, key: bytes) -> bool:
        """Whether this process is to simulate a run, which another may be busy with or have just finished."""
        if not self._store.file.locks.claim(lane.unsaved.table.prefix + key):
            lane.deferred.append(key)
            return False
        lane.claimed.add(key)
        if lane.waiters[key] and (found := lane.model_runs.get([key], lane.waiters[key][0].patience)):
            self._release(lane, key)
            self._deliver(lane, found, "flight")
            return False
        return True

    def _release(self, lane: Lane, key: bytes) -> None:
        lane.claimed.remove(key)
        self._store.file.locks.drop(lane.unsaved.table.prefix + key)

    def _deliver(self, lane: Lane, records: dict[bytes, Record], source: Tier) -> set[Client]:
        """The first to have asked for a run has it from `source`. The others found it in flight."""
        told, waiting = set(), list(map(lane.waiters.pop, records))
        rest = iter(records.items())
        for clients, stretch in itertools.groupby(waiting):
            share, tier = dict(itertools.islice(rest, len(list(stretch)))), source
            for client in clients:
                client.mailbox.setdefault(tier, {}).update(share)
                client.outstanding -= len(share)
                told.add(client)
                tier = "flight"
        return told

    def _log(self, text: str) -> None:
        if not text:
            return
        path = self._store.folder / LOG_FILE
        # The log is a convenience, and must not be what stops a study.
        with suppress(OSError):
            with path.open("a", encoding="utf-8") as file:
                file.write(text)
            if path.stat().st_size > LOG_FILE_BYTES:
                path.replace(path.with_suffix(".old.log"))
