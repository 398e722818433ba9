"""What the surrogates of `auto` learn, and how the objective and the constraints follow from that."""

import math
from dataclasses import dataclass

import numpy as np

from twinopt.engine.methods.auto.data import SearchData
from twinopt.engine.space.axes import Floats, Indices, Mask
from twinopt.engine.space.points import Points

# The column of `SearchData.table` that tells of failure.
FAILED = -1
# Each output has a surrogate, as long as a score uses no more than this many.
MOST_OUTPUTS = 3
# A constraint's span takes in its limit and this many of the lowest margins.
NEAREST = 3
# The slack to credit to a constraint that can be met but not beaten, such as `late <= 0`, as a share of a near miss.
# Without some, a surrogate could never be more than half sure of it.
CUSHION = 0.05


@dataclass(frozen=True)
class Target:
    """A column of `SearchData.table` to be learnt, times the `sign` that makes its high end the bad one.

    span: the stretch above its lowest value within which a constraint is decided.
    stake: that which the rest of the objective can make up for.
    """

    column: int
    sign: float = 1.0
    span: float = math.inf
    stake: float = 0.0


class Targets:
    """Scores as a known function of a point and of the means of some terms, most of which are outputs.

    With noise, the mean of a score follows from the means of its outputs only if it is linear in them. Any other
    score is a term itself, less what it would be if the outputs were those of row `best`.
    If runs fail, that is a last term and a last score: by how much their share is above `allowance`.
    """

    def __init__(self, runs: SearchData, rows: Indices, best: int, noisy: bool) -> None:
        self._runs, self.allowance = runs, 0.5
        problem, self._width = runs.problem, runs.scores.shape[1]
        self._typical = runs.table[best, self._width : FAILED]
        self.fails, rows = bool(runs.failed[rows].any()), rows[runs.scored[rows]]
        points, scores, outputs = runs.points[rows], runs.scores[rows], runs.table[rows, self._width : FAILED]
        follows = self._linear(points, scores, outputs) | (not noisy and np.isfinite(outputs).all())
        follows &= np.array([len(names) <= MOST_OUTPUTS for names in problem.uses])
        follows[0] &= problem.fit is None
        self._direct = np.flatnonzero(~follows)
        learnt = {name for names, known in zip(problem.uses, follows, strict=True) if known for name in names}
        self._learnt = [place for place, name in enumerate(problem.quantities) if name in learnt]
        self._cushions = np.array([0.0, *map(_cushion, scores.T[1:])])
        spans = np.array([math.inf, *map(span_of, (scores - self._cushions).T[1:])])
        stakes = [float(np.ptp(self._known(points)[:, 0])), *[0.0] * (self._width - 1)]
        self.terms = [Target(column, span=spans[column], stake=stakes[column]) for column in self._direct.tolist()]
        for place in self._learnt:
            step = np.eye(len(self._typical))[place] * (np.ptp(outputs[:, place]) or 1.0)
            before, after = self._runs.problem.apply(
                runs.points[[best, best]], np.array([self._typical, self._typical + step])
            )
            slopes = np.where(follows, np.nan_to_num(after - before), 0) / step[place]
            used = np.flatnonzero(slopes)
            span = (spans[used] / np.abs(slopes[used])).min(initial=math.inf)
            rest = self._runs.problem.apply(points, np.where(step, self._typical, outputs))[:, 0]
            stake = float(np.ptp(np.nan_to_num(rest)) / abs(slopes[0])) if slopes[0] else 0.0
            self.terms.append(Target(self._width + place, np.sign(slopes[used[-1]]) if len(used) else 1.0, span, stake))
        self.terms += [Target(FAILED)] * self.fails

    def observed(self, term: Target, rows: Indices) -> Floats:
        values = term.sign * self._runs.table[rows, term.column]
        if term.column in self._direct:
            values = values - self._known(self._runs.points[rows])[:, term.column]
        return np.asarray(values)

    def scores(self, points: Points, means: Floats) -> Floats:
        """A row of scores for each point and its row of `means`, which has a column for each term."""
        direct, learnt = len(self._direct), len(self._learnt)
        outputs = np.tile(self._typical, (len(points), 1))
        outputs[:, self._learnt] = (means * [term.sign for term in self.terms])[:, direct : direct + learnt]
        scores = np.nan_to_num(self._runs.problem.apply(points, outputs), nan=1e150).clip(-1e150, 1e150)
        if direct:
            scores[:, self._direct] = self._known(points)[:, self._direct] + means[:, :direct]
        scores -= self._cushions
        return np.column_stack([scores, means[:, -1] - self.allowance]) if self.fails else scores

    def _known(self, points: Points) -> Floats:
        return np.nan_to_num(self._runs.problem.apply(points, np.tile(self._typical, (len(points), 1)))).clip(
            -1e150, 1e150
        )

    def _linear(self, points: Points, scores: Floats, outputs: Floats) -> Mask:
        """Whether each score, halfway between the outputs of two rows, lies halfway between theirs."""
        others = np.roll(outputs, 1, axis=0)
        far, halfway = (
            self._runs.problem.apply(points, others),
            self._runs.problem.apply(points, (outputs + others) / 2),
        )
        return np.asarray((np.abs(scores + far - 2 * halfway) <= 1e-9 * np.abs([scores, far]).max(axis=(0, 1))).all(0))


def _cushion(margins: Floats) -> float:
    misses = np.sort(margins[margins > 0])[:NEAREST]
    near = float(misses.mean()) if len(misses) else 1.0
    return CUSHION * near if -1e-6 * near < margins.min() <= 0 else 0.0


def span_of(margins: Floats) -> float:
    least = np.sort(margins)[:NEAREST]
    return float(max(abs(least[0]), np.ptp(least))) or math.inf
