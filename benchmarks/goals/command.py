"""Fronts (`fronts`), risks (`risks`) and calibrations (`fits`), against other optimisers.

Results are added to a file as they come, so a second command goes on where the first stopped. Those of twinopt are
measured again after a change to the engine. The tables go into docs/fronts.md, docs/risk.md and
docs/calibration.md.
"""

import functools
import hashlib
import statistics
import time
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks import pages
from benchmarks.goals import fits, fronts, risks
from benchmarks.repeats import KEY, measure, read_options, whole_repeats

HERE = Path(__file__).parent
SUITES = {"fronts": fronts, "fits": fits, "risks": risks}
PAGES = {"fronts": "fronts.md", "fits": "calibration.md", "risks": "risk.md"}
ABOUT = {
    "fronts": """## Against other optimisers

The mean share of the best known hypervolume that a front misses after 300 runs, on noisy models of cost against
service with 6 to 16 variables. `auto` was tuned on the first four, and never on those that are held out. Fronts are
scored on 64 unseen seeds, in a region that no method is told. twinopt's confirmation comes out of its budget.
`python -m benchmarks.goals fronts` measures it.""",
    "risks": """## Against other optimisers

Five models with four variables and exactly known risks, at 800 runs. They were used in tuning `auto`, on other seeds.
Regret is how far the true objective lies above the best feasible one, on average; a design that breaks its limit can
make it negative. The other columns count the answers that truly keep the limit, the intervals that hold the true risk,
and the limits called 95% sure that do hold. Optuna's TPE is told the risk of the same 20 seeds in each trial, and has
no confirmation to pay for. `python -m benchmarks.goals risks` measures it.""",
    "fits": """## Against other optimisers

The median misfit of the true mean after 300 runs, on an epidemic model with six rates and two curves. Each repeat has
other true rates. A summed method is told only each run's misfit. `python -m benchmarks.goals fits` measures it.""",
}


def suite_of(problem):
    return next(suite for suite in SUITES.values() if problem in suite.PROBLEMS)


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


def risk_rows(lines):
    for name in risks.PROBLEMS:
        for method in risks.METHODS if (repeats := whole_repeats(lines, name, risks.METHODS)) else ():
            values = [found[method]["value"] for found in repeats]
            counted = [[value[key] for value in values if value[key] is not None] for key in ("feasible", "covered")]
            counted.append([value["feasible"] for value in values if value["sure"]])
            regret = statistics.mean(value["regret"] for value in values)
            yield [name, method, f"{regret:.1%}", *(f"{sum(own)} of {len(own)}" if own else "" for own in counted)]


def is_current(line):
    return line["source"] == source_of(line["problem"], line["method"])


def main():
    options = read_options(__doc__, SUITES)
    suite, file = SUITES[options.suite], options.results or pages.RESULTS / "goals.jsonl"
    lines = measure(file, options, suite.PROBLEMS, suite.METHODS, run, is_current)
    header = ["problem", "repeats", *suite.METHODS, "CPU seconds of auto"]
    if suite is risks:
        header = ["problem", "method", "regret", "feasible", "covered", "sure and right"]
    if rows := list(risk_rows(lines) if suite is risks else rows_of(suite, lines)):
        table = pages.table(header, rows)
        print(text := f"{ABOUT[options.suite]}\n\n{table}\n\nMeasured on {pages.hardware()}.")
        if not options.results:
            pages.publish(PAGES[options.suite], text)
