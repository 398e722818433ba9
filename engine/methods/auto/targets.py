"""What the surrogates of `auto` learn, and how the objective and the constraints follow from that."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from twinopt.engine.methods.auto import tuning
from twinopt.engine.methods.auto.data import SearchData
from twinopt.engine.space.axes import Floats, Indices, Mask
from twinopt.engine.space.points import Points

# The column of `SearchData.table` that tells of failure.
FAILED = -1


@dataclass(frozen=True)
class Target:
    """A column of `SearchData.table` to be learnt, times the `sign` that makes its high end the bad one.

    span: the stretch above its lowest value within which a constraint is decided.
    stake: that which the rest of the objective can make up for.
    in_objective: whether an objective depends on it, so that it is differences between points that count.
    """

    column: int
    sign: float = 1.0
    span: float = math.inf
    stake: float = 0.0
    in_objective: bool = False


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
        linear, objectives = self._linear(points, scores, outputs), len(problem.objectives)
        follows = linear | (not noisy and np.isfinite(outputs).all())
        follows &= np.array([len(names) <= tuning.MOST_OUTPUTS for names in problem.uses])
        follows[0] &= problem.fit is None
        self._direct, self._all_linear = np.flatnonzero(~follows), bool(linear[follows].all())
        learnt = {name for names, known in zip(problem.uses, follows, strict=True) if known for name in names}
        self._learnt = [place for place, name in enumerate(problem.quantities) if name in learnt]
        self._cushions = np.array([*[0.0] * objectives, *map(_cushion, scores.T[objectives:])])
        spans = np.array([*[math.inf] * objectives, *map(span_of, (scores - self._cushions).T[objectives:])])
        stakes = [float(np.ptp(self._known(points)[:, 0])), *[0.0] * (self._width - 1)]
        self.terms = [Target(own, 1.0, spans[own], stakes[own], own < objectives) for own in self._direct.tolist()]
        self._steps = np.eye(len(self._typical))[self._learnt] * np.where(np.ptp(outputs, 0) > 0, np.ptp(outputs, 0), 1)
        for place, step in zip(self._learnt, self._steps, strict=True):
            before, after = self._runs.problem.apply(
                runs.points[[best, best]], np.array([self._typical, self._typical + step])
            )
            slopes = np.where(follows, np.nan_to_num(after - before), 0) / step[place]
            used = np.flatnonzero(slopes)
            span = (spans[used] / np.abs(slopes[used])).min(initial=math.inf)
            rest = self._runs.problem.apply(points, np.where(step, self._typical, outputs))[:, 0]
            stake = float(np.ptp(np.nan_to_num(rest)) / abs(slopes[0])) if slopes[0] else 0.0
            sign = np.sign(slopes[used[-1]]) if len(used) else 1.0
            in_objective = any(problem.quantities[place] in names for names in problem.uses[:objectives])
            self.terms.append(Target(self._width + place, sign, span, stake, in_objective))
        if problem.has_front:
            # In each objective, the stretch near the best matters.
            self.terms = [
                replace(term, span=span_of(self.observed(term, rows))) if term.span == math.inf else term
                for term in self.terms
            ]
        self.terms += [Target(FAILED)] * self.fails

    def observed(self, term: Target, rows: Indices) -> Floats:
        values = term.sign * self._runs.table[rows, term.column]
        if term.column in self._direct:
            values = values - self._known(self._runs.points[rows])[:, term.column]
        return np.asarray(values)

    def scoring(self, points: Points) -> Callable[[Floats], Floats]:
        """The function from the terms' means at these points, as [term, draw, point], to [score, draw, point]."""
        direct, count = len(self._direct), len(self._learnt)
        signs = np.array([term.sign for term in self.terms[direct : direct + count]])[:, None, None]
        outputs = self._typical + np.vstack([0 * self._typical, self._steps])
        known, *stepped = self._apply(points, outputs.repeat(len(points), axis=0)).swapaxes(0, 1)

        def scores(means: Floats) -> Floats:
            learnt, found = signs * means[direct : direct + count], known[:, None].repeat(means.shape[1], axis=1)
            if self._all_linear:
                for place, values, step, after in zip(self._learnt, learnt, self._steps, stepped, strict=True):
                    found += (after - known)[:, None] * ((values - self._typical[place]) / step[place])
            else:
                outputs = np.tile(self._typical, (learnt[0].size, 1))
                outputs[:, self._learnt] = learnt.reshape(count, -1).T
                found = self._apply(points, outputs)
            found[self._direct] = known[self._direct, None] + means[:direct]
            found = found.clip(-1e150, 1e150) - self._cushions[:, None, None]
            return np.concatenate([found, means[-1:] - self.allowance]) if self.fails else found

        return scores

    def _apply(self, points: Points, outputs: Floats) -> Floats:
        """[score, set, point], from some sets of outputs with a row for each point."""
        sets = len(outputs) // len(points)
        scores = self._runs.problem.apply(np.tile(points, (sets, 1)), outputs)
        return np.asarray(np.fmin(scores, 1e150).clip(-1e150).T.reshape(-1, sets, len(points)))

    def _known(self, points: Points) -> Floats:
        scores = self._runs.problem.apply(points, np.tile(self._typical, (len(points), 1)))
        return np.asarray(np.nan_to_num(scores).clip(-1e150, 1e150))

    def _linear(self, points: Points, scores: Floats, outputs: Floats) -> Mask:
        """Whether each score, halfway between the outputs of two rows, lies halfway between theirs."""
        others = np.roll(outputs, 1, axis=0)
        far, halfway = (
            self._runs.problem.apply(points, others),
            self._runs.problem.apply(points, (outputs + others) / 2),
        )
        return np.asarray((np.abs(scores + far - 2 * halfway) <= 1e-9 * np.abs([scores, far]).max(axis=(0, 1))).all(0))


def _cushion(margins: Floats) -> float:
    misses = np.sort(margins[margins > 0])[: tuning.NEAREST]
    near = float(misses.mean()) if len(misses) else 1.0
    return tuning.CUSHION * near if -1e-6 * near < margins.min() <= 0 else 0.0


def span_of(margins: Floats) -> float:
    least = np.sort(margins)[: tuning.NEAREST]
    return float(max(abs(least[0]), np.ptp(least))) or math.inf
