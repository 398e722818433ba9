"""Models of cost against service, and the share of the best known hypervolume that a front misses."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import moocore
import numpy as np
from scipy.stats import poisson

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


def stations(vans, seed):
    """The percentage of calls lost at eight stations in a ring. A call that finds no van tries the next station."""
    offered = np.array([2.6, 0.9, 4.1, 1.7, 3.2, 0.6, 2.1, 5.0]) * np.random.default_rng(seed).gamma(40, 1 / 40, 8)

    def lost(load):
        # Erlang's loss formula.
        return load * poisson.pmf(vans, load) / poisson.cdf(vans, load)

    passed = np.roll(lost(offered), 1, axis=-1)
    return 100 * (lost(offered + passed) * passed / (offered + passed)).sum(axis=-1) / offered.sum()


def standby(units, seed):
    """The percentage of time for which a plant is down: twelve stages in series, each with units in parallel."""
    luck = np.random.default_rng(seed).normal(size=13)
    down = np.array([4, 22, 9, 15, 30, 6, 12, 18, 3, 26, 8, 20]) / 100 * np.exp(0.15 * luck[1:] + 0.1 * luck[0])
    return 100 * (1 - (1 - down**units - 0.004 * down * units).prod(axis=-1))


def mill(settings, seed):
    """Hours in the mill, and the percentage of scrap, at three stages. Faster machines queue less and spoil more."""
    demand, wear = np.random.default_rng(seed).normal(size=(2, 3))
    machines, speeds = settings[..., :3], 0.6 + 0.1 * settings[..., 3:]
    load = np.array([2.4, 3.6, 1.5]) * np.exp(0.05 * demand) / (machines * speeds)
    busy = np.minimum(load, 0.97)
    hours = (1 + busy ** np.sqrt(2 * machines + 2) / (machines * (1 - busy))) / speeds + 100 * (load - busy)
    scrap = np.array([1.2, 0.5, 2.0]) * speeds**3 * np.exp(0.2 * wear)
    return np.stack([hours.sum(axis=-1), scrap.sum(axis=-1)], axis=-1)


def grocer(settings, seed):
    """The percentages of sales lost and of stock thrown away, for three goods with their stock and their cooling."""
    demand, heat = np.random.default_rng(seed).normal(size=(2, 3))
    stock, cooling = 4.0 * settings[..., :3], settings[..., 3:]
    mean, spread = np.array([14, 22, 9]) * np.exp(0.05 * demand), np.array([3.0, 2.5, 2.0])
    short = spread * np.logaddexp(0, (mean - stock) / spread)
    spoilt = (stock - mean + short) * np.array([0.7, 0.4, 0.9]) * np.exp(0.15 * heat - 0.25 * cooling)
    return 100 * np.stack([short.sum(axis=-1) / mean.sum(), spoilt.sum(axis=-1) / stock.sum(axis=-1)], axis=-1)


@dataclass(frozen=True)
class Problem:
    """A design counts if each measure of its service is no worse than `worst`. No method is told so."""

    service: Callable
    prices: tuple
    low: int
    high: int
    worst: tuple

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
        return values[(values[:, 1:] <= self.worst).all(axis=1)]

    def missed(self, designs):
        """The region ends at the cost beyond which money buys less than a fiftieth of the box that `worst` spans."""
        best = self.best_known

        def bought(cost):
            return moocore.hypervolume(best[best[:, 0] <= cost, 1:], ref=self.worst)

        enough = bought(np.inf) - np.prod(self.worst) / 50
        reference = [next(cost for cost in np.unique(best[:, 0]) if bought(cost) >= enough), *self.worst]
        return 1 - moocore.hypervolume(self.values(designs), ref=reference) / moocore.hypervolume(best, ref=reference)


PROBLEMS = {
    "wards": Problem(wards, (5, 3, 4, 8, 3, 6), 1, 16, (8,)),
    "line": Problem(line, (6, 9, 5, 8, 7, 1, 2, 1, 3, 1), 0, 15, (25,)),
    "spares": Problem(spares, (9, 2, 5, 1, 7, 3, 8, 2, 4, 6, 1, 9, 3, 5, 2, 7), 0, 12, (12,)),
    "mill (three objectives)": Problem(mill, (7, 5, 9, 0, 0, 0), 1, 9, (10, 9)),
    # Nothing may be tuned on these.
    "stations (held out)": Problem(stations, (4, 7, 3, 6, 5, 9, 4, 3), 0, 11, (15,)),
    "standby (held out)": Problem(standby, (8, 3, 6, 2, 5, 9, 4, 7, 10, 2, 5, 3), 1, 6, (30,)),
    "grocer (held out, three objectives)": Problem(grocer, (3, 2, 4, 2, 3, 1), 1, 10, (20, 15)),
}


def own(problem, method, seed):
    """A whole study, with its confirmation out of the budget."""
    variables = {"x": {"low": problem.low, "high": problem.high, "count": len(problem.prices)}}
    names = ["service", "quality"][: len(problem.worst)]
    aims = {"cost": f"sum(x * {list(problem.prices)})"} | {name: name for name in names}
    keys = {"method": method, "budget": BUDGET, "seed": seed, "simulation_seed": seed}
    experiment = twinopt.Experiment(variables, minimise=aims, **keys)
    while runs := experiment.ask():
        for run in runs:
            measures = np.ravel(problem.service(np.array(run.x["x"]), run.seed))
            experiment.tell(run, dict(zip(names, measures, strict=True)))
    return [design["point"]["x"] for design in experiment.result().front]


def optuna_front(problem, method, seed):
    """The whole budget goes on the search, and on one seed."""
    import optuna

    def objectives(trial):
        design = np.array([trial.suggest_int(f"x{i}", problem.low, problem.high) for i in range(len(problem.prices))])
        return float(design @ problem.prices), *np.ravel(problem.service(design, seed)).tolist()

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    samplers = optuna.samplers
    sampler = (
        samplers.TPESampler(seed=seed) if "TPE" in method else samplers.NSGAIISampler(seed=seed, population_size=20)
    )
    study = optuna.create_study(directions=["minimize"] * (1 + len(problem.worst)), sampler=sampler)
    study.optimize(objectives, BUDGET)
    return [list(trial.params.values()) for trial in study.best_trials]


METHODS = {"auto": own, "nsga2": own, "Optuna NSGA-II": optuna_front, "Optuna TPE": optuna_front}


def measure(name, method, seed):
    return PROBLEMS[name].missed(METHODS[method](PROBLEMS[name], method, seed))
