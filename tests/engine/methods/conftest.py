from dataclasses import dataclass

import numpy as np
import pytest

from twinopt.engine.experiment.loop import ExperimentLoop
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.methods import method_class
from twinopt.engine.problem.problem import Problem
from twinopt.engine.records import Failure
from twinopt.engine.space.space import Space


@dataclass
class Trace:
    """An experiment, and the point and replication of every run that it had simulated."""

    experiment: ExperimentLoop
    points: np.ndarray
    replications: list[int]

    @property
    def best(self):
        return self.experiment.run_log.space.decode(self.experiment.best[None])[0]

    @property
    def distinct(self):
        return set(map(tuple, self.points.tolist()))


def _run(method, variables, model, budget, settings=None, *, maximise=None, minimise=None, constraints=(), **plan):
    if isinstance(method, str):
        method = method_class(method).read(settings or {})
    objective = Problem.of(Space.read(variables), maximise or minimise, bool(maximise), constraints)
    method.check(objective.space)
    experiment = ExperimentLoop(Plan(objective, method, budget, **{"deterministic": True, **plan}))
    asked, numbers = [], []

    def simulate(points, replications):
        asked.append(points)
        numbers.extend(replications)
        results = map(model, objective.space.decode(points))
        return [result if isinstance(result, dict | Failure) else {"value": float(result)} for result in results]

    experiment.complete(simulate)
    return Trace(experiment, np.concatenate(asked), numbers)


def _drive(name, variables, cost, batches, seed=0, **settings):
    search = method_class(name).read(settings).search(Space.read(variables), np.random.default_rng(seed))
    seen = [next(search).copy()]
    try:
        while len(seen) < batches:
            seen.append(search.send(np.array([float(cost(point)) for point in seen[-1]])).copy())
    except StopIteration:
        pass
    return seen


@pytest.fixture
def run():
    """Runs a method in a whole experiment, on a model that takes a dict of values."""
    return _run


@pytest.fixture
def drive():
    """The first batches that a method's generator yields, repeats included. The cost takes grid indices."""
    return _drive


@pytest.fixture(autouse=True)
def checked(monkeypatch):
    """Have every point of our own methods checked to lie on the grid."""
    monkeypatch.setattr("twinopt.engine.experiment.loop.TRUSTED", ())
