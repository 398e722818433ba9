"""What the surrogates of `auto` see of a point: its numbers, codes for its choices, and relations within its lists."""

import itertools
import math
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twinopt.engine.methods.auto import tuning
from twinopt.engine.methods.auto.region import ProfileRegion, SearchRegion
from twinopt.engine.space.axes import Axis, Choices, Floats, Grid, Indices
from twinopt.engine.space.points import Points
from twinopt.engine.surrogates.encoding import PermutationEncoder, SetEncoder
from twinopt.engine.surrogates.gp.kernel import Kernel, Structure


class InputEncoder:
    """Turns points of `region`, each in one of so many `cases`, into rows of numbers of about 0 to 1.

    A list of choices also tells which of its elements have the same option, as jobs that share a machine do. A list
    among `sequences` also tells which come before which. If there are too many pairs, sequences give only their ranks.
    Lists of numbers of one length are also seen as a set of items, in case it does not matter which item is which.
    """

    def __init__(self, region: SearchRegion, sequences: Collection[str] = (), cases: int = 1) -> None:
        self._region, space = region, region.space
        ordered = region.plain if isinstance(region, ProfileRegion) else region.ordered
        numbers = len(ordered)
        own = np.union1d(ordered, region.free[space.unordered[region.free]])
        axes = [(int(column), space.axes[column]) for column in own if not space.arranged[column]]
        # To the kernel, each coefficient of a profile is a variable. A dimension of the profile stands for it here.
        bases = region.bases if isinstance(region, ProfileRegion) else []
        ordered = np.array(
            [*ordered, *(place.start for place, basis in bases for _ in range(basis.size))], dtype=np.int64
        )
        self._codes = {column: _codes(axis) for column, axis in axes if isinstance(axis, Choices) and not axis.ordered}
        self._arranged = [(place, PermutationEncoder(kind)) for place, kind in space.arrangements]
        self._cases = (np.eye(cases) - 1 / cases)[:, : cases * (cases > 1)] * tuning.CODE
        lists = [place for name, place in space.lists.items() if name in sequences or space.unordered[place].all()]
        paired = sum(math.comb(place.stop - place.start, 2) for place in lists) <= tuning.MOST_PAIRS
        self._lists = [place for place in lists if paired or not space.unordered[place].any()]
        self._pairs = [np.triu_indices(place.stop - place.start, 1) if paired else None for place in self._lists]
        self._sets = _sets_of_items(region)
        # A list's values are one group of inputs, and its relations another. The lists of a set are one group.
        by_column, relations = np.full(space.n, -1), []
        for number, (columns, _) in enumerate(self._sets):
            by_column[columns] = 2 * len(self._lists) + number
        for number, place in enumerate(self._lists):
            by_column[place] = 2 * number
            relations += [2 * number + 1] * self._relations(region.low[None], number).shape[1]
        coded = [column for column, codes in self._codes.items() for _ in codes.T]
        groups = np.array([*by_column[[*ordered, *coded]], *relations], dtype=np.int64)
        warps = [self._warp(column, axis) for column, axis in axes if axis.ordered]
        self._warps = np.array(warps + [tuning.LEAST_WARP] * (len(groups) - len(warps)))
        guesses = [width for _, encoder in self._sets for width in encoder.widths]
        guesses += [place.stop - place.start for place, _ in bases]
        widths = [width for _, encoder in self._arranged for width in encoder.widths] + [cases] * (cases > 1)
        pairs, adjacent = _pairs(region, [*ordered, *coded])
        self._structure = Structure(groups, widths + guesses, len(guesses), pairs, adjacent, numbers=numbers)

    def __call__(self, points: Points, cases: Indices) -> Floats:
        unit = self._region.space.unit(points)
        parts = [
            self._region.coordinates(points),
            *(codes[points[:, column]] for column, codes in self._codes.items()),
        ]
        parts += [self._relations(points, number) for number in range(len(self._lists))]
        parts += [*(encode(points[:, place]) for place, encode in self._arranged)]
        parts += [self._cases[cases], *(encode(unit[:, columns]) for columns, encode in self._sets)]
        return np.hstack(parts + (self._region.details(points) if isinstance(self._region, ProfileRegion) else []))

    def fit(self, points: Points, values: Floats, groups: Indices) -> None:
        """Learn from some runs which items of each permutation are alike. Those of one group share an offset."""
        for place, encoder in self._arranged:
            encoder.fit_embedding(points[:, place], values, groups)

    def kernel(self, noisy: bool, levels: bool, state: Floats | None) -> Kernel:
        """A kernel for these inputs, with the hyperparameters of an earlier one if they fit."""
        structure = replace(self._structure, smooth=self._region.local and not noisy, levels=levels)
        kernel = Kernel(self._warps, noisy, structure=structure)
        return kernel.at(state) if state is not None and len(state) == len(kernel.state) else kernel

    def _relations(self, points: Points, number: int) -> Floats:
        place, pairs = self._lists[number], self._pairs[number]
        values = points[:, place]
        if pairs is None:
            return np.asarray(values.argsort(kind="stable").argsort() / (values.shape[1] - 1))
        signs = np.sign(values[:, pairs[0]] - values[:, pairs[1]])
        unordered = self._region.space.unordered[place.start]
        return np.asarray((signs == 0) * 1.0 if unordered else (signs + 1) * tuning.CODE / 2)

    def _warp(self, column: int, axis: Axis) -> float:
        """The ratio of a range to its lowest value: from one machine to two matters more than from nine to ten."""
        if not isinstance(axis, Grid) or self._region.local or axis.first < 0 or (axis.continuous and not axis.first):
            return tuning.LEAST_WARP
        ratio = self._region.width[column] / (axis.first / axis.step + 1)
        return float(np.clip(ratio, tuning.LEAST_WARP, 1 if axis.continuous else tuning.MOST_WARP))


