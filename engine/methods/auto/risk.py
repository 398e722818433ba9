"""`auto` with a risk: the usual search, on blocks of a few runs whose proxies have the risks for their means.

Now and then the leader runs on many seeds, which shows the shape of the tail. The proxies are set by that, and the
search begins again from all the runs so far.

A proxy is a number whose mean over many blocks is about the risk. For a percentile it is the block's mean and some
multiple of its standard deviation. Every run has a say in that, where the percentile rests on the worst one or two.
"""

import ast
import copy
import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from scipy.special import gammaln, ndtri

from twinopt.engine.expression import parse
from twinopt.engine.methods.base import Answer, Prior, Request, Searcher, Task
from twinopt.engine.problem.derived import DerivedOutput
from twinopt.engine.problem.objective import Objective, costs_of
from twinopt.engine.problem.pareto import MultiObjective, Normalisation, spread_designs
from twinopt.engine.records import Failure, Outputs, Record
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

# Some points, each with its runs.
PointRuns: TypeAlias = list[tuple[Points, list[Outputs]]]

# The runs in a block, unless the study says.
BLOCK = 4
# The first look at the tail comes after this many blocks, and two more for each variable.
FIRST_LOOK = 14
# The runs grow by this factor from one look to the next, and a look takes this share of those made before it.
GROWTH, LOOK = 1.7, 0.3
# The latest looks, whose runs set the proxies.
LOOKS = 3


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


class RiskSearch(Searcher):
    """`start` begins the search on blocks. Its replication r is block r here, except that 0 and `_home` swap."""

    def __init__(self, task: Task, start: Callable[[Task], Searcher]) -> None:
        self._task, self._start = task, start
        self._block_objective = copy.copy(task.objective)
        self._block_objective.statistics = {}
        self._proxies = [RiskProxy(task.objective, name) for name in task.objective.statistics]
        self._runs: dict[bytes, dict[int, Record]] = {}
        self._out: dict[Request, Request | None] = {}
        self._queue: deque[Request] = deque()
        self._looks: list[bytes] = []
        self._asked: set[bytes] = set()
        self._looking, self._home, self._spent, self._top = False, 0, 0, 0
        if prior := task.prior:
            for point, replication, record in zip(
                prior.points, prior.replications.tolist(), prior.records, strict=True
            ):
                if replication < SELECTION:
                    self._runs.setdefault(point.tobytes(), {})[replication] = record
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
            own = answer.records[row * each : (row + 1) * each]
            self._runs.setdefault(point.tobytes(), {}).update(zip(request.replications, own, strict=True))
        if (asked := self._out.pop(request)) is not None:
            points = np.repeat(asked.points, each // size, axis=0)
            runs = [answer.records[first : first + size] for first in range(0, len(answer.records), size)]
            records = list(map(self._joined, points, runs))
            scores = self._block_objective.pooled(points, records, {}).reshape(len(asked.points), each // size, -1)
            self._inner.tell(asked, Answer(costs_of(scores.mean(axis=1)), scores, records))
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
        blocks = math.ceil(max(LOOK * self._spent, self._task.objective.runs_for_value) / self._size)
        first = max(0, self._top - blocks // 3)
        self._queue += [self._request(leader[None], block, 1) for block in range(first, first + blocks)]
        self._looks.append(leader.tobytes())
        self._looking, self._home = True, self._top - 1

    def _leader(self) -> Points | None:
        targets = self._task.objective
        if isinstance(targets, MultiObjective) and (front := self._inner.front()):
            members = spread_designs(front[1], Normalisation.of(front[1], targets.bounded), LOOKS)
            return np.asarray(front[0][members[len(self._looks) % len(members)]])
        if (finalists := self._inner.finalists()) is not None and len(finalists):
            return np.asarray(finalists[0])
        prior = self._prior()
        costs = costs_of(self._block_objective.score(prior.points, prior.records)) if prior.records else np.empty(0)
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
                objective=self._block_objective,
                budget=max(1, task.budget // self._size),
                replications=1 if task.replications and self._settled else None,
                prior=prior if prior.records else None,
            )
        )

    def _runs_of(self, keys: Iterable[bytes]) -> PointRuns:
        good = ((key, _whole(self._runs.get(key, {}).values(), self._block_objective.outputs)) for key in keys)
        return [(np.frombuffer(key, np.int64), runs) for key, runs in good if runs]

    def _prior(self) -> Prior:
        """Every whole block so far."""
        points, blocks, records, size = [], [], [], self._size
        for key, runs in self._runs.items():
            for block in dict.fromkeys(replication // size for replication in runs):
                if all(seed in runs for seed in range(block * size, (block + 1) * size)):
                    points.append(np.frombuffer(key, np.int64))
                    blocks.append({0: self._home, self._home: 0}.get(block, block))
                    records.append(self._joined(points[-1], [runs[block * size + place] for place in range(size)]))
        table = np.array(points, dtype=np.int64).reshape(-1, self._task.space.n)
        return Prior(table, np.array(blocks, dtype=np.int64), records, frozenset(self._asked))

    def _joined(self, point: Points, block: Sequence[Record]) -> Record:
        """A block as one run. Beside a risk, every other score is linear in its outputs, so their means will do."""
        if len(runs := _whole(block, self._block_objective.outputs)) < len(block):
            return next((run for run in block if isinstance(run, Failure)), Failure("an output is missing"))
        names = self._block_objective.outputs if self._block_objective.expression else runs[0]
        means = {name: sum(run.get(name, math.nan) for run in runs) / len(runs) for name in names}
        return means | {proxy.name: proxy(point, runs) for proxy in self._proxies}


def _whole(records: Iterable[Record], names: list[str]) -> list[Outputs]:
    return [r for r in records if isinstance(r, dict) and all(math.isfinite(r.get(name, math.nan)) for name in names)]
