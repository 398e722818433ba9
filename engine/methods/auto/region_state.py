"""How the trust region fares in a search without noise: how far it may step, and whether it gains most."""

import numpy as np

from twinopt.engine.methods.auto import tuning
from twinopt.engine.methods.auto.data.rows import SearchData
from twinopt.engine.methods.auto.region import TrustRegion


class TrustRegionState:
    """It knows the rows from `first` on.

    chosen: the points, as bytes, that the trust region has chosen.
    radius: the length of its longest next step. As in Powell's methods, failures shorten it and a gain restores it.
    """

    def __init__(self, runs: SearchData, first: int) -> None:
        self._runs, self._first = runs, first
        self.chosen: set[bytes] = set()
        self.radius = tuning.MOST_RADIUS
        # Fading sums of the gains of the whole space and of the trust region.
        self._gains = np.zeros(2)

    @property
    def gains_most(self) -> bool:
        """Whether the trust region has lately gained so much that it deserves most of the choices."""
        return bool(tuning.LOCAL_FAVOUR * self._gains[1] > self._gains[0])

    def note(self, row: int, region: TrustRegion | None) -> None:
        """Take in a row that has been told. `region` is the latest, if there has been one."""
        runs, first = self._runs, self._first
        if row < first:
            return
        scores, alike = runs.scores[first:], runs.level[first:] == runs.level[row]
        costs = np.where((scores[:, 1:] <= 0).all(axis=1) & alike, scores[:, 0], np.nan)
        own, costs[row - first] = costs[row - first], np.nan
        if np.isnan(costs).all():
            return
        best, local = int(np.nanargmin(costs)), runs.points[row].tobytes() in self.chosen
        self._gains *= tuning.MEMORY
        if own < costs[best]:
            self._gains[int(local)] += costs[best] - own
            step = region.lengths(runs.points[[row]] - runs.points[first + best])[0] if region else 0.0
            self.radius = min(max(self.radius, tuning.GROWTH * float(step)), tuning.MOST_RADIUS)
        elif local:
            self.radius *= tuning.SHRINKAGE
