"""The surrogates of `auto`: a model for each target and one for ties, their joint posterior, and the leading points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.random import Generator
from scipy.special import log_ndtr

from twinopt.engine.methods.auto.data import SearchData, thinned
from twinopt.engine.methods.auto.encoding import InputEncoder
from twinopt.engine.methods.auto.moves import SubBox
from twinopt.engine.methods.auto.targets import FAILED, Target, Targets
from twinopt.engine.problem.problem import costs_of
from twinopt.engine.space.axes import Floats, Indices, Mask
from twinopt.engine.space.points import Points, distinct, keys_of
from twinopt.engine.surrogates.gp.kernel import Kernel, Sites, cholesky
from twinopt.engine.surrogates.gp.mean import Classifier, MeanModel, Regressor
from twinopt.engine.surrogates.gp.process import GaussianProcess
from twinopt.engine.surrogates.gp.transforms import ceiling

# No value within this many spans of the lowest is cut off.
FAR = 30
# Nor is any within this many of an event's jumps.
JUMPS = 5
# Nor any within this many stakes, or a penalty that was cut off could look worth paying.
STAKES = 2
# The scale and the hyperparameters are fitted to no more rows than this.
MOST_TUNED = 250
# A trend of bottlenecks is tried for up to this many inputs.
MOST_BOTTLENECKS = 40

TIE_FIT_STEPS = 12

# A point counts as feasible when the surrogates are this sure of it.
SURE = 0.9
# A better point that is more likely than this to be feasible is worth a place among the finalists.
LIKELY = 0.7
# A leader that is less sure than this has a safer point beside it.
CERTAIN = 0.995
# Only this many of the best points are weighed again as leaders between one fit and the next, beside the new ones.
CONTENDERS = 24
# Where runs fail by chance, the share that a leader is expected to stay under, beyond twice that of the safest point.
FAILURES = 0.1
# The key of the surrogate of ties, beside the columns of the targets.
TIE = -2

# The hyperparameters of each surrogate, by its column, and whether they are about a trend of bottlenecks.
States: TypeAlias = dict[tuple[int, bool], Floats | None]


class OutputModel:
    """steep: the hyperparameters about a trend of bottlenecks, for the next fit to begin from."""

    def __init__(
        self,
        runs: SearchData,
        targets: Targets,
        term: Target,
        inputs: InputEncoder,
        rows: Indices,
        kernel: Kernel,
        steep: Floats | None = None,
    ) -> None:
        self._runs, self._targets, self._term, self.steep = runs, targets, term, steep
        rows = for_tuning(rows[self._usable(rows)])
        values, self._ceiling = targets.observed(term, rows), math.inf
        sites = Sites(inputs(runs.points[rows]), runs.block[rows], runs.sizes(rows))
        group = np.unique(keys_of(runs.points[rows]), return_inverse=True)[1]
        self.mean: MeanModel
        if kernel.noisy and (event := self._event(rows, group)):
            low, jump = event
            self._ceiling = low + max(JUMPS * jump, STAKES * term.stake)
            self.mean = Classifier(kernel, sites, values.clip(None, self._ceiling), low, jump)
            return
        if term.column != FAILED:
            # What counts is the stretch about a constraint's limit, however far past it an overloaded queue may go.
            kept = max(FAR * term.span if term.span < math.inf else 0, STAKES * term.stake)
            self._ceiling = max(ceiling(values), values.min() + kept)
        telling = (np.bincount(group, values) / np.bincount(group))[group] <= values.min() + 2 * term.span
        values = values.clip(None, self._ceiling)
        self.mean = level = Regressor(kernel, sites, values, _scatter(group[telling], values[telling]), term.span)
        # A scale that bends is the sign of steep terms.
        if term.span < math.inf and 1 < len(kernel.warps) <= MOST_BOTTLENECKS and np.ptp(values) > level.scale.knee:
            self.steep = level.try_bottlenecks(sites, values, steep)

    def update(self, rows: Indices, inputs: Floats) -> None:
        """`rows` are those of the fit, then later ones, then those still out. `inputs` are theirs."""
        runs = self._runs
        out = np.isnan(runs.failed[rows])
        kept = self._usable(rows) | out
        values = self._targets.observed(self._term, rows[kept & ~out]).clip(None, self._ceiling)
        self.mean.update(Sites(inputs[kept], runs.block[rows[kept]], runs.sizes(rows[kept])), np.nan_to_num(values))

    def _usable(self, rows: Indices) -> Mask:
        return np.ones(len(rows), dtype=bool) if self._term.column == FAILED else self._runs.scored[rows]

    def _event(self, rows: Indices, group: Indices) -> tuple[float, float] | None:
        """The usual value and the size of a jump from it, if most points whose runs differ have had both."""
        runs = self._runs
        singles = [runs.singles[row][:, self._term.column] for row in rows]
        values, group = self._term.sign * np.concatenate(singles), np.repeat(group, list(map(len, singles)))
        seeds, known = np.concatenate([runs.blocks[block] for block in runs.block[rows]]), ~np.isnan(values)
        values, group, seeds = values[known], group[known], seeds[known]
        low, above = values.min(), values - values.min()
        least, most = np.full(group.max() + 1, np.inf), np.zeros(group.max() + 1)
        np.minimum.at(least, group, above)
        np.maximum.at(most, group, above)
        mixed = (least == 0) & (most > 0)
        # One seed's demand, or one point's capacity, also gives equal values.
        usual = (np.ptp(seeds[above == 0]) and np.ptp(group[above == 0])) or len(np.unique(values)) == 2
        if 2 * mixed.sum() <= (most > least).sum() or not usual:
            return None
        jumps = above[mixed[group]]
        shift = self._targets.observed(self._term, rows) - self._term.sign * self._runs.table[rows, self._term.column]
        return None if np.ptp(shift) > 1e-9 * np.abs(values).max() else (low + shift[0], jumps @ jumps / jumps.sum())


def for_tuning(rows: Indices) -> Indices:
    return thinned(rows, MOST_TUNED, leading=0)


def _scatter(group: Indices, values: Floats) -> float:
    """The pooled standard deviation of the values that share a group."""
    counts = np.bincount(group)
    deviations = values - (np.bincount(group, values) / counts.clip(1))[group]
    return math.sqrt(deviations @ deviations / max(len(values) - np.count_nonzero(counts), 1))


@dataclass(frozen=True)
class Margin:
    """How far each point's score lies below a threshold, as a normal distribution that is exact at the threshold.

    shares: [term, point], the part of the variance that is due to each term.
    """

    mean: Floats
    deviation: Floats
    shares: Floats


class ScorePosterior:
    """scores: the expected scores, a row for each point. Arrays over terms have a row for each term."""

    def __init__(self, targets: Targets, means: Sequence[MeanModel], points: Points, inputs: Floats) -> None:
        self._targets, self.means, self.points, self.inputs = targets, means, points, inputs
        self.posteriors = [mean.process.posterior(inputs) for mean in means]
        self._shape = shape = len(means), len(points)
        self._levels = np.reshape([posterior.mean for posterior in self.posteriors], shape)
        self._deviations = np.sqrt(np.reshape([posterior.variance for posterior in self.posteriors], shape))
        self._values = self._each("back", self._levels)
        self._stretches = self._each("stretch", self._values)
        # Slopes across a standard deviation each way also see a kink or a step nearby.
        steps = np.maximum(self._stretches * self._deviations, 1e-9 * np.abs(self._values))
        nudges = np.eye(len(means))[:, None] * steps.T
        nudged = self._values.T + np.concatenate([np.zeros((1, *shape[::-1])), nudges, -nudges])
        scores = targets.scores(np.tile(points, (len(nudged), 1)), np.concatenate(nudged))
        scores = scores.reshape(len(nudged), len(points), scores.shape[1])
        self.scores = scores[0]
        self._slopes = (scores[1 : 1 + len(means)] - scores[1 + len(means) :]) / (2 * steps[:, :, None])

    @cached_property
    def constraint_margins(self) -> list[Margin]:
        return [self._lead(column, 0.0, self._deviations) for column in range(1, self.scores.shape[1])]

    def log_chance(self, caution: float = 0.0) -> Floats:
        """The log of the chance that each point runs and keeps the constraints, by `caution` standard deviations."""
        logs = (log_ndtr(lead.mean / lead.deviation - caution) for lead in self.constraint_margins)
        return sum(logs, np.zeros(len(self.points)))

    def over(self, leader: "ScorePosterior") -> Margin:
        """The lead of each point's objective over that of the one point of `leader`."""
        variances = [
            mean.process.difference_variance(own, other)
            for mean, own, other in zip(self.means, self.posteriors, leader.posteriors, strict=True)
        ]
        return self._lead(0, leader.scores[0, 0], np.sqrt(np.reshape(variances, self._shape)))

    def draws(self, count: int, beta: float, rng: Generator) -> Floats:
        """[draw, point, score]: the scores of all points at once as they may be, with the uncertainty times `beta`."""
        values = np.empty((count, len(self.points), len(self.means)))
        for term, (mean, posterior) in enumerate(zip(self.means, self.posteriors, strict=True)):
            lower = cholesky(mean.process.covariance(posterior, posterior), 1e-6)
            values[:, :, term] = mean.scale.back(
                posterior.mean + beta * rng.standard_normal(values.shape[:2]) @ lower.T
            )
        scores = self._targets.scores(np.tile(self.points, (count, 1)), np.concatenate(values))
        return scores.reshape(count, *self.scores.shape)

    def _lead(self, column: int, mark: float, deviations: Floats) -> Margin:
        """Each term is asked for its share of the way to the threshold, measured on the term's own scale."""
        gap, slopes = mark - self.scores[:, column], self._slopes[:, :, column]
        spreads = np.abs(slopes * self._stretches * deviations).clip(None, 1e150)
        shares = spreads**2 / (spreads**2).sum(axis=0).clip(1e-300)
        needed = self._values + shares * gap / np.where(shares > 0, slopes, 1)
        distances = ((self._each("forward", needed) - self._levels) / deviations).clip(-1e6, 1e6) * (shares > 0)
        deviation = np.linalg.norm((slopes * self._each("stretch", needed) * deviations).clip(-1e150, 1e150), axis=0)
        known = deviation <= 1e-9 * np.abs(gap)
        mean = np.where(known, gap, np.sign(gap) * np.linalg.norm(distances, axis=0) * deviation)
        return Margin(mean, np.where(known, 1e-6 * np.abs(gap) + 1e-300, deviation), shares)

    def _each(self, step: str, rows: Floats) -> Floats:
        return np.reshape(
            [getattr(mean.scale, step)(row) for mean, row in zip(self.means, rows, strict=True)], self._shape
        )


