"""The crew for `workers = 0`: the same cache, runner and optimiser, called directly in this process."""

import time
from collections.abc import Iterable

from twinopt.actors.cache import Cache
from twinopt.actors.crew import ROUND_SECONDS, Crew, Round
from twinopt.actors.messages import Delivery, Job, Model, Order, Report, Setup
from twinopt.actors.optimiser import Optimiser
from twinopt.engine.store.store import Store
from twinopt.models_adapters.hosting.runner import Batch, Runner
from twinopt.models_adapters.identity.seen import Seen


class LocalCrew(Crew):
    def __init__(self, store: Store, runner: Runner, model: Model, setup: Setup, jobs: Iterable[Job]):
        super().__init__(jobs, optimisers=1)
        self._cache = Cache(store)
        self._client = self._cache.join(model)
        self._client.lane.workers = 1
        self._runner, self._model = runner, model
        self._optimiser = Optimiser(setup, self._exchange)

    def work(self) -> Round:
        news, post = Round([], []), self.posts[0]
        self._record(post, self._optimiser.advance(self._assign(post), ROUND_SECONDS), news)
        self.load = self._client.lane.load
        return news

    def halt(self) -> list[Report]:
        return self._optimiser.halt().reports

    def close(self) -> None:
        try:
            self._cache.save()
        finally:
            self.seen.include(self._runner.close() or Seen())

    def _exchange(self, order: Order, wait: float) -> Delivery:
        cache, client, lane = self._cache, self._client, self._client.lane
        cache.request(client, order)
        if wait and not client.mailbox:
            if keys := cache.take(lane):
                batch = Batch()
                try:
                    self._runner.run(keys, lane.batch_seconds, batch)
                finally:
                    try:
                        self.seen.include(cache.heed(self._model, batch))
                    finally:
                        cache.finish(lane, keys, batch)
            elif not client.mailbox:
                # Another command on this cache is simulating the runs that are needed.
                time.sleep(0.02)
        cache.tick()
        return cache.collect(client)
