"""The problems of the quality benchmark, and the scoring of a pick on seeds that no search has seen."""

import functools
import hashlib
import heapq
import inspect
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from benchmarks.quality import exact
from twinopt.engine.experiment.ledger import price
from twinopt.engine.experiment.loop import ExperimentLoop
from twinopt.engine.experiment.outcome import conclude
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.objective import Objective
from twinopt.engine.records import Failure
from twinopt.engine.seeds import seed_of
from twinopt.engine.space.keys import replication_of
from twinopt.engine.space.space import Space
from twinopt.engine.space.variables import read_variables
from twinopt.models_adapters.protocol import RunError
from twinopt.models_adapters.testbed import flow_line, inventory
from twinopt.models_adapters.testbed.adapter import Builtin
from twinopt.studies.planning import name_of

# Picks are scored on this simulation seed. Studies use the number of their repeat.
UNSEEN = 987_654_321
# The number of random points whose median value is a gap of 100%.
TYPICAL = 101
# The standard deviation of the logarithm of a run's time, on the simulated clock.
UNEVEN = 0.5


@dataclass(frozen=True)
class Entry:
    """`scoring` is the number of unseen seeds for a pick, where no exact value is known."""

    model: str
    parameters: dict = field(default_factory=dict)
    held_out: bool = field(default=False, repr=False)
    scoring: int = 200


# The held-out problems were chosen before `auto` was tuned, and played no part in that.
PROBLEMS = {
    "assembly-loop": Entry("assembly-loop", {"case": 1}, scoring=400),
    "flow-line": Entry("flow-line"),
    "inventory": Entry("inventory"),
    "agv": Entry("agv"),
    "penalty": Entry("penalty"),
    "transport": Entry("transport"),
    "de-jong": Entry("de-jong", {"dimension": 10, "noise": 1.0}),
    "ackley": Entry("ackley", {"noise": 0.5}),
    "michalewicz": Entry("michalewicz"),
    "AMUSEMENTPARK-1": Entry("AMUSEMENTPARK-1", scoring=50),
    "assembly-line": Entry("assembly-line"),
    "control-stations": Entry("control-stations"),
    "job-shop": Entry("job-shop", held_out=True),
    "logistics": Entry("logistics", held_out=True),
    "rosenbrock": Entry("rosenbrock", held_out=True),
    "DUALSOURCING-1": Entry("DUALSOURCING-1", held_out=True, scoring=100),
}
SIMOPT = {
    "CNTNEWS-1": Entry("CNTNEWS-1", scoring=2000),
    "IRONORECONT-1": Entry("IRONORECONT-1"),
    "SSCONT-1": Entry("SSCONT-1", held_out=True),
}
ASSEMBLY = {f"assembly-case-{case}": Entry("assembly-loop", {"case": case}, scoring=1000) for case in (1, 2, 3)}
# Table 4 of the buffer-metamodel paper.
PAPER_BUFFERS = {
    "assembly-case-1": [1, 6, 3, 1, 8, 5, 6, 3, 6, 9, 1, 2, 1, 11, 4],
    "assembly-case-2": [1, 4, 7, 1, 3, 8, 2, 5, 14, 3, 2, 7, 3, 1, 3],
    "assembly-case-3": [4, 2, 2, 8, 3, 11, 7, 1, 2, 1, 5, 9, 4, 1, 9],
}


@dataclass(frozen=True)
class Case:
    """A model of `exact`, with the arguments that build it."""

    kind: str
    budget: int
    model: type
    arguments: tuple = ()
    held_out: bool = False


# A third of each kind was set aside before the second generation of `auto` was tuned.
CASES = {
    "desks-6": Case("service", 200, exact.Desks, (6, 1)),
    "desks-16": Case("service", 200, exact.Desks, (16, 2)),
    "spares-12": Case("service", 200, exact.Spares, (12, 3)),
    "links-8": Case("service", 200, exact.Links, (8, 4)),
    "desks-10": Case("service", 200, exact.Desks, (10, 5), held_out=True),
    "links-14": Case("service", 200, exact.Links, (14, 6), held_out=True),
    "queues": Case("overload", 80, exact.Queues),
    "stockout-1": Case("rare", 300, exact.Stockouts, (20,)),
    "stockout-2": Case("rare", 300, exact.Stockouts, (20, 10)),
    "stockout-3": Case("rare", 300, exact.Stockouts, (15, 8, 12), held_out=True),
    "newsvendor-1": Case("noise", 500, exact.Newsvendor, (1, 1)),
    "newsvendor-5": Case("noise", 500, exact.Newsvendor, (5, 2)),
    "newsvendor-3": Case("noise", 500, exact.Newsvendor, (3, 3), held_out=True),
    "capacity": Case("noise", 100, exact.Capacity),
    "banana": Case("valley", 300, exact.Banana),
    "epidemic": Case("valley", 300, exact.Epidemic),
    "spring": Case("valley", 300, exact.Spring),
}
# For the effect of the number of points in flight.
LINES = {"line-20": Case("wide", 600, exact.Line, (20,)), "line-60": Case("wide", 4000, exact.Line, (60,))}


