"""One study against the clock. Workers are simulated, and a method's thinking takes the CPU time that it needs."""

import functools
import heapq
import itertools
import time
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

import twinopt
from benchmarks.peers.catalogue import PEERS
from benchmarks.peers.trial import Trial
from benchmarks.problems.catalogue import FAMILIES
from benchmarks.problems.racing import duration
from benchmarks.problems.reference import find_reference
from twinopt.engine.experiment.loop import ExperimentLoop
from twinopt.engine.experiment.run_log import score_runs
from twinopt.engine.seeds import seed_of
from twinopt.engine.space.keys import replication_of
from twinopt.running.parallelism import in_flight_for

# The gap that counts as a good answer: 0 is the best point, and 1 the median of random points.
GOOD = {"line-20": 0.05, "one-epidemic": 0.005}
# A study is given up after so many runs, or so many seconds of thinking, with more of both for each worker.
RUNS, RUNS_FOR_A_WORKER = 600, 30
THINKING, THINKING_FOR_A_WORKER = 8, 1 / 16
DEFAULT, FAST = "auto", "auto, fast"
OURS, RIVALS = (DEFAULT, FAST), ("optuna-tpe", "pysot", "cma-es")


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
        self.problem, self.clock = FAMILIES[self.name](0), Clock(self.workers)
        self.most = RUNS + RUNS_FOR_A_WORKER * self.workers

    def steps(self, method):
        return own_steps(self, method) if method in OURS else peer_steps(self, method)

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
    order = "arrival" if method == FAST else "asked"
    keys = {"budget": budget or 10**6, "confirm": 0, "seed": race.repeat, "order": order}
    keys |= {} if method == DEFAULT else {"in_flight": in_flight_for(race.workers, order)}
    plan = twinopt.Study(lambda x: 0, **problem.study(), **keys).plan
    space = plan.problem.space

    def runs_of(keys):
        seeds = [seed_of(race.repeat, replication_of(key)) for key in keys]
        return zip(keys, space.decode(space.layout.unpack(keys)), seeds, strict=True)

    with clock.thinking():
        loop = ExperimentLoop(plan)
    while not loop.finished:
        with clock.thinking():
            asked = loop.advance()
        for key, point, seed in runs_of(asked):
            clock.submit(key, duration(point, seed))
        if ended := clock.finished(loop.waiting):
            records = {key: problem.run(problem.box.flatten(point), seed) for key, point, seed in runs_of(ended)}
            with clock.thinking():
                loop.supply(score_runs(plan.problem, records), len(ended))
            race.runs += len(ended)
        yield [problem.box.flatten(space.decode(leader[0][None])[0])] if (leader := loop.incumbent()) else []


def peer_steps(race, name):
    """A peer hears of every run that has ended before it is asked for a point, and is asked when a worker is idle."""
    trial = Trial(race.problem, race.most + 2 * race.workers, race.repeat, race.workers)
    peer, clock, best, least = PEERS[name].start(trial), race.clock, [], np.inf
    while trial.left > race.workers:
        with clock.thinking():
            asked = peer.ask() if clock.idle else None
        if asked:
            clock.submit(asked, duration(trial.box.named(trial.point(asked[1])), race.repeat))
        for ticket, position in clock.finished(wait=not asked):
            scores = trial.scores(position)
            with clock.thinking():
                peer.tell(ticket, scores)
            race.runs += 1
            best, least = ([position], scores[0]) if scores[0] < least else (best, least)
        yield [trial.point(position) for position in [*best, *peer.centres]]


@functools.lru_cache(maxsize=64)
def _gap(name, x):
    problem, best, typical = _reference(name)
    return (problem.judge(np.frombuffer(x)[None])[0] - best) / (typical - best)


@functools.cache
def _reference(name):
    return (problem := FAMILIES[name](0)), *find_reference(problem)
