"""The list of peers. Each runs at its defaults, apart from what its own file says."""

import contextlib
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from benchmarks.peers import fidelity, parallel, sequential
from benchmarks.peers.trial import SpentError, Trial
from benchmarks.problems.base import Problem


def _one_objective(problem: Problem, most_variables: float = np.inf) -> bool:
    return len(problem.objectives) == 1 and problem.box.n <= most_variables


@dataclass(frozen=True)
class Peer:
    """`start` returns an `AskTell`, or else searches to the end and may return a position as its pick.

    takes: whether a problem is within what the peer was made for. It neither runs on the others nor loses them.
    """

    title: str
    package: str
    start: Callable[[Trial], parallel.AskTell | np.ndarray | None]
    takes: Callable[[Problem], bool] = _one_objective
    in_parallel: bool = False

    def picks(self, trial: Trial) -> np.ndarray:
        found = None
        # Several draw from NumPy's global generator.
        np.random.seed(trial.seed)
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            with contextlib.suppress(SpentError):
                found = self.start(trial)
                found = found.minimise(trial) if isinstance(found, parallel.AskTell) else found
            return trial.picks() if found is None or isinstance(found, parallel.AskTell) else trial.point(found)[None]


def _optuna(title: str, sampler: str, takes: Callable[[Problem], bool] = lambda _: True) -> Peer:
    return Peer(title, "optuna", partial(parallel.Optuna, sampler=sampler), takes, in_parallel=True)


def _simopt(title: str, module: str, name: str, general: bool = False, runs_per_corner: int = 0) -> Peer:
    """All but random search are for continuous variables within bounds. Nelder-Mead must afford its first simplex."""

    def takes(problem: Problem) -> bool:
        plain = not (problem.box.whole.any() or problem.limits or problem.constraints)
        affordable = runs_per_corner * (problem.box.n + 1) <= problem.budget
        return problem.group == "simopt" and (general or plain) and affordable

    return Peer(f"SimOpt's {title}", "simoptlib", partial(sequential.simopt_solver, module=module, name=name), takes)


_up_to_20, _up_to_50 = (partial(_one_objective, most_variables=most) for most in (20, 50))
PEERS = {
    "optuna-gp": _optuna("Optuna's GP sampler", "GPSampler", lambda problem: problem.box.n <= 20),
    "optuna-tpe": _optuna("Optuna's TPE", "TPESampler"),
    "optuna-nsga2": _optuna("Optuna's NSGA-II", "NSGAIISampler", lambda problem: len(problem.objectives) > 1),
    "optuna-twinopt": _optuna("twinopt's sampler in Optuna", "twinopt", lambda p: _one_objective(p) and not p.limits),
    # Its first design alone has twice as many points as there are variables.
    "pysot": Peer("pySOT", "pySOT", parallel.Dycors, _up_to_50, in_parallel=True),
    "cma-es": Peer("CMA-ES", "cmaes", parallel.Cma, lambda p: _one_objective(p) and p.box.n > 1, in_parallel=True),
    "pybads": Peer("PyBADS", "PyBADS", sequential.pybads, _up_to_20),
    "pybads-noisy": Peer(
        "PyBADS for noise",
        "PyBADS",
        partial(sequential.pybads, noisy=True),
        lambda p: _up_to_20(p) and p.noise != "none",
    ),
    "nomad": Peer("NOMAD", "PyNomadBBO", sequential.nomad, _up_to_50),
    "cobyqa": Peer("COBYQA", "scipy", sequential.cobyqa, _up_to_50),
    "nevergrad": Peer("Nevergrad", "nevergrad", sequential.nevergrad),
    "nevergrad-noisy": Peer(
        "Nevergrad for noise",
        "nevergrad",
        partial(sequential.nevergrad, noisy=True),
        lambda problem: _one_objective(problem) and problem.noise != "none",
    ),
    "dfo-ls": Peer("DFO-LS", "DFO-LS", sequential.dfols, lambda problem: bool(problem.measured)),
    "hyperband": Peer("Optuna's Hyperband", "optuna", fidelity.hyperband, lambda p: hasattr(p, "fidelity")),
    "botorch": Peer("BoTorch's multi-fidelity search", "botorch", fidelity.botorch, lambda p: hasattr(p, "fidelity")),
    "plain-local-search": Peer(
        "a plain local search",
        "numpy",
        sequential.plain_local_search,
        lambda problem: "order" in problem.variables and "permutation" in problem.variables["order"],
    ),
    "simopt-random": _simopt("random search", "randomsearch", "RandomSearch", general=True),
    "simopt-astrodf": _simopt("ASTRO-DF", "astrodf", "ASTRODF"),
    "simopt-simplex": _simopt("Nelder-Mead", "neldmd", "NelderMead", runs_per_corner=30),
    "simopt-strong": _simopt("STRONG", "strong", "STRONG"),
    "simopt-spsa": _simopt("SPSA", "spsa", "SPSA"),
    "simopt-adam": _simopt("ADAM", "adam", "ADAM"),
    "simopt-aloe": _simopt("ALOE", "aloe", "ALOE"),
}
