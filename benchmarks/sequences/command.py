"""Permutations against a local search (`orders`), and the Optuna sampler against TPE (`optuna`).

Results are added to a file as they come, so a second command goes on where the first stopped. Those of twinopt are
measured again after a change to the engine. The tables go into docs/sequences.md and docs/optuna.md.
"""

import functools
import hashlib
import statistics
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import twinopt
from benchmarks import pages
from benchmarks.repeats import KEY, measure, read_options, whole_repeats
from benchmarks.sequences.objectives import OBJECTIVES
from benchmarks.sequences.problems import PROBLEMS, neighbour, problem_of

HERE = Path(__file__).parent
BEST_KNOWN, TYPICAL, PLAIN = "best known", "typical", "plain local search"
METHODS = {"orders": (BEST_KNOWN, PLAIN, "annealing", "auto"), "optuna": (TYPICAL, "TPE", "twinopt")}
SUITES = {"orders": PROBLEMS, "optuna": OBJECTIVES}
TRIALS = 80


def plain_search(problem, seed):
    """Keeps a neighbour that is no worse. The whole budget goes on one seed."""
    rng = np.random.default_rng(seed)
    order = rng.permutation(problem.items).tolist()
    value = problem.run(order, seed)
    for _ in range(problem.budget - 1):
        trial = neighbour(order, rng)
        if (tried := problem.run(trial, seed)) <= value:
            order, value = trial, tried
    return order


def own_search(problem, method, seed):
    """A whole study, with its confirmation out of the budget."""
    keys = {"budget": problem.budget, "deterministic": problem.deterministic, "simulation_seed": seed}
    experiment = twinopt.Experiment({"order": {"permutation": problem.items}}, method=method, seed=seed, **keys)
    while runs := experiment.ask():
        for run in runs:
            experiment.tell(run, problem.run(run.x["order"], run.seed))
    return experiment.result().best["order"]


def sampled(name, method, seed):
    """The noise-free value at the best trial, or at the median random one."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    (objective, noise), rng = OBJECTIVES[name], np.random.default_rng(seed)
    kinds = {TYPICAL: optuna.samplers.RandomSampler, "TPE": optuna.samplers.TPESampler}
    study = optuna.create_study(sampler=kinds.get(method, twinopt.optuna.Sampler)(seed=seed))
    study.optimize(lambda trial: objective(trial) + noise * rng.normal(), 200 if method == TYPICAL else TRIALS)
    trials = study.trials if method == TYPICAL else [study.best_trial]
    return statistics.median(objective(optuna.trial.FixedTrial(trial.params)) for trial in trials)


def run(job):
    """Each repeat of a noisy sequencing problem is another instance of it."""
    name, method, repeat = job
    began = time.process_time()
    with threadpool_limits(1):
        if name in OBJECTIVES:
            value = sampled(name, method, repeat)
        elif method == BEST_KNOWN:
            value = problem_of(name, repeat).best_known()
        else:
            problem = problem_of(name, repeat)
            order = plain_search(problem, repeat) if method == PLAIN else own_search(problem, method, repeat)
            value = problem.value(order)
    figures = {"value": value, "seconds": round(time.process_time() - began, 2), "source": source_of(method)}
    return dict(zip(KEY, job, strict=True)) | figures


@functools.cache
def source_of(method):
    """A digest of the code that a method's results rest on."""
    files = [HERE / "problems.py", HERE / "objectives.py"]
    if method not in (BEST_KNOWN, TYPICAL, PLAIN, "TPE"):
        for folder in ("engine/methods", "engine/surrogates", "engine/experiment", "twinopt/optuna"):
            files += sorted((HERE.parents[1] / folder).rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


def orders_table(lines):
    methods, rows, noisy = METHODS["orders"][1:], [], []
    for name in PROBLEMS:
        if not (repeats := whole_repeats(lines, name, METHODS["orders"])):
            continue
        values = np.array([[found[method]["value"] for method in METHODS["orders"]] for found in repeats])
        gaps = (values[:, 1:] / values.min(axis=1, keepdims=True) - 1).mean(axis=0)
        cells, problem = [f"{gap:.1%}" for gap in gaps], problem_of(name, 0)
        if problem.deterministic:
            cells = [f"{cell} ({value:.0f})" for cell, value in zip(cells, values[:, 1:].mean(axis=0), strict=True)]
        else:
            noisy.append(gaps)
        seconds = statistics.mean(found["auto"]["seconds"] for found in repeats)
        rows.append([name, problem.items, problem.budget, len(repeats), *cells, f"{seconds:.0f}"])
    rows += [["the noisy ones", "", "", "", *(f"{gap:.1%}" for gap in np.mean(noisy, axis=0)), ""]] if noisy else []
    return pages.table(["problem", "items", "runs", "repeats", *methods, "CPU seconds of auto"], rows)


def optuna_table(lines):
    rows = []
    for name in OBJECTIVES:
        if repeats := whole_repeats(lines, name, METHODS["optuna"]):
            gaps = np.array(
                [[found[m]["value"] / found[TYPICAL]["value"] for m in ("TPE", "twinopt")] for found in repeats]
            )
            seconds = [statistics.median(found[m]["seconds"] for found in repeats) for m in ("TPE", "twinopt")]
            cells = [f"{100 * gap:.2g}%" if gap >= 1e-5 else "under 0.001%" for gap in np.median(gaps, axis=0)]
            rows.append(
                [name, TRIALS, len(repeats), *cells, (gaps[:, 1] < gaps[:, 0]).sum(), "{:.1f}, {:.1f}".format(*seconds)]
            )
    return pages.table(["objective", "trials", "repeats", "TPE", "twinopt", "twinopt ahead in", "CPU seconds"], rows)


def is_current(line):
    return line["source"] == source_of(line["method"])


def main():
    options = read_options(__doc__, SUITES)
    file = options.results or pages.RESULTS / "sequences.jsonl"
    lines = measure(file, options, SUITES[options.suite], METHODS[options.suite], run, is_current)
    page, table = ("sequences.md", orders_table) if options.suite == "orders" else ("optuna.md", optuna_table)
    print(text := f"{table(lines)}\n\nMeasured on {pages.hardware()}.")
    if not options.results:
        pages.publish(page, text)
