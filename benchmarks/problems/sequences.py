"""Orders of jobs and of stops."""

from collections.abc import Callable
from typing import ClassVar

import numba
import numpy as np

from benchmarks.problems.base import Outputs, Problem, factor


class Sequence(Problem):
    """A subclass sets `table`, and gives a `cost` of orders. Each entry varies with its `spread` from run to run."""

    group, budget = "structures", 500
    cost: ClassVar[Callable[[np.ndarray, np.ndarray], np.ndarray]]

    def set_table(self, table: np.ndarray, spread: float | np.ndarray) -> None:
        self.table, self.spread = table, spread
        self.variables, self.draws = {"order": {"permutation": len(table)}}, table.size

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        return {"cost": self.cost(x[:, 0].astype(np.int64), self._tables(luck))}

    def promising(self) -> list[np.ndarray]:
        """The ends of 24 annealings on the mean of a few runs. Sort keys suit a search of orders badly."""
        rng, items, steps = np.random.default_rng(0), len(self.table), 5000
        tables = self._tables(np.vstack([luck := rng.standard_normal((4, self.draws)), -luck]))
        orders = rng.permuted(np.tile(np.arange(items), (24, 1)), axis=1)
        values = self.cost(orders, tables).mean(axis=1)
        for step in range(steps):
            trials = np.take_along_axis(orders, neighbours(len(orders), items, rng), axis=1)
            tried = self.cost(trials, tables).mean(axis=1)
            taken = tried - values < 0.02 * 0.02 ** (step / steps) * values * rng.exponential(size=len(orders))
            orders[taken], values[taken] = trials[taken], tried[taken]
        return list(orders.astype(float))

    def _tables(self, luck: np.ndarray) -> np.ndarray:
        return self.table * factor(luck.reshape(-1, *self.table.shape), self.spread)


def neighbours(count: int, items: int, rng: np.random.Generator) -> np.ndarray:
    """Rearrangements that insert an item elsewhere, swap two or reverse a stretch, each kind as often."""
    one, places, kinds = rng.integers(items, size=(count, 1)), np.arange(items), rng.integers(3, size=(count, 1))
    other = (one + rng.integers(1, items, (count, 1))) % items
    inside = (places >= np.minimum(one, other)) & (places <= np.maximum(one, other))
    inserted = np.where(places == other, one, places + np.sign(other - one))
    swapped = np.where((places == one) | (places == other), one + other - places, places)
    return np.where(inside, np.choose(kinds, [inserted, swapped, one + other - places]), places)


class FlowShop(Sequence):
    """The order of 20 to 30 jobs through ten machines, for the shortest makespan."""

    name = "flow-shop"

    def draw(self, rng: np.random.Generator) -> None:
        self.set_table(rng.uniform(1, 100, (rng.integers(20, 31), 10)), 0.1)

    @staticmethod
    @numba.njit(cache=True)
    def cost(orders: np.ndarray, tables: np.ndarray) -> np.ndarray:
        ends = np.zeros((len(orders), len(tables), tables.shape[2]))
        for point, run in np.ndindex(len(orders), len(tables)):
            for job in orders[point]:
                now = 0.0
                for machine in range(tables.shape[2]):
                    now = ends[point, run, machine] = max(now, ends[point, run, machine]) + tables[run, job, machine]
        return ends[:, :, -1]


class SetUps(Sequence):
    """The order of 15 to 20 jobs on one machine with set-ups, for the least weighted lateness."""

    name = "set-ups"

    def draw(self, rng: np.random.Generator) -> None:
        jobs = rng.integers(15, 21)
        times, weights, set_ups = (
            rng.uniform(20, 100, jobs),
            rng.integers(1, 10, jobs),
            rng.uniform(0, 50, (jobs, jobs)),
        )
        due = rng.uniform(0.1, 0.7, jobs) * times.sum()
        self.set_table(np.column_stack([times, due, weights, set_ups]), np.array([0.15, 0, 0, *[0.15] * jobs]))

    @staticmethod
    @numba.njit(cache=True)
    def cost(orders: np.ndarray, tables: np.ndarray) -> np.ndarray:
        totals = np.zeros((len(orders), len(tables)))
        for point, run in np.ndindex(len(orders), len(tables)):
            now = 0.0
            for place, job in enumerate(orders[point]):
                now += tables[run, job, 0] + (tables[run, job, 3 + orders[point, place - 1]] if place else 0.0)
                totals[point, run] += tables[run, job, 2] * max(0.0, now - tables[run, job, 1])
        return totals


class RoundTrip(Sequence):
    """The quickest round trip through 20 to 30 stops."""

    name = "round-trip"

    def draw(self, rng: np.random.Generator) -> None:
        stops = rng.uniform(0, 100, (rng.integers(20, 31), 2))
        self.set_table(np.linalg.norm(stops[:, None] - stops, axis=2), 0.2)

    @staticmethod
    def cost(orders: np.ndarray, tables: np.ndarray) -> np.ndarray:
        return tables[:, np.roll(orders, 1, axis=1), orders].sum(axis=-1).T
