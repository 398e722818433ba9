"""Models with awkward noise and exactly known statistics, on which twinopt's statements can be checked."""

import itertools
import math
import random
from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import NormalDist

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


def _mean_wait(x):
    return 8 * math.exp(-x["servers"] / 15)


def _waiting(x, rng):
    return {"wait": _mean_wait(x) * rng.lognormvariate(-0.32, 0.8)}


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
        _waiting,
        lambda x: 2 - _mean_wait(x),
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
    "`percentile(wait, 90) <= 4`": Case(
        {"servers": (1, 60)},
        _waiting,
        lambda x: 4 - _mean_wait(x) * math.exp(-0.32 + 0.8 * NormalDist().inv_cdf(0.9)),
        (300,),
        "servers",
        "percentile(wait, 90) <= 4",
    ),
    "`chance(wait > 4) <= 0.1`": Case(
        {"servers": (1, 60)},
        _waiting,
        lambda x: NormalDist(-0.32, 0.8).cdf(math.log(4 / _mean_wait(x))) - 0.9,
        (300,),
        "servers",
        "chance(wait > 4) <= 0.1",
    ),
    "`mean(cost) + 2 * std(cost)`, exponential": replace(
        _bowl(NOISES["exponential"]),
        exact=lambda x: height(x) + 3,
        budgets=(300,),
        objective="mean(cost) + 2 * std(cost)",
    ),
    # An exponential has no memory, so its tail's mean is 1 above where the tail begins.
    "`tail_mean(cost, 90)`, exponential": replace(
        _bowl(NOISES["exponential"]),
        exact=lambda x: height(x) + math.log(10) + 1,
        budgets=(300,),
        objective="tail_mean(cost, 90)",
    ),
}


def _gain(gain):
    """The start point is worse than the best by `gain`, and no two points share any of their noise."""

    def exact(x):
        return 100 + gain * (2 * x["speed"] - 1) ** 2

    def simulate(x, rng):
        return {"cost": exact(x) + random.Random(f"{rng.random()} {x}").gauss(0, 6)}

    return Case({"speed": {"low": 0.0, "high": 1.0, "start": 0.0}}, simulate, exact, (300,))


GAINS = {"a gain of 8 in noise of 6": _gain(8), "no gain, in noise of 6": _gain(0)}
