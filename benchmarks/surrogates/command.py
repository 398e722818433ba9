"""Which surrogate picks the best next points of a long search? Writes the table of docs/auto.md.

python -m benchmarks.surrogates --repeats 3
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import functools
import time

import numpy as np
from scipy import stats

from benchmarks import pages, repeats
from benchmarks.quality.command import version_of
from benchmarks.quality.problems import Exact, problem_of
from benchmarks.surrogates.rivals import RIVALS, Lesson
from twinopt.engine.methods import method_class
from twinopt.engine.methods.auto.moves import Box
from twinopt.engine.methods.auto.runs import Runs

PROBLEMS = ("line-60", "line-20", "ackley", "de-jong")
RUNS, IN_FLIGHT = 2500, 256
ORIGINS, CANDIDATES, PICKS = 32, 1500, 16


def history(problem, budget, repeat):
    """The runs of a long search by `auto`."""
    experiment, _ = problem.experiment(method_class("auto")(), budget, repeat, in_flight=IN_FLIGHT)
    made, runs, blocks = experiment.ledger.history(), Runs(problem.objective), {}
    for row in np.flatnonzero(made.searched):
        if (replication := made.replications[row]) not in blocks:
            blocks[replication] = runs.open(1)
        runs.fill(runs.add(made.points[row], blocks[replication]), made.scores[[row]], [made.records[row]])
    return runs


def gaps(problem, points):
    values = np.array([problem.judge(point)["value"] for point in points])
    return values if isinstance(problem, Exact) else (values - problem.optimum) / (problem.typical() - problem.optimum)


def run(job, budget=RUNS):
    """Every rival ranks the same untried points, which are moves from the truly best of those tried."""
    name, _, repeat = job
    problem, rng = problem_of(name), np.random.default_rng(repeat)
    runs, space = history(problem, budget, repeat), problem.space
    tried = np.unique(runs.points, axis=0)
    origins = tried[gaps(problem, tried).argsort()[:ORIGINS]]
    points = Box(space, 0 * space.top, space.top).moves(origins, CANDIDATES, 0.01, rng)
    points = points[runs.untried(points)]
    truth, lesson, found = gaps(problem, points), Lesson(runs), {}
    better = truth <= np.median(truth)
    for rival, learn in RIVALS.items():
        began = time.process_time()
        expected = learn(lesson)(points)
        found[rival] = {
            "gap": float(truth[expected.argsort()[:PICKS]].mean()),
            "correlation": float(stats.spearmanr(expected[better], truth[better]).statistic),
            "seconds": time.process_time() - began,
        }
    return dict(zip(repeats.KEY, job, strict=True)) | {"version": version_of("auto"), "rivals": found}


def render(lines):
    def cell(name, rival):
        found = [line["rivals"][rival] for line in lines if line["problem"] == name]
        mean = functools.partial(lambda key: np.mean([figures[key] for figures in found]))
        return f"{mean('gap'):.2%}, {mean('correlation'):.2f}, {mean('seconds'):.1f} s"

    names = [name for name in PROBLEMS if any(line["problem"] == name for line in lines)]
    searches = [sum(line["problem"] == name for line in lines) for name in names]
    rows = [
        [name, count, *(cell(name, rival) for rival in RIVALS)] for name, count in zip(names, searches, strict=True)
    ]
    return pages.table(["problem", "searches", *RIVALS], rows)


def main():
    options = repeats.parser_of(__doc__, repeats=3).parse_args()
    file = options.results or pages.RESULTS / "surrogates.jsonl"
    lines = repeats.measure(file, options, PROBLEMS, ["auto"], run, lambda line: line["version"] == version_of("auto"))
    print(text := render(lines))
    if not options.results:
        pages.publish("auto.md", text)
