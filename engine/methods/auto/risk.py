"""`auto` with a risk: the usual search, on blocks of a few runs whose proxies have the risks for their means.

Now and then the leader runs on many seeds, which shows the shape of the tail. The proxies are set by that, and the
search begins again from all the runs so far.

A proxy is a number whose mean over many blocks is about the risk. For a percentile it is the block's mean and some
multiple of its standard deviation. Every run has a say in that, where the percentile rests on the worst one or two.
"""

import ast
import math
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import gammaln, ndtri

from twinopt.engine.expression import parse
from twinopt.engine.methods.base import Answer, Prior, Request, Searcher, Task
from twinopt.engine.problem.derived import DerivedOutput
from twinopt.engine.problem.pareto import Normalisation, spread_designs
from twinopt.engine.problem.problem import Problem, costs_of
from twinopt.engine.records import Outputs, Record
from twinopt.engine.seeds import SELECTION
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points
from twinopt.engine.statistics.risks import runs_for_value, value_of
from twinopt.engine.terms import Term

# In standard errors: how far a proxy leans to the safe side of its limit, since the tail is known from few runs.
CAUTION = 0.5
# A percentile with fewer runs than this beyond it is extrapolated from twice as many, as if the tail were exponential.
IN_THE_TAIL = 5
LEAST_FOR_LUMPS = 16


# The runs in a block, unless the study says.
BLOCK = 4
# The first look at the tail comes after this many blocks, and two more for each variable.
FIRST_LOOK = 14
# The runs grow by this factor from one look to the next, and a look takes this share of those made before it.
GROWTH, LOOK = 1.7, 0.3
# The latest looks, whose runs set the proxies.
LOOKS = 3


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
        in_first_case = not problem.quantities[column].case
        self._gap = _gap(self._term, problem) if in_first_case and 0 < (self._limit or 0) < 1 else None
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
        if self._counted or len(excess := self._excess(every)) < LEAST_FOR_LUMPS:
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
        lean = CAUTION * (_side_at(self._problem, self.column, looks[0]) if looks else 0)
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