class TieModel:
    """A surrogate of whether a point ties with another.

    To the objective's surrogate, an untried twin of the leader is as good as the leader and a little uncertain, so a
    search would try them all.
    """

    def __init__(self, runs: SearchData, inputs: InputEncoder, rows: Indices, kernel: Kernel) -> None:
        self._runs, self._inputs = runs, inputs
        self.kernel = kernel.fitted(*self._labelled(for_tuning(rows)), TIE_FIT_STEPS)

    def update(self, rows: Indices) -> None:
        self._process = GaussianProcess(self.kernel, *self._labelled(rows))

    def log_chance(self, points: Points) -> Floats:
        """The log of the chance that each point is no tie. A point already tried is not held back."""
        posterior = self._process.posterior(self._inputs(points))
        return np.where(self._runs.untried(points), log_ndtr(-posterior.mean / np.sqrt(posterior.variance)), 0.0)

    def _labelled(self, rows: Indices) -> tuple[Sites, Floats]:
        runs = self._runs
        points = distinct(runs.points[rows[runs.scored[rows]]])
        labels = np.array([1.0 if key in runs.ties.tied else -1.0 for key in keys_of(points)])
        return Sites(self._inputs(points), np.zeros(len(points), dtype=np.int64), np.ones(len(points))), labels


