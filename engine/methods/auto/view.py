"""The surrogates of `auto` over some of its runs, and what they expect of a point."""

import math

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr

from twinopt.engine.methods.auto.inputs import Inputs
from twinopt.engine.methods.auto.moves import Box
from twinopt.engine.methods.auto.plateaus import Plateaus
from twinopt.engine.methods.auto.runs import Runs
from twinopt.engine.objective import costs_of
from twinopt.engine.records import Outputs
from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.space.points import Points, distinct
from twinopt.engine.surrogates.gaussian.kernel import Kernel, Sites
from twinopt.engine.surrogates.gaussian.process import Process, ceiling, fit

# The columns that stand for "the run fails" and "the point ties", beside those of `Objective.score`.
FAILURE, TIE = -1, -2
# A point counts as feasible when the surrogates are this sure of it.
SURE = 0.9
# A better point that is more likely than this to be feasible is worth a place among the finalists.
LIKELY = 0.7
FIRST_STEPS, LATER_STEPS = 30, 12
# Only this many of the best points are weighed again as leaders between one fit and the next, beside the new ones.
CONTENDERS = 24
# A limit's span takes in the limit itself and this many of the lowest margins. None within FAR spans is cut off.
NEAREST, FAR = 3, 30
# As a share of a near miss. More would let runs that just meet a limit make up for those that do not.
CUSHION = 0.1


class Response:
    """One score as a function of the point. Its terms in the variables alone are known, so only the rest is learnt."""

    def __init__(
        self, runs: Runs, inputs: Inputs, column: int, rows: Indices, typical: Outputs, kernel: Kernel
    ) -> None:
        self._runs, self._inputs, self._column = runs, inputs, column
        objective = runs.objective
        sides = [objective.expression]
        if column > 0:
            sides = [objective.limits[column - 1].low, objective.limits[column - 1].high]
        self._typical = typical if column != FAILURE and any(side and side.variables for side in sides) else None
        rows = self._usable(rows)
        self._cushion = _cushion(runs.scores[rows, column]) if column > 0 else 0.0
        scores = self._scores(rows)
        self._ceiling = math.inf if column == FAILURE else ceiling(scores)
        telling, span = np.ones(len(rows), dtype=bool), math.inf
        if column > 0:
            # What counts is the stretch about the limit, however far past it an overloaded queue may go.
            least = np.sort(scores)[:NEAREST]
            span = max(abs(least[0]), np.ptp(least)) or math.inf
            telling, self._ceiling = scores <= least[0] + 2 * span, max(self._ceiling, FAR * span)
        steps = LATER_STEPS if kernel.state.any() else FIRST_STEPS
        values = self._values(rows)
        noise = _scatter(runs.points[rows[telling]], values[telling])
        self.kernel, self.scale = fit(kernel, self._sites(rows), values, noise, steps, span)

    def update(self, rows: Indices, pending: Indices) -> None:
        rows = self._usable(rows)
        sites = self._sites(np.concatenate([rows, pending]))
        self.process = Process(self.kernel, sites, self.scale.forward(self._values(rows)).clip(-30))

    def known(self, points: Points) -> Floats:
        """The score that each point would have if its outputs were typical."""
        if self._typical is None:
            return np.zeros(len(points))
        objective = self._runs.objective
        outputs = {name: np.full(len(points), self._typical[name]) for name in objective.outputs}
        values = np.zeros(len(points))
        return np.nan_to_num(objective.apply(points, outputs, values)[:, self._column]).clip(-1e150, 1e150)

    def expected(self, points: Points) -> Floats:
        return self.scale.back(self.process.mean(self._inputs(points))) + self.known(points)

    def log_chance(self, points: Points) -> Floats:
        """The log of the chance that each point's expected score is at most 0."""
        belief = self.process.belief(self._inputs(points))
        return np.asarray(log_ndtr((self.scale.forward(-self.known(points)) - belief.mean) / np.sqrt(belief.variance)))

    def _usable(self, rows: Indices) -> Indices:
        return rows if self._column == FAILURE else rows[self._runs.scored[rows]]

    def _values(self, rows: Indices) -> Floats:
        if self._column == FAILURE:
            return self._runs.failed[rows] - 0.5
        return np.asarray(self._scores(rows).clip(None, self._ceiling) - self.known(self._runs.points[rows]))

    def _scores(self, rows: Indices) -> Floats:
        scores = self._runs.scores[rows, self._column]
        return np.asarray(scores - self._cushion * (scores <= 0))

    def _sites(self, rows: Indices) -> Sites:
        return Sites(self._inputs(self._runs.points[rows]), self._runs.block[rows], self._runs.sizes(rows))


