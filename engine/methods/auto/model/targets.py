"""What the surrogates of `auto` learn, and how the objective and the constraints follow from that."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from twinopt.engine.methods.auto import tuning
from twinopt.engine.methods.auto.data.rows import SearchData
from twinopt.engine.methods.auto.data.series import SeriesModel, explaining_weights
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
    limited: whether its span comes from a constraint.
    """

    column: int
    sign: float = 1.0
    span: float = math.inf
    stake: float = 0.0
    in_objective: bool = False
    limited: bool = False


class Targets:
    """Scores as a known function of a point and of the means of some terms, most of which are outputs.

    With noise, the mean of a score follows from the means of its outputs only if it is linear in them. Any other
    score is a term itself, less what it would be if the outputs were those of row `best`.
    If runs fail, that is a last term and a last score: by how much their share is above `allowance`.

    series: the model of the series along a profile, if the scores follow from those. A constraint on their elements
        is `by_element`, and needs no term. A term that is nearly a weighted sum of them learns only the rest.
    """

    def __init__(self, runs: SearchData, rows: Indices, best: int, noisy: bool, series: SeriesModel | None) -> None:
        self._runs, self.allowance, self.centre = runs, 0.5, runs.points[best]
        problem, self._width = runs.problem, runs.scores.shape[1]
        self._typical = runs.table[best, self._width : FAILED]
        self.fails, rows = bool(runs.failed[rows].any()), rows[runs.scored[rows]]
        points, scores, outputs = runs.points[rows], runs.scores[rows], runs.table[rows, self._width : FAILED]
        linear, objectives = self._linear(points, scores, outputs), len(problem.objectives)
        follows = linear | (not noisy and np.isfinite(outputs).all())
        follows &= np.array([len(names) <= tuning.MOST_OUTPUTS for names in problem.uses])
        follows[0] &= problem.fit is None
        elements = {problem.quantities[place] for place in series.columns} if series else set()
        limits = (
            each.count and names <= elements
            for each, names in zip(problem.constraints, problem.uses[objectives:], strict=True)
        )
        self.by_element = np.array([*[False] * objectives, *limits], dtype=bool)
        follows &= ~self.by_element
        self._direct, self._all_linear = np.flatnonzero(~follows & ~self.by_element), bool(linear[follows].all())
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
        self.terms = [replace(term, limited=term.span < math.inf) for term in self.terms]
        if problem.has_front:
            # In each objective, the stretch near the best matters.
            self.terms = [
                replace(term, span=span_of(self.observed(term, rows))) if term.span == math.inf else term
                for term in self.terms
            ]
        self._weights: dict[int, Floats] = {}
        self._shifts = np.empty(0)
        self.series = series and self._explain_by(series, rows)
        self.terms += [Target(FAILED)] * self.fails

    def _explain_by(self, series: SeriesModel, rows: Indices) -> SeriesModel | None:
        assert self._runs.series
        values = self._runs.series[rows]
        for place, term in enumerate(self.terms):
            if (weights := explaining_weights(values, self.observed(term, rows))) is not None:
                self._weights[term.column] = weights
                self.terms[place] = replace(term, span=math.inf, stake=0.0, limited=False)
        self._shifts = tuning.SUM_CAUTION * np.sign(sum(self._weights.values(), np.zeros(series.size)))
        if self.by_element.any():
            # The side on which each element breaks its limit.
            lower, higher = (
                self._excess(self.centre[None], series(self.centre[None], np.zeros(series.size)) + far, series)
                for far in (-1e9, 1e9)
            )
            self._shifts[list(series.columns.values())] = tuning.ELEMENT_CAUTION * np.sign(higher - lower)
        return series if self._weights or self.by_element.any() else None

    @contextmanager
    def drawn(self, boldness: float, rng: Generator) -> Iterator[None]:
        """In this block, the series are a random draw of what they may be, or without boldness a safer prediction."""
        cautious = self._shifts
        self._shifts = boldness * rng.standard_normal(len(cautious)) if boldness else tuning.HEADROOM * cautious
        try:
            yield
        finally:
            self._shifts = cautious

    def excess_of_elements(self, points: Points) -> Floats:
        """By how much the elements of each point are expected to break their limits, in all."""
        if self.series is None or not self.by_element.any():
            return np.zeros(len(points))
        return self._excess(points, self.series(points, self._shifts), self.series)

    def _excess(self, points: Points, predicted: Floats, series: SeriesModel) -> Floats:
        return np.asarray(sum(own.clip(0).sum(axis=0) for own in self._element_margins(points, predicted, series)))

    def _element_margins(self, points: Points, predicted: Floats, series: SeriesModel) -> list[Floats]:
        problem, outputs = self._runs.problem, np.tile(self._typical, (len(points), 1))
        outputs[:, list(series.columns)] = predicted[:, list(series.columns.values())]
        places = np.flatnonzero(self.by_element[len(problem.objectives) :]).tolist()
        return [problem.element_margins(place, points, outputs) for place in places]

    def observed(self, term: Target, rows: Indices) -> Floats:
        values = term.sign * self._runs.table[rows, term.column]
        if term.column in self._direct:
            values = values - self._known(self._runs.points[rows])[:, term.column]
        if self._runs.series and term.column in self._weights:
            values = values - self._runs.series[rows] @ self._weights[term.column]
        return np.asarray(values)

    def scoring(self, points: Points) -> Callable[[Floats], Floats]:
        """The function from the terms' means at these points, as [term, draw, point], to [score, draw, point]."""
        direct, count = len(self._direct), len(self._learnt)
        signs = np.array([term.sign for term in self.terms[direct : direct + count]])[:, None, None]
        outputs = self._typical + np.vstack([0 * self._typical, self._steps])
        known, *stepped = self._apply(points, outputs.repeat(len(points), axis=0)).swapaxes(0, 1)
        sums, margins = np.zeros((len(self.terms), 1, len(points))), known[self.by_element]
        if self.series:
            predicted = self.series(points, self._shifts)
            for place, term in enumerate(self.terms):
                sums[place] = predicted @ self._weights[term.column] if term.column in self._weights else 0
            margins[:] = np.reshape(
                [own.max(axis=0) for own in self._element_margins(points, predicted, self.series)], margins.shape
            )

        def scores(means: Floats) -> Floats:
            means = means + sums if self._weights else means
            learnt, found = signs * means[direct : direct + count], known[:, None].repeat(means.shape[1], axis=1)
            if self._all_linear:
                for place, values, step, after in zip(self._learnt, learnt, self._steps, stepped, strict=True):
                    found += (after - known)[:, None] * ((values - self._typical[place]) / step[place])
            else:
                outputs = np.tile(self._typical, (learnt[0].size, 1))
                outputs[:, self._learnt] = learnt.reshape(count, -1).T
                found = self._apply(points, outputs)
            found[self._direct] = known[self._direct, None] + means[:direct]
            found[self.by_element] = margins[:, None]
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
