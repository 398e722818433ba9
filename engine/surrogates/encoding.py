"""What a Gaussian process sees of a permutation, a pick or a set of items. It learns which of these inputs matter."""

import itertools
import math

import numpy as np

from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.space.combinatorial import Combinatorial, Permutation

# A set has at most this many inputs. Beyond that, pairs of items are sampled, and links share inputs.
WIDEST = 512
# The coordinates of an item on the map, and the rounds in which they are refined.
COORDINATES, ROUNDS = 3, 8
# In drawing the map: the variance of the values that is put down to it, and to noise. That of single links is 1.
MAPPED, NOISE = 3.0, 0.02


class PermutationEncoder:
    """Each set is centred, and about 1 apart between two random lists.

    A pick has one set: which items are in it. A permutation has five:
    position: each item's place, as when jobs have due dates;
    precedence: which of each two items comes first, as in a flow shop;
    succession: which item follows which, as when set-ups depend on the sequence;
    adjacency: which items are neighbours in a ring, either way round, as on a round trip;
    surroundings: where each item's neighbours lie on a map of the items, which `fit_embedding` draws. There are too
    many links to try each, but items that are close on the map have alike links to all the others.
    """

    def __init__(self, arrangement: Combinatorial) -> None:
        self._arrangement, items = arrangement, arrangement.items
        if isinstance(arrangement, Permutation):
            rng = np.random.default_rng(0)
            pairs = np.array(np.triu_indices(items, 1))
            self._pairs = pairs[:, rng.permutation(pairs.shape[1])[:WIDEST]]
            self._inputs = np.zeros((items, items), dtype=np.int64)
            self._inputs[*pairs] = rng.permutation(pairs.shape[1]) % WIDEST
            self._inputs += self._inputs.T
            self._signs = np.triu(rng.choice([-1.0, 1.0], (items, items)), 1)
        self._map = np.zeros((items, COORDINATES))
        self.widths = [part.shape[1] for part in self._sets(np.arange(arrangement.length)[None])]

    def __call__(self, rows: Indices) -> Floats:
        return np.hstack(self._sets(rows))

    def fit_embedding(self, rows: Indices, values: Floats, groups: Indices) -> None:
        """Draw the map from lists and their values. Those of one group share an offset.

        The links' costs are estimated by ridge regression, and their leading eigenvectors are the map. That shapes
        the prior of the next estimate, which so tends to a matrix of low rank, as distances and set-ups have.
        """
        items = self._arrangement.items
        if len(self.widths) == 1 or len(values) < 3:
            return
        values = values.clip(None, np.median(values) + 3 * (np.median(values) - values.min()))
        if not np.ptp(values):
            return
        values = (values - values.min()) / np.ptp(values)
        targets, before = (values - values.mean()) / values.std(), np.roll(rows, 1, axis=1)
        links = self._links(rows, before, self._signs + self._signs.T)
        covariance = links @ links.T + 1 + (groups[:, None] == groups) + NOISE * np.eye(len(rows))
        for _ in range(ROUNDS):
            around = self._surroundings(rows)
            weights = np.linalg.solve(covariance + MAPPED * around @ around.T, targets)
            costs = np.bincount((rows * items + before).ravel(), weights.repeat(items), items**2).reshape(items, items)
            costs = (MAPPED * self._map @ self._map.T + np.eye(items) / items) @ (costs + costs.T)
            costs += costs.T.copy()
            np.fill_diagonal(costs, 0)
            costs -= costs.mean(axis=0)
            costs -= costs.mean(axis=1, keepdims=True)
            # A matrix of distances, once centred, has only negative eigenvalues. These come first.
            sizes, directions = np.linalg.eigh(costs)
            sizes = np.abs(sizes[:COORDINATES])
            self._map = directions[:, :COORDINATES] * np.sqrt(sizes / (sizes.sum() or 1))

    def _surroundings(self, rows: Indices) -> Floats:
        around = np.empty((*rows.shape, COORDINATES))
        around[np.arange(len(rows))[:, None], rows] = self._map[np.roll(rows, 1, 1)] + self._map[np.roll(rows, -1, 1)]
        return around.reshape(len(rows), COORDINATES * rows.shape[1]) / 2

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
        return [position, precedence, succession, adjacency, self._surroundings(rows)]

    def _links(self, before: Indices, after: Indices, signs: Floats) -> Floats:
        """One input for each pair of items. That and `signs` tell the two directions apart, or make them one."""
        size, width = len(before), self._pairs.shape[1]
        cells = self._inputs[before, after] + width * np.arange(size)[:, None]
        counts = np.bincount(cells.ravel(), signs[before, after].ravel(), size * width).reshape(size, width)
        return np.asarray(counts / math.sqrt(2 * before.shape[1]))


class SetEncoder:
    """Inputs that do not change when items swap places, as the stations on a map or the turbines of a farm may.

    An item has a value from 0 to 1 in each of some lists. There are three sets of inputs: where the items lie, coarsely
    and finely, as sums of cosines; and how many pairs of them lie within each of some distances.
    """

    MOST_LISTS = 3
    # By the number of lists, the most half turns of a cosine along one. Those up to COARSE in all are coarse.
    TURNS, COARSE = (8, 8, 3), 3.0
    DISTANCES, MOST_PAIRED = np.array([0.04, 0.08, 0.16, 0.32]), 20

    def __init__(self, items: int, lists: int) -> None:
        self._turns = np.arange(self.TURNS[lists - 1] + 1)
        sizes = np.linalg.norm(list(itertools.product(self._turns, repeat=lists)), axis=1)
        coarse, fine = (sizes > 0) & (sizes <= self.COARSE), (sizes > self.COARSE) & (sizes <= self._turns[-1] + 1)
        self._kept = np.concatenate([np.flatnonzero(coarse), np.flatnonzero(fine)])
        heights = [sizes[part] ** -1.0 / np.linalg.norm(sizes[part] ** -1.0) for part in (coarse, fine)]
        self._heights = np.concatenate(heights) * math.sqrt(2 ** (lists - 1) / items)
        self._pairs = np.triu_indices(items if items <= self.MOST_PAIRED else 0, 1)
        self.widths = [*map(len, heights), *[len(self.DISTANCES)] * bool(len(self._pairs[0]))]

    def __call__(self, items: Floats) -> Floats:
        """`items` is [point, item, list]."""
        cosines = np.cos(items.astype(np.float32)[..., None] * (math.pi * self._turns).astype(np.float32))
        products = cosines[:, :, 0]
        for further in range(1, items.shape[2]):
            products = (products[..., None] * cosines[:, :, further, None]).reshape(*items.shape[:2], -1)
        places = products.sum(axis=1, dtype=np.float64)[:, self._kept] * self._heights
        if not len(self._pairs[0]):
            return np.asarray(places)
        squares = ((items[:, self._pairs[0]] - items[:, self._pairs[1]]) ** 2).sum(axis=2)
        near = np.exp(-squares[..., None] / (2 * self.DISTANCES**2))
        usual = (2 * self.DISTANCES) ** items.shape[2]
        return np.hstack([places, (near - usual).sum(axis=1) / math.sqrt(squares.shape[1])])
