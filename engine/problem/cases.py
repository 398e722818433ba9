"""The cases in which a point is simulated, and how an objective's values in them become one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

Rule: TypeAlias = Literal["mean", "worst"]


@dataclass(frozen=True)
class Case:
    """One variant of the model, such as a scenario.

    weight: its share in a mean over the cases. With 0 it counts only for the constraints, under either rule.
    cost: how much of the budget one run in it takes.
    """

    name: str = ""
    weight: float = 1.0
    cost: float = 1.0


def aggregate(costs: Sequence[Any], weights: Sequence[float], rule: Rule) -> Any:
    """The weighted mean or the highest of some values to minimise, one for each case that has a weight."""
    if len(costs) == 1:
        return costs[0]
    values = np.array(np.broadcast_arrays(*costs))
    if rule == "worst":
        return values.max(axis=0)
    # Equal values must give exactly that value.
    return values[0] + np.average(values - values[0], axis=0, weights=weights)
