"""Several models in one experiment: the cases of its problem, such as the scenarios of a robust study.

Each model keeps a run queue of its own in the cache, so its runs are stored just as a study of it alone would store
them.
"""

from collections.abc import Sequence

from twinopt.actors.cache import Cache, Subscriber
from twinopt.actors.messages import CachedModel, Delivery, Load, RunRequest
from twinopt.engine.space.keys import case_suffixes


class SubscriberGroup:
    """An optimiser's clients, one for each case. With several, the last byte of its keys says which is meant."""

    def __init__(self, cache: Cache, models: Sequence[CachedModel]) -> None:
        self._cache = cache
        self.subscribers: list[Subscriber] = [cache.join(model) for model in models]
        self.run_queues = [subscriber.run_queue for subscriber in self.subscribers]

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
        if len(self.subscribers) == 1:
            self._cache.request(self.subscribers[0], request)
            return
        for case, subscriber in enumerate(self.subscribers):
            keys, urgent = ([key[:-1] for key in own if key[-1] == case] for own in (request.keys, request.urgent))
            asked = {key[:-1]: count for key, count in request.asked.items() if key[-1] == case}
            self._cache.request(subscriber, RunRequest(keys, urgent, asked))

    def collect(self) -> Delivery:
        deliveries = [self._cache.collect(subscriber) for subscriber in self.subscribers]
        if len(deliveries) == 1:
            return deliveries[0]
        merged = Delivery(spare_capacity=min(delivery.spare_capacity for delivery in deliveries))
        for case, delivery in zip(case_suffixes(len(deliveries)), deliveries, strict=True):
            for source, records in delivery.records.items():
                merged.records.setdefault(source, {}).update({key + case: run for key, run in records.items()})
        return merged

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
