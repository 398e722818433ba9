"""Each attempt of `auto`, the first and its restarts: which runs it knows, when it refits, and whether it is stuck."""

import numpy as np

from twinopt.engine.methods.auto.data import SearchData, thinned
from twinopt.engine.methods.auto.model import ModelList, States
from twinopt.engine.methods.auto.moves import SubBox, squared_distances
from twinopt.engine.methods.auto.trust_region import TrustRegion
from twinopt.engine.space.axes import Indices
from twinopt.engine.space.points import Points

# A surrogate sees this many rows for a choice of one point, and more for a batch, which shares the time.
ROWS, MOST_ROWS = 250, 800
# An attempt is stuck when its latest rows gained less than this share of its lead over the first design.
LEAST_GAIN = 0.01
# Unless they gained this share of its value. At the bottom of a steep valley, the lead dwarfs all that is left.
STEADY = 0.04
# The share of ties that makes a search idle. It then has half the patience, and must gain more.
IDLE, IDLE_GAIN = 0.4, 0.05
# The large batches that one fit serves.
FIT_TURN = 6
FRESH_WIDTH = 16


class Restart:
    """Number 0 knows all runs. Any other knows only its own, since a surrogate of one valley is sure of no other.

    ignored: blocks that only tested for noise. They count once there is some.
    rivals: points that the models must see, however far they are from the leader.
    """

    def __init__(self, runs: SearchData, number: int, noisy: bool, ignored: list[int]) -> None:
        self._runs, self.number, self.noisy, self._ignored = runs, number, noisy, ignored
        self.patience = 25 + 5 * runs.problem.space.n
        self.rivals: list[Points] = []
        self.models: ModelList | None = None
        self.trust_region = None if noisy else TrustRegion(runs)
        self.stuck = False
        self.turns = self.choices = 0
        self._fits = self._refit_at = 0
        self._told = np.empty(0, dtype=np.int64)
        # The hyperparameters of the last global fit and of the last local one, and the sequences that they go with.
        self._states: list[States] = [{}, {}]
        self._sequences: list[str] = []
        self._incumbents: list[tuple[int, Points]] = []

    @property
    def rows(self) -> Indices:
        runs = self._runs
        own = runs.attempt == self.number if self.number else np.ones(len(runs), dtype=bool)
        return np.flatnonzero(own if self.noisy else own & ~np.isin(runs.block, self._ignored))

    @property
    def width(self) -> int:
        """The points that a fresh attempt may have out. It knows little, however long the search has gone on."""
        return max(FRESH_WIDTH, len(self.rows) // 5)

    @property
    def idle(self) -> bool:
        """Whether so many runs only tie with earlier ones that a new attempt has little to lose."""
        return self._runs.ties.share >= IDLE

    def updated_models(self, batch: int) -> ModelList:
        """The models, brought up to date. They are for a choice of `batch` points."""
        runs, rows = self._runs, self.rows
        if self.models is None or len(rows) >= self._refit_at:
            self.stuck = self.models is not None and self._gains_little(self.models, rows[~np.isnan(runs.failed[rows])])
            self._fits += 1
            if self._sequences != runs.ties.sequences:
                self._sequences, self._states = runs.ties.sequences, [{}, {}]
            near = not self.noisy and self._fits % 2 == 0 and len(rows) > self._near_rows
            self.models = self.fit(near, batch)
            self._states[near] = self.models.states
            self._told = rows[~np.isnan(runs.failed[rows])]
            self._refit_at = len(rows) + max(4, min(len(rows) // 8, 24 if self.noisy else 12), FIT_TURN * (batch - 1))
        self.models.update(np.setdiff1d(rows, self._told, assume_unique=True))
        return self.models

    def add_rival(self, rival: Points) -> None:
        self.rivals, self._refit_at = [*self.rivals[-3:], rival], 0

    def fit(self, near: bool, batch: int) -> ModelList:
        """Models of the whole space, or local ones of the leader's surroundings, which can resolve finer detail."""
        runs, space, rows = self._runs, self._runs.problem.space, self.rows
        best = int(runs.ranked(rows)[0])
        if self.noisy and self.models:
            own = np.intersect1d(runs.rows_of(self.models.leaders[0]), rows)
            best = int(own[runs.scored[own]][0])
        rows = rows[~np.isnan(runs.failed[rows])]
        distances = squared_distances(space, runs.points[rows], runs.points[[best]])[:, 0]
        for rival in [] if near else self.rivals:
            distances[np.isin(rows, runs.rows_of(rival))] = 0
        rows = rows[np.lexsort((-rows, rows != best, distances))]
        low, high = np.zeros_like(space.top), space.top
        if near:
            rows = rows[: self._near_rows]
            reach = 1.5 * np.abs(runs.points[rows] - runs.points[best]).max(axis=0) + 2
            low, high = ((runs.points[best] + side * reach).clip(0, space.top).astype(np.int64) for side in (-1, 1))
        size = min(int(ROWS * batch**0.5), MOST_ROWS)
        states = self._states[near] if self._sequences == runs.ties.sequences else {}
        return ModelList(runs, SubBox(space, low, high), thinned(rows, size), best, self.noisy, states)

    @property
    def _near_rows(self) -> int:
        return min(5 * self._runs.problem.space.n + 10, ROWS)

    def _gains_little(self, models: ModelList, rows: Indices) -> bool:
        """Note the models' leader, and say whether it is hardly better than that of `patience` rows ago."""
        runs, leader = self._runs, models.leaders[0]
        self._incumbents.append((len(rows), leader))
        patience, least = (self.patience // 2, IDLE_GAIN) if self.idle else (self.patience, LEAST_GAIN)
        earlier = [point for count, point in self._incumbents if count <= len(rows) - patience]
        if not earlier:
            return False
        if runs.ties.same(earlier[-1].tobytes(), leader.tobytes()):
            return True
        if models.noisy:
            before, now = models.expected(np.array([earlier[-1], leader]))
        else:
            before, now = (runs.scores[np.intersect1d(runs.rows_of(p), rows)[0], 0] for p in (earlier[-1], leader))
        lead = np.quantile(runs.scores[rows[runs.scored[rows]][: self.patience // 2], 0], 0.75) - now
        return models.feasible and bool(abs(before - now) <= min(least * lead, STEADY * abs(now)))
