"""`auto` with a risk: the usual search, on blocks of a few runs whose proxies have the risks for their means.

Now and then the leader runs on many seeds, which shows the shape of the tail. The proxies are set by that, and the
search begins again from all the runs so far.
"""

import copy
import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from twinopt.engine.methods.auto.proxies import PointRuns, RiskProxy
from twinopt.engine.methods.base import Answer, Prior, Request, Searcher, Task
from twinopt.engine.problem.multi_objective import MultiObjective
from twinopt.engine.problem.objective import costs_of
from twinopt.engine.problem.pareto import Normalisation, spread_designs
from twinopt.engine.records import Failure, Outputs, Record
from twinopt.engine.seeds import SELECTION
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points

# The runs in a block, unless the study says.
BLOCK = 4
# The first look at the tail comes after this many blocks, and two more for each variable.
FIRST_LOOK = 14
# The runs grow by this factor from one look to the next, and a look takes this share of those made before it.
GROWTH, LOOK = 1.7, 0.3
# The latest looks, whose runs set the proxies.
LOOKS = 3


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
