"""What stands in for a risk on a block of a few runs: a number whose mean over many blocks is about that risk.

For a percentile it is the block's mean and some multiple of its standard deviation. Every run has a say in that, where
the percentile itself rests on the worst one or two.
"""

import ast
import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy.special import gammaln, ndtri

from twinopt.engine.expression import parse
from twinopt.engine.problem.derived import DerivedOutput
from twinopt.engine.problem.multi_objective import MultiObjective
from twinopt.engine.problem.objective import Objective
from twinopt.engine.records import Outputs
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points
from twinopt.engine.statistics.risks import runs_for_value, value_of
from twinopt.engine.terms import Term

# In standard errors: how far a proxy leans to the safe side of its limit, since the tail is known from few runs.
CAUTION = 0.5
# A percentile with fewer runs than this beyond it is extrapolated from twice as many, as if the tail were exponential.
IN_THE_TAIL = 5
LEAST_FOR_LUMPS = 16

# Some points, each with its runs.
PointRuns: TypeAlias = list[tuple[Points, list[Outputs]]]


class RiskProxy:
    """For the statistic `name`.

    A limit on a percentile is one on the chance of passing it, and the other way round. Of the two, the percentile
    says more, unless the runs come in lumps: then they are counted.
    """

    def __init__(self, objective: Objective, name: str) -> None:
        self.name, self._term, self._objective = name, objective.statistics[name], objective
        self._limit, self._side = _limit_on(objective, name)
        self._gap = _gap(self._term, objective) if name == self._term.name and 0 < (self._limit or 0) < 1 else None
        self._counted = self._term.statistic == "chance" and self._gap is None
        self._share = 1 - (self._limit or 0) if self._gap else self._term.share
        self._factor, self._unit = 0.0, 1.0

    def exact(self, size: int) -> bool:
        """Whether blocks of this size need no calibration."""
        return self._counted or self._term.statistic == "mean" or size >= 3 * runs_for_value(self._term)

    def values(self, point: Points, runs: Sequence[Outputs]) -> Floats:
        if self._gap:
            return np.nan_to_num(self._gap(np.tile(point, (len(runs), 1)), runs)).clip(-1e150, 1e150)
        return np.array([run[self.name] for run in runs]).clip(-1e150, 1e150)

    def __call__(self, point: Points, runs: Sequence[Outputs]) -> float:
        term, limit = self._term, self._limit or 0.0
        if self._counted and term.statistic == "percentile":
            beyond = self._side * (self.values(point, runs) - limit) > 0
            allowed = 1 - term.share if self._side > 0 else term.share
            return limit + self._side * self._unit * (float(beyond.mean()) - allowed)
        if self.exact(len(runs)):
            return value_of(term, np.array([run[self.name] for run in runs]))
        values = self.values(point, runs)
        level = self._factor * float(values.std(ddof=1)) + float(values.mean()) * (term.statistic != "std")
        return limit + level / self._unit if self._gap else level

    def should_count(self, every: PointRuns, looks: PointRuns) -> bool:
        """Whether the runs of every point, or of those that have run often, call for a change to counting."""
        if self._counted or len(excess := self._excess(every)) < LEAST_FOR_LUMPS:
            return False
        on_the_limit = 0 in (excess.min(), excess.max()) and int((excess == 0).sum()) > 1
        return on_the_limit or len(np.unique(excess)) == 2 or any(_is_lumpy(self.values(*look)) for look in looks)

    def choose(self, every: PointRuns, looks: PointRuns) -> None:
        self._counted |= self.should_count(every, looks)
        if (sizes := np.abs(self._excess(every))).any():
            self._unit = float(np.median(sizes[sizes > 0]))

    def _excess(self, every: PointRuns) -> Floats:
        """How far each run is above the limit, if there is a choice between a percentile and a count."""
        if not every or self._limit is None or not (self._gap or self._term.statistic == "percentile"):
            return np.empty(0)
        return np.concatenate([self.values(*own) for own in every]) - (0 if self._gap else self._limit)

    def calibrate(self, looks: PointRuns, size: int) -> None:
        """Set the multiple from the runs of some points. Without any, the noise is taken to be normal."""
        if self.exact(size):
            return
        shapes = []
        for values in (self.values(point, runs) for point, runs in looks if len(runs) >= 2 * size):
            usual = values[: len(values) // size * size].reshape(-1, size).std(axis=1, ddof=1).mean()
            shapes += [(values - values.mean()) / usual * math.sqrt(len(values) / (len(values) - 1))] if usual else []
        # The standard deviation of a few normal runs falls short of the true one by this factor.
        short = math.sqrt(2 / (size - 1)) * math.exp(gammaln(size / 2) - gammaln((size - 1) / 2))
        lean = CAUTION * (_side_at(self._objective, self.name, *looks[0]) if looks else 0)
        if self._term.statistic == "std":
            squares = np.concatenate(shapes) ** 2 if shapes else np.array([short**-2])
            self._factor = math.sqrt(max(squares.mean() + lean * squares.std() / math.sqrt(len(squares)), 1))
            return
        way, tail = (1, 1 - self._share) if self._share >= 0.5 else (-1, self._share)
        factor = float(ndtri(1 - tail)) / short
        if shapes:
            shape = way * np.concatenate(shapes)
            factor = _beyond(shape, tail * math.exp(-way * lean * math.sqrt((1 - tail) / max(tail * len(shape), 2))))
        self._factor = way * factor


def _beyond(values: Floats, tail: float) -> float:
    """The value that this share of such runs exceeds."""
    known = min(2 * IN_THE_TAIL / len(values), 0.3)
    if tail >= known / 2:
        return float(np.quantile(values, 1 - min(tail, 1), method="weibull"))
    base = float(np.quantile(values, 1 - known, method="weibull"))
    return base + float((values - base).clip(0).mean()) / known * math.log(known / tail)


def _is_lumpy(values: Floats) -> bool:
    """Whether a gulf parts some of the runs from the rest."""
    steps = np.diff(np.sort(values)[1:-1])
    return len(steps) > 8 and bool(steps.max() > 0.75 * steps.sum() > 0)


def _gap(term: Term, objective: Objective) -> DerivedOutput | None:
    """For the chance of a plain comparison: by how much a run is on the true side of it."""
    match parse(term.text) if term.statistic == "chance" else None:
        case ast.Compare(left=left, ops=[ast.Gt() | ast.GtE()], comparators=[right]):
            pass
        case ast.Compare(left=right, ops=[ast.Lt() | ast.LtE()], comparators=[left]):
            pass
        case _:
            return None
    return DerivedOutput(Term("gap", ast.unparse(ast.BinOp(left, ast.Sub(), right))), objective.space)


def _limit_on(objective: Objective, name: str) -> tuple[float | None, int]:
    """If a fixed limit is all that the statistic is used for: that, and 1 if it is an upper one or else -1."""
    objectives = (
        objective.expressions if isinstance(objective, MultiObjective) else filter(None, [objective.expression])
    )
    constraints = [limit for limit in objective.output_constraints if name in limit.low.outputs | limit.high.outputs]
    if len(constraints) != 1 or any(name in named.outputs for named in objectives):
        return None, 0
    low, high = constraints[0].low, constraints[0].high
    if low.variables or high.variables or len(low.outputs | high.outputs) > 1:
        return None, 0
    own, other, side = (low, high, 1) if low.outputs else (high, low, -1)
    probes = np.array([-2.0, 0.5, 3.0])
    with np.errstate(all="ignore"):
        return (float(other({})), side) if not other.outputs and (own({name: probes}) == probes).all() else (None, 0)


def _side_at(objective: Objective, name: str, point: Points, runs: list[Outputs]) -> int:
    """1 if a higher value would bring this point nearer to its limits, -1 if a lower one would, and else 0."""
    points = np.tile(point, (len(runs), 1))
    columns = {key: np.full(2, column.mean()) for key, column in objective.columns(points, runs).items()}
    columns[name][1] += 1e-3 * (abs(columns[name][0]) or 1)
    before, after = objective.apply(points[[0, 0]], columns, np.zeros(2))[:, 1:]
    return int(np.sign(np.sign(np.nan_to_num(after - before)).sum()))
