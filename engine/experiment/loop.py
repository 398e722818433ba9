"""One search from start to finish. It hands out the keys of the runs it needs, and is given their records.

Nothing here depends on when a record arrives, only on the order of asking. That is why the answer is the same with
any number of workers, and why a search can be replayed from the cache.
"""

import itertools
import math
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from twinopt.engine.errors import InputError
from twinopt.engine.experiment.confirmation.evidence import Stage, T
from twinopt.engine.experiment.confirmation.stages import Confirmation
from twinopt.engine.experiment.incumbent import IncumbentEstimator
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.experiment.ranges import check_ranges
from twinopt.engine.experiment.recovery import Recovery
from twinopt.engine.experiment.run_log import PendingRequest, RunLog, ScoredRun, score_runs
from twinopt.engine.experiment.timing import AnswerOrder, Clock
from twinopt.engine.methods.base import Answer, Request, Searcher, Task
from twinopt.engine.methods.starts import begin
from twinopt.engine.problem.problem import INFEASIBLE
from twinopt.engine.records import Record
from twinopt.engine.space.keys import replication_of
from twinopt.engine.space.points import Points

# A method is restarted when this many requests in a row, and this many points, held nothing new.
FRUITLESS_REQUESTS, FRUITLESS_POINTS = 5, 100
# It has stalled when this many restarts in a row led to nothing new.
FRUITLESS_RESTARTS = 10
# Requests that an experiment handles before it lets others have a turn.
REQUESTS_IN_A_TURN = 64
# Only in tests are the points of these methods checked to lie on the grid, since that slows each request.
TRUSTED: tuple[str, ...] = ("twinopt.engine.",)

# Pauses with True to wait for records, or with False to give others a turn.
Steps: TypeAlias = Generator[bool, None, None]


