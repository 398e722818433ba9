"""On the node that holds the cache, an optimiser reads stored runs itself. Only the rest is worth a message."""

import dataclasses
import sys

from twinopt.actors.messages import Delivery, Order
from twinopt.actors.optimiser import Exchange
from twinopt.engine.store.model_runs import ModelRuns, Patience


class Shortcut:
    """An exchange that looks on `model_runs` before it asks the cache."""

    def __init__(self, model_runs: ModelRuns, patience: Patience, exchange: Exchange) -> None:
        self._model_runs, self._patience, self._exchange = model_runs, patience, exchange
        self._outstanding = 0

    def __call__(self, order: Order, wait: float) -> Delivery:
        found = self._model_runs.get(order.keys, self._patience) if order.keys else {}
        missing = [key for key in order.keys if key not in found] if len(found) < len(order.keys) else []
        self._outstanding += len(missing)
        delivery = Delivery(hunger=sys.maxsize)
        if self._outstanding or order.asked:
            delivery = self._exchange(dataclasses.replace(order, keys=missing), 0 if found else wait)
            self._outstanding -= sum(map(len, delivery.records.values()))
        if found:
            delivery.records["store"] = found | delivery.records.get("store", {})
        return delivery
