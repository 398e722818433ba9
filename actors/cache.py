"""The cache: it owns the store, knows what is in flight, and sizes the batches. The plain class inside its actor."""

import itertools
import math
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from twinopt.actors.messages import CachedModel, Delivery, Load, RunRequest, RunSource
from twinopt.engine.records import Failure, Record
from twinopt.engine.store.model_runs import ModelRuns, RetryPolicy
from twinopt.engine.store.store import Additions, Store
from twinopt.models_adapters.identity import versions
from twinopt.models_adapters.identity.dependencies import Dependencies
from twinopt.models_adapters.worker.runner import Batch

# A batch is not split into pieces that take less than a message does.
LEAST_BATCH_SECONDS = 0.015
# A batch takes this long, or longer if there are so many workers that their messages would swamp the cache.
BATCH_SECONDS, BATCH_SECONDS_PER_WORKER = 0.05, 0.01
# Runs that take this long are committed before anyone hears of them. Quicker ones wait for others, but not long.
COSTLY_RUN_SECONDS, COMMIT_SECONDS = 0.001, 0.1
# Runs that take this long are worth a lock, so that another command on the same folder does not repeat them.
CLAIM_SECONDS = 0.005
# The system keeps a file's locks in a list, so each one makes the next slower.
MOST_CLAIMS = 256
FIRST_VECTOR_SIZE, MOST_VECTOR_SIZE = 64, 8192
LOG_FILE, LOG_FILE_BYTES = "model.log", 10 * 2**20


@dataclass(eq=False)
class RunQueue:
    """The work on one table. A key in `waiters` is either in `queue`, `deferred` or `running`."""

    model_runs: ModelRuns
    unsaved: Additions
    waiters: dict[bytes, tuple["Subscriber", ...]] = field(default_factory=dict)
    queue: deque[bytes] = field(default_factory=deque)
    deferred: list[bytes] = field(default_factory=list)
    running: set[bytes] = field(default_factory=set)
    claimed: set[bytes] = field(default_factory=set)
    subscribers: int = 0
    workers: int = 0
    busy: int = 0
    run_seconds: float | None = None
    # For a vectorised model: how many runs it is given at once, and the time for each when that last grew.
    vector_size: int | None = None
    vector_run_seconds: float = math.inf

    @property
    def batch_seconds(self) -> float:
        return max(BATCH_SECONDS, BATCH_SECONDS_PER_WORKER * self.workers)

    def runs_within(self, seconds: float) -> int:
        """How many runs take about this long. One, until a run has succeeded and been timed."""
        return self.vector_size or (1 if self.run_seconds is None else max(1, int(seconds / self.run_seconds)))

    def grow_vector(self, runs: int, seconds: float) -> None:
        """Give a vectorised model twice as many runs, while a call is short or that makes each run cheaper."""
        cheaper = seconds / runs < 0.75 * self.vector_run_seconds
        if runs == self.vector_size and runs < MOST_VECTOR_SIZE and (cheaper or seconds < self.batch_seconds):
            self.vector_size, self.vector_run_seconds = 2 * runs, seconds / runs

    @property
    def backlog_seconds(self) -> float:
        """How long the runs that have not begun will keep the simulators busy."""
        return (len(self.waiters) - len(self.running)) * (self.run_seconds or 0) / max(1, self.workers)

    @property
    def load(self) -> Load:
        return Load(len(self.waiters), self.busy, self.workers, self.run_seconds)


@dataclass(eq=False)
class Subscriber:
    """One optimiser."""

    run_queue: RunQueue
    retry_policy: RetryPolicy
    undelivered: dict[RunSource, dict[bytes, Record]] = field(default_factory=dict)
    outstanding: int = 0


