"""Small models of the questions that engineers bring. Each knows its expected outputs, and so its best point.

`regret` is what a pick loses: a share of the best cost or profit, or for a valley the value itself, whose least is 0.
"""

import math
import random
from typing import ClassVar

import numpy as np
from scipy import stats


class Service:
    """The cheapest counts that keep an output within a limit. Its mean is a sum of one term for each count.

    A subclass sets `prices`, `low`, `high`, `limit` and `terms`, which has a row for each count and a column for each
    value from 0 to `high`.
    """

    deterministic = False

    @property
    def variables(self):
        return {"x": {"low": self.low, "high": self.high, "count": len(self.prices)}}

    @property
    def goal(self):
        return {"minimise": f"sum({self.prices.tolist()} * x)", "constraints": [f"level <= {self.limit}"]}

    def total(self, x):
        return self.terms[np.arange(len(x)), x].sum()

    def keeps(self, total):
        return total <= self.limit

    def feasible(self, x):
        return bool(self.keeps(self.total(x)))

    def regret(self, x):
        return self.prices @ x / self.cheapest() - 1

    def cheapest(self):
        """By dynamic programming over the money spent."""
        least = np.append(0.0, np.full(self.prices.sum() * self.high, np.inf))
        for price, terms in zip(self.prices, self.terms, strict=True):
            options = [
                np.append(np.full(price * count, np.inf), least)[: len(least)] + terms[count]
                for count in range(self.low, self.high + 1)
            ]
            least = np.min(options, axis=0)
        return int(self.keeps(least).argmax())


def blocking(load, most):
    """Erlang's loss formula for 0 to `most` servers, along a new last axis."""
    chances = [np.ones_like(load)]
    for servers in range(1, most + 1):
        chances.append(load * chances[-1] / (servers + load * chances[-1]))
    return np.stack(chances, axis=-1)


class Desks(Service):
    """A job waits at each of some desks in turn. A seed draws each desk's load for the day, and its luck."""

    low, high = 1, 14
    DAYS = np.exp(0.05 * stats.norm.ppf((np.arange(21) + 0.5) / 21))

    def __init__(self, size, instance):
        rng = np.random.default_rng(instance)
        self.prices, times = rng.integers(2, 10, size), rng.uniform(2, 8, size)
        loads, servers = np.outer(rng.uniform(1, 7, size), self.DAYS)[:, :, None], np.arange(self.high + 1).clip(1)
        lost, spare = blocking(loads[:, :, 0], self.high), servers - loads
        delayed = (lost / (1 - (loads / servers).clip(None, 1) * (1 - lost))).clip(None, 1)
        # Erlang's delay formula. A day is too short for a full queue to grow without end.
        self.waits = times[:, None, None] * (delayed / spare.clip(0.15) + 40 * (0.15 - spare).clip(0) / servers)
        self.terms, self.limit = self.waits.mean(axis=1), round(0.8 * size, 1)

    def __call__(self, x, seed):
        rng, size = np.random.default_rng(seed), len(x)
        days, shared = rng.integers(len(self.DAYS), size=size), rng.standard_normal(size)
        own = rng.standard_normal((size, self.high + 1))[np.arange(size), x]
        luck = np.exp(0.24 * shared + 0.1 * own - 0.26**2 / 2)
        return {"level": float(self.waits[np.arange(size), days, x] @ luck)}


class Spares(Service):
    """The stock of each part meets a Poisson demand in each of 50 weeks. The level is the share of demand lost."""

    low, high, limit = 0, 20, 0.04

    def __init__(self, size, instance):
        rng = np.random.default_rng(instance)
        self.prices, self.demands = rng.integers(1, 20, size), rng.uniform(1, 9, size)
        short = (np.arange(80)[:, None] - np.arange(self.high + 1)).clip(0)
        self.terms = stats.poisson.pmf(np.arange(80), self.demands[:, None]) @ short / self.demands.sum()

    def __call__(self, x, seed):
        demands = np.random.default_rng(seed).poisson(self.demands, (50, len(x)))
        return {"level": float((demands - x).clip(0).sum() / 50 / self.demands.sum())}


