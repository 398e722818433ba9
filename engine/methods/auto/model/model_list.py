"""The surrogates of `auto`, one for each target, and the points that they put in the lead."""

from typing import TypeAlias

import numpy as np
from scipy.special import ndtri

from twinopt.engine.methods.auto import tuning
from twinopt.engine.methods.auto.data.rows import SearchData
from twinopt.engine.methods.auto.data.series import SeriesModel
from twinopt.engine.methods.auto.model.cases import CaseWeights
from twinopt.engine.methods.auto.model.encoding import InputEncoder
from twinopt.engine.methods.auto.model.output_model import OutputModel
from twinopt.engine.methods.auto.model.targets import Targets
from twinopt.engine.methods.auto.region import SearchRegion
from twinopt.engine.problem.pareto import Normalisation, pareto_ranks, spread_designs
from twinopt.engine.space.axes import Floats, Indices, Mask
from twinopt.engine.space.points import Points, distinct
from twinopt.engine.surrogates.gp.mean import Classifier
from twinopt.engine.surrogates.gp.process import TINY

# The hyperparameters of each surrogate, by its column, and whether they are about a trend of bottlenecks.
States: TypeAlias = dict[tuple[int, bool], Floats | None]


class Prediction:
    """What the surrogates hold of some points, in each of the cases of `cases`. It has a column for each pair."""

    def __init__(self, models: "ModelList", points: Points, cases: CaseWeights) -> None:
        self.cases, self.means = cases, [output.mean for output in models.outputs]
        tiled = np.tile(points, (len(cases.places), 1))
        self.inputs = models.encode(tiled, cases.places.repeat(len(points)))
        self.posteriors = [mean.process.posterior(self.inputs) for mean in self.means]
        self._scoring = models.targets.scoring(tiled)

    def by_case(self, deviations: Floats | None = None) -> Floats:
        """[score, draw, case, point], if each surrogate deviates so far, as [target, draw, column], from its mean."""
        deviations = np.zeros((len(self.means), 1, len(self.inputs))) if deviations is None else deviations
        parts = zip(self.means, self.posteriors, deviations, strict=True)
        values = [mean.values(posterior, own) for mean, posterior, own in parts]
        scores = self._scoring(np.reshape(values, deviations.shape))
        return scores.reshape(*scores.shape[:2], len(self.cases.places), -1)

    def scores(self, deviations: Floats | None = None) -> Floats:
        """[score, draw, point]: the same, taken over the cases."""
        return self.cases.combine(self.by_case(deviations))

    def marginal_deviations(self) -> Floats:
        """Evenly spread draws of each point by itself, from the runs that are in."""
        quantiles, rng = ndtri((np.arange(tuning.RANKING_DRAWS) + 0.5) / tuning.RANKING_DRAWS), np.random.default_rng(0)
        deviations = np.empty((len(self.means), len(quantiles), len(self.inputs)))
        for own, mean, posterior in zip(deviations, self.means, self.posteriors, strict=True):
            variance = posterior.variance + (posterior.explained[mean.process.observed :] ** 2).sum(axis=0)
            np.outer(rng.permutation(quantiles), np.sqrt(variance), out=own)
        return deviations


