"""What the surrogates of `auto` see of a point: its numbers, codes for its choices, and relations within its lists."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twinopt.engine.methods.auto.moves import SubBox
from twinopt.engine.space.axes import Axis, Choices, Floats, Grid, Indices
from twinopt.engine.space.points import Points
from twinopt.engine.surrogates.encoding import PermutationEncoder
from twinopt.engine.surrogates.gp.kernel import Kernel

# A choice with more options than this is coded by as many random bits, rather than by one input for each option.
MOST_CODES = 24
# Two inputs that differ by this much are about as far apart as the ends of a range.
CODE = 0.7
LEAST_WARP = 0.3
# Each pair of a list's elements has an input, as long as all lists together have no more pairs than this.
MOST_PAIRS = 120


class InputEncoder:
    """Turns points of `box` into rows of numbers from 0 to 1.

    A list of choices also tells which of its elements have the same option, as jobs that share a machine do. A list
    among `sequences` also tells which come before which. If there are too many pairs, sequences give only their ranks.
    """

    def __init__(self, box: SubBox, sequences: Collection[str]) -> None:
        self._box, space = box, box.space
        axes = [(int(column), space.axes[column]) for column in box.free if not space.arranged[column]]
        self._codes = {column: _codes(axis) for column, axis in axes if isinstance(axis, Choices) and not axis.ordered}
        warps = [self._warp(column, axis) for column, axis in axes if axis.ordered]
        self._arranged = [(place, PermutationEncoder(kind)) for place, kind in space.arrangements]
        lists = [place for name, place in space.lists.items() if name in sequences or space.unordered[place].all()]
        paired = sum(math.comb(place.stop - place.start, 2) for place in lists) <= MOST_PAIRS
        self._lists = [place for place in lists if paired or not space.unordered[place].any()]
        self._pairs = [np.triu_indices(place.stop - place.start, 1) if paired else None for place in self._lists]
        # A list's values are one group of inputs, and its relations another.
        by_column = np.full(space.n, -1)
        encoder = []
        for number, place in enumerate(self._lists):
            by_column[place] = 2 * number
            encoder += [2 * number + 1] * self._relations(box.low[None], number).shape[1]
        columns = [*box.ordered, *(column for column, codes in self._codes.items() for _ in codes.T)]
        self._groups = np.array([*by_column[columns], *encoder], dtype=np.int64)
        self._warps = np.array(warps + [LEAST_WARP] * (len(self._groups) - len(warps)))

    def __call__(self, points: Points) -> Floats:
        box = self._box
        numbers = ((points - box.low) / box.width)[:, box.ordered].clip(0, 1)
        choices = [codes[points[:, column]] for column, codes in self._codes.items()]
        lists = [self._relations(points, number) for number in range(len(self._lists))]
        return np.hstack([numbers, *choices, *lists, *(encode(points[:, place]) for place, encode in self._arranged)])

    def fit(self, points: Points, values: Floats, blocks: Indices) -> None:
        """Learn from some runs which items of each permutation are alike."""
        for place, encoder in self._arranged:
            encoder.fit_embedding(points[:, place], values, blocks)

    def kernel(self, noisy: bool, state: Floats | None) -> Kernel:
        """A kernel for these inputs. It learns for each list whether the values or the relations matter."""
        widths = [width for _, encoder in self._arranged for width in encoder.widths]
        return Kernel(self._warps, noisy, state, self._groups, widths)

    def _relations(self, points: Points, number: int) -> Floats:
        place, pairs = self._lists[number], self._pairs[number]
        values = points[:, place]
        if pairs is None:
            return np.asarray(values.argsort(kind="stable").argsort() / (values.shape[1] - 1))
        signs = np.sign(values[:, pairs[0]] - values[:, pairs[1]])
        return np.asarray((signs == 0) * 1.0 if self._box.space.unordered[place.start] else (signs + 1) * CODE / 2)

    def _warp(self, column: int, axis: Axis) -> float:
        """The ratio of a range to its lowest value: from one machine to two matters more than from nine to ten."""
        if not isinstance(axis, Grid):
            return LEAST_WARP
        lowest = axis.first / axis.step + self._box.low[column]
        if axis.first < 0 or (axis.continuous and not axis.first):
            return LEAST_WARP
        return float(np.clip(self._box.width[column] / (lowest + 1), LEAST_WARP, 1 if axis.continuous else 8))


def _codes(axis: Choices) -> Floats:
    """A row of inputs for each option. Numbers also get their rank, in case their order matters after all."""
    if axis.levels <= 2:
        return np.arange(axis.levels, dtype=float)[:, None]
    if axis.levels <= MOST_CODES:
        codes: NDArray[Any] = np.eye(axis.levels) * CODE
    else:
        codes = np.random.default_rng(0).integers(2, size=(axis.levels, MOST_CODES)) * 0.3
    if axis.numeric:
        codes = np.column_stack([codes, np.array(axis.options, dtype=float).argsort().argsort() / (axis.levels - 1)])
    return codes
