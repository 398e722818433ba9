"""Streams of points that hold no repeat."""

from collections.abc import Iterable, Iterator

from twinopt.engine.methods.base import Task
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space

# Points drawn at a time. It is fixed, so that the order of a stream does not depend on `in_flight`.
DRAW = 256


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
