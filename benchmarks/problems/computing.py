"""Servers, data centres and help desks."""

import numpy as np

from benchmarks.problems.base import Outputs, Problem, Term, counts, factor, queue_wait


class Servers(Problem):
    """Servers for 6 to 12 services, their cost against the response time. Counts that act apart; separate luck."""

    name, noise = "servers", "separate"

    def draw(self, rng: np.random.Generator) -> None:
        services = rng.integers(6, 13)
        self.loads, self.times = rng.uniform(1, 6, services), rng.uniform(5, 25, services)
        self.variables, self.draws = {"servers": counts(2, 16, services)}, 2 * services
        self.objectives = [Term("delay", rng.uniform(1, 4, services).round(1))]

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        demand, bursts = np.split(luck, 2, axis=-1)
        waits = queue_wait(self.loads * factor(demand, 0.04), x, 0)
        # A request that would wait too long is dropped, which bounds the delay.
        return {"delay": (self.times * (1 + 4 * waits / (4 + waits)) * factor(bursts, 0.06)).sum(axis=-1)}


class Placement(Problem):
    """Which of four alike hosts runs each of 10 to 14 services. Choices, whose labels are interchangeable; plateaus."""

    name = "placement"

    def draw(self, rng: np.random.Generator) -> None:
        services = rng.integers(10, 15)
        self.loads = rng.gamma(3, 3, services)
        self.callers, self.traffic = rng.integers(services, size=(2, services)), rng.uniform(0.5, 3, services)
        self.variables = {"host": {"choices": ["a", "b", "c", "d"], "count": int(services)}}
        self.draws = services

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        loads = self.loads * factor(luck, 0.1) @ (x[:, 0, :, None] == np.arange(4))
        return {"cost": loads.max(axis=-1) + (x[..., self.callers[0]] != x[..., self.callers[1]]) @ self.traffic}


class Roster(Problem):
    """The fewest agents, on shifts that begin at 12 times of day, who keep lost calls under 4%. Counts in sums."""

    name, held_out = "roster", True

    def draw(self, rng: np.random.Generator) -> None:
        hours = np.arange(24)
        self.on_duty = (hours - 2 * np.arange(12)[:, None]) % 24 < rng.choice([6, 8])
        self.calls = 12 + sum(rng.uniform(2, 5) * np.sin(k * hours * np.pi / 12 + rng.uniform(0, 7)) for k in (1, 2))
        self.wages, self.variables, self.draws = rng.integers(8, 13, 12), {"agents": counts(0, 12, 12)}, 24
        self.objectives, self.limits = [Term(prices=self.wages)], [(Term("lost"), 4)]

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        calls = self.calls * factor(luck, 0.12)
        lost = 0.6 * np.sqrt(calls) * np.logaddexp(0, (calls - x @ self.on_duty) / (0.6 * np.sqrt(calls)))
        return {"lost": 100 * lost.sum(axis=-1) / calls.sum(axis=-1)}


class RosterFront(Roster):
    """The same roster: cost against lost calls."""

    name, group, budget = "roster-front", "fronts", 300

    def draw(self, rng: np.random.Generator) -> None:
        super().draw(rng)
        self.objectives, self.limits = [Term(prices=self.wages), Term("lost")], []
        self.worst = (10 * 20 * 24 / self.on_duty[0].sum(), 20)


class Tuning(Problem):
    """A database's settings: log scales, and policies with settings of their own. The best policy is narrow."""

    name, group, noise = "tuning", "structures", "separate"

    def draw(self, rng: np.random.Generator) -> None:
        self.best, self.draws = rng.uniform([1.5, -3, 4, 5, 0.15], [3.5, -1, 28, 25, 0.85]), 1
        self.variables = {
            "cache": {"low": 10.0, "high": 10000.0, "log": True},
            "flush": {"low": 0.0001, "high": 1.0, "log": True},
            "policy": {"choices": ["plain", "batched", "adaptive"]},
            "batch": {"low": 1, "high": 32, "when": 'policy == "batched"'},
            "window": {"low": 1, "high": 30, "when": 'policy == "adaptive"'},
            "decay": {"low": 0.0, "high": 1.0, "when": 'policy == "adaptive"'},
        }

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        cache, flush, policy, batch, window, decay = np.moveaxis(x, -1, 0)
        # A larger cache wants rarer flushes.
        size, rate = np.log10(cache) - self.best[0], np.log10(flush) - self.best[1]
        adaptive = 5 * np.hypot((window - self.best[3]) / 30, decay - self.best[4])
        own = np.choose(policy.astype(int), [1.5, 1 + np.abs(batch - self.best[2]) / 15, adaptive])
        return {"cost": (2 + size**2 / 2 + (rate + size) ** 2 / 3 + own) * factor(luck[:, 0], 0.03)}
