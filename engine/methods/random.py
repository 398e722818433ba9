"""Random search: points drawn evenly from the whole space."""

from collections.abc import Iterator
from typing import ClassVar

from numpy.random import Generator
from pydantic import Field

from twinopt.engine.methods.base import Method, Request, Searcher, Stream, Task
from twinopt.engine.methods.parts.visited import DRAW_SIZE, Unseen, in_batches
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space


class RandomSearch(Method):
    """Points drawn evenly from the whole space."""

    in_flight: ClassVar[int] = 128

    repeats: bool = Field(False, description="Whether a point may be drawn twice. A repeat costs no run.")

    def start(self, task: Task) -> Searcher:
        draws = _with_repeats(task.space, task.rng)
        return Draws(in_batches(draws if self.repeats else _without_repeats(draws, task.space, task.rng), task), task)


class Draws(Stream):
    """When chance finds nothing new, takes the untried point that it is offered, and so finishes a small space."""

    _offered: Points | None = None

    def ask(self) -> Request | None:
        offered, self._offered = self._offered, None
        return super().ask() if offered is None else Request(offered[None], self._replications)

    def restart(self, start: Points) -> bool:
        self._offered = start
        return True


def _with_repeats(space: Space, rng: Generator) -> Iterator[Points]:
    yield space.first(DRAW_SIZE, rng)
    while True:
        yield space.sample(DRAW_SIZE, rng)


def _without_repeats(draws: Iterator[Points], space: Space, rng: Generator) -> Iterator[Points]:
    unseen = Unseen(space)
    for drawn in draws:
        points = unseen.take(drawn)
        yield points
        if 2 * len(points) < len(drawn) and space.listed is not None:
            yield unseen.take(space.listed[rng.permutation(len(space.listed))])
            return
        if not len(points):
            return
