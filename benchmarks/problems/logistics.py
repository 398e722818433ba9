"""Stocks, orders and depots."""

import numpy as np

from benchmarks.problems.base import Outputs, Problem, Term, counts, factor, reals


class Newsvendor(Problem):
    """One day's orders of 3 to 6 products. The noise dwarfs the differences, and the bounds are far too wide."""

    name, scoring_runs = "newsvendor", 512

    def draw(self, rng: np.random.Generator) -> None:
        products = rng.integers(3, 7)
        self.demands, self.spreads = rng.uniform(30, 90, products), rng.uniform(0.35, 0.7, products)
        self.prices = rng.uniform(8, 12, products)
        self.costs = self.prices * rng.uniform(0.3, 0.65, products)
        self.variables, self.draws = {"order": counts(0, 300, products)}, products

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        return {"cost": x @ self.costs - np.minimum(x, self.demands * factor(luck, self.spreads)) @ self.prices}


class SupplyChain(Problem):
    """Echelon stock levels of 4 to 7 stages in series. A level above the one upstream has no effect: plateaus."""

    name, noise, WEEKS = "supply-chain", "separate", 26

    def draw(self, rng: np.random.Generator) -> None:
        stages = rng.integers(4, 8)
        self.leads, self.holding = rng.uniform(1, 4, stages), rng.uniform(0.2, 1, stages)
        self.shortage = self.holding.sum() * rng.uniform(4, 12)
        self.variables = {"level": reals(0, round(18 * self.leads.sum()), stages)}
        self.draws = self.WEEKS * stages

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        demands = 10 * self.leads * factor(luck.reshape(len(luck), self.WEEKS, -1), 0.4 / np.sqrt(self.leads))
        stock, cost = np.inf, 0.0
        for stage in reversed(range(len(self.leads))):
            stock = np.minimum(stock, x[..., stage, None]) - demands[..., stage]
            cost = cost + self.holding[stage] * stock
        return {"cost": (cost + (self.shortage + self.holding.sum()) * (-stock).clip(0)).mean(axis=-1)}


class Ordering(Problem):
    """When to order and how much, where each lorry is paid for whole. Two variables, with a cliff at each full load."""

    name, DAYS = "ordering", 60

    def draw(self, rng: np.random.Generator) -> None:
        self.demand, self.lorry, self.lead = rng.uniform(15, 30), rng.uniform(50, 110), rng.integers(2, 5)
        self.fees, self.shortage = rng.uniform([60, 60], [250, 160]), rng.uniform(8, 20)
        self.variables = {"reorder_at": {"low": 0.0, "high": 300.0}, "quantity": {"low": 20.0, "high": 500.0}}
        self.draws = self.DAYS

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        demands, (point, quantity) = self.demand * factor(luck, 0.5), np.moveaxis(x, -1, 0)
        stock = position = point + quantity / 2
        orders, cost = [0.0] * self.lead, 0.0
        for day in range(self.DAYS):
            sold = np.minimum(stock + orders[day], demands[:, day])
            stock, position = stock + orders[day] - sold, position - sold
            orders.append(quantity * (position <= point))
            position = position + orders[-1]
            cost = cost + 0.3 * stock + self.shortage * (demands[:, day] - sold)
            # Freight is charged as the goods are sold, so that the end of the run favours no order size.
            cost = cost + sold * (self.fees[0] + self.fees[1] * np.ceil(quantity / self.lorry)) / quantity
        return {"cost": cost / self.DAYS}


class Warehouse(Problem):
    """The stock of 100 to 200 parts, which customers order in pairs. More variables than a study has runs."""

    name, scoring_runs = "warehouse", 32

    def draw(self, rng: np.random.Generator) -> None:
        parts = rng.choice([100, 150, 200])
        self.demands, self.margins = rng.gamma(3, 1.5, parts).clip(0.5, 14), rng.uniform(6, 20, parts)
        self.variables, self.draws = {"stock": counts(0, 20, parts)}, parts
        self.objectives = [Term("lost", rng.uniform(0.5, 2, parts).round(1))]

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        demands = self.demands * factor(luck, 0.15)
        spare = x - demands
        # The mean shortfall of a demand whose variance equals its mean, at its worst (Scarf's bound).
        short = (np.sqrt(demands + spare**2) - spare) / 2
        return {"lost": (0.7 * short + 0.3 * np.maximum(short, np.roll(short, 1, axis=-1))) @ self.margins}


