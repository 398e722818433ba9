"""Five models whose risks are known exactly: how good each answer is, and whether its statements are true."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

import twinopt

BUDGET, TOP, STAGES = 800, 12, 4
PRICES = np.array([5, 3, 8, 4])
COST = f"sum(x * {PRICES.tolist()})"
NEEDS = np.array([9, 14, 6, 11])


def luck(x, seed, shared):
    """Two normal deviates. If not `shared`, the seed gives other luck at each point, as with a single stream."""
    return np.random.default_rng([seed, *([] if shared else x.tolist())]).normal(size=2)


def delay(x):
    """The median and the logarithmic spread of a wait, which different stages govern."""
    return (NEEDS / x).sum(axis=-1), 0.15 + 1.2 / x[..., 2]


def waiting(x, seed, shared=True):
    median, spread = delay(x)
    return {"wait": median * np.exp(spread * luck(x, seed, shared)[0])}


def long_wait(x):
    median, spread = delay(x)
    return median * np.exp(spread * stats.norm.ppf(0.95))


def sources(x):
    """Four suppliers fill an order of 24. The cheaper are the less reliable, and any shortfall is bought dearly."""
    return x @ [4, 5, 6, 7] + 0.5 * (x.sum(axis=-1) - 24) ** 2, x * [3, 2, 1, 0.5]


def buying(x, seed):
    mean, spreads = sources(x)
    return {"bill": mean + spreads @ np.random.default_rng(seed).normal(size=STAGES)}


def cautious_bill(x):
    mean, spreads = sources(x)
    return mean + 2 * np.linalg.norm(spreads, axis=-1)


def late_rate(x):
    return 6 * np.exp(-x * 7 / NEEDS).sum(axis=-1)


def delivering(x, seed):
    return {"late": stats.poisson.ppf(np.random.default_rng(seed).random(), late_rate(x))}


def long_wait_chance(x):
    median, spread = delay(x)
    return stats.norm.sf(np.log(12 / median) / spread)


@dataclass(frozen=True)
class Problem:
    """`truth` is the exact value of `risk`. With a `limit`, that bounds it and the cost is minimised; else it is."""

    model: Callable
    risk: str
    truth: Callable
    limit: float | None = None

    def value(self, x):
        return x @ PRICES if self.limit else self.truth(x)

    @functools.cached_property
    def best(self):
        designs = np.array(list(itertools.product(range(1, TOP + 1), repeat=STAGES)))
        return self.value(designs[self.truth(designs) <= (self.limit or np.inf)]).min()


PROBLEMS = {
    "percentile as a limit": Problem(waiting, "percentile(wait, 95)", long_wait, 14),
    "percentile as an objective": Problem(
        functools.partial(waiting, shared=False),
        f"{COST} + 10 * percentile(wait, 95)",
        lambda x: x @ PRICES + 10 * long_wait(x),
    ),
    "mean and deviation": Problem(buying, "mean(bill) + 2 * std(bill)", cautious_bill),
    "chance of a long wait": Problem(waiting, "chance(wait > 12)", long_wait_chance, 0.1),
    "chance of a late order": Problem(delivering, "chance(late > 0)", lambda x: -np.expm1(-late_rate(x)), 0.1),
}


def own(problem, method, seed):
    """The design, the interval of its risk, and the confidence that it keeps its limit."""
    goal = {"minimise": problem.risk}
    if problem.limit:
        goal = {"minimise": COST, "constraints": [f"{problem.risk} <= {problem.limit}"]}
    keys = {"method": method, "budget": BUDGET, "seed": seed, "simulation_seed": seed}
    experiment = twinopt.Experiment({"x": {"low": 1, "high": TOP, "count": STAGES}}, **goal, **keys)
    while runs := experiment.ask():
        for run in runs:
            experiment.tell(run, problem.model(np.array(run.x["x"]), run.seed))
    result = experiment.result()
    if not problem.limit:
        return result.best["x"], result.interval, None
    return result.best["x"], result.output_intervals[problem.risk], result.constraints[0]["confidence"]


def by_hand(problem, method, seed, each=20):
    """What a user of Optuna would write: the risk of the same 20 seeds in each trial, and no confirmation."""
    import optuna

    def objective(trial):
        x = np.array([trial.suggest_int(f"x{stage}", 1, TOP) for stage in range(STAGES)])
        runs = np.array([next(iter(problem.model(x, 1000 * seed + run).values())) for run in range(each)])
        names = {"percentile": np.percentile, "mean": np.mean, "chance": np.mean, "std": lambda v: v.std(ddof=1)}
        risk = eval(problem.risk, names | {"x": x} | dict.fromkeys(("wait", "bill", "late"), runs))
        excess[trial.number] = risk - problem.limit if problem.limit else 0
        trial.set_constraint("limit", excess[trial.number])
        return x @ PRICES if problem.limit else risk

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler, excess = optuna.samplers.TPESampler(seed=seed), {}
    study = optuna.create_study(sampler=sampler)
    study.optimize(objective, BUDGET // each)
    best = min(study.trials, key=lambda trial: (max(excess[trial.number], 0), trial.value))
    return list(best.params.values()), None, None


METHODS = {"auto": own, "ga": own, "Optuna TPE": by_hand}


def measure(name, method, seed):
    problem = PROBLEMS[name]
    design, interval, confidence = METHODS[method](problem, method, seed)
    truth = float(problem.truth(np.array(design)))
    return {
        "regret": float(problem.value(np.array(design)) / problem.best - 1),
        "feasible": truth <= problem.limit if problem.limit else None,
        "covered": interval and bool(interval[0] <= truth <= interval[1]),
        "sure": confidence and confidence >= 0.95,
    }