class ModelList:
    """Surrogates fitted to `rows`, which lie in `region`, beginning from the hyperparameters `states`.

    After `update`:
    leaders: simulated points, the best first, and only one of any twins. A front begins with its compromise.
    scores, chances: what is expected of each, and how likely it is to keep the constraints.
    members: how many of them are thought feasible and unbeaten. Without a front that is 1, or 0.
    cases: those that decide the leader's scores.
    """

    def __init__(
        self,
        runs: SearchData,
        region: SearchRegion,
        inputs: InputEncoder,
        rows: Indices,
        noisy: bool,
        states: States,
        series: SeriesModel | None = None,
    ) -> None:
        self.runs, self.region, self.inputs, self.noisy, self._rows = runs, region, inputs, noisy, rows
        self.objectives, scored = len(runs.problem.objectives), rows[runs.scored[rows]]
        self.targets = targets = Targets(runs, rows, int(scored[0]), noisy, series)
        for term in targets.terms[:1]:
            seeds = runs.block[scored] * runs.cases + runs.case[scored]
            inputs.fit(runs.points[scored], targets.observed(term, scored), seeds)
        self.outputs: list[OutputModel] = []
        self.states: States = {}
        for term in targets.terms:
            plain, steep = (term.column, False), (term.column, True)
            kernel = inputs.kernel(noisy, len(runs.levels) > 1, states.get(plain))
            output = OutputModel(runs, targets, term, self._inputs_of, rows, kernel, states.get(steep))
            self.outputs.append(output)
            self.states |= {plain: output.mean.kernel.state, steep: output.steep}
        self._inputs = self._inputs_of(rows)
        self.cases = self.all_cases = CaseWeights.of(runs)
        self.leaders, self.members = distinct(runs.points[scored]), 0
        self.flaky = targets.fails and isinstance(self.outputs[-1].mean, Classifier)
        if self.flaky:
            self._safest = float(self._failures(self.leaders).min())
            targets.allowance += self._safest / 2

    def update(self, later: Indices) -> None:
        """Take in the rows that were not there for the fit, told or not."""
        runs = self.runs
        later = later[~np.isin(later, self._rows)]
        later = later[self.region.holds(runs.points[later])]
        new = later[runs.told[later]]
        later = np.concatenate([new, later[~runs.told[later]]])
        rows, inputs = np.concatenate([self._rows, later]), self._inputs
        if len(later):
            inputs = np.vstack([inputs, self._inputs_of(later)])
        for output in self.outputs:
            output.update(rows, inputs)
        self._rows, self._inputs = rows[: len(self._rows) + len(new)], inputs[: len(self._rows) + len(new)]
        if self.noisy or runs.is_partial:
            self._rank_by_prediction(distinct(np.vstack([self.leaders, runs.points[new[runs.scored[new]]]])))
        else:
            rows = rows[runs.scored[rows]]
            excess = runs.scores[rows, self.objectives :].clip(0).sum(axis=1)
            self._rank(runs.points[rows], runs.scores[rows], 1.0 * (excess == 0), excess)

    def encode(self, points: Points, cases: Indices, levels: Indices | int = 0) -> Floats:
        inputs, gaps = self.inputs(points, cases), self.runs.levels.gaps
        return inputs if len(gaps) == 1 else np.column_stack([inputs, np.broadcast_to(gaps[levels], len(points))])

    def _inputs_of(self, rows: Indices) -> Floats:
        return self.encode(self.runs.points[rows], self.runs.case[rows], self.runs.level[rows])

    def predict(self, points: Points) -> Prediction:
        return Prediction(self, points, self.cases)

    def expected(self, points: Points) -> Floats:
        """[score, point]"""
        return self.predict(points).scores()[:, 0]

    def variance_reduction(self, points: Points, case: int, level: int, blocks: Indices, sizes: Floats) -> Floats:
        """[who runs, block, point]: the share of the doubt about a point that runs of it, the leader or both remove.

        Of an objective it is the difference from the leader that counts, and of a constraint the point's own value.
        """
        inputs = self.encode(np.vstack([self.leaders[:1], points]), np.full(1 + len(points), case), level)
        shares = np.zeros((3, len(blocks), len(inputs)))
        for output in self.outputs:
            alone, apart = output.mean.variance_reduction(inputs, output.mean.process.posterior(inputs), blocks, sizes)
            # A seed that shifts all residuals alike moves the best fit, so there it is no help to share one.
            relative = output.term.in_objective and not self.runs.problem.fit
            shares += apart if relative else alone * np.array([1, 0, 1])[:, None, None]
        return np.asarray(shares[..., 1:] / max(len(self.outputs), 1))

    def worth_of_levels(self, point: Points, case: int, sizes: Floats) -> Floats:
        """The share of the doubt about a point's real scores that a run of so many seeds at each level removes."""
        count = len(sizes)
        points, levels = np.vstack([np.tile(point, (count, 1)), self.leaders[0]]), np.append(np.arange(count), 0)
        inputs, shares = self.encode(points, np.full(count + 1, case), levels), np.zeros(count)
        for output in self.outputs:
            mean, posterior = output.mean, output.mean.process.posterior(inputs)
            covariance = mean.process.covariance(posterior, posterior)
            noises = mean.noise_scales(inputs, posterior)[:-1] ** 2 * (mean.kernel.white + mean.kernel.rough) / sizes
            relative = output.term.in_objective and not self.runs.problem.fit and (point != self.leaders[0]).any()
            weights = np.append(np.eye(count)[0], -1.0 * relative)
            doubt = max(weights @ covariance @ weights, TINY)
            shares += ((weights @ covariance)[:-1] ** 2 / (posterior.variance[:-1] + noises) / doubt).clip(0, 1)
        return shares

    def finalists(self) -> Points:
        """The leader; a safer point, unless it is certain; better ones that fresh seeds may clear; then the rest."""
        expected, chances = self.scores[:, 0], self.chances
        hopes = (expected[0] - expected).clip(0) * (chances - tuning.LIKELY).clip(0) * bool(self.members)
        if chances[0] < tuning.CERTAIN and (safer := 1 - chances < (1 - chances[0]) / 4).any():
            hopes[safer.argmax()] = np.inf
        hopes[0] = np.inf
        return self.leaders[np.argsort(-hopes, kind="stable")]

    def _rank_by_prediction(self, points: Points) -> None:
        prediction = Prediction(self, points, self.all_cases)
        by_case = prediction.by_case()
        scores, chances, excess = self.all_cases.combine(by_case)[:, 0], np.ones(len(points)), np.zeros(len(points))
        if len(scores) > self.objectives:
            margins = prediction.scores(prediction.marginal_deviations())[self.objectives :]
            chances = (margins <= 0).all(axis=0).mean(axis=0) * ~(failing := self._failing(points))
            spreads = np.subtract(*np.quantile(margins, [0.5, 0.16], axis=1)).clip(1e-100)
            excess = np.log1p((scores[self.objectives :].clip(0) / spreads).sum(axis=0)) + failing
        order = self._rank(points, scores.T, chances, excess)
        self.cases = self.all_cases.deciding(by_case[:, 0, :, order[0]])

    def _rank(self, points: Points, scores: Floats, chances: Floats, excess: Floats) -> Indices:
        """`excess` orders the points that have no chance of being feasible."""
        sure, costs = chances >= tuning.SURE, scores[:, : self.objectives]
        depths = np.zeros(len(points), dtype=np.int64)
        depths[sure] = pareto_ranks(costs[sure]) if sure.any() else 0
        order = np.lexsort((costs[:, 0], depths, excess * ~sure, -chances.clip(None, tuning.SURE)))
        unbeaten = int((sure & (depths == 0)).sum()) if self.objectives > 1 else int(sure.any())
        order = order[self.runs.ties.apart(points[order], tuning.CONTENDERS + 3 * unbeaten // 2)]
        self.members = min(unbeaten, int((sure & (depths == 0))[order].sum()))
        if self.members > 1:
            front = costs[order[: self.members]]
            first = spread_designs(front, Normalisation.of(front, self.runs.problem.constrained_objectives), 1)[0]
            order[[0, first]] = order[[first, 0]]
        # Good points of doubtful feasibility stay in the running, since more seeds may clear them.
        doubtful = np.argsort(-chances, kind="stable")
        better = (costs[doubtful] < costs[order[0]]).any(axis=1) & (chances[doubtful] > tuning.HOPEFUL)
        order = np.concatenate([order, doubtful[better & ~np.isin(doubtful, order)][: tuning.CONTENDERS // 2]])
        self.leaders, self.scores, self.chances = points[order], scores[order], chances[order]
        return np.asarray(order)

    def _failures(self, points: Points) -> Floats:
        """The chance that a run of each point fails, in the case where that is highest."""
        mean, cases = self.outputs[-1].mean, self.all_cases.places
        levels = mean.process.mean(self.encode(np.tile(points, (len(cases), 1)), cases.repeat(len(points))))
        return np.asarray(mean.scale.back(levels).reshape(len(cases), -1).max(axis=0))

    def _failing(self, points: Points) -> Mask:
        """Whether each point has had a run fail or is expected to, unless that seems to befall all points alike."""
        if not self.flaky:
            return np.zeros(len(points), dtype=bool)
        failed = np.array([np.nansum(self.runs.failed[self.runs.rows_of(point)]) > 0 for point in points])
        allowed = np.where(failed, 1.5 * self._safest, 2 * self._safest + tuning.FAILURES)
        return np.asarray(self._failures(points) > allowed)
