"""Fronts (`fronts`) and calibrations (`fits`), against other optimisers.

Results are added to a file as they come, so a second command goes on where the first stopped. Those of twinopt are
measured again after a change to the engine. The tables go into docs/fronts.md and docs/calibration.md.
"""

import functools
import hashlib
import statistics
import time
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks import pages
from benchmarks.goals import fits, fronts
from benchmarks.repeats import KEY, measure, read_options, whole_repeats

HERE = Path(__file__).parent
SUITES = {"fronts": fronts, "fits": fits}
ABOUT = {
    "fronts": """## Against other optimisers

The mean share of the best known hypervolume that a front misses after 300 runs, on three noisy models of cost against
service with 6, 10 and 16 variables. Fronts are scored on 64 unseen seeds, in a region that no method is told.
twinopt's confirmation comes out of its budget. `python -m benchmarks.goals fronts` measures it.""",
    "fits": """## Against other optimisers

The median misfit of the true mean after 300 runs, on an epidemic model with six rates and two curves. Each repeat has
other true rates. A summed method is told only each run's misfit. `python -m benchmarks.goals fits` measures it.""",
}


def suite_of(problem):
    return fronts if problem in fronts.PROBLEMS else fits


@functools.cache
def source_of(problem, method):
    """A digest of the code that a method's results rest on."""
    suite = suite_of(problem)
    files = [
        Path(suite.__file__),
        *(sorted((HERE.parents[1] / "engine").rglob("*.py")) * (suite.METHODS[method] is suite.own)),
    ]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


def run(job):
    began = time.process_time()
    with threadpool_limits(1):
        value = suite_of(job[0]).measure(*job)
    figures = {"value": value, "seconds": round(time.process_time() - began, 2), "source": source_of(*job[:2])}
    return dict(zip(KEY, job, strict=True)) | figures


def rows_of(suite, lines):
    for name in suite.PROBLEMS:
        if repeats := whole_repeats(lines, name, suite.METHODS):
            columns = [[found[method]["value"] for found in repeats] for method in suite.METHODS]
            cells = [f"{statistics.mean(c):.1%}" if suite is fronts else f"{statistics.median(c):.2g}" for c in columns]
            yield [name, len(repeats), *cells, f"{statistics.mean(found['auto']['seconds'] for found in repeats):.0f}"]


def is_current(line):
    return line["source"] == source_of(line["problem"], line["method"])


def main():
    options = read_options(__doc__, SUITES)
    suite, file = SUITES[options.suite], options.results or pages.RESULTS / "goals.jsonl"
    lines = measure(file, options, suite.PROBLEMS, suite.METHODS, run, is_current)
    if rows := list(rows_of(suite, lines)):
        table = pages.table(["problem", "repeats", *suite.METHODS, "CPU seconds of auto"], rows)
        print(text := f"{ABOUT[options.suite]}\n\n{table}\n\nMeasured on {pages.hardware()}.")
        if not options.results:
            pages.publish("fronts.md" if suite is fronts else "calibration.md", text)
