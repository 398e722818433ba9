"""Lists whose elements must all differ: a permutation of some items, or a pick from them.

Every method here works on a batch, with one list of item numbers to a row.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from twinopt.engine.space.axes import Indices

# How often a move in a permutation inserts one item elsewhere, swaps two, reverses a stretch, and moves a block.
MOVE_SHARES = (0.4, 0.2, 0.2, 0.2)


@dataclass(frozen=True)
class Combinatorial(ABC):
    """Lists of `length` out of so many `items`."""

    items: int
    length: int

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of different lists."""

    @abstractmethod
    def numbered(self, numbers: Indices) -> Indices:
        """The lists that have these numbers, from 0 to below `size`."""

    @abstractmethod
    def sample(self, size: int, rng: Generator) -> Indices: ...

    @abstractmethod
    def move(self, rows: Indices, rng: Generator) -> Indices:
        """Each list with one change, at random."""

    @abstractmethod
    def adjacent(self, row: Indices) -> Indices:
        """The lists that the smallest changes make of one."""

    @abstractmethod
    def blend(self, own: Indices, other: Indices, chance: Any, rng: Generator) -> Indices:
        """Lists that keep what each pair agrees on, and otherwise go by `other` with `chance`."""

    @abstractmethod
    def profile(self, rows: Indices) -> Indices:
        """For each item, its place in a permutation or whether it is picked."""

    def repair(self, rows: Indices, rng: Generator | None = None) -> Indices:
        """The lists with each repeat of an item replaced by a missing one: at random, or else the first."""
        ranked = np.sort(rows, axis=1)
        (broken,) = (ranked[:, 1:] == ranked[:, :-1]).any(axis=1).nonzero()
        if not len(broken):
            return rows
        rows, part, each = rows.copy(), rows[broken], np.arange(len(broken))[:, None]
        order = np.argsort(part + (rng.random(part.shape) if rng else 0), axis=1, kind="stable")
        repeats = np.zeros(part.shape, dtype=bool)
        repeats[each, order[:, 1:]] = np.diff(ranked[broken], axis=1) == 0
        wanted = rng.random((len(part), self.items)) if rng else np.zeros((len(part), self.items))
        wanted[each, part] = 2
        spare = np.argsort(wanted, axis=1, kind="stable")
        rows[broken] = np.where(repeats, spare[each, repeats.cumsum(axis=1) - 1], part)
        return rows


class Permutation(Combinatorial):
    """All the items, in any order."""

    @property
    def size(self) -> int:
        return math.factorial(self.items)

    def numbered(self, numbers: Indices) -> Indices:
        rows = np.empty((len(numbers), self.items), dtype=np.int64)
        for place in reversed(range(self.items)):
            numbers, rows[:, place] = np.divmod(numbers, self.items - place)
            rows[:, place + 1 :] += rows[:, place + 1 :] >= rows[:, place, None]
        return rows

    def sample(self, size: int, rng: Generator) -> Indices:
        return rng.random((size, self.items)).argsort(axis=1)

    def move(self, rows: Indices, rng: Generator) -> Indices:
        """Every move rearranges one stretch. Half of the stretches have any length, and the others tend to be short."""
        count, places = self.items, np.arange(self.items)
        kind, near, reach, where, side, cut = rng.random((6, len(rows), 1))
        span = np.where(near < 0.5, count**reach, 1 + (count - 1) * (1 - np.sqrt(1 - reach))).astype(np.int64)
        span = np.minimum(span, count - 1)
        first = (where * (count - span)).astype(np.int64)
        last = first + span
        insert, swap, reverse = np.cumsum(MOVE_SHARES[:3])
        block = np.where(kind < insert, 1, np.minimum(2 * (1 + span / 4) ** cut, span).astype(np.int64))
        turned = first + (places - first + np.where(side < 0.5, block, -block)) % (span + 1)
        mirrored = np.where((kind >= swap) | (places == first) | (places == last), first + last - places, places)
        sources = np.where((kind >= insert) & (kind < reverse), mirrored, turned)
        return np.take_along_axis(rows, np.where((places >= first) & (places <= last), sources, places), axis=1)

    def adjacent(self, row: Indices) -> Indices:
        rows, each = np.tile(row, (self.items - 1, 1)), np.arange(self.items - 1)
        rows[each, each], rows[each, each + 1] = row[1:], row[:-1]
        return rows

    def blend(self, own: Indices, other: Indices, chance: Any, rng: Generator) -> Indices:
        """The items of one stretch are put in the order that `other` gives them."""
        places = np.arange(self.items)
        length = np.floor(np.clip(chance, 0, 1) * self.items + rng.random((len(own), 1)))
        first = np.floor(rng.random((len(own), 1)) * (self.items - length + 1))
        theirs = np.take_along_axis(self.profile(other), own, axis=1)
        keys = np.where((places >= first) & (places < first + length), first + theirs / self.items, places)
        return np.take_along_axis(own, keys.argsort(axis=1), axis=1)

    def profile(self, rows: Indices) -> Indices:
        return rows.argsort(axis=1)


class Subset(Combinatorial):
    """Some of the items. Their order means nothing, so they are kept in that of the study's list."""

    @property
    def size(self) -> int:
        return math.comb(self.items, self.length)

    def numbered(self, numbers: Indices) -> Indices:
        rows = np.empty((len(numbers), self.length), dtype=np.int64)
        for place in reversed(range(self.length)):
            before = np.array([min(math.comb(item, place + 1), 2**62) for item in range(self.items)])
            rows[:, place] = before.searchsorted(numbers, side="right") - 1
            numbers = numbers - before[rows[:, place]]
        return rows

    def sample(self, size: int, rng: Generator) -> Indices:
        return self._highest(rng.random((size, self.items)))

    def move(self, rows: Indices, rng: Generator) -> Indices:
        if self.length == self.items:
            return rows
        rows, entering = rows.copy(), rng.integers(self.items - self.length, size=len(rows))
        entering += (rows - np.arange(self.length) <= entering[:, None]).sum(axis=1)
        rows[np.arange(len(rows)), rng.integers(self.length, size=len(rows))] = entering
        return np.sort(rows, axis=1)

    def adjacent(self, row: Indices) -> Indices:
        """Each item gives way to each that is not picked, or in a long list to the nearest few of those."""
        spare = np.setdiff1d(np.arange(self.items), row)
        nearest = spare[np.abs(spare - row[:, None]).argsort(axis=1, kind="stable")[:, : max(1, 1000 // self.length)]]
        rows = np.tile(row, (nearest.size, 1))
        rows[np.arange(nearest.size), np.arange(self.length).repeat(nearest.shape[1])] = nearest.ravel()
        return np.sort(rows, axis=1)

    def blend(self, own: Indices, other: Indices, chance: Any, rng: Generator) -> Indices:
        mine, theirs = self.profile(own), self.profile(other)
        share = np.clip(chance, 0, 1)
        return self._highest(mine * (2 - share) + theirs * (1 + share) + rng.random(mine.shape))

    def profile(self, rows: Indices) -> Indices:
        picked = np.zeros((len(rows), self.items), dtype=np.int64)
        np.put_along_axis(picked, rows, 1, axis=1)
        return picked

    def repair(self, rows: Indices, rng: Generator | None = None) -> Indices:
        return np.sort(super().repair(rows, rng), axis=1)

    def _highest(self, merits: Any) -> Indices:
        return np.sort(np.argsort(-merits, axis=1)[:, : self.length], axis=1)