class Stockouts(Problem):
    """The cheapest stock of 1 to 3 products with which one runs out on at most one day in twenty. A rare event."""

    name, group, budget, scoring_runs = "stockouts", "risks", 800, 4096

    def draw(self, rng: np.random.Generator) -> None:
        self.draws = products = rng.integers(1, 4)
        self.spreads, self.variables = rng.uniform(8, 20, products), {"stock": counts(80, 200, products)}
        self.objectives, self.limits = [Term(prices=rng.integers(1, 4, products))], [(Term("stockout"), 0.05)]

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        return {"stockout": (100 + self.spreads * luck > x).any(axis=-1).astype(float)}


class LateOrders(Problem):
    """The cheapest crews at four stages with which at most one week in ten has a late order. A limit on a chance."""

    name, group, budget, scoring_runs = "late-orders", "risks", 800, 2048

    def draw(self, rng: np.random.Generator) -> None:
        self.work, self.variables, self.draws = rng.uniform(5, 14, 4), {"crew": counts(1, 12, 4)}, 4
        self.objectives = [Term(prices=rng.integers(3, 9, 4))]
        self.limits = [(Term("late", statistic="chance"), 0.1)]

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        return {"late": np.ceil((self.work * factor(luck, 0.4) / x).sum(axis=-1) - 8).clip(0)}


class LeadTime(LateOrders):
    """The same crews, with a limit on the 90th percentile of the lead time, and without common seeds."""

    name, noise = "lead-time", "separate"

    def draw(self, rng: np.random.Generator) -> None:
        super().draw(rng)
        self.limits = [(Term("days", statistic="percentile"), 8)]

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        return {"days": (self.work * factor(luck, 0.15 + 1.2 / x) / x).sum(axis=-1)}


class Grocer(Problem):
    """Stock and cooling for three goods: cost against lost sales against waste. Three objectives."""

    name, group, budget, held_out = "grocer", "fronts", 300, True

    def draw(self, rng: np.random.Generator) -> None:
        self.demands, self.spoilage, prices = rng.uniform(9, 22, 3), rng.uniform(0.4, 0.9, 3), rng.integers(1, 5, 6)
        self.variables, self.draws = {"crates": counts(1, 10, 3), "cooling": counts(1, 10, 3)}, 6
        self.objectives = [Term(prices=prices), Term("lost"), Term("waste")]
        self.worst = (8 * prices.sum(), 20, 15)

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        stock, demands = 4 * x[..., :3], self.demands * factor(luck[:, :3], 0.05)
        short = 2.5 * np.logaddexp(0, (demands - stock) / 2.5)
        spoilt = (stock - demands + short) * self.spoilage * factor(luck[:, 3:], 0.15) * np.exp(-0.25 * x[..., 3:])
        return {"lost": 100 * short.sum(axis=-1) / demands.sum(axis=-1), "waste": 100 * spoilt.sum(-1) / stock.sum(-1)}


class Depots(Problem):
    """Which 5 of 24 sites to open for 30 customers. A pick."""

    name, group, held_out = "depots", "structures", True

    def draw(self, rng: np.random.Generator) -> None:
        sites, customers = rng.uniform(0, 100, (24, 1, 2)), rng.uniform(0, 100, (30, 2))
        self.distances, self.demands = np.linalg.norm(sites - customers, axis=-1), rng.gamma(2, 1, 30)
        self.rents, self.draws = rng.uniform(20, 120, 24), 30
        self.variables = {"open": {"choices": [f"site {number}" for number in range(24)], "pick": 5}}

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        nearest = np.where(x[:, 0, :, None] > 0, self.distances, np.inf).min(axis=1)
        return {"cost": nearest @ (self.demands * factor(luck, 0.3)).T + x @ self.rents}
