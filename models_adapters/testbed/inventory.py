"""The (s, S) inventory of Koenig and Law, whose cost is known exactly."""

import functools
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from twinopt.engine.space.axes import Floats
from twinopt.models_adapters.testbed.base import Input, Simulation, stream

MEAN_DEMAND = 25
ORDER_COST = 32
UNIT_COST = 3
HOLDING_COST = 1
SHORTAGE_COST = 5
MOST_STOCK = 1000
BEST = {"reorder_point": 20, "order_up_to": 53}

# A demand above these has a probability below 1e-50.
DEMANDS = np.arange(150)
CHANCES = np.exp(-MEAN_DEMAND) * np.cumprod(np.append(1, MEAN_DEMAND / DEMANDS[1:]))


class Inventory(Simulation):
    description = "The reorder point and order-up-to level of an (s, S) inventory, for the least cost a period."
    objective: ClassVar = {"minimise": "cost", "constraints": ["reorder_point <= order_up_to"]}
    outputs = ("cost",)

    periods: int = Field(30, ge=1, le=1_000_000, description="Periods over which the cost is averaged.")

    def inputs(self) -> dict[str, Input]:
        return {
            "reorder_point": Input({"low": 20, "high": 80}, least=0, most=MOST_STOCK),
            "order_up_to": Input({"low": 40, "high": 100}, least=0, most=MOST_STOCK),
        }

    def optimum(self) -> float:
        return exact_cost(BEST)

    def __call__(self, x: Mapping[str, Any], seed: int) -> dict[str, float]:
        low, high = _policy(x)
        # Orders come at nearly fixed intervals, so a warm-up would forget its start slowly. A start drawn from the
        # steady state needs none.
        weights = _visits()[: high - low + 1].cumsum()
        stock = high - int(weights.searchsorted(stream(seed, 0).random() * weights[-1]))
        cost = 0
        for demand in stream(seed, 1).poisson(MEAN_DEMAND, self.periods).tolist():
            stock -= demand
            cost += HOLDING_COST * stock if stock > 0 else -SHORTAGE_COST * stock
            if stock < low:
                cost += ORDER_COST + UNIT_COST * (high - stock)
                stock = high
        return {"cost": cost / self.periods}


def exact_cost(x: Mapping[str, Any]) -> float:
    """The expected cost of a run at this point: that of the time from one order to the next, over its length."""
    low, high = _policy(x)
    visits = _visits()[: high - low + 1]
    left = np.arange(high, low - 1, -1)[:, None] - DEMANDS
    keeping = np.maximum(HOLDING_COST * left, -SHORTAGE_COST * left) @ CHANCES
    return float(UNIT_COST * MEAN_DEMAND + (ORDER_COST + visits @ keeping) / visits.sum())


def _policy(x: Mapping[str, Any]) -> tuple[int, int]:
    """s and S. With s above S, any demand is reordered, just as when the two are equal."""
    return min(x["reorder_point"], x["order_up_to"]), x["order_up_to"]


@functools.cache
def _visits() -> Floats:
    """For each j, how many periods are expected to begin with exactly j units sold since the last order."""
    visits = np.zeros(MOST_STOCK + 1)
    for sold in range(len(visits)):
        earlier = visits[:sold][::-1][: len(CHANCES) - 1]
        visits[sold] = ((sold == 0) + earlier @ CHANCES[1 : len(earlier) + 1]) / (1 - CHANCES[0])
    return visits
