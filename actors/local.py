"""The executor for `workers = 0`: the same cache, runner and optimiser, called directly in this process."""

import time
from collections.abc import Iterable, Sequence

from twinopt.actors.cache import Cache
from twinopt.actors.executor import ROUND_SECONDS, Events, Executor
from twinopt.actors.groups import SubscriberGroup
from twinopt.actors.messages import CachedModel, Delivery, Job, JobReport, JobSetup, RunRequest
from twinopt.actors.optimiser import Optimiser
from twinopt.engine.store.store import Store
from twinopt.models_adapters.worker.runner import Batch, Runner


class LocalExecutor(Executor):
    def __init__(
        self, store: Store, runner: Runner, models: Sequence[CachedModel], setup: JobSetup, jobs: Iterable[Job]
    ):
        super().__init__(jobs, optimisers=1, models=len(models))
        self._cache = Cache(store)
        self._group = SubscriberGroup(self._cache, models)
        for run_queue in self._group.run_queues:
            run_queue.workers = 1
        self._runner, self._models, self._last = runner, models, 0
        self._optimiser = Optimiser(setup, self._exchange)

    def work(self) -> Events:
        events, optimiser = Events([], []), self.optimisers[0]
        self._record(optimiser, self._optimiser.advance(self._assign(optimiser), ROUND_SECONDS), events)
        self.load = self._group.load
        return events

    def halt(self) -> list[JobReport]:
        return self._optimiser.halt().reports

    def close(self) -> None:
        try:
            self._cache.save()
        finally:
            self._include(self._runner.close())

    def _exchange(self, request: RunRequest, wait: float) -> Delivery:
        cache, group = self._cache, self._group
        group.request(request)
        if wait and not group.has_records:
            self._last, keys = group.take(self._last)
            if keys:
                run_queue, batch = group.run_queues[self._last], Batch()
                try:
                    self._runner.run(keys, run_queue.batch_seconds, self._last, batch)
                finally:
                    try:
                        self.dependencies[self._last].include(
                            cache.record_dependencies(self._models[self._last], batch)
                        )
                    finally:
                        cache.finish(run_queue, keys, batch)
            elif not group.has_records:
                # Another command on this cache is simulating the runs that are needed.
                time.sleep(0.02)
        cache.tick()
        return group.collect()


class CacheMissError(Exception):
    """The cache lacks a run."""


class ReplayExecutor(LocalExecutor):
    """It has no simulator, and gives up at the first run that is not stored."""

    def __init__(self, store: Store, models: Sequence[CachedModel], setup: JobSetup, jobs: Iterable[Job]) -> None:
        super().__init__(store, Runner([]), models, setup, jobs)
        for run_queue in self._group.run_queues:
            run_queue.workers = 0

    def close(self) -> None:
        self._cache.save()

    def _exchange(self, request: RunRequest, wait: float) -> Delivery:
        self._group.request(request)
        if self._group.load.outstanding:
            raise CacheMissError
        return self._group.collect()
