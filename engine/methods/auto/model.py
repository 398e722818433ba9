"""The surrogates of `auto` over some of its runs, and the points that lead by them."""

import math
from typing import TypeAlias

import numpy as np

from twinopt.engine.methods.auto.data import SearchData
from twinopt.engine.methods.auto.encoding import InputEncoder
from twinopt.engine.methods.auto.forecast import ScorePosterior
from twinopt.engine.methods.auto.moves import SubBox
from twinopt.engine.methods.auto.plateaus import TieModel
from twinopt.engine.methods.auto.response import OutputModel
from twinopt.engine.methods.auto.targets import Targets
from twinopt.engine.problem.objective import costs_of
from twinopt.engine.space.axes import Floats, Indices, Mask
from twinopt.engine.space.points import Points, distinct
from twinopt.engine.surrogates.gp.mean import Classifier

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
# The key of the surrogate of ties, beside the columns of the goal's terms.
TIE = -2

# The hyperparameters of each surrogate, by its column, and whether they are about a trend of bottlenecks.
States: TypeAlias = dict[tuple[int, bool], Floats | None]


class ModelList:
    """Surrogates fitted to `rows`, which lie in `box`, beginning from the hyperparameters `states`.

    After `update`:
    leaders: simulated points, the best first, and only one of any twins.
    leader: the forecast of the first.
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
        """The expected objective alone, which is quicker than a forecast."""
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
