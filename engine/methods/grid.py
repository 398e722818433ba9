"""Grid search: every point if the budget allows, or else an even lattice that is refined while the budget lasts."""

import bisect
import math
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from numpy.random import Generator

from twinopt.engine.methods.base import Method, Searcher, Stream, Task
from twinopt.engine.methods.parts.visited import DRAW_SIZE, Unseen, in_batches
from twinopt.engine.space.axes import Indices
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import LISTABLE, Space

# Low, middle and high. A lattice of corners alone would say nothing of the inside.
COARSEST = 3
# The largest space that is walked through in search of allowed points, and the points that are checked at once.
WALKABLE, CHUNK = 10**7, 4096


class GridSearch(Method):
    """Every point in order, or an even lattice if the budget is smaller than the space.

    The lattice has every option of each choice, and at least three values of any other variable. Its gaps are halved
    while the budget lasts. It is visited in shuffled order, so that a part of it still covers the space.
    """

    in_flight: ClassVar[int] = 128

    def start(self, task: Task) -> Searcher:
        blocks = _blocks(task.space, task.budget // (task.replications or 1), task.rng)
        return Stream(in_batches(blocks, task), task)


def _blocks(space: Space, affordable: int, rng: Generator) -> Iterator[Points]:
    unseen = Unseen(space)
    yield unseen.take(space.starts)
    if space.region and space.listed is not None and len(space.listed) <= affordable:
        yield unseen.take(space.listed)
        return
    if space.size <= affordable and not (space.region and space.size > WALKABLE):
        yield from map(unseen.take, space.walk(CHUNK))
        return
    room = affordable - len(space.starts)
    widths = range(1, min(room, int(space.levels.max())) + 1)
    width = max(COARSEST, bisect.bisect(widths, room, key=lambda width: math.prod(_counts(space, width).tolist())))
    while True:
        counts = _counts(space, width)
        yield from _lattice(space, counts, unseen, rng)
        if (counts == space.levels).all():
            return
        # Halving every gap keeps the points so far on the lattice.
        width = 2 * width - 1


def _counts(space: Space, width: int) -> Indices:
    """The values that each variable takes. No choice lies between two others, so all are taken."""
    return np.where(space.unordered, space.levels, np.minimum(space.levels, width))


def _lattice(space: Space, counts: Indices, unseen: Unseen, rng: Generator) -> Iterator[Points]:
    """The new, allowed points of a lattice. They are shuffled, so that a part of them is spread as the whole is."""
    gaps = np.maximum(space.top, 1) / np.maximum(counts - 1, 1)
    size = math.prod(counts.tolist())

    def allowed(nodes: Indices) -> Points:
        points = space.settle(np.rint(nodes * gaps).astype(np.int64), rng)
        return unseen.take(points[space.allows(points)])

    if size <= LISTABLE and not space.arrangements:
        order = rng.permutation(size)
        places = np.cumprod(counts) // counts
        for begin in range(0, size, CHUNK):
            yield allowed(order[begin : begin + CHUNK, None] // places % counts)
        return
    # Rounding allowed points to the lattice finds a thin region that a walk through the lattice would not.
    cells = space.levels / counts
    while len(points := allowed((space.sample(DRAW_SIZE, rng) // cells).astype(np.int64))):
        yield points
