"""One search from start to finish. It hands out the keys of the runs it needs, and is given their records.

Nothing here depends on when a record arrives, only on the order of asking. That is why the answer is the same with
any number of workers, and why a search can be replayed from the cache.
"""

import itertools
import math
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from twinopt.engine.errors import InputError
from twinopt.engine.experiment.confirmation.front import FrontConfirmation
from twinopt.engine.experiment.confirmation.means import Confirmation
from twinopt.engine.experiment.confirmation.risk import RiskConfirmation
from twinopt.engine.experiment.confirmation.selection import Stage, T
from twinopt.engine.experiment.plan import LEAST_CONFIRMED, Plan
from twinopt.engine.experiment.run_log import IncumbentEstimator, PendingRequest, RunLog, ScoredRun, score_runs
from twinopt.engine.methods.base import Answer, Request, Searcher, Task
from twinopt.engine.methods.starts import begin
from twinopt.engine.problem.objective import INFEASIBLE
from twinopt.engine.problem.pareto import MultiObjective
from twinopt.engine.records import Record
from twinopt.engine.seeds import SELECTION
from twinopt.engine.space.keys import replication_of
from twinopt.engine.space.points import Points

# A method is restarted when this many requests in a row, and this many points, held nothing new.
FRUITLESS_REQUESTS, FRUITLESS_POINTS = 5, 100
# It has stalled when this many restarts in a row led to nothing new.
FRUITLESS_RESTARTS = 10
# If this many runs fail at the start, and then as many at random points, the model is taken to be broken.
FAILURES_TO_GIVE_UP = 10
# But first, the first and the last of those points run on this many other seeds, in case the seed is at fault.
OTHER_SEEDS = 2
# Requests that an experiment handles before it lets others have a turn.
REQUESTS_IN_A_TURN = 64
# Only in tests are the points of these methods checked to lie on the grid, since that slows each request.
TRUSTED: tuple[str, ...] = ("twinopt.engine.",)

# Pauses with True to wait for records, or with False to give others a turn.
Steps: TypeAlias = Generator[bool, None, None]


