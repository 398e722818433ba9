"""What a Gaussian process sees of a permutation or a pick: sets of inputs, of which it learns which matter."""

import math

import numpy as np

from twinopt.engine.space.arrangements import Arrangement, Permutation
from twinopt.engine.space.axes import Floats, Indices

# A set has at most this many inputs. Beyond that, pairs of items are sampled, and links share inputs.
WIDEST = 512


class Relations:
    """Each set is centred, and about 1 apart between two random lists.

    A pick has one set: which items are in it. A permutation has four:
    position: each item's place, as when jobs have due dates;
    precedence: which of each two items comes first, as in a flow shop;
    succession: which item follows which, as when set-ups depend on the sequence;
    adjacency: which items are neighbours in a ring, either way round, as on a round trip.
    """

    def __init__(self, arrangement: Arrangement) -> None:
        self._arrangement, items = arrangement, arrangement.items
        if isinstance(arrangement, Permutation):
            rng = np.random.default_rng(0)
            pairs = np.array(np.triu_indices(items, 1))
            self._pairs = pairs[:, rng.permutation(pairs.shape[1])[:WIDEST]]
            self._inputs = np.zeros((items, items), dtype=np.int64)
            self._inputs[*pairs] = rng.permutation(pairs.shape[1]) % WIDEST
            self._inputs += self._inputs.T
            self._signs = np.triu(rng.choice([-1.0, 1.0], (items, items)), 1)
        self.widths = [part.shape[1] for part in self._sets(np.arange(arrangement.length)[None])]

    def __call__(self, rows: Indices) -> Floats:
        return np.hstack(self._sets(rows))

    def _sets(self, rows: Indices) -> list[Floats]:
        kind, profile = self._arrangement, self._arrangement.profile(rows)
        if not isinstance(kind, Permutation):
            share = kind.length / kind.items
            return [(profile - share) / math.sqrt(2 * kind.length * (1 - share) or 1)]
        position = (profile / max(kind.items - 1, 1) - 0.5) * math.sqrt(6 / kind.items)
        if kind.items < 4:
            return [position]
        first, second = self._pairs
        precedence = np.sign(profile[:, first] - profile[:, second]) / math.sqrt(2 * len(first))
        succession = self._links(rows[:, :-1], rows[:, 1:], self._signs - self._signs.T)
        adjacency = self._links(rows, np.roll(rows, 1, axis=1), self._signs + self._signs.T)
        return [position, precedence, succession, adjacency]

    def _links(self, before: Indices, after: Indices, signs: Floats) -> Floats:
        """One input for each pair of items. That and `signs` tell the two directions apart, or make them one."""
        size, width = len(before), self._pairs.shape[1]
        cells = self._inputs[before, after] + width * np.arange(size)[:, None]
        counts = np.bincount(cells.ravel(), signs[before, after].ravel(), size * width).reshape(size, width)
        return np.asarray(counts / math.sqrt(2 * before.shape[1]))
