"""How good is the point that each method picks, for the same number of runs? docs/quality.md explains and reports.

    python -m benchmarks.quality peers --budgets 200 --repeats 10 --minutes 30
    python -m benchmarks.quality coverage
    python -m benchmarks.quality assembly
    python -m benchmarks.quality report

Each finished study is a line of benchmarks/results/quality.jsonl, so the same command carries on where it stopped.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
# SimOpt's compiled generator gives the same numbers as its plain one, sooner.
os.environ.setdefault("MRG32K3A_BACKEND", "rust")

import argparse
import functools
import inspect
import json
import multiprocessing
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks import pages
from benchmarks.quality.peers import PEERS, pick
from benchmarks.quality.problems import ASSEMBLY, PAPER_BUFFERS, PROBLEMS, digest, problem_of
from benchmarks.quality.report import REFERENCE, report
from twinopt.engine.experiment import plan
from twinopt.engine.methods import METHODS

HERE = Path(__file__).parents[1]
# The files, beside the confirmation, whose change makes a method's results stale.
SOURCES = {
    "auto": ("methods/auto/*.py", "surrogates/gaussian/*.py", "methods/parts/moves.py", "space/points.py"),
    "ann": ("methods/ann.py", "surrogates/networks/perceptron.py", "surrogates/networks/network.py"),
}
SUITES = {
    "peers": {
        "problems": list(PROBLEMS),
        "methods": ["auto", "pysot", "optuna-tpe", "optuna-cma", "nevergrad", "pymoo-de", "ann", "random"],
        "budgets": [200],
        "repeats": 10,
    },
    "coverage": {"problems": ["flow-line", "inventory"], "methods": ["auto"], "budgets": [100], "repeats": 300},
    "assembly": {"problems": list(ASSEMBLY), "methods": ["auto"], "budgets": [2000], "repeats": 3},
    "report": {"problems": [], "methods": [], "budgets": [], "repeats": 0},
}
KEY = ("suite", "problem", "method", "budget", "repeat")


@functools.cache
def source_of(problem, method):
    """A digest of the code that a result depends on."""
    text = problem_of(problem).digest
    if method in METHODS:
        engine = Path(plan.__file__).parents[1]
        files = [file for pattern in SOURCES.get(method, ()) for file in sorted(engine.glob(pattern))]
        text += "".join(file.read_text(encoding="utf-8") for file in [*files, engine / "experiment/confirmation.py"])
        text += inspect.getsource(plan.default_confirm)
    return digest(text)


def run(job):
    """One study, as a line of results. A peer that crashes is reported, and tried again by the next command."""
    line = dict(zip(KEY, job, strict=True))
    _, name, method, budget, repeat = job
    problem = problem_of(name)
    line["source"] = source_of(name, method)
    if method == REFERENCE:
        known = problem.optimum
        if paper := PAPER_BUFFERS.get(name):
            known = problem.value(problem.space.encode({"buffer": paper}))
        return line | {"typical": problem.typical(), "value": known, "sign": problem.objective.sign}
    began = time.process_time()
    if method in PEERS:
        try:
            point, line["runs"] = pick(method, problem, budget, repeat)
        except Exception as error:
            return line | {"error": repr(error)}
    else:
        outcome = problem.study(method, budget, repeat)
        point, line["interval"] = problem.space.encode(outcome.best), outcome.interval
    line["seconds"] = round(time.process_time() - began, 2)
    return line | {"value": problem.value(point), "pick": point.tolist()}


def jobs_of(options):
    """Repeat by repeat, so that a run which is cut off leaves whole repeats."""
    yield from ((options.suite, problem, REFERENCE, 0, 0) for problem in options.problems)
    for budget in options.budgets:
        for repeat in range(options.repeats):
            for problem in options.problems:
                yield from ((options.suite, problem, method, budget, repeat) for method in options.methods)


def current_lines(file):
    """The stored results, less those of code that has changed since, and less a line cut short by a kill."""
    text = file.read_text(encoding="utf-8") if file.exists() else ""
    lines = [json.loads(line) for line in text.splitlines() if line.endswith("}")]
    return [line for line in lines if line["source"] == source_of(line["problem"], line["method"])]


def measure(options, lines):
    done = {tuple(line[name] for name in KEY) for line in lines}
    jobs = [job for job in jobs_of(options) if job not in done]
    deadline = time.monotonic() + 60 * options.minutes
    options.results.parent.mkdir(parents=True, exist_ok=True)
    options.results.write_text("".join(map(_text, lines)), encoding="utf-8")
    with (
        options.results.open("a", encoding="utf-8") as file,
        multiprocessing.get_context("spawn").Pool(options.processes) as pool,
    ):
        results = pool.imap_unordered(run, jobs)
        for count in range(1, len(jobs) + 1):
            try:
                line = results.next(max(0, deadline - time.monotonic()))
            except multiprocessing.TimeoutError:
                print(f"Out of time with {len(jobs) - count + 1} studies to go.", file=sys.stderr)
                break
            print(f"{count}/{len(jobs)}", *(line[name] for name in KEY[1:]), line.get("error", ""), file=sys.stderr)
            if "error" not in line:
                lines.append(line)
                file.write(_text(line))
                file.flush()


def _text(line):
    return json.dumps(line, separators=(",", ":"), default=np.generic.item) + "\n"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--problems", nargs="+", choices=[*PROBLEMS, *ASSEMBLY], metavar="NAME")
    parser.add_argument("--skip", nargs="+", choices=PROBLEMS, default=[], metavar="NAME", help="problems to leave out")
    parser.add_argument("--methods", nargs="+", choices=[*METHODS, *PEERS], metavar="NAME")
    parser.add_argument("--budgets", nargs="+", type=int)
    parser.add_argument("--repeats", type=int)
    parser.add_argument("--minutes", type=float, default=24 * 60, help="stop after this long")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--results", type=Path, default=HERE / "results" / "quality.jsonl")
    parser.add_argument("--page", type=Path, default=HERE.parent / "docs" / "quality.md", help="gets the tables")
    options = parser.parse_args()
    for name, default in SUITES[options.suite].items():
        if getattr(options, name) is None:
            setattr(options, name, default)
    options.problems = [name for name in options.problems if name not in options.skip]

    lines = current_lines(options.results)
    if options.suite != "report":
        measure(options, lines)
    tables = report(lines)
    print(tables)
    if options.page.exists():
        pages.publish(options.page.resolve(), tables)
