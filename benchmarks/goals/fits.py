"""Calibrations of an epidemic model with six rates and two curves, and the misfit that each method ends with."""

import numpy as np
from scipy.optimize import least_squares

import twinopt

BUDGET = 300
PEOPLE, DAYS = 50_000, 90
RATES = {"spread": (0.1, 1), "onset": (0.05, 0.5), "recovery": (0.03, 0.3), "admission": (0.002, 0.05)}
RATES |= {"discharge": (0.02, 0.3), "waning": (0.001, 0.05)}
LOW, HIGH = np.array(list(RATES.values())).T
UNSEEN = range(2**31, 2**31 + 200)


def curves(rates, seed=None):
    """The ill, and those in hospital, on every third day. Without a seed, each flow is its expected value."""
    spread, onset, recovery, admission, discharge, waning = rates
    flow = np.multiply if seed is None else np.random.default_rng(seed).binomial
    well, exposed, ill, beds, immune, rows = PEOPLE - 100, 50, 50, 0, 0, []
    for _ in range(DAYS):
        caught, begun = flow(well, -np.expm1(-spread * ill / PEOPLE)), flow(exposed, onset)
        admitted, home, waned = flow(ill, admission), flow(beds, discharge), flow(immune, waning)
        better = flow(ill - admitted, recovery)
        well, exposed, ill = well + waned - caught, exposed + caught - begun, ill + begun - admitted - better
        beds, immune = beds + admitted - home, immune + better + home - waned
        rows.append((ill, beds))
    return np.array(rows[::3], dtype=float).T


class Problem:
    """Each repeat has other true rates. The data are their mean curves, in hundreds, so a perfect fit has misfit 0."""

    def __init__(self, noisy, repeat):
        self.noisy, shares = noisy, np.random.default_rng([7, repeat]).uniform(0.15, 0.85, len(RATES))
        shares[0], shares[2] = 0.3 + 0.6 * shares[0], 0.6 * shares[2]
        self.data = self.mean(LOW + shares * (HIGH - LOW))

    def run(self, rates, seed):
        return curves(rates, seed if self.noisy else None) / 100

    def mean(self, rates):
        return np.mean([self.run(rates, seed) for seed in UNSEEN[: None if self.noisy else 1]], axis=0)

    def misfit(self, rates):
        return float(np.sqrt(((self.mean(rates) - self.data) ** 2).mean()))


def own(problem, method, seed):
    """A whole study, with its confirmation out of the budget."""
    summed, variables = "summed" in method, {name: tuple(map(float, ends)) for name, ends in RATES.items()}
    keys = {"budget": BUDGET, "seed": seed, "simulation_seed": seed, "deterministic": not problem.noisy}
    fit = None if summed else dict(zip(("ill", "beds"), problem.data, strict=True))
    experiment = twinopt.Experiment(variables, fit=fit, **keys)
    while runs := experiment.ask():
        for run in runs:
            ill, beds = both = problem.run(list(run.x.values()), run.seed)
            error = float(np.sqrt(((both - problem.data) ** 2).mean()))
            experiment.tell(run, error if summed else {"ill": ill, "beds": beds})
    return list(experiment.result().best.values())


class Spent(Exception):
    pass


def peer(problem, method, seed):
    """From the middle of the ranges, with a new seed for each run and the whole budget for the search."""
    tried = []

    def residuals(shares):
        if len(tried) == BUDGET:
            raise Spent
        errors = (problem.run(LOW + shares.clip(0, 1) * (HIGH - LOW), 1000 * seed + len(tried)) - problem.data).ravel()
        tried.append((float(errors @ errors), shares.clip(0, 1)))
        return errors

    middle, bounds = np.full(len(RATES), 0.5), (np.zeros(len(RATES)), np.ones(len(RATES)))
    try:
        if method == "DFO-LS":
            import dfols

            np.random.seed(seed)
            keys = {"objfun_has_noise": problem.noisy, "rhoend": 1e-12, "do_logging": False}
            dfols.solve(residuals, middle, bounds=bounds, maxfun=BUDGET, **keys)
        elif method == "SciPy least squares":
            least_squares(residuals, middle, bounds=bounds, diff_step=0.05 if problem.noisy else None, gtol=1e-15)
        else:
            import optuna

            optuna.logging.set_verbosity(optuna.logging.ERROR)
            study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
            study.optimize(
                lambda t: np.linalg.norm(residuals(np.array([t.suggest_float(n, 0, 1) for n in RATES]))), BUDGET
            )
    except Spent:
        pass
    return LOW + min(tried, key=lambda pair: pair[0])[1] * (HIGH - LOW)


PROBLEMS = {"exact epidemic": False, "noisy epidemic": True}
METHODS = {"auto": own, "DFO-LS": peer, "SciPy least squares": peer, "auto, summed": own, "Optuna TPE, summed": peer}


def measure(name, method, seed):
    problem = Problem(PROBLEMS[name], seed)
    return problem.misfit(METHODS[method](problem, method, seed))