class Problem:
    """A model and its study. Values are costs: a maximised objective has its sign turned."""

    def __init__(self, variables, goal, deterministic, start=False):
        # Most peers cannot take a start point, so there is one only beside SimOpt's solvers, which do.
        box = Space(read_variables(variables))
        box = box if start else box.starting_at(None)
        text = goal.get("maximise") or goal.get("minimise")
        self.objective = Objective(box, text, "maximise" in goal, goal.get("constraints", ()))
        self.space, self.deterministic = self.objective.space, deterministic

    def simulate(self, points, replications, simulation_seed):
        records = []
        for x, replication in zip(self.space.decode(points), replications, strict=True):
            try:
                records.append(self.model(x, seed_of(simulation_seed, replication)))
            except RunError as error:
                records.append(Failure(str(error)))
        return records

    def scores(self, points, replications, simulation_seed):
        return self.objective.score(points, self.simulate(points, replications, simulation_seed))

    def experiment(self, method, budget, repeat, workers=1, **settings):
        """A finished experiment with one of our methods at its defaults, confirmation included, and how long it took.

        The clock is simulated: a run takes one of the `workers` a log-normal time of mean 1, and thinking none.
        """
        confirm = 0 if self.deterministic and name_of(method) != "auto" else None
        plan = Plan(self.objective, method, budget, repeat, confirm, deterministic=self.deterministic, **settings)
        experiment, rng = ExperimentLoop(plan), np.random.default_rng(repeat)
        now, free, out = 0.0, [0.0] * workers, []
        while not experiment.finished:
            for key in experiment.advance():
                end = max(now, free[0]) + rng.lognormal(-(UNEVEN**2) / 2, UNEVEN)
                heapq.heapreplace(free, end)
                heapq.heappush(out, (end, key))
            if experiment.waiting:
                now, key = heapq.heappop(out)
                (record,) = self.simulate(self.space.layout.unpack([key]), [replication_of(key)], repeat)
                experiment.supply(price(self.objective, {key: record}), 1)
        return experiment, now

    def pick(self, method, budget, repeat, **settings):
        """The point that one of our methods recommends, and the time on the simulated clock."""
        experiment, clock = self.experiment(method, budget, repeat, **settings)
        return self.space.encode(conclude(experiment, experiment.ledger.history()).best), clock


class Exact(Problem):
    """A pick's value is its regret."""

    def __init__(self, case):
        self.exact = case.model(*case.arguments)
        super().__init__(self.exact.variables, self.exact.goal, self.exact.deterministic)
        self.digest = digest(repr(case.arguments) + "".join(map(inspect.getsource, case.model.__mro__[:-1])))

    def model(self, x, seed):
        return self.exact(np.array(x["x"]), seed)

    def judge(self, point):
        x = np.array(self.space.decode(point[None])[0]["x"])
        return {"value": float(self.exact.regret(x)), "feasible": self.exact.feasible(x)}


class Simulated(Problem):
    """A model of the test bed or of SimOpt, with its default study."""

    def __init__(self, entry):
        self.entry = entry
        if entry.model.isupper():
            from twinopt.models_adapters.simopt import SimOpt

            self.adapter = SimOpt(entry.model, entry.parameters)
        else:
            self.adapter = Builtin(entry.model, entry.parameters)
        self.defaults = self.adapter.defaults(Path())
        super().__init__(
            self.defaults.variables, self.defaults.objective, self.defaults.deterministic, entry in SIMOPT.values()
        )
        self.optimum = None if self.defaults.optimum is None else self.objective.sign * self.defaults.optimum
        self.digest = digest(repr((entry, self.adapter.sources(Path()).facts)))
        self._resources = ExitStack()
        self._values = {}

    @functools.cached_property
    def model(self):
        scratch = Path(self._resources.enter_context(tempfile.TemporaryDirectory()))
        return self._resources.enter_context(self.adapter.open(Path(), scratch))

    def judge(self, point):
        """A pick that cannot be run counts as no better than a random point."""
        return {"value": self.typical() if np.isnan(self.value(point)) else self.value(point)}

    def value(self, point):
        """The expected cost of a point: exact where that is known, or else the mean over unseen seeds."""
        if point.tobytes() not in self._values:
            self._values[point.tobytes()] = float(self._value(point))
        return self._values[point.tobytes()]

    def typical(self):
        """The median cost of random points."""
        points = self.space.sample(TYPICAL, np.random.default_rng(0))
        return float(np.nanmedian(self.scores(points, range(TYPICAL), UNSEEN)[:, 0]))

    def _value(self, point):
        (x,) = self.space.decode(point[None])
        if self.entry.model == "flow-line":
            return -flow_line.exact_throughput(x)
        if self.entry.model == "inventory":
            return inventory.exact_cost(x)
        if "x" in x and self.optimum is not None:
            return self.adapter.simulation.value(np.array(x["x"]))
        seeds = self.entry.scoring
        return self.scores(np.tile(point, (seeds, 1)), range(seeds), UNSEEN)[:, 0].mean()


@functools.cache
def problem_of(name):
    cases = CASES | LINES
    return Exact(cases[name]) if name in cases else Simulated((PROBLEMS | SIMOPT | ASSEMBLY)[name])


def digest(text):
    return hashlib.sha256(text.encode()).hexdigest()[:8]