class ExperimentLoop:
    """`journal` is as in `AnswerOrder`, and `memory` and `recalled` are as in `RunLog`.

    best, best_cost: the point with the lowest cost that the search has seen, luck and all.
    """

    def __init__(
        self,
        plan: Plan,
        journal: Iterable[int] = (),
        memory: Mapping[bytes, ScoredRun] | None = None,
        recalled: list[bytes] | None = None,
    ) -> None:
        self.plan, self.clock = plan, Clock(plan)
        self.run_log = RunLog(plan.problem, memory, recalled)
        self.order = AnswerOrder(plan.order == "arrival", journal)
        self.finished = self.waiting = False
        self.best: Points | None = None
        self.best_cost, self.peak_in_flight = math.inf, 0
        self._stopped: str | None = None
        self._reserve = plan.reserve
        self._recovery = Recovery(plan, self.run_log, self.clock, lambda: self.clock.must_stop(self._reserve))
        self._incumbent = IncumbentEstimator(self.run_log)
        self._begin()
        self._steps = itertools.chain(self._run(), self._check_ranges())

    @property
    def stopped(self) -> str | None:
        """Why the search has ended, if it has."""
        return "time_limit" if self.clock.overrun else self._stopped

    def advance(self) -> list[bytes]:
        """Go on for a turn. Returns the keys of the runs newly needed."""
        pause = next(self._steps, None)
        self.finished, self.waiting = pause is None, bool(pause)
        needed, self.run_log.needed = self.run_log.needed, []
        return needed

    def supply(self, runs: Mapping[bytes, ScoredRun], simulated: bool = False) -> None:
        """Take runs that were asked for. If they were `simulated`, they show the pace."""
        self.run_log.runs.update(runs)
        if simulated and self.plan.time_limit:
            self.clock.simulated += sum(self.run_log.costs(runs))

    def complete(self, simulate: Callable[[Points, list[int]], Sequence[Record]]) -> None:
        """Run a problem of one case to the end, with `simulate` giving a record for each point and replication."""
        while not self.finished:
            if keys := self.advance():
                records = simulate(self.run_log.space.layout.unpack(keys), list(map(replication_of, keys)))
                self.supply(score_runs(self.plan.problem, dict(zip(keys, records, strict=True))), simulated=True)

    def incumbent(self) -> tuple[Points, float] | None:
        """The best point so far that is likely to be feasible, and an estimate of its cost."""
        finalists, estimate = self.confirmation.finalists, self.confirmation.estimate
        if finalists is not None and estimate is not None:
            return finalists[0], estimate
        # One run's cost says nothing of a risk, so the runs of a point count together.
        if self.plan.deterministic or (self.plan.problem.statistics and not self.searcher.estimate()):
            return None if self.best is None or self.best_cost >= INFEASIBLE else (self.best, self.best_cost)
        if (own := self.searcher.estimate()) or not (found := self._incumbent.estimate()):
            return own
        return found[0], found[1] + self.confirmation.selection_bias

    def _begin(self) -> None:
        plan, problem = self.plan, self.plan.problem
        self._rng = np.random.default_rng(plan.seed)
        budget, in_flight = (
            max(1, plan.budget - self._reserve - self.run_log.spent),
            plan.in_flight or plan.method.in_flight,
        )
        task = Task(problem, self._rng, budget, in_flight, plan.seeds, plan.deterministic, plan.prior)
        searcher = begin(plan.method.start, task)
        self.searcher: Searcher = plan.filter.wrap(searcher, task) if plan.filter else searcher
        self.confirmation = Confirmation(plan, self.run_log, self.searcher)

    def _run(self) -> Steps:
        plan, run_log = self.plan, self.run_log
        yield from self._search()
        if (yield from self._recovery.after_search()):
            self._reserve, self._stopped = min(self._reserve, (plan.budget - run_log.spent) // 2), None
            self._begin()
            yield from self._search()
        if not plan.reserve or not run_log.has_rows:
            return
        if not plan.deterministic:
            stages = self.confirmation.stages(self.searcher.finalists(), self.stopped, self.clock.runs_left())
            yield from self._run_stage(stages)
            if plan.precision and self.stopped == "budget" and self.confirmation.precise:
                self._stopped = "precision"
        elif self.stopped == "budget":
            yield from self._run_stage(self.confirmation.polish())

    def _check_ranges(self) -> Steps:
        if self.plan.ranges and self.run_log.has_rows and self.stopped not in ("time_limit", "target"):
            finalists = self.confirmation.finalists
            stage = check_ranges(self.plan, self.run_log, None if finalists is None else finalists[0])
            yield from self._run_stage(stage, self.plan.ranges)

    def _run_stage(self, stage: Stage[T], extra: int = 0) -> Generator[bool, None, T | None]:
        """Make the runs that a stage asks for, unless time runs out. It may go beyond the budget by `extra`."""
        try:
            requests = next(stage)
            while True:
                pending_requests = [self.run_log.add_request(request, self.plan.budget + extra) for request in requests]
                if not (yield from self.clock.wait(self.run_log, pending_requests)):
                    return None
                requests = stage.send(list(map(self.run_log.answer, pending_requests)))
        except StopIteration as end:
            value: T = end.value
            return value

    def _review(self, request: Request, checkpoint: int, outstanding: list[PendingRequest]) -> Steps:
        """Run what fits of `request` before the checkpoint, and set the reserve from all the runs up to there.

        The method is told nothing meanwhile, so it goes on as if there had been no pause.
        """
        awaited = [*outstanding, *self._recovery.probes, self.run_log.add_request(request, checkpoint)]
        if (yield from self.clock.wait(self.run_log, awaited)):
            wanted = yield from self._run_stage(self.confirmation.review())
            self._reserve = max(self.plan.reserve, min(wanted or 0, self.plan.budget - self.run_log.spent))

    def _search(self) -> Steps:
        plan, run_log, searcher, recovery = self.plan, self.run_log, self.searcher, self._recovery
        limit, checkpoints = (
            plan.budget - self._reserve,
            [place for place in plan.checkpoints if place >= run_log.spent],
        )
        outstanding: list[PendingRequest] = []
        numbers = itertools.count()
        trusted = type(plan.method).__module__.startswith(TRUSTED)
        in_flight = fruitless_requests = fruitless_points = restarts = 0
        # A method that had nothing to ask is left alone until it learns something. Asking may use up random numbers,
        # and how often this loop wakes to no purpose depends on when records arrive.
        idle = False
        for turn in itertools.count(1):
            if plan.time_limit and self.clock.must_stop(self._reserve):
                self._stopped = "time_limit"
                return
            fruitless = fruitless_requests >= FRUITLESS_REQUESTS and fruitless_points >= FRUITLESS_POINTS
            parallelism = plan.in_flight or searcher.width() or plan.method.in_flight
            request = None
            if not (self._stopped or fruitless or idle) and in_flight < parallelism:
                idle = (request := searcher.ask()) is None
            if request is not None:
                request = request if trusted else self._checked(request)
                while checkpoints and limit > checkpoints[0] < run_log.spent + _size(request, plan):
                    yield from self._review(request, checkpoints.pop(0), outstanding)
                    limit = plan.budget - self._reserve
                pending = run_log.add_request(request, limit)
                pending.number = next(numbers)
                outstanding.append(pending)
                in_flight += len(pending.request.points) or 1
                runs_for_a_point = len(request.replications) * len(request.cases or plan.problem.cases)
                self.peak_in_flight = max(self.peak_in_flight, in_flight * runs_for_a_point)
                if pending.new:
                    fruitless_requests = fruitless_points = restarts = 0
                else:
                    fruitless_requests += 1
                    fruitless_points += len(request.points) or 1
                if not pending.whole or run_log.has_reached(limit):
                    self._stopped = "budget"
                if recovery.in_doubt:
                    yield from recovery.await_first_success(limit, self._rng)
                    if recovery.fatal_runs:
                        return
            elif not outstanding:
                if self._stopped:
                    return
                start = self._untried()
                if start is None or restarts == FRUITLESS_RESTARTS or not searcher.restart(start):
                    self._stopped = "exhausted" if self._exhausted() else "stalled"
                    return
                fruitless_requests = fruitless_points = 0
                restarts, idle = restarts + 1, False
            elif (due := self.order.due(run_log, outstanding)) is None:
                yield True
            else:
                outstanding.remove(due)
                idle = False
                in_flight -= len(due.request.points) or 1
                self._tell(due, run_log.answer(due, searcher.reads_runs))
                recovery.note_told(due.keys, any_scored=self.best is not None)
            if turn % (2 * REQUESTS_IN_A_TURN) == 0 or (run_log.needed and plan.method.deliberate):
                yield False

    def _checked(self, request: Request) -> Request:
        points = request.points
        if (
            not isinstance(points, np.ndarray)
            or points.dtype != np.int64
            or points.shape[1:] != (self.run_log.space.n,)
        ):
            cure = f"yield a NumPy int64 array with {self.run_log.space.n} columns, as space.snap() returns"
            raise InputError(f"search.method: {type(self.plan.method).__name__} gave no batch of points; {cure}")
        # A negative index is a huge one when read without its sign.
        outside = np.count_nonzero(points.view(np.uint64) >= self.run_log.space.levels.view(np.uint64))
        if outside or np.count_nonzero(self.run_log.space.settle(points) != points):
            cure = "pass its points through space.snap()"
            raise InputError(f"search.method: {type(self.plan.method).__name__} left the grid; {cure}")
        return request

    def _tell(self, pending: PendingRequest, answer: Answer) -> None:
        plan = self.plan
        if (cost := min(answer.costs.tolist(), default=math.inf)) < self.best_cost and not pending.request.level:
            self.best, self.best_cost = pending.request.points[answer.costs.argmin()].copy(), cost
            if plan.target is not None and cost <= plan.problem.objective.sign * plan.target + plan.tolerance:
                self._stopped = "target"
        if pending.whole:
            self.searcher.tell(pending.request, answer)

    def _exhausted(self) -> bool:
        listed = self.run_log.space.listed
        return listed is not None and len(self.run_log.points) >= len(listed)

    def _untried(self) -> Points | None:
        """A point not yet asked for, if one can be found."""
        if self._exhausted():
            return None
        drawn, tried = self.run_log.space.sample(64, self._rng), self.run_log.points
        for points in (drawn, self.run_log.space.listed):
            packed = [] if points is None else self.run_log.space.layout.pack(points)
            untried = [row for row, point in enumerate(packed) if point not in tried]
            if points is not None and untried:
                point: Points = points[self._rng.choice(untried)]
                return point
        return None


def _size(request: Request, plan: Plan) -> float:
    return len(request.points) * len(request.replications) * plan.problem.level_costs[request.level]
