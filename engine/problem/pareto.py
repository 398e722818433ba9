"""The geometry of a Pareto front. Costs have a row for each design, and a column for each value to minimise."""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np

from twinopt.engine.space.axes import Floats, Indices, Mask

# An objective has a long tail if half of the front lies within this share of its range from the best.
TAIL = 0.25
# In such an objective, a design is extreme if it is this many times as far from the best as is usual about the knee.
EXTREME = 10
# The fewest designs in which a knee can be seen.
LEAST_NEAR = 5
# What a gain among extreme designs counts for. Were it nothing, a search would lose sight of where they begin.
EXTREME_WEIGHT = 0.2
# The reference point of a hypervolume, where the front spans 0 to 1.
REFERENCE = 1.1


def non_dominated(costs: Floats) -> Indices:
    """The rows that no other beats, in the order of the first column. Of equal rows, the first stays."""
    import moocore

    rows = np.flatnonzero(moocore.is_nondominated(costs)) if len(costs) > 1 else np.arange(len(costs))
    return np.asarray(rows[np.lexsort(costs[rows].T[::-1])])


def pareto_ranks(costs: Floats) -> Indices:
    """For each row, how many fronts must be peeled off before it is undominated."""
    import moocore

    if costs.shape[1] == 1 or len(costs) < 2:
        return np.asarray(np.unique(costs[:, 0], return_inverse=True)[1])
    ranks = moocore.pareto_rank(costs)
    return np.asarray(ranks - ranks.min(), dtype=np.int64)


@dataclass(frozen=True)
class Normalisation:
    """The region of interest of a front, in which an overloaded queue at one end does not dwarf the rest.

    best: the least of each cost.
    reach, whole: how far above that the designs go that are not extreme, and all of them.
    bend: the distance from the best beyond which a cost counts by its logarithm.
    """

    best: Floats
    reach: Floats
    whole: Floats
    bend: Floats

    @classmethod
    def of(cls, front: Floats, bounded: Mask) -> Self:
        """An objective that is `bounded` by a constraint is of interest all the way."""
        best = front.min(axis=0)
        above = front - best
        whole = np.where(above.any(axis=0), above.max(axis=0), np.where(best == 0, 1, np.abs(best)))
        above = _pairwise_fronts(above) if len(best) > 2 else above
        first, median = _knee(above), np.minimum(_quantile(above, 0.5), whole)
        knee, tails = first, (median < TAIL * whole) & ~bounded
        # One long tail makes all the rest look like a corner, so the knee is looked for again without it.
        if (near := ((above <= 2 * knee) | ~tails).all(axis=1)).sum() >= LEAST_NEAR:
            knee = np.where(tails, np.minimum(knee, _knee(above[near])), knee)
        usual = np.minimum(np.sqrt(knee) * np.sqrt(_quantile(above, 0.25)), whole)
        if len(best) > 2:
            # Many designs can share one objective's best. That crowd looks like a knee, and a search would add to it.
            usual = np.maximum(usual, np.minimum(np.abs(best), TAIL * whole))
        # Nothing short of the first knee is extreme, unless that is itself far up a cliff.
        least = first.clip(2 * knee, EXTREME / 2 * knee)
        reach = np.where(tails, np.maximum(EXTREME * usual, least).clip(None, whole), whole)
        if len(front) < 2 * LEAST_NEAR or not (above <= reach).all(axis=1).any():
            reach = whole
        return cls(best, reach, whole, usual / np.where(bounded, 0, 1 - 2 * median / whole).clip(1e-3))

    def extreme(self, costs: Floats) -> Mask:
        return np.asarray((costs - self.best > self.reach * (1 + 1e-9)).any(axis=1))

    def transform(self, costs: Floats) -> Floats:
        """Costs on the scale on which a search spreads its effort: from 0 at the best to 1 at the worst."""
        return np.asarray(self._transform(costs - self.best) / self._transform(self.whole))

    def hypervolume(self, costs: Floats) -> float:
        """The share of the region that these designs dominate, on the costs' own scales."""
        import moocore

        shares = (costs - self.best) / self.reach / REFERENCE
        shares = shares[(shares < 1).all(axis=1)]
        return float(moocore.hypervolume(shares, ref=np.ones(len(self.best)))) if len(shares) else 0.0

    def _transform(self, above: Floats) -> Floats:
        logs = np.log1p(above.clip(0) / self.bend) + above.clip(None, 0) / self.bend
        return np.asarray(logs - (1 - EXTREME_WEIGHT) * (logs - np.log1p(self.reach / self.bend)).clip(0))


def _pairwise_fronts(above: Floats) -> Floats:
    """The designs on the front of some two objectives.

    Between those curves a tail is a surface, which outvotes the knee.
    """
    pairs = itertools.combinations(range(above.shape[1]), 2)
    return np.asarray(above[np.unique(np.concatenate([non_dominated(above[:, pair]) for pair in pairs]))])


def _knee(above: Floats) -> Floats:
    """How far above the best each cost is where the front turns. One that does not turn gives its lower quartiles."""
    turn = above[normalised_gaps(above, above).sum(axis=1).argmin()]
    return np.asarray(np.maximum(turn, _quantile(above, 0.25)))


def _quantile(above: Floats, share: float) -> Floats:
    return np.array([np.quantile(column[column > 0], share) if column.any() else np.inf for column in above.T])


def normalised_gaps(costs: Floats, among: Floats) -> Floats:
    """How far each cost is along the way from the best to the worst `among` some designs."""
    return np.asarray((costs - among.min(axis=0)) / np.where(np.ptp(among, axis=0) > 0, np.ptp(among, axis=0), 1))


def spread_designs(front: Floats, normalisation: Normalisation, count: int) -> Indices:
    """Up to `count` designs that are not extreme: the compromise, then each as far as can be from those before it.

    The compromise is the nearest to the ideal, which has the best of every objective (Zeleny, 1973).
    """
    rows = np.flatnonzero(~normalisation.extreme(front))
    places = normalised_gaps(front[rows], front[rows])
    chosen = [int(np.linalg.norm(places, axis=1).argmin())]
    room = np.full(len(rows), np.inf)
    while len(chosen) < min(count, len(rows)):
        room = np.minimum(room, np.linalg.norm(places - places[chosen[-1]], axis=1))
        chosen.append(int(room.argmax()))
    return rows[chosen]
