"""Mains, reservoirs, wells and rivers."""

import numpy as np

from benchmarks.problems.base import Outputs, Problem, Term, counts, factor, reals


class Pipes(Problem):
    """The cheapest sizes for 8 to 14 pipes that limit the loss of pressure at the worst tap. A steep limit."""

    name = "pipes"

    def draw(self, rng: np.random.Generator) -> None:
        pipes = rng.integers(8, 15)
        # Row i marks the pipes between the source and tap i.
        self.paths = np.eye(pipes)
        for pipe in range(1, pipes):
            self.paths[pipe] += self.paths[rng.integers(max(0, pipe - 3), pipe)]
        self.lengths, self.demands = rng.integers(2, 10, pipes), rng.uniform(0.5, 1.5, pipes)
        self.variables, self.draws = {"size": counts(1, 12, pipes)}, pipes
        self.usual = self.simulate(np.full((1, 1, pipes), 6.0), np.zeros((1, pipes)))["loss"].item()
        self.objectives, self.limits = [Term(prices=self.lengths)], [(Term("loss"), float(f"{self.usual:.3g}"))]

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        flows = self.demands * factor(luck, 0.25) @ self.paths
        # Hazen and Williams's formula.
        return {"loss": (self.lengths * flows**1.85 / (1 + 0.2 * x) ** 4.87 @ self.paths.T).max(axis=-1)}


class PipesFront(Pipes):
    """The same pipes: cost against the loss of pressure."""

    name, group, budget = "pipes-front", "fronts", 300

    def draw(self, rng: np.random.Generator) -> None:
        super().draw(rng)
        self.objectives, self.limits = [Term(prices=self.lengths), Term("loss")], []
        self.worst = (9 * self.lengths.sum(), 2 * self.usual)


class Reservoir(Problem):
    """Releases in each of 12 to 24 months. They act through their running sum, between a dry lake and a flood."""

    name, held_out = "reservoir", True

    def draw(self, rng: np.random.Generator) -> None:
        months = rng.integers(12, 25)
        seasons = np.arange(months) * np.pi / 6 + rng.uniform(0, 2 * np.pi)
        self.inflows, self.capacity = 30 + 20 * np.sin(seasons), rng.uniform(80, 160)
        self.worth = (1.2 - 0.6 * np.sin(seasons)) * rng.uniform(0.8, 1.2, months)
        self.variables, self.draws = {"release": reals(0, 80, months)}, months

    def simulate(self, x: np.ndarray, luck: np.ndarray, load: float = 1) -> Outputs:
        inflows, stored, cost = load * self.inflows * factor(luck, 0.15), self.capacity / 2, 0.0
        for month, worth in enumerate(self.worth):
            promised = x[..., month]
            given = np.minimum(promised, stored + inflows[:, month])
            stored = stored + inflows[:, month] - given
            cost = cost - 10 * worth * np.sqrt(given) + (promised - given) + 2 * (stored - self.capacity).clip(0)
            stored = np.minimum(stored, self.capacity)
        return {"cost": cost - 0.8 * stored}


class ReservoirRobust(Reservoir):
    """The same releases, for the worst of a usual, a dry and a wet period."""

    name, group, budget, scenarios = "reservoir-robust", "scenarios", 600, (1.0, 0.8, 1.25)


class Outfalls(Problem):
    """How far to treat the waste at 5 to 9 outfalls, so that a river keeps its oxygen. Continuous, under a limit."""

    name, held_out = "outfalls", True

    def draw(self, rng: np.random.Generator) -> None:
        outfalls = rng.integers(5, 10)
        self.loads, prices = rng.uniform(5, 40, outfalls), rng.integers(2, 12, outfalls)
        # The days that the water takes from each outfall to each gauge below it.
        days = (np.linspace(1, 16, 12) - rng.uniform(0, 10, (outfalls, 1))).clip(0)
        decay, aeration = rng.uniform(0.2, 0.35), rng.uniform(0.5, 0.9)
        # Streeter and Phelps's formula.
        self.sags = decay / (aeration - decay) * (np.exp(-decay * days) - np.exp(-aeration * days))
        self.variables, self.draws = {"treatment": reals(0, 4, outfalls)}, outfalls + 1
        usual = self.simulate(np.full((1, 1, outfalls), rng.uniform(1, 2)), np.zeros((1, self.draws)))["deficit"]
        self.objectives, self.limits = [Term(prices=prices)], [(Term("deficit"), float(f"{usual.item():.3g}"))]

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        left = self.loads * factor(luck[:, 1:], 0.2) * np.exp(-x)
        return {"deficit": (left @ self.sags).max(axis=-1) * factor(luck[:, 0], 0.15)}


class Wells(Problem):
    """Where to sink 3 to 5 wells that lower each other's yield. Interchangeable items; several basins; no noise."""

    name, held_out, noise = "wells", True, "none"

    def draw(self, rng: np.random.Generator) -> None:
        wells = rng.integers(3, 6)
        self.lenses, self.widths = rng.uniform(0.5, 9.5, (8, 2)) @ [1, 1j], rng.uniform(0.8, 2, 8)
        self.richness, self.works = rng.uniform(0.4, 1.5, 8), rng.uniform(2, 8, 2) @ [1, 1j]
        self.variables = {"east": reals(0, 10, wells), "north": reals(0, 10, wells)}

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        east, north = np.split(x, 2, axis=-1)
        sites = (east + 1j * north)[..., None]
        alone = 0.3 + np.exp(-((np.abs(sites - self.lenses) / self.widths) ** 2)) @ self.richness
        crowding = np.exp(-np.abs(sites - sites.swapaxes(-1, -2)) / 1.2).sum(axis=-1)
        return {"cost": (0.04 * np.abs(sites[..., 0] - self.works) - alone / crowding).sum(axis=-1)}


class Catchment(Problem):
    """Five settings of a model of rain and run-off, fitted to 60 days of flow. Log scales, and a threshold."""

    name, group, budget, held_out, noise = "catchment-fit", "fits", 300, True, "none"

    def draw(self, rng: np.random.Generator) -> None:
        self.rain = rng.exponential(12, 60) * (rng.random(60) < 0.4)
        self.true = rng.uniform([40, 0.3, 0.2, 0.01, 1], [200, 2, 0.7, 0.08, 4])
        self.variables = {
            "soil": {"low": 10.0, "high": 500.0, "log": True},
            "shape": {"low": 0.1, "high": 3.0},
            "quick": {"low": 0.1, "high": 0.9},
            "slow": {"low": 0.001, "high": 0.2, "log": True},
            "evaporation": {"low": 0.0, "high": 6.0},
        }
        self.measured = {"flow": self.simulate(self.true[None, None], np.empty((1, 0)))["flow"][0, 0]}

    def promising(self) -> list[np.ndarray]:
        return [self.true]

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        soil, shape, quick, slow, evaporation = np.moveaxis(x, -1, 0)
        moisture, surface, ground, flows = soil / 2, 0.0, 30.0, []
        for rain in self.rain:
            runoff = rain * (moisture / soil) ** shape
            moisture = moisture + rain - runoff - evaporation * moisture / soil
            runoff, moisture = runoff + (moisture - soil).clip(0), np.minimum(moisture, soil)
            surface, ground = surface + 0.6 * runoff, ground + 0.4 * runoff
            flows.append(quick * surface + slow * ground)
            surface, ground = (1 - quick) * surface, (1 - slow) * ground
        return {"flow": np.stack(flows, axis=-1)}