class RiskSearch(Searcher):
    """`start` begins the search on blocks. Its replication r is block r here, except that 0 and `_home` swap."""

    def __init__(self, task: Task, start: Callable[[Task], Searcher]) -> None:
        self._task, self._start, self._problem = task, start, task.problem
        self._proxies = [RiskProxy(task.problem, column) for column in task.problem.statistics]
        # For each point and replication, its row of the problem's table and its record.
        self._runs: dict[bytes, dict[int, tuple[Floats, Record]]] = {}
        self._out: dict[Request, Request | None] = {}
        self._queue: deque[Request] = deque()
        self._looks: list[bytes] = []
        self._asked: set[bytes] = set()
        self._looking, self._home, self._spent, self._top = False, 0, 0, 0
        if prior := task.prior:
            for row in np.flatnonzero(prior.replications < SELECTION):
                own = self._runs.setdefault(prior.points[row].tobytes(), {})
                own[int(prior.replications[row])] = prior.table[row], prior.records[row]
        self._begin()
        self._look_at = self._size * (FIRST_LOOK + 2 * task.space.n)

    def ask(self) -> Request | None:
        if self._spent >= self._look_at and not self._looking and not self._settled:
            self._look()
        if self._queue:
            self._out[request := self._queue.popleft()] = None
            return request
        if self._looking:
            if self._out:
                return None
            self._looking = False
            self._begin()
        if (asked := self._inner.ask()) is None:
            return None
        blocks = asked.replications
        first = {0: self._home, self._home: 0}.get(blocks.start, blocks.start) if len(blocks) == 1 else blocks.start
        self._out[request := self._request(asked.points, first, len(blocks))] = asked
        return request

    def tell(self, request: Request, answer: Answer) -> None:
        size, each = self._size, len(request.replications)
        for row, point in enumerate(request.points):
            self._asked.add(point.tobytes())
            own = zip(answer.table[row], answer.records[row * each : (row + 1) * each], strict=True)
            self._runs.setdefault(point.tobytes(), {}).update(zip(request.replications, own, strict=True))
        if (asked := self._out.pop(request)) is not None:
            points, firsts = np.repeat(asked.points, each // size, axis=0), request.replications[::size]
            table = np.array([self._estimates(point.tobytes(), first) for point in asked.points for first in firsts])
            shape = (len(asked.points), each // size, -1)
            scores = self._problem.score_together(points, table).reshape(shape)
            costs = costs_of(scores.mean(axis=1), len(self._problem.objectives))
            self._inner.tell(asked, Answer(costs, scores, [], table.reshape(shape)))
        if not self._looks and not self._looking and len(self._runs) <= FIRST_LOOK:
            self._looking = any(proxy.should_count(self._runs_of(self._runs), []) for proxy in self._proxies)

    def restart(self, start: Points) -> bool:
        return self._inner.restart(start)

    def finalists(self) -> Points | None:
        return self._inner.finalists()

    def front(self) -> tuple[Points, Floats] | None:
        return self._inner.front()

    def estimate(self) -> tuple[Points, float] | None:
        return self._inner.estimate()

    def width(self) -> int | None:
        return len(self._out) + len(self._queue) + 1 if self._looking else self._inner.width()

    @property
    def _settled(self) -> bool:
        return all(proxy.exact(self._size) for proxy in self._proxies)

    def _request(self, points: Points, first: int, blocks: int) -> Request:
        seeds = range(first * self._size, (first + blocks) * self._size)
        self._spent += sum(seed not in self._runs.get(point.tobytes(), ()) for point in points for seed in seeds)
        self._top = max(self._top, first + blocks)
        return Request(points, seeds)

    def _look(self) -> None:
        """Queue the leader on many seeds: some that others have met, for comparison, and more that are new."""
        self._look_at = math.ceil(GROWTH * max(self._look_at, self._spent))
        if (leader := self._leader()) is None:
            # Every block has failed, which one bad seed among them would explain.
            self._looking, self._home = True, self._top
            return
        blocks = math.ceil(max(LOOK * self._spent, self._problem.runs_for_value) / self._size)
        first = max(0, self._top - blocks // 3)
        self._queue += [self._request(leader[None], block, 1) for block in range(first, first + blocks)]
        self._looks.append(leader.tobytes())
        self._looking, self._home = True, self._top - 1

    def _leader(self) -> Points | None:
        if self._problem.has_front and (front := self._inner.front()):
            members = spread_designs(front[1], Normalisation.of(front[1], self._problem.bounded), LOOKS)
            return np.asarray(front[0][members[len(self._looks) % len(members)]])
        if (finalists := self._inner.finalists()) is not None and len(finalists):
            return np.asarray(finalists[0])
        prior = self._prior()
        costs = costs_of(prior.scores, len(self._problem.objectives))
        return prior.points[costs.argmin()] if np.isfinite(costs).any() else None

    def _begin(self) -> None:
        task, every = self._task, self._runs_of(self._runs)
        looks = self._runs_of(list(dict.fromkeys(reversed(self._looks)))[:LOOKS])
        for proxy in self._proxies:
            proxy.choose(every, looks)
        self._size = task.replications or (1 if all(each.exact(1) for each in self._proxies) else BLOCK)
        for proxy in self._proxies:
            proxy.calibrate(looks, self._size)
        prior = self._prior()
        self._inner = self._start(
            replace(
                task,
                budget=max(1, task.budget // self._size),
                replications=1 if task.replications and self._settled else None,
                prior=prior if len(prior.points) else None,
            )
        )

    def _runs_of(self, keys: Iterable[bytes]) -> PointRuns:
        samples = (self._sample(key, self._runs.get(key, ())) for key in keys)
        return [sample for sample in samples if sample.records]

    def _sample(self, key: bytes, replications: Iterable[int]) -> PointSample:
        runs, count = (self._runs[key][replication] for replication in replications), len(self._problem.quantities)
        whole = [
            (row, run) for row, run in runs if isinstance(run, dict) and row[-1] == 0 and np.isfinite(row[:count]).all()
        ]
        return PointSample(np.frombuffer(key, np.int64), np.array([row for row, _ in whole]), [run for _, run in whole])

    def _prior(self) -> Prior:
        """Every whole block so far."""
        keys, blocks, rows, size = [], [], [], self._size
        for key, runs in self._runs.items():
            for block in dict.fromkeys(replication // size for replication in runs):
                if all(seed in runs for seed in range(block * size, (block + 1) * size)):
                    keys.append(key)
                    blocks.append({0: self._home, self._home: 0}.get(block, block))
                    rows.append(self._estimates(key, block * size))
        points = np.frombuffer(bytearray().join(keys), np.int64).reshape(-1, self._task.space.n)
        table = np.array(rows) if rows else self._problem.table(*[[]] * len(self._problem.cases))
        scores = self._problem.score(points, table)
        return Prior(points, np.array(blocks, dtype=np.int64), [], scores, table, frozenset(self._asked))

    def _estimates(self, key: bytes, first: int) -> Floats:
        """A row of the problem's table from the block that begins at replication `first`: proxies, and else means."""
        runs = self._sample(key, range(first, first + self._size))
        if len(runs.records) < self._size:
            return np.full_like(self._runs[key][first][0], np.nan)
        row: Floats = runs.table.sum(axis=0) / self._size
        for proxy in self._proxies:
            row[proxy.column] = proxy(runs)
        return row
