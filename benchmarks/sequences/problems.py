"""Sequencing problems. Each instance is drawn from its number, and each run's times from its seed."""

from dataclasses import dataclass
from functools import cache

import numba
import numpy as np

# A point's true value is its mean over so many seeds, which no search uses.
SEEDS = range(10**9, 10**9 + 200)


@numba.njit(cache=True)
def makespan(order, times):
    """times: [job, machine]."""
    ends = np.zeros(times.shape[1])
    for job in order:
        ready = 0.0
        for machine in range(len(ends)):
            ready = ends[machine] = max(ready, ends[machine]) + times[job, machine]
    return ends[-1]


@numba.njit(cache=True)
def lateness(order, table):
    """table: for each job its time, due date and weight, then its set-up after each other job."""
    now = total = 0.0
    for place, job in enumerate(order):
        now += table[job, 0] + (table[job, 3 + order[place - 1]] if place else 0.0)
        total += table[job, 2] * max(0.0, now - table[job, 1])
    return total


@numba.njit(cache=True)
def round_trip(order, legs):
    total = 0.0
    for place, stop in enumerate(order):
        total += legs[order[place - 1], stop]
    return total


@numba.njit
def _mean(cost, order, tables):
    total = 0.0
    for table in tables:
        total += cost(order, table)
    return total / len(tables)


@dataclass(frozen=True, eq=False)
class Problem:
    """Each entry of `table` is multiplied by a lognormal factor with mean 1, whose logarithm has this `spread`."""

    cost: object
    table: np.ndarray
    spread: np.ndarray | float
    budget: int = 500
    optimum: float | None = None

    @property
    def items(self):
        return len(self.table)

    @property
    def deterministic(self):
        return not np.any(self.spread)

    def drawn(self, seed):
        normal = np.random.default_rng(seed).standard_normal(self.table.shape)
        return self.table * np.exp(self.spread * normal - self.spread**2 / 2)

    def run(self, order, seed):
        return float(self.cost(np.array(order), self.drawn(seed)))

    def value(self, order):
        return float(_mean(self.cost, np.array(order), _tables(self)))

    def best_known(self):
        """The optimum, or else the better of two annealings of 40,000 moves on the true value."""
        return self.optimum or min(_annealed(self.cost, _tables(self), seed) for seed in range(2))


@numba.njit
def _annealed(cost, tables, seed):
    np.random.seed(seed)
    order = np.arange(tables.shape[1])
    value = least = _mean(cost, order, tables)
    for step in range(40_000):
        trial, (i, j) = order.copy(), np.sort(np.random.randint(0, len(order), 2))
        part = order[i : j + 1]
        trial[i : j + 1] = part[::-1] if step % 3 == 0 else np.roll(part, 1 if step % 3 == 1 else -1)
        tried = _mean(cost, trial, tables)
        if tried - value < 0.03 * 0.01 ** (step / 40_000) * value * np.random.exponential():
            order, value, least = trial, tried, min(least, tried)
    return least


def neighbour(order, rng):
    """Insert an item elsewhere, swap two or reverse a stretch, each as often."""
    order, (i, j), kind = list(order), rng.choice(len(order), 2, replace=False).tolist(), rng.integers(3)
    if kind == 0:
        order.insert(j, order.pop(i))
    elif kind == 1:
        order[i], order[j] = order[j], order[i]
    else:
        order[min(i, j) : max(i, j) + 1] = order[min(i, j) : max(i, j) + 1][::-1]
    return order


@cache
def _tables(problem):
    return np.array([problem.drawn(seed) for seed in SEEDS])


def _flow_shop(rng):
    return Problem(makespan, rng.integers(1, 100, (20, 10)).astype(float), 0.1)


def _set_ups(rng):
    times, weights, set_ups = rng.uniform(20, 100, 15), rng.integers(1, 10, 15), rng.uniform(0, 50, (15, 15))
    due = rng.uniform(0.1, 0.7, 15) * times.sum()
    spread = np.array([0.15, 0, 0, *[0.15] * 15])
    return Problem(lateness, np.column_stack([times, due, weights, set_ups]), spread)


def _round_trip(rng):
    stops = rng.uniform(0, 100, (30, 2))
    return Problem(round_trip, np.linalg.norm(stops[:, None] - stops, axis=2), 0.2)


def _taillard(_):
    """ta001, from its seed by the generator of E. Taillard, "Benchmarks for basic scheduling problems" (1993)."""
    state, times = 873_654_221, []
    for _ in range(5 * 20):
        state = state * 16_807 % (2**31 - 1)
        times.append(1 + int(state / (2**31 - 1) * 99))
    return Problem(makespan, np.array(times, dtype=float).reshape(5, 20).T.copy(), 0.0, budget=400, optimum=1278)


PROBLEMS = {"flow-shop": _flow_shop, "set-ups": _set_ups, "round-trip": _round_trip, "ta001": _taillard}


@cache
def problem_of(name, instance):
    return PROBLEMS[name](np.random.default_rng([instance, len(name)]))
