"""The best point of a search under way, for a method that has no estimate of its own."""

from collections import deque

import numpy as np

from twinopt.engine.objective import INFEASIBLE
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space

MOST_REMEMBERED = 2000
CONTENDERS = 10
NEIGHBOURHOOD = 5


class Leader:
    """The lowest cost is mostly luck, so a point is valued by the median of itself and its nearest neighbours."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._told: deque[tuple[Points, Floats]] = deque(maxlen=MOST_REMEMBERED)

    def add(self, points: Points, costs: Floats) -> None:
        self._told.append((points, costs))

    def estimate(self) -> tuple[Points, float] | None:
        """The point and its cost, if any is likely to be feasible."""
        recent, count = [], 0
        for batch in reversed(self._told):
            recent.append(batch)
            if (count := count + len(batch[1])) >= MOST_REMEMBERED:
                break
        if not count:
            return None
        points, first = np.unique(np.vstack([points for points, _ in recent]), axis=0, return_index=True)
        costs, space = np.concatenate([costs for _, costs in recent])[first], self._space
        contenders = np.argsort(costs, kind="stable")[:CONTENDERS]
        size = min(NEIGHBOURHOOD, 1 + len(points) // 4)
        values = []
        for place in contenders:
            apart = np.where(space.unordered, points != points[place], space.unit(points - points[place]) ** 2)
            values.append(np.sort(costs[np.argsort(apart.sum(axis=1), kind="stable")[:size]])[size // 2])
        best = int(np.argmin(np.maximum(values, costs[contenders])))
        value = max(values[best], costs[contenders[best]])
        return (points[contenders[best]], float(value)) if value < INFEASIBLE else None
