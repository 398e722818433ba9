"""An optimiser: it interleaves experiments, so that one message to the cache serves them all."""

import dataclasses
import gc
import itertools
import math
import socket
import sys
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import TypeAlias

from threadpoolctl import threadpool_limits

from twinopt.actors.messages import (
    Delivery,
    Job,
    JobProgress,
    JobReport,
    JobSetup,
    OptimiserUpdate,
    RunRequest,
    RunSource,
)
from twinopt.engine.experiment.loop import ExperimentLoop
from twinopt.engine.experiment.outcome import choice_of, conclude
from twinopt.engine.experiment.run_log import ScoredRun, score_runs
from twinopt.engine.experiment.summary import summarise
from twinopt.engine.problem.problem import INFEASIBLE
from twinopt.engine.store.model_runs import ModelRuns, RetryPolicy

# Sends a request to the cache, and waits up to so many seconds for something to be delivered.
Exchange: TypeAlias = Callable[[RunRequest, float], Delivery]

# How long it thinks before it passes on the runs that have been asked for.
THINKING_SECONDS = 0.02
MOST_EXPERIMENTS = 256
# The budgets of the experiments under way add up to no more than this, since each holds its runs in memory.
MOST_RUNS = 2_000_000
MOST_UNSENT_COUNTS = 200_000
# Runs are many small objects without cycles, and Python's collector would walk them again and again.
COLLECTION_THRESHOLD = 100_000


@dataclass(eq=False)
class ActiveJob:
    """A job under way."""

    job: Job
    experiment: ExperimentLoop
    sources: Counter[RunSource] = field(default_factory=Counter)
    failed: int = 0


