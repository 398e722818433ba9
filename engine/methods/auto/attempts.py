"""When `auto` starts afresh. A surrogate fitted in one valley is too sure that there is no other.

So a search that is stuck makes a new attempt that knows nothing of the earlier runs. When that is stuck too, all runs
are merged, and the search goes on from the best of the attempts' champions.
"""

import numpy as np

from twinopt.engine.methods.auto.runs import Runs
from twinopt.engine.methods.auto.view import View
from twinopt.engine.space.points import Points

# A noisy search is stuck when its latest rows gained less than this share of its lead over the first design.
# An exact one is when they gained less than this share of its lead over its median point.
LEAST_GAIN = 0.01
# The share of ties that makes a search idle. It then has half the patience, and must gain more.
IDLE, IDLE_GAIN = 0.4, 0.05
MOST_CHAMPIONS = 8


class Attempts:
    """since: the first row of the present attempt, or 0 while all runs are merged.
    champions: the leaders that earlier stretches ended with, the latest last.
    """

    def __init__(self, runs: Runs) -> None:
        self._runs = runs
        self.since = 0
        self.champions: list[Points] = []
        self.patience = 25 + 5 * runs.objective.space.n
        # The rows that the first attempt took, and so the next may.
        self.length = 0
        self._trail: list[tuple[int, Points]] = []
        self._valley_tests: list[tuple[Points, int]] = []

    @property
    def idle(self) -> bool:
        """Whether so many runs only tie with earlier ones that a new attempt has little to lose."""
        return self._runs.ties.share >= IDLE

    def stuck(self, view: View) -> bool:
        """Note the view's leader, and say whether it is hardly better than that of `patience` rows ago."""
        runs, leader = self._runs, view.leaders[0]
        self._trail.append((len(runs), leader))
        patience, least = (self.patience // 2, IDLE_GAIN) if self.idle else (self.patience, LEAST_GAIN)
        earlier = [point for rows, point in self._trail if rows <= len(runs) - patience]
        if not earlier:
            return False
        if runs.ties.same(earlier[-1].tobytes(), leader.tobytes()):
            return True
        values = runs.scores[self.since :, 0][runs.scored[self.since :]]
        if view.noisy:
            before, now = view.objective.expected(np.array([earlier[-1], leader]))
            reference = np.quantile(values[: self.patience // 2], 0.75)
        else:
            before, now = (np.nanmin(runs.scores[runs.rows_of(point), 0]) for point in (earlier[-1], leader))
            reference = np.median(values)
        return view.feasible and bool(abs(before - now) <= least * (reference - now))

    def begin(self, champion: Points) -> None:
        self.length = self.length or len(self._runs)
        self._turn(champion, len(self._runs))

    def merge(self, champion: Points) -> None:
        self._turn(champion, 0)

    def compare(self, points: Points, block: int) -> None:
        """Note that two champions, and a point halfway between them, are being run on `block`."""
        self._valley_tests.append((points, block))

    def one_valley(self) -> bool:
        """Whether no attempt so far has ended beyond a ridge from the one before."""
        runs = self._runs
        for points, block in self._valley_tests:
            one, other, halfway = (runs.scores[runs.rows[point.tobytes()][block], 0] for point in points)
            if not halfway <= max(one, other) + LEAST_GAIN * (np.nanquantile(runs.scores[:, 0], 0.9) - min(one, other)):
                return False
        return bool(self._valley_tests)

    def _turn(self, champion: Points, since: int) -> None:
        self.champions = [*self.champions, champion][-MOST_CHAMPIONS:]
        self.since, self._trail = since, []
