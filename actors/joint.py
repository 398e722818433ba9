"""Joint runs: one key simulated under several models, which are the scenarios of a robust study.

Each model keeps a lane of its own in the cache, so its runs are stored just as a study of it alone would store them.
"""

from collections.abc import Sequence
from typing import Any

from twinopt.actors.cache import Cache, Client
from twinopt.actors.messages import Delivery, Load, Model, Order, Tier
from twinopt.engine.records import Record
from twinopt.models_adapters.hosting.notices import Waiting
from twinopt.models_adapters.hosting.own_process import Surroundings
from twinopt.models_adapters.hosting.runner import Runner
from twinopt.models_adapters.identity.seen import Seen
from twinopt.models_adapters.simulation import Simulation


class Party:
    """An optimiser's clients, one for each model. With several, it is delivered a tuple of records for each key."""

    def __init__(self, cache: Cache, models: Sequence[Model]) -> None:
        self._cache = cache
        self.clients: list[Client] = [cache.join(model) for model in models]
        self.lanes = [client.lane for client in self.clients]
        self._parts: dict[bytes, dict[int, tuple[Tier, Record]]] = {}

    @property
    def has_mail(self) -> bool:
        return any(client.mailbox for client in self.clients)

    @property
    def load(self) -> Load:
        loads = [lane.load for lane in self.lanes]
        seconds = next((load.run_seconds for load in loads if load.run_seconds), None)
        return Load(
            sum(load.outstanding for load in loads), sum(load.busy for load in loads), loads[0].workers, seconds
        )

    def request(self, order: Order) -> None:
        for client in self.clients:
            self._cache.request(client, order)

    def collect(self) -> Delivery:
        deliveries = [self._cache.collect(client) for client in self.clients]
        if len(deliveries) == 1:
            return deliveries[0]
        joint = Delivery(hunger=min(delivery.hunger for delivery in deliveries))
        for place, delivery in enumerate(deliveries):
            for tier, records in delivery.records.items():
                for key, record in records.items():
                    self._parts.setdefault(key, {})[place] = tier, record
                    if len(self._parts[key]) == len(deliveries):
                        self._complete(key, joint)
        return joint

    def _complete(self, key: bytes, joint: Delivery) -> None:
        tiers, records = zip(*(part for _, part in sorted(self._parts.pop(key).items())), strict=True)
        made: Any = records
        joint.records.setdefault("simulated" if "simulated" in tiers else tiers[0], {})[key] = made
        joint.reused += len(tiers) - tiers.count("simulated") if "simulated" in tiers else 0

    def take(self, last: int) -> tuple[int, list[bytes]]:
        """The next batch, with its model's place. A simulator keeps to its `last` model until that is well ahead."""
        places = sorted(range(len(self.lanes)), key=lambda place: -len(self.lanes[place].queue))
        if self.lanes[last].queue and len(self.lanes[last].queue) >= len(self.lanes[places[0]].queue) // 2:
            places.insert(0, last)
        for place in places:
            if keys := self._cache.take(self.lanes[place]):
                return place, keys
        return last, []

    def leave(self) -> None:
        for client in self.clients:
            self._cache.leave(client)


class Runners:
    """One worker's runner for each model. It uses them in turn, and loads each when it is first needed."""

    def __init__(self, simulations: Sequence[Simulation], surroundings: Sequence[Surroundings | None]) -> None:
        self._makings = list(zip(simulations, surroundings, strict=True))
        self._open: dict[int, Runner] = {}
        self._latest: Runner | None = None
        self._seen = [Seen() for _ in simulations]

    def __getitem__(self, place: int) -> Runner:
        if place not in self._open:
            for other, runner in list(self._open.items()):
                # An open model holds its licence, and a file that is loaded into this process holds sys.modules.
                simulation = runner.simulation
                if simulation.licences or (runner.in_process and simulation.adapter.in_process != "always"):
                    self._close(other)
            self._open[place] = Runner(*self._makings[place])
        self._latest = self._open[place]
        return self._latest

    def waiting(self) -> Waiting:
        return self._latest.waiting() if self._latest else None

    def close(self) -> list[Seen]:
        """Returns what else each model wrote."""
        for place in reversed(list(self._open)):
            self._close(place)
        return self._seen

    def _close(self, place: int) -> None:
        self._seen[place].include(self._open.pop(place).close() or Seen())