class Cache:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._run_queues: dict[int, RunQueue] = {}
        self._saved, self._commit_due = time.monotonic(), False

    def join(self, model: CachedModel) -> Subscriber:
        table = self._store.table(model.identity, model.label, model.layout)
        model_runs = ModelRuns(self._store, model.identity, model.layout)
        run_queue = self._run_queues.setdefault(table.id, RunQueue(model_runs, Additions(table)))
        run_queue.model_runs, run_queue.subscribers = model_runs, run_queue.subscribers + 1
        run_queue.vector_size = run_queue.vector_size or (FIRST_VECTOR_SIZE if model.batched else None)
        return Subscriber(run_queue, model.retry_policy)

    def leave(self, subscriber: Subscriber) -> None:
        """Drop what only this client was waiting for, unless it is already running."""
        run_queue = subscriber.run_queue
        for key, waiters in list(run_queue.waiters.items()):
            run_queue.waiters[key] = tuple(waiter for waiter in waiters if waiter is not subscriber)
            if not run_queue.waiters[key] and key not in run_queue.running:
                del run_queue.waiters[key]
        run_queue.subscribers -= 1

    def request(self, subscriber: Subscriber, request: RunRequest) -> None:
        run_queue, unsaved = subscriber.run_queue, subscriber.run_queue.unsaved
        for key, count in request.asked.items():
            unsaved.asked[key] = unsaved.asked.get(key, 0) + count
        found = run_queue.model_runs.get(request.keys, subscriber.retry_policy) if request.keys else {}
        keys = request.keys if len(found) < len(request.keys) else []
        new = dict.fromkeys(keys, (subscriber,))
        if len(new) == len(keys) and all(
            known.keys().isdisjoint(keys) for known in (found, run_queue.waiters, unsaved.records)
        ):
            # So it nearly always is in a cold search.
            run_queue.waiters.update(new)
            run_queue.queue += keys
            subscriber.outstanding, keys = subscriber.outstanding + len(keys), []
        for key in keys:
            if key in found:
                continue
            if key in unsaved.records:
                found[key] = unsaved.records[key]
                continue
            subscriber.outstanding += 1
            if key in run_queue.waiters:
                run_queue.waiters[key] += (subscriber,)
            else:
                run_queue.waiters[key] = (subscriber,)
                run_queue.queue.append(key)
        run_queue.queue.extendleft(reversed(request.urgent))
        if found:
            subscriber.undelivered.setdefault("store", {}).update(found)

    def collect(self, subscriber: Subscriber) -> Delivery:
        run_queue = subscriber.run_queue
        records, subscriber.undelivered = subscriber.undelivered, {}
        return Delivery(
            records,
            3 * max(1, run_queue.workers) * run_queue.runs_within(run_queue.batch_seconds) - len(run_queue.waiters),
        )

    def take(self, run_queue: RunQueue) -> list[bytes]:
        """The next batch for a simulator, which must come back through `finish`."""
        share = math.ceil((len(run_queue.waiters) - len(run_queue.running)) / max(1, run_queue.workers))
        least = int(LEAST_BATCH_SECONDS / (run_queue.run_seconds or math.inf))
        size = min(max(1, share, least), run_queue.runs_within(run_queue.batch_seconds))
        claiming = (run_queue.run_seconds or math.inf) >= CLAIM_SECONDS and len(run_queue.claimed) + size <= MOST_CLAIMS
        keys: list[bytes] = []
        while run_queue.queue and len(keys) < size:
            key = run_queue.queue.popleft()
            if (
                key in run_queue.waiters
                and key not in run_queue.running
                and (not claiming or self._claim(run_queue, key))
            ):
                run_queue.running.add(key)
                keys.append(key)
        run_queue.busy += bool(keys)
        return keys

    def record_dependencies(self, model: CachedModel, batch: Batch) -> Dependencies:
        """Keep what a batch used, before its runs. If the model has changed, they are dropped. Returns the rest."""
        dependencies, records, batch.records = batch.dependencies or Dependencies(), batch.records, []
        if batch.on_other_node:
            versions.compare_with_driver(dependencies, model.folder)
        versions.record_dependencies(self._store, model.config_hash, model.identity, dependencies)
        batch.records = records
        return Dependencies(
            state_leaks=dependencies.state_leaks, notes=dependencies.notes, checked=dependencies.checked
        )

    def finish(self, run_queue: RunQueue, keys: Sequence[bytes], batch: Batch) -> set[Subscriber]:
        """Take a batch's records, and queue again what it did not reach. Returns the clients that have new records."""
        return self.complete(run_queue, keys, self.stage(run_queue, keys, batch))

    def stage(self, run_queue: RunQueue, keys: Sequence[bytes], batch: Batch) -> dict[bytes, Record]:
        """The first half of `finish`. Batches that are staged together share one commit."""
        done = dict(zip(keys, batch.records, strict=False))
        kept = done
        if Failure in map(type, batch.records):
            kept = {key: record for key, record in done.items() if not isinstance(record, Failure) or record.attempts}
        run_queue.unsaved.records.update(kept)
        run_queue.unsaved.timed += len(kept)
        run_queue.unsaved.seconds += batch.seconds if done else 0
        if done and (run_queue.run_seconds or any(type(record) is dict for record in batch.records)):
            latest = max(batch.seconds / len(done), 1e-6)
            run_queue.run_seconds = (latest + (run_queue.run_seconds or latest)) / 2
        if done and run_queue.vector_size:
            run_queue.grow_vector(len(done), batch.seconds)
        self._log(batch.log)
        self._commit_due |= bool(run_queue.claimed) or batch.seconds >= COSTLY_RUN_SECONDS * len(done)
        return done

    def complete(self, run_queue: RunQueue, keys: Sequence[bytes], done: dict[bytes, Record]) -> set[Subscriber]:
        run_queue.busy -= 1
        run_queue.running.difference_update(keys)
        run_queue.queue.extendleft(reversed(keys[len(done) :]))
        if self._commit_due:
            self.save()
        for key in run_queue.claimed.intersection(keys):
            self._release(run_queue, key)
        return self._deliver(run_queue, done, "simulated")

    def tick(self) -> None:
        """To be called often: commit what has waited long enough, and look again at runs that others had claimed."""
        if time.monotonic() - self._saved >= COMMIT_SECONDS:
            self.save()
            for number, run_queue in list(self._run_queues.items()):
                run_queue.queue.extend(run_queue.deferred)
                run_queue.deferred.clear()
                if not run_queue.subscribers and not run_queue.workers:
                    del self._run_queues[number]

    def save(self) -> None:
        if changed := [
            run_queue for run_queue in self._run_queues.values() if run_queue.unsaved.records or run_queue.unsaved.asked
        ]:
            self._store.add(run_queue.unsaved for run_queue in changed)
        for run_queue in changed:
            run_queue.unsaved = Additions(run_queue.unsaved.table)
        self._saved, self._commit_due = time.monotonic(), False

    def _claim(self, run_queue: RunQueue, key: bytes) -> bool:
        """Whether this process is to simulate a run, which another may be busy with or have just finished."""
        if not self._store.file.locks.claim(run_queue.unsaved.table.prefix + key):
            run_queue.deferred.append(key)
            return False
        run_queue.claimed.add(key)
        if run_queue.waiters[key] and (
            found := run_queue.model_runs.get([key], run_queue.waiters[key][0].retry_policy)
        ):
            self._release(run_queue, key)
            self._deliver(run_queue, found, "flight")
            return False
        return True

    def _release(self, run_queue: RunQueue, key: bytes) -> None:
        run_queue.claimed.remove(key)
        self._store.file.locks.drop(run_queue.unsaved.table.prefix + key)

    def _deliver(self, run_queue: RunQueue, records: dict[bytes, Record], source: RunSource) -> set[Subscriber]:
        """The first to have asked for a run has it from `source`. The others found it in flight."""
        notified, waiting = set(), list(map(run_queue.waiters.pop, records))
        rest = iter(records.items())
        for subscribers, stretch in itertools.groupby(waiting):
            share, tier = dict(itertools.islice(rest, len(list(stretch)))), source
            for subscriber in subscribers:
                subscriber.undelivered.setdefault(tier, {}).update(share)
                subscriber.outstanding -= len(share)
                notified.add(subscriber)
                tier = "flight"
        return notified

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
