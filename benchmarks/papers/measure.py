"""Measures our figures beside those of the network-filter and buffer-metamodel papers. See docs/papers.md."""

import json
import time

import numpy as np

import twinopt
from benchmarks import pages
from benchmarks.papers import experiments
from benchmarks.papers.report import FILE, report
from benchmarks.pool import Limits, finished


def jobs(quick):
    """Each measurement and its arguments, the longest first."""
    evaluations, points, seeds, steps = (500, 24, 2, 20) if quick else (50_000, 300, 100, None)
    methods = ["random"] if quick else ["scatter", "random"]

    def repeats(count):
        return range(1 if quick else count)

    for repeat in repeats(5):
        yield experiments.metamodel, repeat, points, seeds, steps
    for case in experiments.PUBLISHED_BUFFERS:
        yield from ((experiments.metamodel_method, case, repeat, points, seeds, steps) for repeat in repeats(3))
    for data in (experiments.PUBLISHED_RUNS, *experiments.MODELS[: 2 if quick else None]):
        yield from ((experiments.unseen, data, repeat, evaluations) for repeat in repeats(10))
    for problem in (experiments.PUBLISHED_RUNS, *experiments.FUNCTIONS):
        yield from ((experiments.training, problem, repeat, evaluations) for repeat in repeats(10))
    for repeat in repeats(10):
        yield experiments.filter_once, repeat, evaluations
        yield from ((experiments.filter_on_line, method, repeat, seeds) for method in methods)
    yield (experiments.cut_off,)


def run(job):
    experiments.compile_trainer()
    return job[0](*job[1:])


def measure(quick: bool, processes: int) -> str:
    """The tables. A `quick` trial stores nothing."""
    began, wanted = time.monotonic(), list(jobs(quick))
    results = {"machine": f"{pages.hardware()}, NumPy {np.__version__}, twinopt {twinopt.__version__}"}
    found = dict(finished(run, wanted, Limits(processes)))
    for job in wanted:
        if isinstance(found[job], Exception):
            raise found[job]
        results.setdefault(job[0].__name__, []).append(found[job])
    results |= {"workers": processes, "seconds": time.monotonic() - began}
    if not quick:
        FILE.write_text(json.dumps(results, indent=1) + "\n", encoding="utf-8")
    return report(results)
