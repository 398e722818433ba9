"""Other optimisers at their defaults. Each minimises a `Trial` over grid indices, one point at a time."""

import contextlib
import io
import logging
import warnings

import numpy as np

# A repeated point is free, as it is for our methods. A peer that mostly repeats itself ends after this many calls
# for each run of its budget.
CALLS_PER_RUN = 2


class SpentError(Exception):
    """The budget is used up."""


class Trial:
    """A problem as a peer sees it. Every point runs on the same seed, and the pick is the best that was seen.

    A point that breaks a constraint on variables is repaired, always alike, by the code that our own methods use.
    """

    def __init__(self, problem, budget, repeat):
        self.problem, self.budget, self.seed = problem, budget, repeat
        self.space, self.top = problem.space, problem.space.top
        self.calls, self.costs = 0, {}

    def __call__(self, position):
        self.calls += 1
        if len(self.costs) >= self.budget or self.calls > CALLS_PER_RUN * self.budget:
            raise SpentError
        point = np.rint(position).astype(np.int64).clip(0, self.top)
        point = self.space.snap(point[None], np.random.default_rng([self.seed, *point.tolist()]))
        key = tuple(point[0].tolist())
        if key not in self.costs:
            self.costs[key] = float(self.problem.costs(point, [0], self.seed)[0])
        return self.costs[key]


def pick(peer, problem, budget, repeat):
    """The point that a peer recommends, and the runs that it made."""
    trial = Trial(problem, budget, repeat)
    # pySOT and Nevergrad draw from the global generator.
    np.random.seed(repeat)
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()), contextlib.suppress(SpentError):
        warnings.simplefilter("ignore")
        PEERS[peer](trial)
    return np.array(min(trial.costs, key=trial.costs.get)), len(trial.costs)


def pysot(trial):
    """DYCORS with a cubic radial basis function and a symmetric Latin hypercube, as in pySOT's examples."""
    from poap.controller import SerialController
    from pySOT.experimental_design import SymmetricLatinHypercube
    from pySOT.optimization_problems import OptimizationProblem
    from pySOT.strategy import DYCORSStrategy
    from pySOT.surrogate import CubicKernel, LinearTail, RBFInterpolant

    logging.getLogger("pySOT").setLevel(logging.ERROR)
    n = trial.space.n
    box = OptimizationProblem()
    box.dim, box.lb, box.ub = n, np.zeros(n), trial.top.astype(float)
    box.int_var, box.cont_var = np.arange(n), np.array([], dtype=int)
    surrogate = RBFInterpolant(n, box.lb, box.ub, kernel=CubicKernel(), tail=LinearTail(n))
    controller = SerialController(trial)
    controller.strategy = DYCORSStrategy(trial.budget, box, SymmetricLatinHypercube(n, 2 * n + 2), surrogate)
    controller.run()


def optuna_with(sampler, knows_choices=True):
    def search(trial):
        import optuna

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        space = {
            f"x{column}": optuna.distributions.CategoricalDistribution(range(top + 1))
            if knows_choices and trial.space.unordered[column]
            else optuna.distributions.IntDistribution(0, top)
            for column, top in enumerate(trial.top.tolist())
        }
        study = optuna.create_study(sampler=getattr(optuna.samplers, sampler)(seed=trial.seed))
        while True:
            asked = study.ask(space)
            study.tell(asked, trial([asked.params[name] for name in space]))

    return search


def nevergrad(trial):
    import nevergrad as ng

    variables = [
        ng.p.Choice(range(top + 1)) if unordered else ng.p.Scalar(lower=0, upper=top).set_integer_casting()
        for top, unordered in zip(trial.top.tolist(), trial.space.unordered, strict=True)
    ]
    parameters = ng.p.Tuple(*variables)
    parameters.random_state.seed(trial.seed)
    optimiser = ng.optimizers.NGOpt(parameters, budget=trial.budget)
    for _ in range(CALLS_PER_RUN * trial.budget):
        try:
            asked = optimiser.ask()
        except ng.errors.NevergradEarlyStopping:
            return
        optimiser.tell(asked, trial(asked.value))


def pymoo(trial):
    from pymoo.algorithms.soo.nonconvex.de import DE
    from pymoo.optimize import minimize
    from pymoo.problems.functional import FunctionalProblem

    # Half a step beyond each bound gives the end values their share after rounding.
    box = FunctionalProblem(trial.space.n, trial, xl=np.full(trial.space.n, -0.499), xu=trial.top + 0.499)
    minimize(box, DE(), ("n_eval", CALLS_PER_RUN * trial.budget), seed=trial.seed)


PEERS = {
    "pysot": pysot,
    "optuna-tpe": optuna_with("TPESampler"),
    # Its CMA-ES would draw choices at random, so it gets them as numbers.
    "optuna-cma": optuna_with("CmaEsSampler", knows_choices=False),
    "optuna-gp": optuna_with("GPSampler"),
    "nevergrad": nevergrad,
    "pymoo-de": pymoo,
}
