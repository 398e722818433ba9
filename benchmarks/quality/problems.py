"""The problems of the quality benchmark, and the scoring of a pick on seeds that no search has seen."""

import functools
import hashlib
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from twinopt.engine.experiment.loop import ExperimentLoop
from twinopt.engine.experiment.outcome import conclude
from twinopt.engine.experiment.plan import Plan, default_confirm
from twinopt.engine.methods import method_class
from twinopt.engine.objective import Objective
from twinopt.engine.records import Failure
from twinopt.engine.seeds import seed_of
from twinopt.engine.space.space import Space
from twinopt.engine.space.variables import read_variables
from twinopt.models_adapters.protocol import RunError
from twinopt.models_adapters.testbed import flow_line, inventory
from twinopt.models_adapters.testbed.adapter import Builtin

# Picks are scored on this simulation seed. Studies use the number of their repeat.
UNSEEN = 987_654_321
# The number of random points whose median value is a gap of 100%.
TYPICAL = 101


@dataclass(frozen=True)
class Entry:
    """`scoring` is the number of unseen seeds for a pick, where no exact value is known."""

    model: str
    parameters: dict = field(default_factory=dict)
    held_out: bool = False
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
    "job-shop": Entry("job-shop", held_out=True),
    "assembly-line": Entry("assembly-line", held_out=True),
    "logistics": Entry("logistics", held_out=True),
    "control-stations": Entry("control-stations", held_out=True),
    "rosenbrock": Entry("rosenbrock", held_out=True),
    "DUALSOURCING-1": Entry("DUALSOURCING-1", held_out=True, scoring=100),
}
ASSEMBLY = {f"assembly-case-{case}": Entry("assembly-loop", {"case": case}, scoring=1000) for case in (1, 2, 3)}
# Table 4 of the buffer-metamodel paper.
PAPER_BUFFERS = {
    "assembly-case-1": [1, 6, 3, 1, 8, 5, 6, 3, 6, 9, 1, 2, 1, 11, 4],
    "assembly-case-2": [1, 4, 7, 1, 3, 8, 2, 5, 14, 3, 2, 7, 3, 1, 3],
    "assembly-case-3": [4, 2, 2, 8, 3, 11, 7, 1, 2, 1, 5, 9, 4, 1, 9],
}


class Problem:
    """A model with its default study. Values are costs: a maximised objective has its sign turned."""

    def __init__(self, entry):
        self.entry = entry
        if entry.model.isupper():
            from twinopt.models_adapters.simopt import SimOpt

            self.adapter = SimOpt(entry.model, entry.parameters)
        else:
            self.adapter = Builtin(entry.model, entry.parameters)
        self.defaults = self.adapter.defaults(Path())
        goal = self.defaults.objective
        box = Space(read_variables(self.defaults.variables))
        # No method is given a start point, since most peers cannot take one.
        text = goal.get("maximise") or goal.get("minimise")
        self.objective = Objective(box.starting_at(None), text, "maximise" in goal, goal.get("constraints", ()))
        self.space = self.objective.space
        self.optimum = None if self.defaults.optimum is None else self.objective.sign * self.defaults.optimum
        self.digest = digest(repr((entry, self.adapter.sources(Path()).facts)))
        self._resources = ExitStack()
        self._values = {}

    @functools.cached_property
    def model(self):
        scratch = Path(self._resources.enter_context(tempfile.TemporaryDirectory()))
        return self._resources.enter_context(self.adapter.open(Path(), scratch))

    def simulate(self, points, replications, simulation_seed):
        records = []
        for x, replication in zip(self.space.decode(points), replications, strict=True):
            try:
                records.append(self.model(x, seed_of(simulation_seed, replication)))
            except RunError as error:
                records.append(Failure(str(error)))
        return records

    def costs(self, points, replications, simulation_seed):
        return self.objective.score(points, self.simulate(points, replications, simulation_seed))[:, 0]

    def value(self, point):
        """The expected cost of a point: exact where that is known, or else the mean over unseen seeds."""
        if point.tobytes() not in self._values:
            self._values[point.tobytes()] = float(self._value(point))
        return self._values[point.tobytes()]

    def typical(self):
        """The median cost of random points."""
        points = self.space.sample(TYPICAL, np.random.default_rng(0))
        return float(np.nanmedian(self.costs(points, range(TYPICAL), UNSEEN)))

    def study(self, method, budget, repeat):
        """The outcome of one of our methods at its defaults, confirmation included."""
        deterministic = self.defaults.deterministic
        confirm = 0 if deterministic else default_confirm(budget)
        plan = Plan(self.objective, method_class(method)(), budget, repeat, confirm, deterministic=deterministic)
        experiment = ExperimentLoop(plan)
        experiment.complete(functools.partial(self.simulate, simulation_seed=repeat))
        return conclude(experiment, experiment.ledger.history())

    def _value(self, point):
        (x,) = self.space.decode(point[None])
        if self.entry.model == "flow-line":
            return -flow_line.exact_throughput(x)
        if self.entry.model == "inventory":
            return inventory.exact_cost(x)
        if "x" in x and self.optimum is not None:
            return self.adapter.simulation.value(np.array(x["x"]))
        seeds = self.entry.scoring
        return self.costs(np.tile(point, (seeds, 1)), range(seeds), UNSEEN).mean()


@functools.cache
def problem_of(name):
    return Problem((PROBLEMS | ASSEMBLY)[name])


def digest(text):
    return hashlib.sha256(text.encode()).hexdigest()[:8]
