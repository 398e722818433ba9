"""SimOpt's own solvers at their defaults, on SimOpt's problems. They choose their replications and their pick."""

import functools
import importlib

import numpy as np

# The streams below this one are left to our own runs and to scoring.
FIRST_STREAM = 10


def solve(module, name, trial):
    """The position of a solver's last recommendation. It begins at the problem's own initial solution."""
    from mrg32k3a.mrg32k3a import MRG32k3a

    adapter = trial.problem.adapter
    problem = type(adapter._problem())(fixed_factors={"budget": trial.budget})
    solver = getattr(importlib.import_module(f"simopt.solvers.{module}"), name)()
    count, stream = problem.model.n_rngs, FIRST_STREAM + trial.seed
    generators = [MRG32k3a(s_ss_sss_index=[stream, substream, 0]) for substream in range(count + 3)]
    solver.solution_progenitor_rngs = generators[:count]
    solver.attach_rngs(generators[count:])
    factors = problem.vector_to_factor_dict(solver.run(problem)["solution"].iloc[-1])
    values = np.concatenate([np.ravel(factors[variable]) for variable in trial.space.variables])
    return np.array([float(axis.position(float(value))) for axis, value in zip(trial.space.axes, values, strict=True)])


SOLVERS = {
    f"simopt-{short}": functools.partial(solve, module, name)
    for short, module, name in [
        ("random", "randomsearch", "RandomSearch"),
        ("astrodf", "astrodf", "ASTRODF"),
        ("simplex", "neldmd", "NelderMead"),
        ("strong", "strong", "STRONG"),
        ("spsa", "spsa", "SPSA"),
        ("adam", "adam", "ADAM"),
        ("aloe", "aloe", "ALOE"),
    ]
}
