"""Proxies, which let a search for the best mean search for the best risk.

A proxy is a number from a few runs whose mean over many such sets of runs is about the risk. For a percentile it is
their mean and some multiple of their standard deviation. Every run has a say in that, where the percentile rests on the
worst one or two. The multiple is set from the points that have run most often, which show the shape of the tail.
"""

import ast
import math
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import gammaln, ndtri

from twinopt.engine.expression import parse
from twinopt.engine.methods.auto import tuning
from twinopt.engine.problem.derived import DerivedOutput
from twinopt.engine.problem.problem import Problem
from twinopt.engine.records import Outputs
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points
from twinopt.engine.statistics.risks import runs_for_value, value_of
from twinopt.engine.terms import Term


class PointSample(NamedTuple):
    """A point's runs that have every quantity: their rows of the problem's table, and their records."""

    point: Points
    table: Floats
    records: list[Outputs]


PointRuns: TypeAlias = list[PointSample]


class RiskProxy:
    """For the statistic in this `column` of the problem's table.

    A limit on a percentile is one on the chance of passing it, and the other way round. Of the two, the percentile
    says more, unless the runs come in lumps: then they are counted.
    """

    def __init__(self, problem: Problem, column: int) -> None:
        self.column, self._term, self._problem = column, problem.statistics[column], problem
        self._limit, self._side = _limit_on(problem, column)
        self._gap = _gap(self._term, problem) if 0 < (self._limit or 0) < 1 else None
        self._counted = self._term.statistic == "chance" and self._gap is None
        self._share = 1 - (self._limit or 0) if self._gap else self._term.share
        self._factor, self._unit = 0.0, 1.0

    def exact(self, size: int) -> bool:
        """Whether blocks of this size need no calibration."""
        return self._counted or self._term.statistic == "mean" or size >= 3 * runs_for_value(self._term)

    def values(self, runs: PointSample) -> Floats:
        if self._gap:
            points = np.tile(runs.point, (len(runs.records), 1))
            return np.nan_to_num(self._gap(points, runs.records)).clip(-1e150, 1e150)
        return runs.table[:, self.column].clip(-1e150, 1e150)

    def __call__(self, runs: PointSample) -> float:
        term, limit = self._term, self._limit or 0.0
        if self._counted and term.statistic == "percentile":
            beyond = self._side * (self.values(runs) - limit) > 0
            allowed = 1 - term.share if self._side > 0 else term.share
            return limit + self._side * self._unit * (float(beyond.mean()) - allowed)
        if self.exact(len(runs.table)):
            return value_of(term, runs.table[:, self.column].copy())
        values = self.values(runs)
        level = self._factor * float(values.std(ddof=1)) + float(values.mean()) * (term.statistic != "std")
        return limit + level / self._unit if self._gap else level

    def should_count(self, every: PointRuns, looks: PointRuns) -> bool:
        """Whether the runs of every point, or of those that have run often, call for a change to counting."""
        if self._counted or len(excess := self._excess(every)) < tuning.LEAST_FOR_LUMPS:
            return False
        on_the_limit = 0 in (excess.min(), excess.max()) and int((excess == 0).sum()) > 1
        return on_the_limit or len(np.unique(excess)) == 2 or any(_is_lumpy(self.values(look)) for look in looks)

    def choose(self, every: PointRuns, looks: PointRuns) -> None:
        self._counted |= self.should_count(every, looks)
        if (sizes := np.abs(self._excess(every))).any():
            self._unit = float(np.median(sizes[sizes > 0]))

    def _excess(self, every: PointRuns) -> Floats:
        """How far each run is above the limit, if there is a choice between a percentile and a count."""
        if not every or self._limit is None or not (self._gap or self._term.statistic == "percentile"):
            return np.empty(0)
        return np.concatenate([self.values(own) for own in every]) - (0 if self._gap else self._limit)

    def calibrate(self, looks: PointRuns, size: int) -> None:
        """Set the multiple from the runs of some points. Without any, the noise is taken to be normal."""
        if self.exact(size):
            return
        shapes = []
        for values in (self.values(runs) for runs in looks if len(runs.table) >= 2 * size):
            usual = values[: len(values) // size * size].reshape(-1, size).std(axis=1, ddof=1).mean()
            shapes += [(values - values.mean()) / usual * math.sqrt(len(values) / (len(values) - 1))] if usual else []
        # The standard deviation of a few normal runs falls short of the true one by this factor.
        short = math.sqrt(2 / (size - 1)) * math.exp(gammaln(size / 2) - gammaln((size - 1) / 2))
        lean = tuning.RISK_CAUTION * (_side_at(self._problem, self.column, looks[0]) if looks else 0)
        if self._term.statistic == "std":
            squares = np.concatenate(shapes) ** 2 if shapes else np.array([short**-2])
            self._factor = math.sqrt(max(squares.mean() + lean * squares.std() / math.sqrt(len(squares)), 1))
            return
        if self._term.statistic == "tail_mean":
            self._factor = math.exp(-(ndtri(self._share) ** 2) / 2) / math.sqrt(2 * math.pi) / (1 - self._share) / short
            if shapes and (1 - self._share) * len(shape := np.concatenate(shapes)) >= tuning.IN_THE_TAIL:
                self._factor = value_of(self._term, shape)
            return
        way, tail = (1, 1 - self._share) if self._share >= 0.5 else (-1, self._share)
        factor = float(ndtri(1 - tail)) / short
        if shapes:
            shape = way * np.concatenate(shapes)
            factor = _beyond(shape, tail * math.exp(-way * lean * math.sqrt((1 - tail) / max(tail * len(shape), 2))))
        self._factor = way * factor


def _beyond(values: Floats, tail: float) -> float:
    """The value that this share of such runs exceeds."""
    known = min(2 * tuning.IN_THE_TAIL / len(values), 0.3)
    if tail >= known / 2:
        return float(np.quantile(values, 1 - min(tail, 1), method="weibull"))
    base = float(np.quantile(values, 1 - known, method="weibull"))
    return base + float((values - base).clip(0).mean()) / known * math.log(known / tail)


def _is_lumpy(values: Floats) -> bool:
    """Whether a gulf parts some of the runs from the rest."""
    steps = np.diff(np.sort(values)[1:-1])
    return len(steps) > 8 and bool(steps.max() > 0.75 * steps.sum() > 0)


def _gap(term: Term, problem: Problem) -> DerivedOutput | None:
    """For the chance of a plain comparison: by how much a run is on the true side of it."""
    match parse(term.text) if term.statistic == "chance" else None:
        case ast.Compare(left=left, ops=[ast.Gt() | ast.GtE()], comparators=[right]):
            pass
        case ast.Compare(left=right, ops=[ast.Lt() | ast.LtE()], comparators=[left]):
            pass
        case _:
            return None
    return DerivedOutput(Term("gap", ast.unparse(ast.BinOp(left, ast.Sub(), right))), problem.space)


def _limit_on(problem: Problem, column: int) -> tuple[float | None, int]:
    """If a fixed limit is all that the statistic is used for: that, and 1 if it is an upper one or else -1."""
    quantity, count = problem.quantities[column], len(problem.objectives)
    users = [place for place, used in enumerate(problem.uses) if quantity in used]
    if len(users) != 1 or users[0] < count:
        return None, 0
    name, constraint = quantity.output, problem.constraints[users[0] - count]
    low, high = constraint.low, constraint.high
    if low.variables or high.variables or len(low.outputs | high.outputs) > 1:
        return None, 0
    own, other, side = (low, high, 1) if low.outputs else (high, low, -1)
    probes = np.array([-2.0, 0.5, 3.0])
    with np.errstate(all="ignore"):
        return (float(other({})), side) if not other.outputs and (own({name: probes}) == probes).all() else (None, 0)


def _side_at(problem: Problem, column: int, runs: PointSample) -> int:
    """1 if a higher value would bring this point nearer to its limits, -1 if a lower one would, and else 0."""
    points = np.tile(runs.point, (len(runs.table), 1))
    values = np.tile(problem.pool(points, runs.table).mean(axis=0), (2, 1))
    values[1, column] += 1e-3 * (abs(values[0, column]) or 1)
    before, after = problem.apply(points[[0, 0]], values)[:, len(problem.objectives) :]
    return int(np.sign(np.sign(np.nan_to_num(after - before)).sum()))
