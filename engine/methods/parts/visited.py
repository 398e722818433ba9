"""What a searcher remembers: which points it has tried, and the mean scores that it has been told."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from twinopt.engine.methods.base import Answer, Request, Task
from twinopt.engine.problem.problem import Problem, costs_of
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space

# Points drawn at a time. It is fixed, so that the order of a stream does not depend on `in_flight`.
DRAW_SIZE = 256


class RunMeans:
    """Counts each run once, however often it is told, and leaves out those that failed.

    best: the least cost of any point's means.
    """

    def __init__(self, problem: Problem) -> None:
        self._layout, self._columns = problem.space.layout, len(problem.uses)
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
        """The points that have a score, and their means, with the columns of the scores."""
        return self._layout.unpack(list(self._means)), np.array(list(self._means.values())).reshape(-1, self._columns)


class Unseen:
    """Remembers the points that have passed through it."""

    def __init__(self, space: Space) -> None:
        self._layout = space.layout
        self._seen: set[bytes] = set()

    def rows(self, points: Points) -> list[int]:
        """The first row of each point that `take` has not yet given out."""
        first: dict[bytes, int] = {}
        for row, key in enumerate(self._layout.pack(points)):
            if key not in self._seen:
                first.setdefault(key, row)
        return list(first.values())

    def take(self, points: Points) -> Points:
        """The points that are new, in their order. From now on they are not."""
        rows = []
        for row, key in enumerate(self._layout.pack(points) if len(points) else ()):
            if key not in self._seen:
                self._seen.add(key)
                rows.append(row)
        return points[rows]


def in_batches(blocks: Iterable[Points], task: Task) -> Iterator[Points]:
    """Blocks cut small enough that several are in flight, and workers have the next while one is told."""
    size = max(1, task.in_flight // 4)
    for block in blocks:
        for begin in range(0, len(block), size):
            yield block[begin : begin + size]
