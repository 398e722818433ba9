"""The mean scores of the points that a searcher has been told about, as training data."""

import math

import numpy as np

from twinopt.engine.methods.base import Answer, Request
from twinopt.engine.problem.objective import Objective, costs_of
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points


class Observations:
    """Counts each run once, however often it is told, and leaves out those that failed.

    best: the least cost of any point's means.
    """

    def __init__(self, objective: Objective) -> None:
        self._layout, self._columns = objective.space.layout, 1 + len(objective.output_constraints)
        self._runs: dict[bytes, dict[int, Floats]] = {}
        self._means: dict[bytes, Floats] = {}
        self.best = math.inf

    @property
    def scored(self) -> int:
        """The number of points with a score."""
        return len(self._means)

    def add(self, request: Request, answer: Answer) -> None:
        revised = False
        good = (~np.isnan(answer.scores[:, :, 0])).tolist()
        means = []
        for point, scores, valid in zip(self._layout.pack(request.points), answer.scores, good, strict=True):
            runs = self._runs.setdefault(point, {})
            before = len(runs)
            runs.update((r, score) for r, score, ok in zip(request.replications, scores, valid, strict=True) if ok)
            if len(runs) > before:
                revised |= before > 0
                self._means[point] = np.add.reduce(list(runs.values())) / len(runs)
                means.append(self._means[point])
        if revised:
            self.best, means = math.inf, list(self._means.values())
        if means:
            self.best = min(self.best, float(costs_of(np.array(means)).min()))

    def table(self) -> tuple[Points, Floats]:
        """The points that have a score, and their means, with the columns of `Objective.score`."""
        return self._layout.unpack(list(self._means)), np.array(list(self._means.values())).reshape(-1, self._columns)
