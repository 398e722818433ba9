"""The crew for `workers = 0`: the same cache, runner and optimiser, called directly in this process."""

import time
from collections.abc import Iterable, Sequence

from twinopt.actors.cache import Cache
from twinopt.actors.crew import ROUND_SECONDS, Crew, Round
from twinopt.actors.joint import Party, Runners
from twinopt.actors.messages import Delivery, Job, Model, Order, Report, Setup
from twinopt.actors.optimiser import Optimiser
from twinopt.engine.store.store import Store
from twinopt.models_adapters.hosting.runner import Batch


class LocalCrew(Crew):
    def __init__(self, store: Store, runners: Runners, models: Sequence[Model], setup: Setup, jobs: Iterable[Job]):
        super().__init__(jobs, optimisers=1, models=len(models))
        self._cache = Cache(store)
        self._party = Party(self._cache, models)
        for lane in self._party.lanes:
            lane.workers = 1
        self._runners, self._models, self._last = runners, models, 0
        self._optimiser = Optimiser(setup, self._exchange)

    def work(self) -> Round:
        news, post = Round([], []), self.posts[0]
        self._record(post, self._optimiser.advance(self._assign(post), ROUND_SECONDS), news)
        self.load = self._party.load
        return news

    def halt(self) -> list[Report]:
        return self._optimiser.halt().reports

    def close(self) -> None:
        try:
            self._cache.save()
        finally:
            self._include(self._runners.close())

    def _exchange(self, order: Order, wait: float) -> Delivery:
        cache, party = self._cache, self._party
        party.request(order)
        if wait and not party.has_mail:
            self._last, keys = party.take(self._last)
            if keys:
                lane, batch = party.lanes[self._last], Batch()
                try:
                    self._runners[self._last].run(keys, lane.batch_seconds, batch)
                finally:
                    try:
                        self.seen[self._last].include(cache.heed(self._models[self._last], batch))
                    finally:
                        cache.finish(lane, keys, batch)
            elif not party.has_mail:
                # Another command on this cache is simulating the runs that are needed.
                time.sleep(0.02)
        cache.tick()
        return party.collect()


class UnansweredError(Exception):
    """The cache lacks a run."""


class ReplayCrew(LocalCrew):
    """It has no simulator, and gives up at the first run that is not stored."""

    def __init__(self, store: Store, models: Sequence[Model], setup: Setup, jobs: Iterable[Job]) -> None:
        super().__init__(store, Runners([], []), models, setup, jobs)
        for lane in self._party.lanes:
            lane.workers = 0

    def close(self) -> None:
        self._cache.save()

    def _exchange(self, order: Order, wait: float) -> Delivery:
        self._party.request(order)
        if self._party.load.outstanding:
            raise UnansweredError
        return self._party.collect()
