"""Where `auto` looks: a first design, and candidate moves from good points."""

import functools

import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist

from twinopt.engine.methods.parts.moves import latin_hypercube, rearrange
from twinopt.engine.space.axes import Floats, Mask
from twinopt.engine.space.points import Points, distinct
from twinopt.engine.space.space import Space
from twinopt.engine.surrogates.encoding import PermutationEncoder

# A space of at most this many points is tried whole.
SMALL = 32

_encoder_of = functools.cache(PermutationEncoder)


def is_small(space: Space) -> bool:
    return space.size <= 100 * SMALL and space.listed is not None and len(space.listed) <= SMALL


def initial_design(space: Space, size: int, known: int, rng: Generator) -> Points:
    """All of a small space. Of any other, the middle and then a Latin hypercube, less the first `known` points.

    Points that break a constraint give way to random ones, since repair would bunch them up on the boundary.
    """
    if is_small(space) and space.listed is not None:
        return rng.permutation(space.listed)
    points = latin_hypercube(space, size, rng)
    points[0] = space.settle(np.where(space.unordered, points[:1], space.top // 2))[0]
    if (broken := ~space.allows(points)).any():
        points[broken] = space.sample(int(broken.sum()), rng)
    return points[known:]


def squared_distances(space: Space, points: Points, others: Points) -> Floats:
    """The squared distance from each point to each of `others`, in ranges. Another choice is half a range away."""
    ordered, choices = ~space.unordered, space.unordered & ~space.arranged
    squares = cdist(space.unit(points)[:, ordered], space.unit(others)[:, ordered], "sqeuclidean")
    if choices.any():
        squares += cdist(points[:, choices], others[:, choices], "hamming") * choices.sum() / 4
    for place, kind in space.arrangements:
        encode = _encoder_of(kind)
        one, other = encode(points[:, place]), encode(others[:, place])
        apart = (one**2).sum(axis=1)[:, None] + (other**2).sum(axis=1) - 2 * one @ other.T
        squares += apart.clip(0) / len(encode.widths)
    return np.asarray(squares)


class SubBox:
    """The part of a space from `low` to `high`, in grid steps. Choices keep all their options.

    free, ordered: the dimensions that have more than one value, and those of them that are not choices.
    """

    def __init__(self, space: Space, low: Points, high: Points) -> None:
        self.space = space
        self.low, self.high = np.where(space.unordered, 0, low), np.where(space.unordered, space.top, high)
        self.width = np.maximum(self.high - self.low, 1)
        self.free = np.flatnonzero(space.top > 0) if space.top.any() else np.arange(1)
        self.ordered = self.free[~space.unordered[self.free]]

    def holds(self, points: Points) -> Mask:
        return np.asarray(((points >= self.low) & (points <= self.high)).all(axis=1))

    def moves(self, origins: Points, size: int, least: float, rng: Generator) -> Points:
        """Allowed points near `origins`, from `least` times the box's width away to across it.

        Most change a few variables. Some shift an amount from one variable to another, as a shared constraint demands,
        some set one variable to any value, and some swap the values of two that are alike.
        """
        space, free = self.space, self.free
        start = origins[rng.integers(len(origins), size=size)]
        rows = np.arange(size)
        changed = np.zeros((size, space.n), dtype=bool)
        changed[:, free] = rng.random((size, len(free))) < len(free) ** -rng.uniform(0, 1.5, (size, 1))
        changed[rows, rng.choice(free, size)] = True
        reach = np.exp(rng.uniform(np.log(least), np.log(0.5), (size, 1))) * self.width
        steps = rng.standard_normal((size, space.n)) * reach
        steps = np.where(changed, np.copysign(np.maximum(np.abs(steps), 1), steps), 0)
        if len(self.ordered) > 1:
            shifts = rows[: size // 4]
            giver = rng.integers(len(self.ordered), size=len(shifts))
            taker = self.ordered[(giver + rng.integers(1, len(self.ordered), size=len(shifts))) % len(self.ordered)]
            giver = self.ordered[giver]
            amount = np.maximum(np.abs(rng.standard_normal(len(shifts))) * reach[shifts, giver], 1).round()
            room = np.minimum(start[shifts, giver] - self.low[giver], self.high[taker] - start[shifts, taker])
            steps[shifts], changed[shifts] = 0, False
            steps[shifts, giver], steps[shifts, taker] = -np.minimum(amount, room), np.minimum(amount, room)
        moved = start + steps.round().astype(np.int64)
        # Stopping every long move at the bounds would crowd the corners.
        moved[::2] = 2 * moved[::2].clip(self.low, self.high) - moved[::2]
        anywhere = rng.integers(self.low, self.high + 1, size=moved.shape)
        moved = np.where(changed & space.unordered, anywhere, moved)
        jumps, columns = rows[size // 4 : size // 2], rng.choice(free, size // 2 - size // 4)
        moved[jumps] = start[jumps]
        moved[jumps, columns] = anywhere[jumps, columns]
        swaps, (one, other) = rows[size // 2 :][: size // 8], rng.choice(free, (2, size // 8))
        alike = (space.top[one] == space.top[other]) & (start[swaps, one] != start[swaps, other])
        swaps, one, other = swaps[alike], one[alike], other[alike]
        moved[swaps] = start[swaps]
        moved[swaps, one], moved[swaps, other] = start[swaps, other], start[swaps, one]
        touched = moved != start
        moved[:, space.arranged] = start[:, space.arranged]
        rearrange(space, moved, touched, rng)
        return self.allowed(space.woken(moved, start, rng).clip(self.low, self.high), rng)

    def allowed(self, points: Points, rng: Generator) -> Points:
        """The distinct points that meet the constraints, and some of the others repaired, which takes longer."""
        points = self.space.settle(points, rng)
        if self.space.region:
            fine = self.space.allows(points)
            broken = points[~fine][::-1][: max(len(points) // 8, len(points) // 3 - int(fine.sum()))]
            points = np.vstack([points[fine], self.space.snap(broken, rng)]) if len(broken) else points[fine]
            points = points[self.holds(points)]
        return distinct(points)
