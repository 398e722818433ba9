"""How `auto` finds out whether a model is noisy: by running a few of its best points on a second seed."""

import numpy as np

from twinopt.engine.methods.auto.runs import Runs
from twinopt.engine.space.points import Points, keys_of


class NoiseTest:
    """A model that has shown no noise is tested again, on one more point, each time the runs have doubled."""

    def __init__(self, runs: Runs) -> None:
        self._runs = runs
        self.block = runs.open(1)
        self._keys: list[bytes] = []
        self._due_at = 0

    def due(self) -> Points:
        """The points to run on `block` now."""
        runs = self._runs
        if len(runs) < self._due_at:
            return runs.points[:0]
        self._due_at = 2 * len(runs) + 10
        rows = runs.ranked()
        values, first = np.unique(runs.scores[rows, 0], return_index=True)
        # Whole numbers and ties can agree by chance, so points with different values come first.
        coarse = len(values) < len(rows) or bool((values == values.round()).all())
        points = runs.points[rows[list(dict.fromkeys([*np.sort(first).tolist(), *range(len(rows))]))]]
        points = points[[key not in self._keys for key in keys_of(points)]][: 1 if self._keys else 4 if coarse else 2]
        self._keys += keys_of(points)
        return points

    def shows_noise(self) -> bool:
        """Whether the second seed did more than add the same amount to every point's objective."""
        runs = self._runs
        own = [runs.rows[key] for key in self._keys]
        pairs = [(row, rows[self.block]) for rows in own if self.block in rows for row in rows.values()]
        told = [pair for pair in pairs if pair[0] != pair[1] and not np.isnan(runs.failed[list(pair)]).any()]
        if not told:
            return False
        first, second = runs.scores[np.array(told).T]
        change = second - first
        change[:, 0] -= change[0, 0]
        return not (np.abs(change) <= 1e-12 * (np.abs(first) + np.abs(second)).max(axis=0)).all()
