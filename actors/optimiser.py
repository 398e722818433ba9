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

from twinopt.actors.messages import Delivery, Job, Order, Report, Setup, Snapshot, Tier, Update
from twinopt.engine.experiment.ledger import Priced, price
from twinopt.engine.experiment.loop import ExperimentLoop
from twinopt.engine.experiment.outcome import conclude
from twinopt.engine.experiment.summary import summarise
from twinopt.engine.objective import INFEASIBLE

# Sends an order to the cache, and waits up to so many seconds for something to be delivered.
Exchange: TypeAlias = Callable[[Order, float], Delivery]

# How long it thinks before it passes on the runs that have been asked for.
THINKING_SECONDS = 0.02
MOST_EXPERIMENTS = 256
# The budgets of the experiments under way add up to no more than this, since each holds its runs in memory.
MOST_RUNS = 2_000_000
MOST_UNSENT_COUNTS = 200_000
# Runs are many small objects without cycles, and Python's collector would walk them again and again.
COLLECTION_THRESHOLD = 100_000


@dataclass(eq=False)
class Desk:
    """A job under way."""

    job: Job
    experiment: ExperimentLoop
    tiers: Counter[Tier] = field(default_factory=Counter)
    failed: int = 0


class Optimiser:
    def __init__(self, setup: Setup, exchange: Exchange) -> None:
        self._setup, self._exchange = setup, exchange
        self._memory = price(setup.plan.objective, setup.preloaded)
        self._backlog: deque[Job] = deque()
        self._desks: dict[Desk, None] = {}
        self._ready: dict[Desk, None] = {}
        self._waiters: dict[bytes, Desk] = {}
        self._followers: dict[bytes, list[Desk]] = {}
        self._order = Order()
        self._asked: list[bytes] = []
        self._reports: list[Report] = []
        self._tiers: Counter[Tier] = Counter()
        self._room = max(2, min(MOST_EXPERIMENTS, MOST_RUNS // setup.plan.budget))
        self._hunger = 1
        self._reused = 0
        self._best: float | None = None
        self._modules = 0
        self._born = time.monotonic()

    def advance(self, jobs: Iterable[Job], seconds: float) -> Update:
        """Take on `jobs`, and work for about `seconds`, or until there is nothing left to do."""
        self._backlog.extend(jobs)
        self._ready.update((desk, None) for desk in self._desks if desk.experiment.plan.time_limit)
        # The first rounds are short, so that a study of a second shows progress and can be stopped too.
        deadline, self._modules = time.monotonic() + min(seconds, (time.monotonic() - self._born) / 4), 0
        with _seldom_collecting(), ExitStack() as limits:
            while self._desks or self._backlog:
                self._think(limits)
                if self._may_admit():
                    self._admit()
                    self._think(limits)
                if len(self._asked) > MOST_UNSENT_COUNTS or not (self._desks or self._backlog):
                    self._order.asked = dict(Counter(self._asked))
                    self._asked.clear()
                idle = bool(self._waiters) and not self._ready and not self._may_admit()
                if self._waiters or self._order.asked:
                    order, self._order = self._order, Order()
                    self._receive(self._exchange(order, max(deadline - time.monotonic(), 0.01) if idle else 0))
                if time.monotonic() >= deadline:
                    break
        return self._update()

    def halt(self) -> Update:
        """Report on every experiment as it stands."""
        for desk in list(self._desks):
            self._conclude(desk)
        return self._update()

    def _may_admit(self) -> bool:
        wanted = self._hunger > 0 or not self._waiters
        return bool(self._backlog) and len(self._desks) < self._room and wanted and not self._ready

    def _admit(self) -> None:
        """Begin more experiments only while simulators could use more: fewer at once finish, and are saved, sooner."""
        for _ in range(
            min(len(self._backlog), self._room - len(self._desks), max(1, min(self._hunger, len(self._desks))))
        ):
            job = self._backlog.popleft()
            plan = dataclasses.replace(self._setup.plan, **job.changes)
            desk = Desk(job, ExperimentLoop(plan, job.journal, self._memory, self._asked))
            self._desks[desk] = self._ready[desk] = None

    def _think(self, limits: ExitStack) -> None:
        began = time.monotonic()
        while self._ready and time.monotonic() - began < THINKING_SECONDS:
            if len(sys.modules) != self._modules:
                # An import may have brought a new BLAS. More threads would take the simulators' cores, and change sums.
                limits.enter_context(threadpool_limits(1))
                self._modules = len(sys.modules)
            desk = next(iter(self._ready))
            experiment = desk.experiment
            for key in experiment.advance():
                if key in self._waiters:
                    self._followers.setdefault(key, []).append(desk)
                else:
                    self._waiters[key] = desk
                    self._order.keys.append(key)
            self._order.urgent += experiment.urgent
            experiment.urgent = []
            if experiment.finished:
                self._conclude(desk)
            elif experiment.waiting:
                del self._ready[desk]

    def _receive(self, delivery: Delivery) -> None:
        self._hunger = delivery.hunger
        self._reused += delivery.reused
        for source, records in delivery.records.items():
            runs = price(self._setup.plan.objective, records)
            failed = {key for key, (_, cost) in runs.items() if cost == math.inf}
            # The first to have asked for a simulated run paid for it. The others found it in flight.
            firsts: defaultdict[Desk, dict[bytes, Priced]] = defaultdict(dict)
            others: defaultdict[Desk, dict[bytes, Priced]] = defaultdict(dict)
            for key, run in runs.items():
                firsts[self._waiters.pop(key)][key] = run
            for key in runs.keys() & self._followers.keys():
                for desk in self._followers.pop(key):
                    others[desk][key] = runs[key]
            for tier, shares in ((source, firsts), ("flight" if source == "simulated" else source, others)):
                for desk, share in shares.items():
                    self._supply(desk, tier, share, failed)
            self._remember(runs)

    def _supply(self, desk: Desk, tier: Tier, runs: dict[bytes, Priced], failed: set[bytes]) -> None:
        if desk not in self._desks:
            return
        desk.experiment.supply(runs, 0 if tier == "store" else len(runs))
        desk.tiers[tier] += len(runs)
        desk.failed += len(failed.intersection(runs)) if failed else 0
        if tier != "simulated":
            self._asked += runs
        self._ready[desk] = None

    def _remember(self, runs: dict[bytes, Priced]) -> None:
        memory, size = self._memory, self._setup.memory
        if size == 0:
            return
        memory.update(runs)
        if size is not None and len(memory) > size:
            # A tenth at a time, since finding the oldest key of a dict gets slow after many removals.
            for key in list(itertools.islice(memory, len(memory) - size + size // 10)):
                del memory[key]

    def _conclude(self, desk: Desk) -> None:
        experiment = desk.experiment
        history = experiment.ledger.history()
        outcome = conclude(experiment, history, comparing=self._setup.histories)
        tiers = Counter(_tiers_of(desk))
        self._tiers += tiers
        self._reports.append(
            Report(
                desk.job.number,
                outcome,
                summarise(experiment, history, outcome),
                history if self._setup.histories else None,
                tiers,
                experiment.searcher.counts(),
                experiment.widest,
                experiment.told,
                self._reused,
            )
        )
        del self._desks[desk]
        self._ready.pop(desk, None)

    def _update(self) -> Update:
        reports, self._reports = self._reports, []
        tiers, snapshots = self._tiers.copy(), []
        for desk in self._desks:
            for tier, runs in (own := _tiers_of(desk)).items():
                tiers[tier] += runs
            snapshots.append(_snapshot(desk, own, detailed=len(self._desks) == 1))
        values = [self._best, *(entry.objective for entry in snapshots), *(entry.summary.value for entry in reports)]
        pick = max if self._setup.plan.objective.maximise else min
        self._best = pick((value for value in values if value is not None), default=None)
        held = len(self._desks) + len(self._backlog)
        return Update(reports, snapshots, held, tiers, socket.gethostname(), self._best)


@contextmanager
def _seldom_collecting() -> Iterator[None]:
    """An optimiser may be in the user's own process, so the setting is put back."""
    thresholds = gc.get_threshold()
    gc.set_threshold(max(thresholds[0], COLLECTION_THRESHOLD), *thresholds[1:])
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def _tiers_of(desk: Desk) -> dict[Tier, int]:
    stored, simulated = desk.tiers.get("store", 0), desk.tiers.get("simulated", 0)
    owed = min(desk.job.credit, stored)
    return {**desk.tiers, "memory": desk.experiment.remembered, "store": stored - owed, "simulated": simulated + owed}


def _snapshot(desk: Desk, tiers: dict[Tier, int], detailed: bool) -> Snapshot:
    experiment = desk.experiment
    told, experiment.told = experiment.told, []
    # Among the many experiments of a sweep, an estimate for each would cost more than it tells.
    point, cost = (experiment.leader() if detailed else (None, experiment.best_cost)) or (None, math.inf)
    best = None if point is None else experiment.space.decode(point[None])[0]
    value = experiment.plan.objective.sign * cost if cost < INFEASIBLE else None
    return Snapshot(
        desk.job.number, sum(tiers.values()), tiers["simulated"], desk.failed, best, value, experiment.widest, told
    )
