"""Other optimisers at their defaults. Each minimises a `Trial` over grid indices, one point at a time.

One that has a way to handle noise also runs with that, on a new seed for each call, and returns its own pick.
"""

import contextlib
import functools
import io
import logging
import warnings

import numpy as np

from benchmarks.quality.solvers import SOLVERS
from twinopt.engine.objective import costs_of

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
        self.calls, self.runs = 0, {}

    def point(self, position):
        point = np.rint(position).astype(np.int64).clip(0, self.top)
        return self.space.snap(point[None], np.random.default_rng([self.seed, *point.tolist()]))[0]

    def scores(self, position, fresh=False):
        """The objective, then the margin on each limit."""
        self.calls += 1
        point = self.point(position)
        key = (tuple(point.tolist()), self.calls * fresh)
        if (key not in self.runs and len(self.runs) >= self.budget) or self.calls > CALLS_PER_RUN * self.budget:
            raise SpentError
        if key not in self.runs:
            self.runs[key] = self.problem.scores(point[None], key[1:], self.seed)[0]
        return self.runs[key]

    def __call__(self, position, fresh=False):
        """One number, for a peer that knows no constraints: a broken limit costs more the further it is broken."""
        cost, *margins = self.scores(position, fresh)
        return float(cost + abs(cost) * sum(1 + np.log1p(margin) for margin in margins if margin > 0))

    def best(self):
        return np.array(list(self.runs)[costs_of(np.array(list(self.runs.values()))).argmin()][0])


def pick(peer, problem, budget, repeat):
    """The point that a peer recommends, and the runs that it made."""
    trial, position = Trial(problem, budget, repeat), None
    # pySOT, PyBADS and Nevergrad draw from the global generator.
    np.random.seed(repeat)
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()), contextlib.suppress(SpentError):
        warnings.simplefilter("ignore")
        position = PEERS[peer](trial)
    return trial.best() if position is None else trial.point(position), len(trial.runs) or budget


def starts(trial):
    """Where a local method begins, and begins again if it ends with runs left: the middle, then anywhere."""
    yield trial.point(trial.top / 2)
    rng = np.random.default_rng(trial.seed)
    while True:
        yield trial.space.sample(1, rng)[0]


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


def nevergrad(trial, noisy=False):
    import nevergrad as ng

    variables = [
        ng.p.Choice(range(top + 1)) if unordered else ng.p.Scalar(lower=0, upper=top).set_integer_casting()
        for top, unordered in zip(trial.top.tolist(), trial.space.unordered, strict=True)
    ]
    parameters = ng.p.Tuple(*variables)
    parameters.random_state.seed(trial.seed)
    parameters.function.deterministic = not noisy
    optimiser = ng.optimizers.NGOpt(parameters, budget=trial.budget)
    for _ in range(trial.budget if noisy else CALLS_PER_RUN * trial.budget):
        try:
            asked = optimiser.ask()
        except ng.errors.NevergradEarlyStopping:
            break
        optimiser.tell(asked, trial(asked.value, noisy))
    return optimiser.provide_recommendation().value if noisy else None


def pymoo(trial):
    from pymoo.algorithms.soo.nonconvex.de import DE
    from pymoo.optimize import minimize
    from pymoo.problems.functional import FunctionalProblem

    # Half a step beyond each bound gives the end values their share after rounding.
    box = FunctionalProblem(trial.space.n, trial, xl=np.full(trial.space.n, -0.499), xu=trial.top + 0.499)
    minimize(box, DE(), ("n_eval", CALLS_PER_RUN * trial.budget), seed=trial.seed)


def pybads(trial, noisy=False):
    from pybads import BADS

    low, high = np.full(trial.space.n, -0.499), trial.top + 0.499
    for start in starts(trial):
        left = trial.budget - len(trial.runs)
        options = {"uncertainty_handling": noisy, "max_fun_evals": left, "display": "off", "random_seed": trial.seed}
        search = BADS(lambda x: trial(np.ravel(x), noisy), start.astype(float), low, high, options=options)
        found = search.optimize()
        if noisy or len(trial.runs) >= trial.budget - 2 * trial.space.n - 2:
            return np.ravel(found["x"]) if noisy else None
    return None


def nomad(trial):
    """NOMAD 4 on whole numbers, with its progressive barrier for the limits."""
    import PyNomad

    if trial.space.n == 1:
        raise ValueError("NOMAD ends the whole process on a problem of one variable")

    def evaluate(point):
        # An exception must not cross NOMAD's own code.
        with contextlib.suppress(SpentError):
            scores = trial.scores([point.get_coord(column) for column in range(trial.space.n)])
            point.setBBO(" ".join(map(str, scores)).encode())
            return 1
        return 0

    for start in starts(trial):
        if len(trial.runs) >= trial.budget or trial.calls >= CALLS_PER_RUN * trial.budget:
            return
        settings = [
            f"BB_OUTPUT_TYPE OBJ{' PB' * len(trial.problem.objective.limits)}",
            "BB_INPUT_TYPE * I",
            f"MAX_BB_EVAL {trial.budget - len(trial.runs)}",
            f"SEED {trial.seed + 1}",
            "DISPLAY_DEGREE 0",
        ]
        PyNomad.optimize(evaluate, start.tolist(), [0] * trial.space.n, trial.top.tolist(), settings)


def cobyqa(trial):
    from scipy.optimize import Bounds, NonlinearConstraint, minimize

    @functools.cache
    def scores(*position):
        return trial.scores(position)

    limits = [NonlinearConstraint(lambda x: scores(*x)[1:], -np.inf, 0)] if trial.problem.objective.limits else []
    # Scaled, a range is 2 wide. Steps finer than the grid would only repeat points.
    options = {"scale": True, "initial_tr_radius": 0.5, "final_tr_radius": min(0.5, 1 / trial.top.max())}
    for start in starts(trial):
        bounds = Bounds(0, trial.top)
        minimize(lambda x: scores(*x)[0], start, method="COBYQA", bounds=bounds, constraints=limits, options=options)
        scores.cache_clear()


PEERS = {
    "pysot": pysot,
    "optuna-tpe": optuna_with("TPESampler"),
    # Its CMA-ES would draw choices at random, so it gets them as numbers.
    "optuna-cma": optuna_with("CmaEsSampler", knows_choices=False),
    "optuna-gp": optuna_with("GPSampler"),
    "nevergrad": nevergrad,
    "nevergrad-noisy": functools.partial(nevergrad, noisy=True),
    "pymoo-de": pymoo,
    "pybads": pybads,
    "pybads-noisy": functools.partial(pybads, noisy=True),
    "nomad": nomad,
    "cobyqa": cobyqa,
    **SOLVERS,
}
