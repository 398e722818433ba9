"""One attempt at the search: the runs that it knows, its surrogates, and whether it is stuck."""

import numpy as np
from numpy.random import Generator

from twinopt.engine.methods.auto import tuning
from twinopt.engine.methods.auto.data.rows import SearchData, thinned
from twinopt.engine.methods.auto.data.series import SeriesModel
from twinopt.engine.methods.auto.design import squared_distances
from twinopt.engine.methods.auto.model.encoding import Encoding
from twinopt.engine.methods.auto.model.model_list import ModelList
from twinopt.engine.methods.auto.region import ProfileRegion, SearchRegion, TrustRegion
from twinopt.engine.methods.auto.region_state import TrustRegionState
from twinopt.engine.problem.problem import costs_of
from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.space.points import Points


class Attempt:
    """It knows the rows from `first` on. A restart must forget the others: a surrogate of one valley sees no other.

    ignored: blocks that only tested for noise. They count once there is some.
    centres: the leaders of earlier attempts, about which the first surrogates must see the runs.
    safe_profile: where the last cautious descent on a series ended, if there was one. It gets ahead of the leaders.
    hints: for the whole space and for the trust region, candidates that are worth weighing again.
    """

    def __init__(
        self, runs: SearchData, encoding: Encoding, first: int, noisy: bool, ignored: list[int], centres: Points
    ) -> None:
        self._runs, self._encoding, self.first, self.noisy, self._ignored = runs, encoding, first, noisy, ignored
        self._space, self._centres = runs.problem.space, centres
        self.hints, self.stuck = [runs.points[:0]] * 2, False
        self._models: list[ModelList | None] = [None, None]
        self._fitted_at, self._told = [0, 0], [np.empty(0, dtype=np.int64)] * 2
        self.safe_profile = runs.points[:0]
        self.trust_region = TrustRegionState(runs, first)
        self._curvature: Floats | None = None
        self._incumbents: list[tuple[int, Points]] = []

    @property
    def rows(self) -> Indices:
        runs = self._runs
        rows = np.arange(self.first, len(runs))
        rows = rows[~np.isin(runs.level[rows], list(runs.levels.ignored))] if runs.levels.ignored else rows
        return rows if self.noisy else rows[~np.isin(runs.block[rows], self._ignored)]

    @property
    def models(self) -> ModelList | None:
        """Those of the whole space, as they were last used."""
        return self._models[0]

    @property
    def can_focus(self) -> bool:
        """Whether there are runs enough for surrogates of a trust region to differ from those of the whole space."""
        runs = self._runs
        if self.models is None or runs.problem.has_front or self._space.profiles:
            return False
        fine = ((self._space.top >= tuning.FINE) & ~self._space.unordered).any()
        return bool(fine and runs.scored[self.rows].sum() >= tuning.FOCUS * self._local_size)

    def note(self, row: int) -> None:
        """Take in a row that has been told. With noise, a single one shows neither a gain nor a failure."""
        if not self.noisy:
            region = self._models[1].region if self._models[1] else None
            self.trust_region.note(row, region if isinstance(region, TrustRegion) else None)

    def updated(self, local: bool, batch: int, rng: Generator) -> ModelList:
        """The surrogates of the whole space or of the trust region, brought up to date for a choice of `batch`."""
        runs, rows, models = self._runs, self.rows, self._models[local]
        told = rows[runs.told[rows]]
        wait = max(min(len(told) // tuning.REFIT_SHARE, tuning.MOST_REFIT), tuning.LEAST_REFIT)
        wait = 1 + self._space.n // tuning.VARIABLES_PER_WAIT if local and not self.noisy else wait
        wait = min(wait, tuning.SERIES_REFIT) if models and models.targets.series else wait
        wait = max(wait, tuning.BATCHES_PER_FIT * (batch - 1))
        if models is None or len(told) >= self._fitted_at[local] + wait:
            return self.fitted(local, batch, rng)
        models.update(np.setdiff1d(rows, self._told[local], assume_unique=True))
        return models

    def fitted(self, local: bool, batch: int, rng: Generator) -> ModelList:
        """Surrogates with hyperparameters that are fitted anew."""
        runs, space, earlier = self._runs, self._space, self._models[local]
        if not local:
            runs.calibrate()
        rows = self.rows
        out, told = rows[~runs.told[rows]], rows[runs.told[rows]]
        self._fitted_at[local], self._told[local] = len(told), told
        centres, told = self._leaders(told), told[::-1]
        region: SearchRegion
        if local:
            radius = np.inf if self.noisy else self.trust_region.radius
            region = TrustRegion(space, centres[0], runs.points[told], self._local_size, self._curvature, radius)
            known = told[region.members]
        else:
            region = ProfileRegion(space, centres[0], len(told)) if space.profiles else SearchRegion(space)
            distances = squared_distances(space, runs.points[told], centres).min(axis=1)
            size = min(int(tuning.ROWS * batch**0.5), tuning.MOST_ROWS)
            known = thinned(told[distances.argsort(kind="stable")], size)
        if not runs.scored[known].any():
            known = np.append(known, told[runs.scored[told]][0])
        series = self._series_model(told[distances.argsort(kind="stable")]) if runs.series and not local else None
        inputs = self._encoding(region, runs.ties.sequences, runs.cases)
        models = self._models[local] = ModelList(
            runs, region, inputs, known, self.noisy, earlier.states if earlier else {}, series
        )
        models.update(out)
        if isinstance(region, TrustRegion):
            self._curvature, steps = region.survey(lambda points: _merit(models, points), rng)
            self.hints[1] = np.vstack([self.hints[1], steps])
        else:
            self.stuck = self._gains_little(models, told[::-1])
        return models

    def _series_model(self, rows: Indices) -> SeriesModel | None:
        """From these rows, the leader's first."""
        runs = self._runs
        assert runs.series
        if len(rows := runs.series.rows_among(rows)[: tuning.MOST_SERIES_ROWS]) < tuning.LEAST_SERIES_ROWS:
            return None
        return SeriesModel(runs.problem, runs.series.elements, runs.points[rows], runs.series[rows], runs.sizes(rows))

    @property
    def _local_size(self) -> int:
        each = tuning.LOCAL_NOISY_ROWS if self.noisy else tuning.LOCAL_ROWS
        each = tuning.LOCAL_FIT_ROWS if self._runs.problem.fit else each
        return min(each * self._space.n + tuning.LEAST_DESIGN, tuning.ROWS)

    def _leaders(self, rows: Indices) -> Points:
        """The points about which the runs matter most."""
        runs, models = self._runs, self.models
        centres = self._centres if len(self._centres) else self.safe_profile
        self._centres = centres[:0]
        if len(centres):
            return centres
        if models is None or not (self.noisy or runs.is_partial or runs.problem.has_front):
            return np.asarray(runs.points[runs.ranked(rows)[:1]])
        return models.leaders[: max(models.members, 1)]

    def _gains_little(self, models: ModelList, rows: Indices) -> bool:
        """Note the leader, and say whether it is hardly better than that of some time ago."""
        runs, leader = self._runs, models.leaders[0]
        self._incumbents.append((len(rows), leader))
        patience = tuning.PATIENCE + tuning.PATIENCE_PER_VARIABLE * self._space.n
        earlier = [point for count, point in self._incumbents if count <= len(rows) - patience]
        if not earlier or not models.members or runs.problem.has_front:
            return False
        pair = np.array([earlier[-1], leader])
        if self.noisy or runs.is_partial:
            before, now = models.expected(pair)[0]
        else:
            before, now = costs_of(runs.scores[[np.intersect1d(runs.rows_of(point), rows)[0] for point in pair]])
        lead = np.quantile(runs.scores[rows[runs.scored[rows]][: patience // 2], 0], 0.75) - now
        return bool(abs(before - now) <= min(tuning.LEAST_GAIN * lead, tuning.STEADY * abs(now)))


def _merit(models: ModelList, points: Points) -> Floats:
    """The objective and the margins in equal parts. At an optimum on a limit, that is curved like the Lagrangian."""
    scores = models.expected(points)
    scores[0] **= 2 if models.runs.problem.fit else 1
    spreads = scores.std(axis=1)
    near = np.append(True, scores[1:].max(axis=1) > 0) & (spreads > 0)
    return np.asarray((scores[near] / spreads[near, None]).sum(axis=0))
