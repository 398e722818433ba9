"""The peers' evaluations a second on the near-free model, each at its defaults and without its start-up."""

import os
import time
import warnings

import numpy as np

from benchmarks.problems.overhead import COUNT, HIGH, LOW, free


def pymoo(generations):
    from pymoo.algorithms.soo.nonconvex.de import DE
    from pymoo.core.problem import ElementwiseProblem
    from pymoo.optimize import minimize

    class Bowl(ElementwiseProblem):
        def _evaluate(self, x, out, *_, **__):
            out["F"] = free({"x": x.tolist()})

    problem = Bowl(n_var=COUNT, xl=LOW, xu=HIGH)
    minimize(problem, DE(pop_size=100), ("n_gen", 2))
    began = time.perf_counter()
    result = minimize(problem, DE(pop_size=100), ("n_gen", generations), seed=1)
    return result.algorithm.evaluator.n_eval / (time.perf_counter() - began)


def optuna_journal(folder, trials):
    """With its random sampler, so that what is timed is the storage and not a model-based search."""
    import optuna
    from optuna.storages.journal import JournalFileBackend, JournalStorage

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    storage = JournalStorage(JournalFileBackend(str(folder / "optuna.log")))
    study = optuna.create_study(storage=storage, sampler=optuna.samplers.RandomSampler(1))
    began = time.perf_counter()
    study.optimize(lambda trial: free({"x": [trial.suggest_int(f"x{i}", LOW, HIGH) for i in range(COUNT)]}), trials)
    return trials / (time.perf_counter() - began)


def bare_tasks(hundreds):
    """At their best: all submitted at once."""
    import ray

    task = ray.remote(free)
    points = [{"x": row} for row in np.random.default_rng(0).integers(LOW, HIGH, (100 * hundreds, COUNT)).tolist()]
    ray.get([task.remote(point) for point in points[:200]])
    began = time.perf_counter()
    ray.get([task.remote(point) for point in points])
    return len(points) / (time.perf_counter() - began)


def ray_tune(folder, trials):
    """With reused actors, timed from the tenth result."""
    from ray import tune

    os.environ["TUNE_DISABLE_AUTO_CALLBACK_LOGGERS"] = "1"
    times = []

    class Clock(tune.Callback):
        def on_trial_complete(self, **_):
            times.append(time.perf_counter())

    with warnings.catch_warnings(action="ignore"):
        tune.Tuner(
            lambda config: {"value": free({"x": list(config.values())})},
            param_space={f"x{i}": tune.randint(LOW, HIGH + 1) for i in range(COUNT)},
            tune_config=tune.TuneConfig(num_samples=trials, reuse_actors=True),
            run_config=tune.RunConfig(storage_path=str(folder / "tune"), verbose=0, callbacks=[Clock()]),
        ).fit()
    return (len(times) - 10) / (times[-1] - times[9])
