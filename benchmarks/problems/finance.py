"""Prices, portfolios and insurance."""

import numpy as np

from benchmarks.problems.base import Outputs, Problem, Term, factor, reals


class Pricing(Problem):
    """The prices of 5 to 10 products that take each other's customers. They act through differences; separate luck."""

    name, noise, CUSTOMERS = "pricing", "separate", 1500

    def draw(self, rng: np.random.Generator) -> None:
        products = rng.integers(5, 11)
        self.costs = rng.uniform(10, 40, products)
        # Two kinds of customer, of whom one minds the price more.
        self.worth, self.care = self.costs + rng.uniform(5, 35, (2, products)), rng.uniform([0.06, 0.15], [0.1, 0.25])
        self.variables, self.draws = {"price": reals(10, 100, products)}, products

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        liking = np.exp(self.care[:, None] * (self.worth - x))
        shares = (liking / (1 + liking.sum(axis=-1, keepdims=True))).mean(axis=1, keepdims=True)
        sold = self.CUSTOMERS * shares + np.sqrt(self.CUSTOMERS * shares * (1 - shares)) * luck
        return {"cost": (sold * (self.costs - x)).sum(axis=-1)}


class Portfolio(Problem):
    """Shares of 5 to 8 assets, which add up to at most 1, for the least mean loss plus two standard deviations."""

    name, group, budget, scoring_runs = "portfolio", "risks", 800, 1024

    def draw(self, rng: np.random.Generator) -> None:
        assets = rng.integers(5, 9)
        self.returns = rng.uniform(6, 14, assets)
        self.exposure = np.vstack(
            [rng.normal(0, 2, (2, assets)), np.diag(self.returns * rng.uniform(0.3, 0.8, assets))]
        )
        self.variables, self.draws, self.constraints = {"share": reals(0, 1, assets)}, assets + 2, ["sum(share) <= 1"]
        self.objectives = [Term("loss", statistic="cautious")]

    def repair(self, x: np.ndarray) -> np.ndarray:
        return x / x.sum(axis=-1, keepdims=True).clip(1)

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        return {"loss": -x[:, 0] @ (self.returns + luck @ self.exposure).T}


class Reinsurance(Problem):
    """How much of each of four lines' claims an insurer keeps, for the least 90th percentile of a year's bill."""

    name, group, budget, held_out, scoring_runs = "reinsurance", "risks", 800, True, 2048

    def draw(self, rng: np.random.Generator) -> None:
        self.claims, self.spreads, self.loading = rng.uniform([[8], [0.5], [1.3]], [[20], [1.1], [2]], (3, 4))
        self.variables, self.draws = {"retention": reals(0, 60, 4)}, 4
        self.objectives = [Term("bill", statistic="percentile")]

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        premiums = self.loading * self.claims * np.exp(-x / (self.claims * (0.5 + self.spreads)))
        return {"bill": (premiums + np.minimum(x, self.claims * factor(luck, self.spreads))).sum(axis=-1)}