class ExperimentLoop:
    """`journal` is the order in which an earlier attempt at this plan told its results, if it went by arrival.

    Runs in `memory` are taken from there without a pause, and noted in `recalled`.
    """

    def __init__(
        self,
        plan: Plan,
        journal: Iterable[int] = (),
        memory: Mapping[bytes, ScoredRun] | None = None,
        recalled: list[bytes] | None = None,
    ) -> None:
        self.plan, self.space = plan, plan.objective.space
        self.run_log = RunLog(plan.objective)
        self.in_flight = plan.in_flight or plan.method.in_flight
        self.stopped: str | None = None
        self.finished = False
        self.waiting = False
        self.best: Points | None = None
        self.best_cost = math.inf
        self.peak_in_flight = 0
        self.remembered = 0
        # The numbers of the requests told since the caller last took them.
        self.told: list[int] = []
        # Runs that should go before all others, until the caller takes them.
        self.urgent: list[bytes] = []
        self._journal = deque(journal)
        self._memory = memory
        self._recalled = [] if recalled is None else recalled
        self._needed: list[bytes] = []
        self._rng = np.random.default_rng(plan.seed)
        self._began = time.monotonic()
        self._simulated = 0
        self._reserve = plan.reserve
        self._probes: list[PendingRequest] = []
        self._incumbent = IncumbentEstimator(self.run_log)
        # The runs that say the model is broken, if it comes to that.
        self._fatal_runs: list[bytes] = []
        self._begin()
        self._steps = self._run()

    def advance(self) -> list[bytes]:
        """Go on for a turn. Returns the keys of the runs newly needed."""
        pause = next(self._steps, None)
        self.finished, self.waiting = pause is None, bool(pause)
        needed, self._needed = self._needed, []
        return needed

    def supply(self, runs: Mapping[bytes, ScoredRun], simulated: int = 0) -> None:
        """Take runs that were asked for, `simulated` of which cost time."""
        self.run_log.runs.update(runs)
        self._simulated += simulated

    def complete(self, simulate: Callable[[Points, list[int]], Sequence[Record]]) -> None:
        """Run to the end, with `simulate` giving a record for each point and replication."""
        while not self.finished:
            if keys := self.advance():
                records = simulate(self.space.layout.unpack(keys), list(map(replication_of, keys)))
                self.supply(score_runs(self.plan.objective, dict(zip(keys, records, strict=True))), len(keys))

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def incumbent(self) -> tuple[Points, float] | None:
        """The best point so far that is likely to be feasible, and an estimate of its cost."""
        finalists, estimate = self.confirmation.finalists, self.confirmation.estimate
        if finalists is not None and estimate is not None:
            return finalists[0], estimate
        # One run's cost says nothing of a risk, so the runs of a point count together.
        if self.plan.deterministic or (self.plan.objective.statistics and not self.searcher.estimate()):
            return None if self.best is None or self.best_cost >= INFEASIBLE else (self.best, self.best_cost)
        if (own := self.searcher.estimate()) or not (found := self._incumbent.estimate()):
            return own
        return found[0], found[1] + self.confirmation.selection_bias

    def _begin(self) -> None:
        plan = self.plan
        budget = max(1, plan.budget - self._reserve - len(self.run_log.runs))
        task = Task(plan.objective, self._rng, budget, self.in_flight, plan.seeds, plan.deterministic, plan.prior)
        searcher = begin(self._start, task)
        self.searcher: Searcher = plan.filter.wrap(searcher, task) if plan.filter else searcher
        self.confirmation = (
            FrontConfirmation(plan, self.run_log, plan.objective, self.searcher)
            if isinstance(plan.objective, MultiObjective)
            else (RiskConfirmation if plan.objective.statistics else Confirmation)(plan, self.run_log)
        )

    def _start(self, task: Task) -> Searcher:
        if not self.plan.weighs_risks:
            return self.plan.method.start(task)
        from twinopt.engine.methods.auto.risk import RiskSearch

        return RiskSearch(task, self.plan.method.start)

    def _run(self) -> Steps:
        run_log = self.run_log
        yield from self._search()
        if self.plan.give_up and not run_log.has_success:
            history = run_log.history(dict.fromkeys(self._fatal_runs) or None)
            if history.records and np.isnan(history.scores[:, 0]).all():
                if not (yield from self._change_seeds(history.points)):
                    run_log.raise_all_failed(history)
                yield from self._search()
        if not self.plan.reserve or not any(run_log.runs.values()):
            return
        if not self.plan.deterministic:
            stages = self.confirmation.stages(self.searcher.finalists(), self.stopped, self._in_time())
            yield from self._run_stage(stages)
            if self.plan.precision and self.stopped == "budget" and self.confirmation.precise:
                self.stopped = "precision"
        elif self.stopped == "budget":
            yield from self._run_stage(self.confirmation.polish())

    def _run_stage(self, stage: Stage[T]) -> Generator[bool, None, T | None]:
        """Make the runs that a stage of the confirmation asks for, unless time runs out."""
        try:
            requests = next(stage)
            while True:
                pending_requests = [self._send(request, self.plan.budget) for request in requests]
                if not (yield from self._await(pending_requests)):
                    return None
                requests = stage.send(list(map(self.run_log.answer, pending_requests)))
        except StopIteration as end:
            value: T = end.value
            return value

    def _await(self, pending_requests: list[PendingRequest]) -> Generator[bool, None, bool]:
        while not all(map(self.run_log.is_ready, pending_requests)):
            if self.plan.time_limit and self.seconds > 1.1 * self.plan.time_limit:
                self.stopped = "time_limit"
                return False
            yield True
        return True

    def _review(self, request: Request, checkpoint: int, outstanding: list[PendingRequest]) -> Steps:
        """Run what fits of `request` before the checkpoint, and set the reserve from all the runs up to there.

        The method is told nothing meanwhile, so it goes on as if there had been no pause.
        """
        if (yield from self._await([*outstanding, *self._probes, self._send(request, checkpoint)])):
            wanted = yield from self._run_stage(self.confirmation.review())
            self._reserve = max(self.plan.reserve, min(wanted or 0, self.plan.budget - len(self.run_log.runs)))

    def _search(self) -> Steps:
        run_log, searcher, limit = self.run_log, self.searcher, self.plan.budget - self._reserve
        checkpoints = [place for place in self.plan.checkpoints if place >= len(run_log.runs)]
        blind: list[bytes] | None = [] if (self.plan.seeds or 1) > 1 else None
        outstanding: list[PendingRequest] = []
        numbers = itertools.count()
        trusted = type(self.plan.method).__module__.startswith(TRUSTED)
        in_flight = fruitless_requests = fruitless_points = restarts = 0
        for turn in itertools.count(1):
            if self.plan.time_limit and self._out_of_time():
                self.stopped = "time_limit"
                return
            fruitless = fruitless_requests >= FRUITLESS_REQUESTS and fruitless_points >= FRUITLESS_POINTS
            parallelism = self.plan.in_flight or searcher.width() or self.in_flight
            may_ask = not self.stopped and not fruitless and in_flight < parallelism
            if may_ask and (request := searcher.ask()) is not None:
                request = request if trusted else self._checked(request)
                while checkpoints and limit > checkpoints[0] < len(run_log.runs) + _size(request):
                    yield from self._review(request, checkpoints.pop(0), outstanding)
                    limit = self.plan.budget - self._reserve
                pending = self._send(request, limit)
                pending.number = next(numbers)
                outstanding.append(pending)
                in_flight += len(pending.request.points) or 1
                self.peak_in_flight = max(self.peak_in_flight, in_flight * len(request.replications))
                if pending.new:
                    fruitless_requests = fruitless_points = restarts = 0
                else:
                    fruitless_requests += 1
                    fruitless_points += len(request.points) or 1
                if not pending.whole or len(run_log.runs) >= limit:
                    self.stopped = "budget"
                if not run_log.has_success and self.plan.give_up and len(run_log.runs) >= FAILURES_TO_GIVE_UP:
                    yield from self._await_first_success(limit)
                    if self._fatal_runs:
                        return
            elif not outstanding:
                if self.stopped:
                    return
                start = self._untried()
                if start is None or restarts == FRUITLESS_RESTARTS or not searcher.restart(start):
                    self.stopped = "exhausted" if self._exhausted() else "stalled"
                    return
                fruitless_requests = fruitless_points = 0
                restarts += 1
            elif (due := self._due(outstanding)) is None:
                yield True
            else:
                outstanding.remove(due)
                in_flight -= len(due.request.points) or 1
                self._tell(due, run_log.answer(due, searcher.reads_runs))
                if blind is not None:
                    blind = self._spare_seeds([*blind, *filter(None, due.keys)])
            if turn % (2 * REQUESTS_IN_A_TURN) == 0 or (self._needed and self.plan.method.deliberate):
                yield False

    def _await_first_success(self, limit: int) -> Steps:
        """Wait for a first success. If the first runs all fail, try elsewhere before giving up."""
        run_log = self.run_log
        keys = list(itertools.islice(run_log.runs, FAILURES_TO_GIVE_UP))
        for second_chance in (False, True):
            if second_chance:
                elsewhere = self._send(Request(self.space.sample(FAILURES_TO_GIVE_UP, self._rng), range(1)), limit)
                self._probes.append(elsewhere)
                # With no budget left for those, runs that were asked for anyway must serve.
                asked = list(run_log.runs)
                self.urgent = (
                    [key for key in elsewhere.keys if key]
                    if elsewhere.whole
                    else asked[:: -len(asked) // FAILURES_TO_GIVE_UP]
                )
                keys += self.urgent
            while not run_log.check_first_runs(keys):
                if self._out_of_time():
                    return
                yield True
            if run_log.has_success:
                return
        self._fatal_runs = keys

    def _change_seeds(self, failed: Points) -> Generator[bool, None, bool]:
        """If points that failed succeed on another seed, begin again on that one. Returns whether they did."""
        plan, run_log = self.plan, self.run_log
        if plan.deterministic or self._out_of_time():
            return False
        spares = range(SELECTION - OTHER_SEEDS, SELECTION)
        probe = self._send(Request(failed[[0, -1]], spares), plan.budget)
        self.urgent = keys = list(probe.new)
        if (
            not (yield from self._await([probe]))
            or not keys
            or not (run_log.check_first_runs(keys) and run_log.has_success)
        ):
            return False
        # What the first search has out must be in, or later histories would depend on timing.
        while not all(run_log.runs.values()) and not self._out_of_time():
            yield True
        tried = run_log.history(keys)
        good = int(tried.replications[~np.isnan(tried.scores[:, 0])].max())
        dead = range(plan.seeds or 1)
        # Runs on a spare seed that failed are no part of the search either.
        substitutes = {each: good if not each else spares.start - each for each in dead}
        run_log.retire(substitutes | {spare: good for spare in spares if spare != good}, afresh=True)
        self._reserve = min(self._reserve, (plan.budget - len(run_log.runs)) // 2)
        self._fatal_runs, self.stopped, self._rng = [], None, np.random.default_rng(plan.seed)
        self._begin()
        return True

    def _spare_seeds(self, told: list[bytes]) -> list[bytes] | None:
        """Until some point gets through all its replications, keep the runs `told`. Replace seeds that fail all."""
        if self.best is not None or self.run_log.substitutes:
            return None
        if len(set(told)) < FAILURES_TO_GIVE_UP * (self.plan.seeds or 1):
            return told
        history = self.run_log.history(told)
        if len(alive := history.replications[~np.isnan(history.scores[:, 0])]):
            dead = np.setdiff1d(history.replications, alive).tolist()
            self.run_log.retire({each: SELECTION - 1 - each for each in dead}, afresh=False)
        return None

    def _checked(self, request: Request) -> Request:
        points = request.points
        if not isinstance(points, np.ndarray) or points.dtype != np.int64 or points.shape[1:] != (self.space.n,):
            cure = f"yield a NumPy int64 array with {self.space.n} columns, as space.snap() returns"
            raise InputError(f"search.method: {type(self.plan.method).__name__} gave no batch of points; {cure}")
        # A negative index is a huge one when read without its sign.
        outside = np.count_nonzero(points.view(np.uint64) >= self.space.levels.view(np.uint64))
        if outside or np.count_nonzero(self.space.settle(points) != points):
            cure = "pass its points through space.snap()"
            raise InputError(f"search.method: {type(self.plan.method).__name__} left the grid; {cure}")
        return request

    def _send(self, request: Request, limit: int) -> PendingRequest:
        pending = self.run_log.add_request(request, limit)
        memory, runs = self._memory or {}, self.run_log.runs
        for key in pending.new:
            if (run := memory.get(key)) is None:
                self._needed.append(key)
            else:
                runs[key] = run
                self.remembered += 1
                self._recalled.append(key)
        return pending

    def _due(self, outstanding: list[PendingRequest]) -> PendingRequest | None:
        """The request whose answer is to be told now, if that is in."""
        run_log = self.run_log
        if self.plan.order == "asked":
            return outstanding[0] if run_log.is_ready(outstanding[0]) else None
        recorded = [pending for pending in outstanding if self._journal and pending.number == self._journal[0]]
        due = next(filter(run_log.is_ready, recorded or outstanding), None)
        if due and recorded:
            self._journal.popleft()
        elif due:
            self._journal.clear()
            self.told.append(due.number)
        return due

    def _tell(self, pending: PendingRequest, answer: Answer) -> None:
        plan = self.plan
        if (cost := min(answer.costs.tolist(), default=math.inf)) < self.best_cost:
            self.best, self.best_cost = pending.request.points[answer.costs.argmin()].copy(), cost
            if plan.target is not None and cost <= plan.objective.sign * plan.target + plan.tolerance:
                self.stopped = "target"
        if pending.whole:
            self.searcher.tell(pending.request, answer)

    def _out_of_time(self) -> bool:
        """Whether the search must stop now if the confirmation is to end in time, at the pace so far."""
        if not (limit := self.plan.time_limit):
            return False
        seconds = self.seconds
        needed = math.inf if self.plan.precision else self._reserve * seconds / max(self._simulated, 1)
        return seconds + min(limit / 2, needed) >= limit

    def _in_time(self) -> int:
        """The most runs that a confirmation of no fixed size can make within the time limit, at the pace so far."""
        limit, seconds = self.plan.time_limit, self.seconds
        if not limit or not self._simulated or not seconds or (self.plan.confirm and self.plan.precision is None):
            return self.plan.budget
        return max(LEAST_CONFIRMED, int((limit - seconds) * self._simulated / seconds))

    def _exhausted(self) -> bool:
        listed = self.space.listed
        return listed is not None and len(self.run_log.points) >= len(listed)

    def _untried(self) -> Points | None:
        """A point not yet asked for, if one can be found."""
        if self._exhausted():
            return None
        drawn, tried = self.space.sample(64, self._rng), self.run_log.points
        for points in (drawn, self.space.listed):
            packed = [] if points is None else self.space.layout.pack(points)
            untried = [row for row, point in enumerate(packed) if point not in tried]
            if points is not None and untried:
                point: Points = points[self._rng.choice(untried)]
                return point
        return None


def _size(request: Request) -> int:
    return len(request.points) * len(request.replications)
