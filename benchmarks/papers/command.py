"""Measures our figures beside those of the network-filter and buffer-metamodel papers.

    python -m benchmarks.papers            # writes benchmarks/results/papers.json and the tables in docs/papers.md
    python -m benchmarks.papers --quick    # a small trial that only prints

docs/papers.md describes each comparison.
"""

import argparse
import json
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import twinopt
from benchmarks import pages
from benchmarks.papers import measures
from benchmarks.papers.report import report

HERE = Path(__file__).parents[1]


def jobs(quick):
    """Each measurement and its arguments, the longest first."""
    evaluations, points, seeds, steps = (500, 24, 2, 20) if quick else (50_000, 300, 100, None)
    methods = ["random"] if quick else ["scatter", "random"]

    def repeats(count):
        return range(1 if quick else count)

    for repeat in repeats(5):
        yield measures.metamodel, repeat, points, seeds, steps
    for case in measures.PUBLISHED_BUFFERS:
        yield from ((measures.metamodel_method, case, repeat, points, seeds, steps) for repeat in repeats(3))
    for data in (measures.PUBLISHED_RUNS, *measures.MODELS[: 2 if quick else None]):
        yield from ((measures.unseen, data, repeat, evaluations) for repeat in repeats(10))
    for problem in (measures.PUBLISHED_RUNS, *measures.FUNCTIONS):
        yield from ((measures.training, problem, repeat, evaluations) for repeat in repeats(10))
    for repeat in repeats(10):
        yield measures.filter_once, repeat, evaluations
        yield from ((measures.filter_on_line, method, repeat, seeds) for method in methods)
    yield (measures.cut_off,)


def measure(job):
    with threadpool_limits(1):
        return job[0].__name__, job[0](*job[1:])


def machine():
    versions = f"NumPy {np.__version__}, twinopt {twinopt.__version__}"
    return f"{pages.hardware()}, {versions}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a small trial that writes no file")
    parser.add_argument("--workers", type=int, default=2, help="processes to use")
    options = parser.parse_args()
    began = time.monotonic()
    results = {"machine": machine(), "workers": options.workers}
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.workers, context, initializer=measures.compile_trainer) as pool:
        for name, result in pool.map(measure, jobs(options.quick)):
            results.setdefault(name, []).append(result)
    results["seconds"] = time.monotonic() - began
    tables = report(results)
    print(tables)
    if not options.quick:
        (HERE / "results").mkdir(exist_ok=True)
        (HERE / "results" / "papers.json").write_text(json.dumps(results, indent=1) + "\n", encoding="utf-8")
        pages.publish("papers.md", tables)