class Links(Service):
    """Each of 2,000 calls needs a free line on every link. The share that is served must be high enough."""

    low, high, limit = 1, 25, 0.9

    def __init__(self, size, instance):
        rng = np.random.default_rng(instance)
        self.prices = rng.integers(1, 10, size)
        self.terms = -np.log1p(-blocking(rng.uniform(2, 11, size), self.high).clip(None, 0.999))

    @property
    def goal(self):
        return super().goal | {"constraints": [f"served >= {self.limit}"]}

    def keeps(self, total):
        return np.exp(-total) >= self.limit

    def __call__(self, x, seed):
        rng = np.random.default_rng([seed, *x])
        return {"served": rng.binomial(2000, math.exp(-self.total(x))) / 2000}


class Queues(Service):
    """Five queues, which break the limit a thousandfold when overloaded."""

    low, high, limit = 1, 12, 2.5

    def __init__(self):
        self.prices = np.array([3, 2, 4, 1, 5])
        loads, x = np.array([[2.2], [4.5], [3.1], [6.3], [1.4]]), np.arange(self.high + 1).clip(1)
        self.terms = np.where(x > loads, loads / np.maximum(x - loads, 0.01) / x, 3000 * (1.01 - x / loads))

    def __call__(self, x, seed):
        return {"level": self.total(x) * (1 + 0.1 * np.random.default_rng([seed, *x]).normal())}


class Stockouts(Service):
    """A run is one day, and gives 1 if any product runs out. That may happen on one day in twenty."""

    low, high, limit = 80, 180, 0.05

    def __init__(self, *spreads):
        self.prices, self.spreads = np.arange(1, len(spreads) + 1), np.array(spreads)
        self.terms = -stats.norm.logcdf((np.arange(self.high + 1) - 100) / self.spreads[:, None])

    def keeps(self, total):
        return -np.expm1(-total) <= self.limit

    def __call__(self, x, seed):
        return {"level": float((np.random.default_rng(seed).normal(100, self.spreads) > x).any())}


class Newsvendor:
    """A run is one day's profit from some products with gamma demands. The bounds are several times too wide."""

    deterministic = False

    def __init__(self, size, instance):
        rng = np.random.default_rng(instance)
        self.means, self.shapes = rng.uniform(30, 90, size), rng.uniform(1.5, 5, size)
        self.prices = rng.uniform(8, 12, size)
        self.costs = self.prices * rng.uniform(0.3, 0.65, size)
        self.variables, self.goal = {"x": {"low": 0, "high": 300, "count": size}}, {"maximise": "profit"}

    def __call__(self, x, seed):
        demands = np.random.default_rng(seed).gamma(self.shapes, self.means / self.shapes)
        return {"profit": float(self.prices @ np.minimum(x, demands) - self.costs @ x)}

    def profit(self, x):
        shapes, scales = self.shapes, self.means / self.shapes
        sold = self.means * stats.gamma.cdf(x / scales, shapes + 1) + x * stats.gamma.sf(x / scales, shapes)
        return self.prices * sold - self.costs * x

    def feasible(self, x):
        return True

    def regret(self, x):
        return 1 - self.profit(x).sum() / self.profit(np.arange(301)[:, None]).max(axis=0).sum()


class Valley:
    """Six continuous variables and no noise. A subclass gives `bounds` and `regret`."""

    deterministic = True

    def __init__(self):
        low, high = self.bounds
        self.variables, self.goal = {"x": {"low": low, "high": high, "count": 6}}, {"minimise": "misfit"}

    def __call__(self, x, seed):
        return {"misfit": float(self.regret(x))}

    def feasible(self, x):
        return True


class Banana(Valley):
    """Rosenbrock's function."""

    bounds = (-2.0, 2.5)

    def regret(self, x):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