class View:
    """Surrogates fitted to `rows`, which lie in `box`, and kept up to date with the rows asked for since.

    `states` carries the hyperparameters from one view to the next. After `update`:
    leaders: simulated points, the best first, and only one of any twins.
    feasible: whether the first of them is thought to meet the constraints on outputs.
    """

    def __init__(self, runs: Runs, box: Box, rows: Indices, best: int, noisy: bool, states: dict[int, Floats]) -> None:
        self.runs, self.box, self.noisy = runs, box, noisy
        self.inputs = inputs = Inputs(box, runs.ties.sequences)
        self._rows, self._later, self._seen = rows, list(runs.pending), len(runs)
        columns = list(range(runs.scores.shape[1])) + [FAILURE] * bool(runs.failed[rows].any())
        responses = [
            Response(runs, inputs, column, rows, runs.outputs[best], inputs.kernel(noisy, states.get(column)))
            for column in columns
        ]
        states.update({column: response.kernel.state for column, response in zip(columns, responses, strict=True)})
        self.objective, *self.limits = responses
        self.leaders = distinct(runs.points[rows[runs.scored[rows]]])
        self.feasible = False
        self.plateaus: Plateaus | None = None
        if runs.ties.common:
            self.plateaus = Plateaus(runs, inputs, rows, inputs.kernel(False, states.get(TIE)))
            states[TIE] = self.plateaus.kernel.state

    def update(self) -> None:
        runs = self.runs
        later = np.array([*self._later, *range(self._seen, len(runs))], dtype=np.int64)
        later = later[self.box.holds(runs.points[later])]
        out = np.isnan(runs.failed[later])
        rows = np.concatenate([self._rows, later[~out]])
        for response in (self.objective, *self.limits):
            response.update(rows, later[out])
        if self.noisy:
            self._rank(distinct(np.vstack([self.leaders, runs.points[later[runs.scored[later]]]])))
        else:
            rows = rows[runs.scored[rows]]
            rows = rows[costs_of(runs.scores[rows]).argsort(kind="stable")]
            rows = rows[runs.ties.apart(runs.points[rows], CONTENDERS)]
            self.leaders, self.feasible = runs.points[rows], bool((runs.scores[rows[0], 1:] <= 0).all())
        if self.plateaus:
            self.plateaus.update(rows)
        self._leader = self.objective.process.belief(self.inputs(self.leaders[:1]))
        self._best = self.objective.scale.back(self._leader.mean) + self.objective.known(self.leaders[:1])

    def log_chance(self, points: Points) -> Floats:
        """The log of the chance that each point runs, and meets the constraints on outputs."""
        return sum((limit.log_chance(points) for limit in self.limits), np.zeros(len(points)))

    def prospects(self, points: Points) -> tuple[Floats, Floats, Floats]:
        """Each point's expected lead over the leader, the deviation of that, and the log of what a unit is worth."""
        objective = self.objective
        belief = objective.process.belief(self.inputs(points))
        needed = self._best - objective.known(points)
        worth = np.log(objective.scale.stretch(needed)) + self.log_chance(points)
        if self.plateaus:
            worth += self.plateaus.log_chance(points)
        lead = objective.scale.forward(needed) - belief.mean
        return lead, np.sqrt(objective.process.doubt(belief, self._leader)), worth

    def promise(self, points: Points, daring: float) -> Floats:
        """The log of each point's expected improvement, or of its chance to be feasible while the leader is not."""
        if not self.feasible:
            return self.log_chance(points)
        lead, deviation, worth = self.prospects(points)
        return log_improvement(lead, daring * deviation) + worth

    def finalists(self) -> Points:
        """The leader; better points that probably keep the limits too, as fresh seeds may show; then the rest."""
        expected, chances = self.objective.expected(self.leaders), np.exp(self.log_chance(self.leaders))
        hopes = (expected[0] - expected).clip(0) * (chances - LIKELY).clip(0) * self.feasible
        hopes[0] = np.inf
        return self.leaders[np.argsort(-hopes, kind="stable")]

    def _rank(self, points: Points) -> None:
        shortfall = (math.log(SURE) - self.log_chance(points)).clip(0)
        expected = self.objective.expected(points)
        order = np.lexsort((expected, shortfall))
        order = order[self.runs.ties.apart(points[order], CONTENDERS)]
        # Good points of doubtful feasibility stay in the running, since more seeds may clear them.
        doubtful = expected.argsort(kind="stable")
        doubtful = doubtful[(shortfall[doubtful] > 0) & (shortfall[doubtful] < 3)][: CONTENDERS // 3]
        kept = np.concatenate([order, doubtful[~np.isin(doubtful, order)]])
        self.leaders, self.feasible = points[kept], bool(shortfall[order[0]] == 0)


def _cushion(margins: Floats) -> float:
    """The slack to credit to runs that keep a limit which can be met but not beaten, such as `late <= 0`.

    Without it a surrogate could never be more than half sure of them.
    """
    misses = np.sort(margins[margins > 0])[:NEAREST]
    near = float(misses.mean()) if len(misses) else 1.0
    return CUSHION * near if -1e-6 * near < margins.min() <= 0 else 0.0


def _scatter(points: Points, values: Floats) -> float:
    """The pooled standard deviation of the values that share a point."""
    group = np.unique(points, axis=0, return_inverse=True)[1].ravel()
    counts = np.bincount(group)
    deviations = values - (np.bincount(group, values) / counts)[group]
    return math.sqrt(deviations @ deviations / max(len(values) - len(counts), 1))


def log_improvement(lead: Floats, deviation: Floats) -> Floats:
    """log E[max(0, X)] for a normal X of mean `lead`, accurate far into the tail."""
    deviation = deviation.clip(1e-12)
    z = (lead / deviation).clip(-1e4, 1e12)
    above, below = z.clip(0), z.clip(None, 0)
    near = np.log(above * ndtr(above) + np.exp(-(above**2) / 2) / math.sqrt(2 * math.pi))
    tail = np.log(1 / math.sqrt(2 * math.pi) + below * erfcx(-below / math.sqrt(2)) / 2) - below**2 / 2
    return np.asarray(np.log(deviation) + np.where(z > 0, near, tail))