class Optimiser:
    def __init__(self, setup: JobSetup, exchange: Exchange) -> None:
        self._setup, self._exchange = setup, exchange
        self._memory = score_runs(setup.plan.problem, setup.preloaded)
        self._backlog: deque[Job] = deque()
        self._active_jobs: dict[ActiveJob, None] = {}
        self._ready: dict[ActiveJob, None] = {}
        self._waiters: dict[bytes, ActiveJob] = {}
        self._followers: dict[bytes, list[ActiveJob]] = {}
        self._request = RunRequest()
        self._asked: list[bytes] = []
        self._reports: list[JobReport] = []
        self._sources: Counter[RunSource] = Counter()
        self._most_active = max(2, min(MOST_EXPERIMENTS, MOST_RUNS // setup.plan.budget))
        self._spare_capacity = 1
        self._best: float | None = None
        self._modules = 0
        self._created = time.monotonic()

    def advance(self, jobs: Iterable[Job], seconds: float) -> OptimiserUpdate:
        """Take on `jobs`, and work for about `seconds`, or until there is nothing left to do."""
        self._backlog.extend(jobs)
        self._ready.update((active, None) for active in self._active_jobs if active.experiment.plan.time_limit)
        # The first rounds are short, so that a study of a second shows progress and can be stopped too.
        deadline, self._modules = time.monotonic() + min(seconds, (time.monotonic() - self._created) / 4), 0
        with _seldom_collecting(), ExitStack() as limits:
            while self._active_jobs or self._backlog:
                self._step_experiments(limits)
                if self._may_admit():
                    self._admit()
                    self._step_experiments(limits)
                if len(self._asked) > MOST_UNSENT_COUNTS or not (self._active_jobs or self._backlog):
                    self._request.asked = dict(Counter(self._asked))
                    self._asked.clear()
                idle = bool(self._waiters) and not self._ready and not self._may_admit()
                if self._waiters or self._request.asked:
                    request, self._request = self._request, RunRequest()
                    self._receive(self._exchange(request, max(deadline - time.monotonic(), 0.01) if idle else 0))
                if time.monotonic() >= deadline:
                    break
        return self._update()

    def halt(self) -> OptimiserUpdate:
        """Report on every experiment as it stands."""
        for active in list(self._active_jobs):
            self._conclude(active)
        return self._update()

    def _may_admit(self) -> bool:
        wanted = self._spare_capacity > 0 or not self._waiters
        return bool(self._backlog) and len(self._active_jobs) < self._most_active and wanted and not self._ready

    def _admit(self) -> None:
        """Begin more experiments only while simulators could use more: fewer at once finish, and are saved, sooner."""
        for _ in range(
            min(
                len(self._backlog),
                self._most_active - len(self._active_jobs),
                max(1, min(self._spare_capacity, len(self._active_jobs))),
            )
        ):
            job = self._backlog.popleft()
            plan = dataclasses.replace(self._setup.plan, **job.changes)
            active = ActiveJob(job, ExperimentLoop(plan, job.journal, self._memory, self._asked))
            self._active_jobs[active] = self._ready[active] = None

    def _step_experiments(self, limits: ExitStack) -> None:
        began = time.monotonic()
        while self._ready and time.monotonic() - began < THINKING_SECONDS:
            if len(sys.modules) != self._modules:
                # An import may have brought a new BLAS. More threads would take the simulators' cores, and change sums.
                limits.enter_context(threadpool_limits(1))
                self._modules = len(sys.modules)
            active = next(iter(self._ready))
            experiment = active.experiment
            for key in experiment.advance():
                if key in self._waiters:
                    self._followers.setdefault(key, []).append(active)
                else:
                    self._waiters[key] = active
                    self._request.keys.append(key)
            self._request.urgent += experiment.run_log.urgent
            experiment.run_log.urgent = []
            if experiment.finished:
                self._conclude(active)
            elif experiment.waiting:
                del self._ready[active]

    def _receive(self, delivery: Delivery) -> None:
        self._spare_capacity = delivery.spare_capacity
        for source, records in delivery.records.items():
            runs = score_runs(self._setup.plan.problem, records)
            failed = {key for key, (_, cost) in runs.items() if cost == math.inf}
            # The first to have asked for a simulated run paid for it. The others found it in flight.
            firsts: defaultdict[ActiveJob, dict[bytes, ScoredRun]] = defaultdict(dict)
            others: defaultdict[ActiveJob, dict[bytes, ScoredRun]] = defaultdict(dict)
            for key, run in runs.items():
                firsts[self._waiters.pop(key)][key] = run
            for key in runs.keys() & self._followers.keys():
                for active in self._followers.pop(key):
                    others[active][key] = runs[key]
            for tier, shares in ((source, firsts), ("flight" if source == "simulated" else source, others)):
                for active, share in shares.items():
                    self._supply(active, tier, share, failed)
            self._remember(runs)

    def _supply(self, active: ActiveJob, source: RunSource, runs: dict[bytes, ScoredRun], failed: set[bytes]) -> None:
        if active not in self._active_jobs:
            return
        active.experiment.supply(runs, simulated=source != "store")
        active.sources[source] += len(runs)
        active.failed += len(failed.intersection(runs)) if failed else 0
        if source != "simulated":
            self._asked += runs
        self._ready[active] = None

    def _remember(self, runs: dict[bytes, ScoredRun]) -> None:
        memory, size = self._memory, self._setup.memory
        if size == 0:
            return
        memory.update(runs)
        if size is not None and len(memory) > size:
            # A tenth at a time, since finding the oldest key of a dict gets slow after many removals.
            for key in list(itertools.islice(memory, len(memory) - size + size // 10)):
                del memory[key]

    def _conclude(self, active: ActiveJob) -> None:
        experiment = active.experiment
        history = experiment.run_log.history()
        choice = choice_of(experiment, history)
        outcome = conclude(experiment.plan, history, choice, comparing=self._setup.histories)
        sources = Counter(_sources_of(active))
        self._sources += sources
        self._reports.append(
            JobReport(
                active.job.number,
                outcome,
                summarise(experiment, history, outcome),
                history if self._setup.histories else None,
                choice if self._setup.histories else None,
                sources,
                experiment.searcher.counts(),
                experiment.peak_in_flight,
                experiment.order.told,
                experiment.run_log.partial_histories() if self._setup.histories else [],
            )
        )
        del self._active_jobs[active]
        self._ready.pop(active, None)

    def _update(self) -> OptimiserUpdate:
        reports, self._reports = self._reports, []
        sources, in_progress = self._sources.copy(), []
        for active in self._active_jobs:
            for source, runs in (own := _sources_of(active)).items():
                sources[source] += runs
            in_progress.append(_progress_of(active, own, detailed=len(self._active_jobs) == 1))
        values = [self._best, *(entry.objective for entry in in_progress), *(entry.summary.value for entry in reports)]
        pick = max if self._setup.plan.problem.objective.maximise else min
        self._best = pick((value for value in values if value is not None), default=None)
        held = len(self._active_jobs) + len(self._backlog)
        return OptimiserUpdate(reports, in_progress, held, sources, socket.gethostname(), self._best)


@contextmanager
def _seldom_collecting() -> Iterator[None]:
    """An optimiser may be in the user's own process, so the setting is put back."""
    thresholds = gc.get_threshold()
    gc.set_threshold(max(thresholds[0], COLLECTION_THRESHOLD), *thresholds[1:])
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def _sources_of(active: ActiveJob) -> dict[RunSource, int]:
    stored, simulated = active.sources.get("store", 0), active.sources.get("simulated", 0)
    owed = min(active.job.credit, stored)
    return {
        **active.sources,
        "memory": active.experiment.run_log.remembered,
        "store": stored - owed,
        "simulated": simulated + owed,
    }


def _progress_of(active: ActiveJob, sources: dict[RunSource, int], detailed: bool) -> JobProgress:
    experiment = active.experiment
    told, experiment.order.told = experiment.order.told, []
    # Among the many experiments of a sweep, an estimate for each would cost more than it tells.
    point, cost = (experiment.incumbent() if detailed else (None, experiment.best_cost)) or (None, math.inf)
    best = None if point is None else experiment.run_log.space.decode(point[None])[0]
    value = experiment.plan.problem.objective.sign * cost if cost < INFEASIBLE else None
    return JobProgress(
        active.job.number,
        sum(sources.values()),
        sources["simulated"],
        active.failed,
        best,
        value,
        experiment.peak_in_flight,
        told,
        experiment.run_log.discount,
    )


class LocalReader:
    """An exchange for the cache's node. It reads stored runs itself, since only the rest is worth a message."""

    def __init__(self, model_runs: ModelRuns, retry_policy: RetryPolicy, exchange: Exchange) -> None:
        self._model_runs, self._retry_policy, self._exchange = model_runs, retry_policy, exchange
        self._outstanding = 0

    def __call__(self, request: RunRequest, wait: float) -> Delivery:
        found = self._model_runs.get(request.keys, self._retry_policy) if request.keys else {}
        missing = [key for key in request.keys if key not in found] if len(found) < len(request.keys) else []
        self._outstanding += len(missing)
        delivery = Delivery(spare_capacity=sys.maxsize)
        if self._outstanding or request.asked:
            delivery = self._exchange(dataclasses.replace(request, keys=missing), 0 if found else wait)
            self._outstanding -= sum(map(len, delivery.records.values()))
        if found:
            delivery.records["store"] = found | delivery.records.get("store", {})
        return delivery
