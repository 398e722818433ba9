"""Random moves that suit every kind of variable: few values or many, ordered or not."""

from collections.abc import Callable, Iterator
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from twinopt.engine.settings import Size
from twinopt.engine.space.axes import Indices, Mask
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space

# Without a radius, moves run from this share of a stride (but at least one step) to this share of the range.
FINEST, WIDEST = 0.1, 0.5
# However narrow a normal spread is, this share of its draws still moves some discrete variable.
LEAST_MOVE_SHARE = 0.2
# Random numbers drawn at once. A call to the generator costs as much as a thousand of them.
BLOCK = 4096

RADIUS = "Farthest move of a variable, in steps. Default: lengths of every order, up to half its range."
CHANGES = 'Variables that a move changes, on average; "n" for all.'


class Moves:
    """Draws offsets, and applies them. A choice moves to any other with equal chance.

    A permutation or a pick makes one move of its own kind if any of its dimensions has an offset.

    radius: the farthest move in strides, or None for lengths spread evenly over the orders of magnitude.
    changes: the variables that a move changes, on average.
    anywhere: whether every variable moves as a choice does.
    """

    def __init__(
        self,
        space: Space,
        rng: Generator,
        radius: int | None = None,
        changes: Size | None = None,
        anywhere: bool = False,
    ) -> None:
        self._space, self._rng = space, rng
        self._free = movable(space)
        self._changes = min(changes.given(space.n) if changes else 1, len(self._free))
        self._wraps = space.unordered | anywhere
        self._any_wraps = bool(self._wraps.any())
        self._reach = None if radius is None else np.minimum(space.stride * float(min(radius, 2**53)), space.top)
        self._finest = np.maximum(FINEST * space.stride, 1)
        self._span = np.maximum(WIDEST * space.top + 1, 2) / self._finest
        self._least_deviation = 0.5 / NormalDist().inv_cdf(1 - LEAST_MOVE_SHARE / space.n / 2)
        self._unsigned_levels = space.levels.view(np.uint64)
        self._stock: Indices = np.empty((0, space.n), dtype=np.int64)

    def masks(self, size: int, chance: float) -> Iterator[Mask]:
        """For one generation after another, which variables of `size` points take part: one, and others by `chance`."""
        n = self._space.n

        def draw(count: int) -> Mask:
            changed = self._which(count * size, chance)
            for place, _ in self._space.arrangements:
                changed[:, place] = changed[:, place].any(axis=1, keepdims=True)
            return changed.reshape(count, size, n)

        return buffered(draw, size * n)

    def steps(self) -> Iterator[Indices]:
        """Offsets without end, each as a batch of one."""
        return buffered(lambda count: self._draw(count)[:, None], self._space.n)

    def apply(self, points: Points, offsets: Indices) -> Points:
        """Allowed points: ordered variables are mirrored at their bounds, and choices wrap round."""
        moved, space = points + offsets, self._space
        if self._any_wraps:
            np.remainder(moved, space.levels, out=moved, where=self._wraps)
        if not space.simple:
            origins = np.broadcast_to(points, moved.shape)
            moved[:, space.arranged] = origins[:, space.arranged]
            rearrange(space, moved, offsets != 0, self._rng)
            return space.snap(space.woken(moved, origins, self._rng), self._rng)
        # Most moves stay inside, and seeing that is cheaper than mirroring. Without its sign, a negative index is huge.
        if space.region or np.count_nonzero(moved.view(np.uint64) >= self._unsigned_levels):
            return space.snap(moved, self._rng)
        return moved

    def around(self, points: Points, size: int) -> Points:
        """`size` neighbours of one point, or one for each of `size` points."""
        if len(self._stock) < size:
            self._stock = self._draw(max(size, BLOCK // self._space.n))
        offsets, self._stock = self._stock[:size], self._stock[size:]
        return self.apply(points, offsets)

    def apart(self, points: Points, parents: Points) -> Points:
        """`points`, with each that merely copies its parent moved to a neighbour."""
        (same,) = np.logical_and.reduce(points == parents, axis=1).nonzero()
        if len(same):
            points[same] = self.around(points[same], len(same))
        return points

    def normal(self, points: Points, size: int, spread: float) -> Points:
        """Like `around`, with a standard deviation of `spread` times each range."""
        space, rng = self._space, self._rng
        deviations = np.maximum(spread * space.top, self._least_deviation) * ~space.unordered
        positions = points + rng.standard_normal((size, space.n)) * deviations
        shuffle(space, positions, spread + LEAST_MOVE_SHARE / space.n, rng)
        return self.apart(space.snap(space.woken(positions, points, rng), rng), points)

    def _which(self, size: int, chance: float) -> Mask:
        changed = (self._rng.random((size, self._space.n)) < chance) & (self._space.top > 0)
        changed[np.arange(size), self._rng.choice(self._free, size)] = True
        return changed

    def _draw(self, size: int) -> Indices:
        changed = self._which(size, (self._changes - 1) / max(len(self._free) - 1, 1))
        rows, columns = changed.nonzero()
        draws = self._rng.uniform(-1, 1, len(rows))
        if self._reach is None:
            lengths = np.floor(self._finest[columns] * self._span[columns] ** np.abs(draws))
        else:
            # Where several variables move, staying put is one of each one's values (Algorithm 1).
            stays = (changed.sum(axis=1) > 1)[rows] / 2
            lengths = np.ceil(np.abs(draws) * (self._reach[columns] + stays) - stays)
        lengths = np.where(self._wraps[columns], np.ceil(np.abs(draws) * self._space.top[columns]), lengths)
        offsets = np.zeros(changed.shape, dtype=np.int64)
        offsets[rows, columns] = np.copysign(lengths, draws)
        return offsets


def buffered(draw: Callable[[int], NDArray[Any]], numbers: int) -> Iterator[NDArray[Any]]:
    """The rows of `draw(count)` without end, drawn in blocks. A row holds so many `numbers`."""
    while True:
        yield from draw(min(max(BLOCK // numbers, 1), 256))


def latin_hypercube(space: Space, size: int, rng: Generator) -> Points:
    """Points that cover each variable's range evenly, constraints aside. SciPy's would cost a slow import."""
    strata = rng.random((size, space.n)).argsort(axis=0) + rng.random((size, space.n))
    return space.settle(np.minimum(strata / size * space.levels, space.top).astype(np.int64), rng)


def movable(space: Space) -> Indices:
    """The dimensions with more than one value, or the first if there is none."""
    return np.flatnonzero(space.top) if space.size > 1 else np.zeros(1, dtype=np.int64)


def others(size: int, count: int, rng: Generator) -> Iterator[Indices]:
    """Arrays [count, size] that give each member of a population `count` distinct members other than itself."""

    def draw(generations: int) -> Indices:
        # The members sit in a random ring, and each takes those at some random distances from it.
        rings = rng.random((generations, 1, size)).argsort()
        distances = 1 + rng.random((generations, size - 1)).argsort()[:, :count, None]
        return np.take_along_axis(rings, (rings.argsort() + distances) % size, axis=2)

    return buffered(draw, size * count)


def inherit(space: Space, positions: NDArray[Any], own: Points, other: Points, chance: Any, rng: Generator) -> None:
    """Set the choices in `positions`, on which arithmetic means nothing: `other`'s with `chance`, or else `own`."""
    if np.count_nonzero(space.unordered):
        np.copyto(positions, np.where(rng.random(positions.shape) < chance, other, own), where=space.unordered)
    for place, arrangement in space.arrangements:
        mine, theirs, shares = (np.broadcast_to(part, positions.shape)[:, place] for part in (own, other, chance))
        positions[:, place] = arrangement.blend(mine, theirs, shares[:, :1], rng)


def shuffle(space: Space, positions: NDArray[Any], chance: float, rng: Generator) -> None:
    """Give each choice in `positions` a value at random, with `chance`. A permutation or a pick makes a move."""
    if np.count_nonzero(space.unordered):
        luck, values = rng.random((2, *positions.shape))
        drawn = (values * space.levels).astype(np.int64)
        np.copyto(positions, drawn, where=space.unordered & ~space.arranged & (luck < chance))
        rearrange(space, positions, luck < chance, rng)


def rearrange(space: Space, positions: NDArray[Any], changed: Mask, rng: Generator) -> None:
    """Make one move in each permutation and pick in `positions` that has a dimension marked as `changed`."""
    for place, arrangement in space.arrangements:
        if len(rows := np.flatnonzero(changed[:, place].any(axis=1))):
            positions[rows, place] = arrangement.move(positions[rows, place].astype(np.int64), rng)
