"""Joint runs: one key simulated under several models, which are the scenarios of a robust study.

Each model keeps a run queue of its own in the cache, so its runs are stored just as a study of it alone would store
them.
"""

from collections.abc import Sequence
from typing import Any

from twinopt.actors.cache import Cache, Subscriber
from twinopt.actors.messages import CachedModel, Delivery, Load, RunRequest, RunSource
from twinopt.engine.records import Record


class SubscriberGroup:
    """An optimiser's clients, one for each model. With several, it is delivered a tuple of records for each key."""

    def __init__(self, cache: Cache, models: Sequence[CachedModel]) -> None:
        self._cache = cache
        self.subscribers: list[Subscriber] = [cache.join(model) for model in models]
        self.run_queues = [subscriber.run_queue for subscriber in self.subscribers]
        self._parts: dict[bytes, dict[int, tuple[RunSource, Record]]] = {}

    @property
    def has_records(self) -> bool:
        return any(subscriber.undelivered for subscriber in self.subscribers)

    @property
    def load(self) -> Load:
        loads = [run_queue.load for run_queue in self.run_queues]
        seconds = next((load.run_seconds for load in loads if load.run_seconds), None)
        return Load(
            sum(load.outstanding for load in loads), sum(load.busy for load in loads), loads[0].workers, seconds
        )

    def request(self, request: RunRequest) -> None:
        for subscriber in self.subscribers:
            self._cache.request(subscriber, request)

    def collect(self) -> Delivery:
        deliveries = [self._cache.collect(subscriber) for subscriber in self.subscribers]
        if len(deliveries) == 1:
            return deliveries[0]
        joint = Delivery(spare_capacity=min(delivery.spare_capacity for delivery in deliveries))
        for place, delivery in enumerate(deliveries):
            for source, records in delivery.records.items():
                for key, record in records.items():
                    self._parts.setdefault(key, {})[place] = source, record
                    if len(self._parts[key]) == len(deliveries):
                        self._complete(key, joint)
        return joint

    def _complete(self, key: bytes, joint: Delivery) -> None:
        sources, records = zip(*(part for _, part in sorted(self._parts.pop(key).items())), strict=True)
        made: Any = records
        joint.records.setdefault("simulated" if "simulated" in sources else sources[0], {})[key] = made
        joint.reused += len(sources) - sources.count("simulated") if "simulated" in sources else 0

    def take(self, last: int) -> tuple[int, list[bytes]]:
        """The next batch, with its model's place. A simulator keeps to its `last` model until that is well ahead."""
        places = sorted(range(len(self.run_queues)), key=lambda place: -len(self.run_queues[place].queue))
        if (
            self.run_queues[last].queue
            and len(self.run_queues[last].queue) >= len(self.run_queues[places[0]].queue) // 2
        ):
            places.insert(0, last)
        for place in places:
            if keys := self._cache.take(self.run_queues[place]):
                return place, keys
        return last, []

    def leave(self) -> None:
        for subscriber in self.subscribers:
            self._cache.leave(subscriber)
