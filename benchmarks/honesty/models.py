"""Models with awkward noise and a known mean, and the judging of one study of them."""

import itertools
import math
import random
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

from twinopt.engine.experiment.loop import ExperimentLoop
from twinopt.engine.experiment.outcome import conclude
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.methods import method_class
from twinopt.engine.objective import Objective
from twinopt.engine.seeds import seed_of
from twinopt.engine.space.space import Space

DEMAND = NormalDist(50, 12)

# Each has a mean of 1. A seed gives the same noise at every point, so a search on one seed sees nothing of it.
NOISES = {
    "normal": lambda rng: rng.gauss(1, 1),
    "exponential": lambda rng: rng.expovariate(1),
    "log-normal": lambda rng: rng.lognormvariate(-0.5, 1),
    "a 5% event": lambda rng: 20.0 * (rng.random() < 0.05),
    "Pareto, index 2.5": lambda rng: 0.6 * rng.paretovariate(2.5),
    "normal with a 5% loss": lambda rng: rng.gauss(0, 1) + 20 * (rng.random() < 0.05),
}


@dataclass(frozen=True)
class Case:
    """`exact` gives the expected objective at a point or, if there is a `constraint`, its slack."""

    variables: dict
    simulate: Callable
    exact: Callable
    budgets: tuple
    objective: str = "cost"
    constraint: str | None = None


def height(x):
    return 5 + 20 * (x["speed"] - 0.6) ** 2


def _bowl(noise):
    return Case(
        {"speed": (0.0, 1.0)}, lambda x, rng: {"cost": height(x) + noise(rng)}, lambda x: height(x) + 1, (40, 200)
    )


def _count(mean, variance):
    """Poisson's, or with a larger variance the negative binomial."""

    def simulate(_, rng):
        scale = variance / mean - 1
        rate = rng.gammavariate(mean / scale, scale) if scale else mean
        arrivals = itertools.accumulate(rng.expovariate(1) for _ in itertools.count())
        return {"lost": float(next(count for count, time in enumerate(arrivals) if time > rate))}

    return Case(
        {"speed": (0.0, 1.0)}, simulate, lambda x: height(x) + mean, (40,), "5 + 20 * (speed - 0.6) ** 2 + lost"
    )


CASES = {name: _bowl(noise) for name, noise in NOISES.items()} | {
    "a Poisson count, mean 0.5": _count(0.5, 0.5),
    "a count, mean 1, variance 5": _count(1, 5),
    "`stockout <= 0.05`": Case(
        {"stock": (30, 120)},
        lambda x, rng: {"stockout": float(rng.gauss(DEMAND.mean, DEMAND.stdev) > x["stock"])},
        lambda x: DEMAND.cdf(x["stock"]) - 0.95,
        (300,),
        "stock",
        "stockout <= 0.05",
    ),
    "`wait <= 2`, log-normal": Case(
        {"servers": (1, 60)},
        lambda x, rng: {"wait": 8 * math.exp(-x["servers"] / 15) * rng.lognormvariate(-0.32, 0.8)},
        lambda x: 2 - 8 * math.exp(-x["servers"] / 15),
        (200,),
        "servers",
        "wait <= 2",
    ),
    "`late <= 0.05`, 10% everywhere": Case(
        {"speed": (0.0, 1.0)},
        lambda x, rng: {"late": float(rng.random() < 0.1), "cost": 20 * (x["speed"] - 0.6) ** 2 + rng.gauss(0, 1)},
        lambda _: -0.05,
        (40,),
        constraint="late <= 0.05",
    ),
}


def study(name, method, budget, repeat):
    """One study at the defaults: whether its statements hold, on how many seeds, and a digest of all that it did."""
    case = CASES[name]
    goal = Objective(Space.read(case.variables), case.objective, constraints=[case.constraint] * bool(case.constraint))
    experiment = ExperimentLoop(Plan(goal, method_class(method)(), budget, seed=repeat, confirm=None))

    def simulate(points, replications):
        runs = zip(goal.space.decode(points), replications, strict=True)
        return [case.simulate(x, random.Random(seed_of(repeat, replication))) for x, replication in runs]

    experiment.complete(simulate)
    history = experiment.ledger.history()
    outcome = conclude(experiment, history, comparing=False)
    stated = outcome.constraints[0] if case.constraint else {"interval": outcome.interval, "confidence": None}
    exact, interval = case.exact(outcome.best), stated["interval"]
    return {
        "wrong": interval is not None and not interval[0] - 1e-9 <= exact <= interval[1] + 1e-9,
        "width": interval and interval[1] - interval[0],
        "seeds": outcome.confirmed,
        "met": len(set(history.replications.tolist())),
        "trace": f"{zlib.crc32(repr((history.records, outcome.best, stated)).encode()):08x}",
        "holds": bool(exact >= 0) if case.constraint else None,
        "confidence": stated["confidence"],
    }
