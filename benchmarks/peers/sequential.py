"""Peers that run their own loop, one point at a time. One that recommends a position of its own returns it."""

import contextlib
import functools
import importlib
from collections.abc import Iterator

import numpy as np

from benchmarks.peers.trial import SpentError, Trial
from benchmarks.problems.sequences import neighbours

# SimOpt's streams below this one are left to twinopt's runs and to scoring.
FIRST_STREAM = 10


def starts(trial: Trial) -> Iterator[np.ndarray]:
    """Where a local method begins, and begins again if it ends with runs left: the middle, then anywhere."""
    box, rng, shares = trial.box, np.random.default_rng(trial.seed), 0.5
    while trial.left:
        yield np.where(box.whole, np.rint(box.at(shares)), box.at(shares))
        shares = rng.random(box.n)


def nevergrad(trial: Trial, noisy: bool = False) -> np.ndarray | None:
    import nevergrad as ng

    box, variables = trial.box, []
    for low, high, whole, unordered in zip(box.low, box.high, box.whole, box.unordered, strict=True):
        scalar = ng.p.Scalar(lower=low, upper=high)
        variables.append(
            ng.p.Choice(range(int(high) + 1)) if unordered else scalar.set_integer_casting() if whole else scalar
        )
    parameters = ng.p.Tuple(*variables)
    parameters.random_state.seed(trial.seed)
    parameters.function.deterministic = not noisy
    optimiser = ng.optimizers.NGOpt(parameters, budget=trial.points)
    with contextlib.suppress(ng.errors.NevergradEarlyStopping):
        while trial.left:
            asked = optimiser.ask()
            optimiser.tell(asked, trial.cost(asked.value, noisy))
    return optimiser.provide_recommendation().value if noisy else None


def pybads(trial: Trial, noisy: bool = False) -> np.ndarray | None:
    from pybads import BADS

    box = trial.box
    for start in starts(trial):
        options = {"uncertainty_handling": noisy, "max_fun_evals": trial.left, "display": "off"}
        options["random_seed"] = trial.seed
        search = BADS(lambda x: trial.cost(np.ravel(x), noisy), start, box.outer_low, box.outer_high, options=options)
        found = search.optimize()
        if noisy:
            return np.ravel(found["x"])
        if trial.left <= 2 * box.n + 2:
            break
    return None


def nomad(trial: Trial) -> None:
    """NOMAD 4, with its progressive barrier for the limits."""
    import PyNomad

    box = trial.box

    def evaluate(point: "PyNomad.PyNomadEvalPoint") -> int:
        # An exception must not cross NOMAD's own code.
        with contextlib.suppress(SpentError):
            scores = trial.scores([point.get_coord(column) for column in range(box.n)])
            point.setBBO(" ".join(map(str, scores)).encode())
            return 1
        return 0

    for start in starts(trial):
        settings = [
            f"BB_OUTPUT_TYPE OBJ{' PB' * len(trial.problem.limits)}",
            f"BB_INPUT_TYPE ( {' '.join(np.where(box.whole, 'I', 'R'))} )",
            f"MAX_BB_EVAL {trial.left}",
            f"SEED {trial.seed + 1}",
            "DISPLAY_DEGREE 0",
        ]
        PyNomad.optimize(evaluate, start.tolist(), box.low.tolist(), box.high.tolist(), settings)


def cobyqa(trial: Trial) -> None:
    from scipy.optimize import Bounds, NonlinearConstraint, minimize

    @functools.cache
    def scores(*position: float) -> np.ndarray:
        return trial.scores(position)

    box = trial.box
    limits = [NonlinearConstraint(lambda x: scores(*x)[1:], -np.inf, 0)] if trial.problem.limits else []
    # Scaled, a range is 2 wide. Steps finer than a whole number would only repeat points.
    finest = min(0.5, 1 / (box.high - box.low).max()) if box.whole.all() else 1e-9
    options = {"scale": True, "initial_tr_radius": 0.5, "final_tr_radius": finest}
    for start in starts(trial):
        bounds = Bounds(box.low, box.high)
        minimize(lambda x: scores(*x)[0], start, method="COBYQA", bounds=bounds, constraints=limits, options=options)
        scores.cache_clear()


def dfols(trial: Trial) -> None:
    """DFO-LS, which is given each residual, and on a noisy model is told so."""
    import dfols

    box, settings = trial.box, {"rhoend": 1e-12, "do_logging": False, "scaling_within_bounds": True}
    for start in starts(trial):
        noisy = trial.problem.noise != "none"
        bounds = (box.low, box.high)
        dfols.solve(trial.residuals, start, bounds=bounds, maxfun=trial.left, objfun_has_noise=noisy, **settings)


def plain_local_search(trial: Trial) -> None:
    """For a permutation: keep a random insertion, swap or reversal that is no worse."""
    rng, items = np.random.default_rng(trial.seed), trial.box.n
    order, cost = rng.permutation(items), np.inf
    while trial.left:
        other = order[neighbours(1, items, rng)[0]]
        if (tried := trial.cost(other.argsort() / items)) <= cost:
            order, cost = other, tried


def simopt_solver(trial: Trial, module: str, name: str) -> np.ndarray:
    """A solver of SimOpt's, which begins at the problem's own start and chooses its replications and its pick."""
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.directory import problem_directory

    problem = problem_directory[trial.problem.name](fixed_factors={"budget": trial.points})
    solver = getattr(importlib.import_module(f"simopt.solvers.{module}"), name)()
    count, stream = problem.model.n_rngs, FIRST_STREAM + trial.seed
    generators = [MRG32k3a(s_ss_sss_index=[stream, substream, 0]) for substream in range(count + 3)]
    solver.solution_progenitor_rngs = generators[:count]
    solver.attach_rngs(generators[count:])
    vector = solver.run(problem)["solution"].iloc[-1]
    factors = problem.vector_to_factor_dict(vector)
    return trial.box.flatten(factors) if factors.keys() == trial.box.variables.keys() else np.array(vector)
