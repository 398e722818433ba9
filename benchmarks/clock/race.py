"""One study against the clock. Workers are simulated, and a method's thinking takes the CPU time that it needs."""

import functools
import heapq
import itertools
import time
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from benchmarks.clock.models import duration
from benchmarks.quality.problems import problem_of
from twinopt.engine.experiment.ledger import price
from twinopt.engine.experiment.loop import ExperimentLoop
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.methods import method_class
from twinopt.engine.seeds import seed_of
from twinopt.engine.space.keys import replication_of
from twinopt.running.width import width_for

# The gap that counts as a good answer: 0 is the best point, and 1 the median of random points.
GOOD = {"line-20": 0.05, "epidemic": 0.005}
# A study is given up after so many runs, or so many seconds of thinking, with more of both for each worker.
RUNS, RUNS_FOR_A_WORKER = 600, 30
THINKING, THINKING_FOR_A_WORKER = 8, 1 / 16
DEFAULT, WORKERS, ARRIVAL = "auto", "auto, workers", "auto, workers, arrival"
OURS = (DEFAULT, WORKERS, ARRIVAL)


class Clock:
    """Runs wait in one queue for the next free worker. The method has a core to itself, and thinks while they run."""

    def __init__(self, workers):
        self.now = self.thought = 0.0
        self._free, self._out, self._order = [0.0] * workers, [], itertools.count()

    @property
    def idle(self):
        return len(self._out) < len(self._free)

    @contextmanager
    def thinking(self):
        began = time.process_time()
        yield
        spent = time.process_time() - began
        self.now, self.thought = self.now + spent, self.thought + spent

    def submit(self, job, seconds):
        end = max(self.now, self._free[0]) + seconds
        heapq.heapreplace(self._free, end)
        heapq.heappush(self._out, (end, next(self._order), job))

    def finished(self, wait):
        """The jobs that have ended by now: with `wait`, one at least."""
        self.now = max(self.now, self._out[0][0]) if wait else self.now
        jobs = []
        while self._out and self._out[0][0] <= self.now:
            jobs.append(heapq.heappop(self._out)[2])
        return jobs


@dataclass
class Race:
    """`runs` counts those that have ended."""

    name: str
    workers: int
    repeat: int
    runs: int = 0

    def __post_init__(self):
        self.problem, self.clock = problem_of(self.name), Clock(self.workers)
        self.space, self.most = self.problem.space, RUNS + RUNS_FOR_A_WORKER * self.workers

    def submit(self, job, point, replication=0):
        (x,) = self.space.decode(point[None])
        self.clock.submit(job, duration(x, seed_of(self.repeat, replication)))

    def until_good(self, steps, patience=1):
        """`steps` yields a method's recommendations as it goes. Returns when one was first good, or else the end."""
        gap, longest = np.inf, patience * (THINKING + THINKING_FOR_A_WORKER * self.workers)
        for points in steps:
            gap = min([gap, *(_gap(self.name, point.tobytes()) for point in points)])
            if gap <= GOOD[self.name] or self.runs >= self.most or self.clock.thought >= longest:
                break
        figures = {"seconds": self.clock.now, "thought": self.clock.thought, "gap": gap}
        return {"good": bool(gap <= GOOD[self.name]), "runs": self.runs} | {n: round(v, 4) for n, v in figures.items()}


def own_steps(race, method, budget=None):
    """`auto` with no confirmation. What it recommends is the best that the live view shows."""
    problem, clock = race.problem, race.clock
    order = "arrival" if method == ARRIVAL else "asked"
    keys = {"deterministic": problem.deterministic, "order": order}
    keys["in_flight"] = None if method == DEFAULT else width_for(race.workers, order)
    with clock.thinking():
        loop = ExperimentLoop(Plan(problem.objective, method_class("auto")(), budget or 10**6, race.repeat, **keys))
    while not loop.finished:
        with clock.thinking():
            asked = loop.advance()
        for key, point in zip(asked, race.space.layout.unpack(asked), strict=True):
            race.submit(key, point, replication_of(key))
        if ended := clock.finished(loop.waiting):
            records = problem.simulate(race.space.layout.unpack(ended), list(map(replication_of, ended)), race.repeat)
            with clock.thinking():
                loop.supply(price(problem.objective, dict(zip(ended, records, strict=True))), len(ended))
            race.runs += len(ended)
        yield [leader[0]] if (leader := loop.leader()) else []


def peer_steps(race, peer):
    """A peer hears of every run that has ended before it is asked for a point, and is asked when a worker is idle."""
    clock, best, least = race.clock, [], np.inf
    while True:
        with clock.thinking():
            asked = peer.ask() if clock.idle else None
        if asked:
            point = np.rint(asked[1]).astype(np.int64).clip(0, race.space.top)
            race.submit((asked[0], point), point)
        for ticket, point in clock.finished(wait=not asked):
            cost = float(race.problem.scores(point[None], [0], race.repeat)[0, 0])
            with clock.thinking():
                peer.tell(ticket, cost)
            race.runs += 1
            best, least = ([point], cost) if cost < least else (best, least)
        yield best + [np.rint(centre).astype(np.int64).clip(0, race.space.top) for centre in peer.centres]


@functools.lru_cache(maxsize=64)
def _gap(name, point):
    return problem_of(name).judge(np.frombuffer(point, np.int64))["value"] / _typical(name)


@functools.cache
def _typical(name):
    problem = problem_of(name)
    points = problem.space.sample(1001, np.random.default_rng(0))
    return float(np.median([problem.judge(point)["value"] for point in points]))