# Makes the encoder for a region, the lists that are sequences, and a number of cases.
Encoding = Callable[[SearchRegion, Collection[str], int], InputEncoder]


def _pairs(region: SearchRegion, columns: list[int]) -> tuple[Indices, Floats]:
    """Of inputs that stand for these dimensions, the pairs that may act together, and which of those are related.

    Related inputs are neighbours in a list, or have the same place in lists of one length. Other pairs must both be
    numbers, and are left out if there are too many.
    """
    space = region.space
    starts, lengths = np.arange(space.n), np.ones(space.n, dtype=np.int64)
    for place in space.lists.values():
        starts[place], lengths[place] = place.start, place.stop - place.start
    pairs = np.array(np.triu_indices(len(columns), 1))
    one, other = np.array(columns, dtype=np.int64)[pairs]
    numbers = ~space.unordered[one] & ~space.unordered[other]
    alike = (lengths[one] == lengths[other]) & (lengths[one] > 1) & (one - starts[one] == other - starts[other])
    related = numbers & (starts[one] == starts[other]) & (other == one + 1)
    related = (related | (alike & ~space.unordered[one])) & (not region.local)
    kept = next((own for own in (numbers | related, related) if own.sum() <= tuning.MOST_PAIRS), related & False)
    return pairs[:, kept], related[kept] * 1.0


def _sets_of_items(region: SearchRegion) -> list[tuple[Indices, SetEncoder]]:
    """For the lists of numbers of each length: their columns as [item, list], and their encoder."""
    space = region.space
    lists = [np.arange(space.n)[place] for place in space.lists.values() if not space.unordered[place].any()]
    lists = [] if region.local else sorted((each for each in lists if len(each) >= tuning.LEAST_ITEMS), key=len)
    sets = (np.column_stack(list(alike)[: SetEncoder.MOST_LISTS]) for _, alike in itertools.groupby(lists, len))
    # The counts of one short list are seldom alike, and a surrogate that takes them for it is too sure of each.
    sets = (
        own for own in sets if own.shape[1] > 1 or len(own) >= tuning.LONG_LIST or space.top[own[0, 0]] >= tuning.FINE
    )
    return [(columns, SetEncoder(*columns.shape)) for columns in sets]


def _codes(axis: Choices) -> Floats:
    """A row of inputs for each option. Numbers also get their rank, in case their order matters after all."""
    if axis.levels <= 2:
        return np.arange(axis.levels, dtype=float)[:, None]
    if axis.levels <= tuning.MOST_CODES:
        codes: NDArray[Any] = np.eye(axis.levels) * tuning.CODE
    else:
        codes = np.random.default_rng(0).integers(2, size=(axis.levels, tuning.MOST_CODES)) * 0.3
    if axis.numeric:
        codes = np.column_stack([codes, np.array(axis.options, dtype=float).argsort().argsort() / (axis.levels - 1)])
    return codes
