"""The best point of a search under way, for a method that has no estimate of its own."""

import itertools

import numpy as np

from twinopt.engine.experiment.run_log import RunLog
from twinopt.engine.problem.problem import INFEASIBLE, costs_of
from twinopt.engine.seeds import SELECTION
from twinopt.engine.space.points import Points

MOST_RECENT_RUNS = 2000
CONTENDERS = 10
NEIGHBOURHOOD = 5


class IncumbentEstimator:
    """The lowest cost is mostly luck, so a run is valued by the median of itself and those nearest to it."""

    def __init__(self, run_log: RunLog) -> None:
        self._run_log = run_log
        self._found: tuple[Points, float] | None = None

    def estimate(self) -> tuple[Points, float] | None:
        """The point and its cost, if any is likely to be feasible. Of a long search, it reads the latest runs."""
        runs = self._run_log.runs
        finished = (key for key in reversed(runs) if runs[key])
        found = self._among(list(itertools.islice(finished, MOST_RECENT_RUNS)))
        if len(runs) <= MOST_RECENT_RUNS or not self._found or (found and found[1] < self._found[1]):
            self._found = found
        return self._found

    def _among(self, keys: list[bytes]) -> tuple[Points, float] | None:
        problem, space, history = self._run_log.problem, self._run_log.space, self._run_log.history(keys)
        if not (searched := history.replications < SELECTION).any():
            return None
        points = history.points[searched]
        costs = costs_of(problem.score(points, history.table[searched]), history.objectives)
        size, valued = min(NEIGHBOURHOOD, 1 + len(points) // 4), []
        for place in np.argsort(costs, kind="stable")[:CONTENDERS]:
            apart = np.where(space.unordered, points != points[place], space.unit(points - points[place]) ** 2)
            nearest = np.sort(costs[np.argsort(apart.sum(axis=1), kind="stable")[:size]])
            valued.append((float(max(nearest[size // 2], costs[place])), place))
        value, place = min(valued)
        return (points[place], value) if value < INFEASIBLE else None