class Epidemic(Valley):
    """The squared error of two curves, the ill and those in hospital, against those of six true rates."""

    bounds = (0.02, 1.0)

    def __init__(self):
        super().__init__()
        self.measured = self.curves(np.array([0.62, 0.28, 0.17, 0.09, 0.21, 0.05]))

    def curves(self, x):
        contact, onset, recovery, admission, discharge, waning = (x / 2).tolist()
        well, exposed, ill, admitted, rows = 0.99, 0.0, 0.01, 0.0, []
        for _ in range(160):
            caught, immune = contact * well * ill, 1 - well - exposed - ill - admitted
            well, exposed, ill, admitted = (
                well - caught + waning * immune,
                exposed + caught - onset * exposed,
                ill + onset * exposed - (recovery + admission) * ill,
                admitted + admission * ill - discharge * admitted,
            )
            rows.append((ill, admitted))
        return np.array(rows[::4])

    def regret(self, x):
        return (((self.curves(x) - self.measured) / self.measured.max(axis=0)) ** 2).sum()


class Spring(Valley):
    """The squared error of a damped oscillation on top of a decay, against that of six true settings."""

    bounds = (0.1, 3.0)

    def curve(self, x):
        times = np.linspace(0, 4, 40)
        return x[0] * np.exp(-x[1] * times) * np.cos(x[2] * times + x[3]) + x[4] * np.exp(-x[5] * times)

    def regret(self, x):
        return 10 * ((self.curve(x) - self.curve(np.array([2.2, 0.5, 2.1, 0.7, 1.1, 0.35]))) ** 2).sum()


class Line:
    """Buffers between machines that jam. The worst jams count most, and each buffer also helps the one before it.

    The regret is a gap: 0 at the best point that a descent finds, and 1 at the median of random points.
    """

    deterministic = False

    def __init__(self, size):
        rng = np.random.default_rng(size)
        self.jams = rng.gamma(2, 1, size)
        self.variables = {"x": {"low": 0, "high": 20, "count": size}}
        self.price = round(0.1 / size ** (2 / 3), 4)
        self.goal = {"minimise": f"delay + {self.price} * sum(x)"}
        moves, x = np.vstack([np.zeros(size, int), np.eye(size, dtype=int), -np.eye(size, dtype=int)]), np.full(size, 5)
        while step := self.cost((x + moves).clip(0, 20)).argmin():
            x += moves[step]
        self.least, self.typical = self.cost(x), np.median(self.cost(rng.integers(21, size=(101, size))))

    def delays(self, x):
        return self.jams / (1 + x + 0.3 * np.roll(x, -1, axis=-1))

    def cost(self, x):
        return np.linalg.norm(self.delays(x), 3, axis=-1) + self.price * x.sum(axis=-1)

    def __call__(self, x, seed):
        delays = self.delays(x)
        shared = np.random.default_rng(seed).standard_normal(len(x)) @ delays / delays.sum()
        own = np.random.default_rng([seed, *x]).standard_normal()
        return {"delay": float(np.linalg.norm(delays, 3) * (1 + 0.1 * shared + 0.002 * own))}

    def feasible(self, x):
        return True

    def regret(self, x):
        return (self.cost(x) - self.least) / (self.typical - self.least)


class Capacity:
    """The README's example. Output is the lesser of a demand and a capacity, so only large designs have noise."""

    deterministic = False
    variables: ClassVar = {"x": {"low": [1, 1], "high": [12, 40], "count": 2}}
    goal: ClassVar = {"maximise": "10 * throughput - 70 * x[0] - 5 * x[1]"}

    def __call__(self, x, seed):
        return {"throughput": min(random.Random(seed).gauss(100, 5), 14 * x[0] * x[1] / (x[1] + 2))}

    def profit(self, x):
        spare = (14 * x[0] * x[1] / (x[1] + 2) - 100) / 5
        return 10 * (100 - 5 * (stats.norm.pdf(spare) - spare * stats.norm.sf(spare))) - 70 * x[0] - 5 * x[1]

    def feasible(self, x):
        return True

    def regret(self, x):
        return 1 - self.profit(x) / self.profit(np.mgrid[1:13, 1:41]).max()
