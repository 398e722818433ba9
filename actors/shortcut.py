"""On the node that holds the cache, an optimiser reads stored runs itself. Only the rest is worth a message."""

import dataclasses
import sys

from twinopt.actors.messages import Delivery, RunRequest
from twinopt.actors.optimiser import Exchange
from twinopt.engine.store.model_runs import ModelRuns, RetryPolicy


class LocalReader:
    """An exchange that looks on `model_runs` before it asks the cache."""

    def __init__(self, model_runs: ModelRuns, retry_policy: RetryPolicy, exchange: Exchange) -> None:
        self._model_runs, self._retry_policy, self._exchange = model_runs, retry_policy, exchange
        self._outstanding = 0

    def __call__(self, request: RunRequest, wait: float) -> Delivery:
        found = self._model_runs.get(request.keys, self._retry_policy) if request.keys else {}
        missing = [key for key in request.keys if key not in found] if len(found) < len(request.keys) else []
        self._outstanding += len(missing)
        delivery = Delivery(spare_capacity=sys.maxsize)
        if self._outstanding or request.asked:
            delivery = self._exchange(dataclasses.replace(request, keys=missing), 0 if found else wait)
            self._outstanding -= sum(map(len, delivery.records.values()))
        if found:
            delivery.records["store"] = found | delivery.records.get("store", {})
        return delivery
