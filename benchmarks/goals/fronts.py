"""Three models of cost against service, and the share of the best known hypervolume that a front misses."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import moocore
import numpy as np

import twinopt

BUDGET = 300
# No search is given these seeds.
UNSEEN = range(2**31, 2**31 + 64)


def wards(beds, seed):
    """Hours of waiting over a month in six queues (Sakasegawa's formula). An overloaded one grows all month."""
    demand, luck = np.random.default_rng(seed).normal(size=(2, 6))
    offered = np.array([3.1, 5.4, 7.9, 2.2, 6.3, 4.5]) * np.exp(0.04 * demand)
    busy = np.minimum(load := offered / beds, 0.98)
    waits = 4 * busy ** (np.sqrt(2 * beds + 2) - 1) / (beds * (1 - busy)) + 360 * (load - busy)
    return waits * np.exp(0.15 * luck) @ (offered / offered.sum())


def line(settings, seed):
    """The percentage of output lost in a line of five machines, with their speeds and the buffers after them."""
    repairs, luck = np.random.default_rng(seed).normal(size=(2, 5))
    speeds, buffers = 0.7 + 0.06 * settings[..., :5], settings[..., 5:]
    rates = speeds * np.array([0.93, 0.85, 0.97, 0.8, 0.9]) * np.exp(0.02 * repairs)
    ratio = np.minimum(rates, np.roll(rates, -1, axis=-1)) ** -1.0 + 1e-9
    blocked = (1 - ratio) * ratio ** (2 * buffers + 2) / (1 - ratio ** (2 * buffers + 3)) * np.exp(0.1 * luck)
    return 100 * (blocked**2).sum(axis=-1) ** 0.5


@functools.lru_cache(maxsize=4096)
def _backorders(seed):
    demand = np.random.default_rng(seed).poisson(np.linspace(0.6, 5, 16), size=(60, 16))
    return (demand[:, :, None] - np.arange(13)).clip(0).mean(axis=0)


def spares(stock, seed):
    """Backorders of 16 parts over 60 periods."""
    return _backorders(seed)[np.arange(16), stock].sum(axis=-1)


@dataclass(frozen=True)
class Problem:
    """A design counts if its service is no worse than `worst`. No method is told so."""

    service: Callable
    prices: tuple
    low: int
    high: int
    worst: float

    def values(self, designs):
        """The cost and the mean service on unseen seeds."""
        designs = np.array(designs)
        return np.column_stack([designs @ self.prices, np.mean([self.service(designs, s) for s in UNSEEN], axis=0)])

    @functools.cached_property
    def best_known(self):
        """By a Pareto local search on the mean itself."""
        steps = np.vstack([unit := np.eye(len(self.prices), dtype=int), -unit])
        designs = np.outer(np.arange(self.low, self.high + 1), np.ones(len(self.prices), dtype=int))
        seen, values = set(), self.values(designs)
        while new := [design for design in designs if design.tobytes() not in seen]:
            seen.update(design.tobytes() for design in new)
            near = np.unique((np.array(new)[:, None] + steps).clip(self.low, self.high).reshape(-1, len(unit)), axis=0)
            designs, values = np.vstack([designs, near]), np.vstack([values, self.values(near)])
            kept = moocore.is_nondominated(values)
            designs, values = designs[kept], values[kept]
        return values[values[:, 1] <= self.worst]

    def missed(self, designs):
        """The region ends at the cost at which the service is within a fiftieth of `worst` of the best possible."""
        best = self.best_known
        reference = [best[best[:, 1] <= best[:, 1].min() + self.worst / 50, 0].min(), self.worst]
        return 1 - moocore.hypervolume(self.values(designs), ref=reference) / moocore.hypervolume(best, ref=reference)


PROBLEMS = {
    "wards": Problem(wards, (5, 3, 4, 8, 3, 6), 1, 16, 8),
    "line": Problem(line, (6, 9, 5, 8, 7, 1, 2, 1, 3, 1), 0, 15, 25),
    "spares": Problem(spares, (9, 2, 5, 1, 7, 3, 8, 2, 4, 6, 1, 9, 3, 5, 2, 7), 0, 12, 12),
}


def own(problem, method, seed):
    """A whole study, with its confirmation out of the budget."""
    variables = {"x": {"low": problem.low, "high": problem.high, "count": len(problem.prices)}}
    aims = {"cost": f"sum(x * {list(problem.prices)})", "service": "service"}
    keys = {"method": method, "budget": BUDGET, "seed": seed, "simulation_seed": seed}
    experiment = twinopt.Experiment(variables, minimise=aims, **keys)
    while runs := experiment.ask():
        for run in runs:
            experiment.tell(run, {"service": float(problem.service(np.array(run.x["x"]), run.seed))})
    return [design["point"]["x"] for design in experiment.result().front]


def optuna_front(problem, method, seed):
    """The whole budget goes on the search, and on one seed."""
    import optuna

    def objectives(trial):
        design = np.array([trial.suggest_int(f"x{i}", problem.low, problem.high) for i in range(len(problem.prices))])
        return float(design @ problem.prices), float(problem.service(design, seed))

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    samplers = optuna.samplers
    sampler = (
        samplers.TPESampler(seed=seed) if "TPE" in method else samplers.NSGAIISampler(seed=seed, population_size=20)
    )
    study = optuna.create_study(directions=["minimize"] * 2, sampler=sampler)
    study.optimize(objectives, BUDGET)
    return [list(trial.params.values()) for trial in study.best_trials]


METHODS = {"auto": own, "nsga2": own, "Optuna NSGA-II": optuna_front, "Optuna TPE": optuna_front}


def measure(name, method, seed):
    return PROBLEMS[name].missed(METHODS[method](PROBLEMS[name], method, seed))
