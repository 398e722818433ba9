"""Known designs are tried first, whatever the method. It then begins from them, the best first."""

import dataclasses
from collections.abc import Callable

import numpy as np

from twinopt.engine.methods.base import Answer, Request, Searcher, Task
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points


def begin(start: Callable[[Task], Searcher], task: Task) -> Searcher:
    """The search that `start` gives, after the space's starts if it has more than a start point."""
    return AfterStarts(start, task) if len(task.space.starts) > (task.space.start is not None) else start(task)


class AfterStarts(Searcher):
    """When the method asks for a start in its turn, that costs no run."""

    def __init__(self, start: Callable[[Task], Searcher], task: Task) -> None:
        self._start, self._task = start, task
        self._request: Request | None = Request(task.space.starts, range(task.replications or 1))
        self._searcher: Searcher | None = None

    def ask(self) -> Request | None:
        request, self._request = self._request, None
        return self._searcher.ask() if self._searcher else request

    def tell(self, request: Request, answer: Answer) -> None:
        if self._searcher:
            self._searcher.tell(request, answer)
            return
        ranked = request.points[np.argsort(answer.costs, kind="stable")]
        problem = self._task.problem.within(self._task.space.starting_at(ranked[0], ranked))
        self._searcher = self._start(dataclasses.replace(self._task, problem=problem))

    def restart(self, start: Points) -> bool:
        return self._searcher is not None and self._searcher.restart(start)

    def finalists(self) -> Points | None:
        return self._searcher.finalists() if self._searcher else None

    def front(self) -> tuple[Points, Floats] | None:
        return self._searcher.front() if self._searcher else None

    def estimate(self) -> tuple[Points, float] | None:
        return self._searcher.estimate() if self._searcher else None

    def width(self) -> int | None:
        return self._searcher.width() if self._searcher else None

    def counts(self) -> dict[str, int]:
        return self._searcher.counts() if self._searcher else {}