class ModelList:
    """Surrogates fitted to `rows`, which lie in `box`, beginning from the hyperparameters `states`.

    After `update`:
    leaders: simulated points, the best first, and only one of any twins.
    leader: the posterior of the first.
    feasible: whether it is thought to meet the constraints on outputs.
    """

    def __init__(self, runs: SearchData, box: SubBox, rows: Indices, best: int, noisy: bool, states: States) -> None:
        self.runs, self.box, self.noisy, self._rows = runs, box, noisy, rows
        self.inputs = inputs = InputEncoder(box, runs.ties.sequences)
        scored = rows[runs.scored[rows]]
        inputs.fit(runs.points[scored], runs.scores[scored, 0], runs.block[scored])
        self._targets = targets = Targets(runs, rows, best, noisy)
        self._output_models: list[OutputModel] = []
        self.states: States = {}
        for term in targets.terms:
            plain, steep = (term.column, False), (term.column, True)
            output_model = OutputModel(
                runs, targets, term, inputs, rows, inputs.kernel(noisy, states.get(plain)), states.get(steep)
            )
            self._output_models.append(output_model)
            self.states |= {plain: output_model.mean.kernel.state, steep: output_model.steep}
        self._means = [output_model.mean for output_model in self._output_models]
        self._fitted = inputs(runs.points[rows])
        self.leaders = distinct(runs.points[rows[runs.scored[rows]]])
        self.feasible = False
        self.tie_model: TieModel | None = None
        if runs.ties.common:
            self.tie_model = TieModel(runs, inputs, rows, inputs.kernel(False, states.get((TIE, False))))
            self.states[TIE, False] = self.tie_model.kernel.state
        self.flaky = targets.fails and isinstance(self._means[-1], Classifier)
        if self.flaky:
            self._safest = float(self._failures(self.leaders).min())
            targets.allowance += self._safest / 2

    def update(self, later: Indices) -> None:
        """Take in the rows that were not there for the fit, told or not."""
        runs = self.runs
        later = later[self.box.holds(runs.points[later])]
        later = later[np.isnan(runs.failed[later]).argsort(kind="stable")]
        rows = np.concatenate([self._rows, later])
        inputs = np.vstack([self._fitted, self.inputs(runs.points[later])]) if len(later) else self._fitted
        for output_model in self._output_models:
            output_model.update(rows, inputs)
        rows = rows[runs.scored[rows]]
        if self.noisy:
            self._rank(distinct(np.vstack([self.leaders, runs.points[later[runs.scored[later]]]])))
        else:
            rows = rows[costs_of(runs.scores[rows]).argsort(kind="stable")]
            self.leaders = runs.points[rows[runs.ties.apart(runs.points[rows], CONTENDERS)]]
            self.feasible = bool((runs.scores[rows[0], 1:] <= 0).all())
        if self.tie_model:
            self.tie_model.update(rows)
        self.leader = self.posterior(self.leaders[:1])

    def posterior(self, points: Points) -> ScorePosterior:
        return ScorePosterior(self._targets, self._means, points, self.inputs(points))

    def expected(self, points: Points) -> Floats:
        """The expected objective alone, which is quicker than a posterior."""
        inputs = self.inputs(points)
        means = [mean.scale.back(mean.process.mean(inputs)) for mean in self._means]
        return self._targets.scores(points, np.reshape(means, (len(means), len(points))).T)[:, 0]

    def finalists(self) -> Points:
        """The leader; a safer point, unless it is certain; better ones that fresh seeds may clear; then the rest."""
        posterior = self.posterior(self.leaders)
        expected, chances = posterior.scores[:, 0], np.exp(posterior.log_chance()) * ~self._failing(self.leaders)
        hopes = (expected[0] - expected).clip(0) * (chances - LIKELY).clip(0) * self.feasible
        if chances[0] < CERTAIN and (safer := 1 - chances < (1 - chances[0]) / 4).any():
            hopes[safer.argmax()] = np.inf
        hopes[0] = np.inf
        return self.leaders[np.argsort(-hopes, kind="stable")]

    def _rank(self, points: Points) -> None:
        posterior = self.posterior(points)
        shortfall = (math.log(SURE) - posterior.log_chance()).clip(0) + 10 * self._failing(points)
        expected = posterior.scores[:, 0]
        order = np.lexsort((expected, shortfall))
        order = order[self.runs.ties.apart(points[order], CONTENDERS)]
        # Good points of doubtful feasibility stay in the running, since more seeds may clear them.
        doubtful = shortfall.argsort(kind="stable")
        doubtful = doubtful[(expected[doubtful] < expected[order[0]]) & (shortfall[doubtful] < 3)][: CONTENDERS // 2]
        kept = np.concatenate([order, doubtful[~np.isin(doubtful, order)]])
        self.leaders, self.feasible = points[kept], bool(shortfall[order[0]] == 0)

    def _failures(self, points: Points) -> Floats:
        mean = self._means[-1]
        return mean.scale.back(mean.process.mean(self.inputs(points)))

    def _failing(self, points: Points) -> Mask:
        """Whether each point has had a run fail or is expected to, unless that seems to befall all points alike."""
        if not self.flaky:
            return np.zeros(len(points), dtype=bool)
        failed = np.array([np.nansum(self.runs.failed[self.runs.rows_of(point)]) > 0 for point in points])
        return np.asarray(self._failures(points) > np.where(failed, 1.5 * self._safest, 2 * self._safest + FAILURES))
