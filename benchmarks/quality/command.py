"""How good is the point that each method picks, for the same number of runs? docs/quality.md explains and reports.

    python -m benchmarks.quality quick
    python -m benchmarks.quality ablation
    python -m benchmarks.quality peers --budgets 200 --repeats 10 --minutes 30
    python -m benchmarks.quality kinds
    python -m benchmarks.quality simopt
    python -m benchmarks.quality wide
    python -m benchmarks.quality extended
    python -m benchmarks.quality assembly
    python -m benchmarks.quality report

Each finished study is a line of benchmarks/results/quality.jsonl, or of build/quality.jsonl for the first two, so
 the same command carries on where it stopped.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
# SimOpt's compiled generator gives the same numbers as its plain one, sooner.
os.environ.setdefault("MRG32K3A_BACKEND", "rust")

import functools
import time
from dataclasses import dataclass, replace
from pathlib import Path

import twinopt
from benchmarks import pages
from benchmarks.quality import ablations
from benchmarks.quality.peers import PEERS, pick
from benchmarks.quality.problems import ASSEMBLY, CASES, LINES, PAPER_BUFFERS, PROBLEMS, SIMOPT, digest, problem_of
from benchmarks.quality.report import EXTENDED, REFERENCE, WORKERS, headline, report, trial_report
from benchmarks.quality.solvers import SOLVERS
from benchmarks.repeats import carry_out, parser_of, read_lines
from twinopt.engine import methods
from twinopt.engine.methods import METHODS, method_class

# The files in engine/ whose change makes another version of a method, beside those of the confirmation.
SOURCES = {
    "auto": ("methods/auto/*.py", "surrogates/gaussian/*.py", "methods/parts/moves.py"),
    "ann": ("methods/ann.py", "surrogates/networks/perceptron.py", "surrogates/networks/network.py"),
}
CONFIRMATION = ("experiment/confirmation.py", "experiment/selection.py", "experiment/shares.py", "experiment/plan.py")
# These suites are for tuning, and their results stay out of the manual.
TUNING, TRIALS = ("quick", "ablation"), pages.DOCS.parent / "build" / "quality.jsonl"
KEY = ("suite", "problem", "method", "budget", "repeat")


@dataclass(frozen=True)
class Part:
    """Every problem with every method at every budget. A budget of 0 stands for a case's own.

    A method's name may end in @ and a number of points in flight.
    """

    problems: list
    methods: list
    budgets: list
    repeats: int


FIRST_PEERS = ["pysot", "optuna-tpe", "optuna-cma", "nevergrad", "pymoo-de"]
LOCAL_PEERS = ["pybads", "nomad", "cobyqa"]
NOISY_PEERS = ["pybads-noisy", "nevergrad-noisy"]
VALLEYS = [name for name, case in CASES.items() if case.kind == "valley"]
TEST_BED = [name for name in PROBLEMS if not name.isupper()]
SUITES = {
    "quick": [
        Part(list(CASES), ["auto"], [0], 8),
        Part(TEST_BED, ["auto"], [50, 200], 5),
        Part(["CNTNEWS-1", "IRONORECONT-1"], ["auto", "simopt-random", "simopt-astrodf"], [500], 5),
        Part(VALLEYS, ["cobyqa"], [0], 3),
        Part(["de-jong", "desks-6"], [EXTENDED], [400], 2),
        Part(["line-20"], ["auto", "auto@4"], [600], 3),
    ],
    "peers": [Part(list(PROBLEMS), ["auto", *FIRST_PEERS, *LOCAL_PEERS, *NOISY_PEERS, "ann", "random"], [200], 10)],
    "kinds": [
        Part(list(CASES), ["auto", "optuna-tpe", *LOCAL_PEERS, "pybads-noisy"], [0], 10),
    ],
    "extended": [Part(["de-jong", "desks-6", "ackley"], [EXTENDED], [400], 2)],
    "simopt": [Part(list(SIMOPT), ["auto", *SOLVERS], [500], 10)],
    "wide": [
        Part(["line-20"], ["auto", "auto@4"], [600], 10),
        Part(["line-60"], ["auto", "auto@4", "auto@64", "auto@256"], [4000], 3),
        Part(["line-60"], ["de"], [4000, 16000], 3),
    ],
    "assembly": [Part(list(ASSEMBLY), ["auto"], [2000], 3)],
    "ablation": [
        Part(list(ablation.problems), ["auto", ablations.PREFIX + name], [ablation.budget], 10)
        for name, ablation in ablations.ABLATIONS.items()
    ],
    "report": [],
}


@functools.cache
def version_of(method):
    """The release that one of our methods is built on, and a digest of its code. A peer has none."""
    method = "auto" if method == EXTENDED else ablations.base_of(method).partition("@")[0]
    if method not in METHODS:
        return None
    engine = Path(methods.__file__).parents[1]
    files = [file for pattern in (*SOURCES.get(method, ()), *CONFIRMATION) for file in sorted(engine.glob(pattern))]
    return f"{twinopt.__version__}+{digest(''.join(file.read_text(encoding='utf-8') for file in files))}"


def run(job):
    """One study, as a line of results. A peer that crashes is reported, and tried again by the next command."""
    line = dict(zip(KEY, job, strict=True))
    _, name, method, budget, repeat = job
    problem = problem_of(name)
    line["source"] = digest(problem.digest)
    if version := version_of(method):
        line["version"] = version
    if method == REFERENCE:
        known = problem.optimum
        if paper := PAPER_BUFFERS.get(name):
            known = problem.value(problem.space.encode({"buffer": paper}))
        return line | {"typical": problem.typical(), "value": known, "sign": problem.objective.sign}
    if method == EXTENDED:
        first, second = (problem.experiment(method_class("auto")(), b, repeat)[0] for b in (budget // 2, budget))
        return line | {"runs": len(second.ledger.runs.keys() - first.ledger.runs.keys())}
    began = time.process_time()
    if method in PEERS:
        try:
            point, line["runs"] = pick(method, problem, budget, repeat)
        except Exception as error:
            return line | {"error": repr(error)}
    else:
        name, _, width = method.partition("@")
        with ablations.applied(name) as kind:
            in_flight = int(width or 0) or None
            point, clock = problem.pick(method_class(kind)(), budget, repeat, workers=WORKERS, in_flight=in_flight)
        line["clock"] = round(clock, 1)
    line["seconds"] = round(time.process_time() - began, 2)
    return line | problem.judge(point) | {"pick": point.tolist()}


def jobs_of(suite, parts):
    """Repeat by repeat, so that a run which is cut off leaves whole repeats."""
    problems = dict.fromkeys(name for part in parts for name in part.problems)
    yield from ((suite, name, REFERENCE, 0, 0) for name in problems if name not in CASES | LINES)
    for repeat in range(max(part.repeats for part in parts)):
        for part in (part for part in parts if repeat < part.repeats):
            for budget in part.budgets:
                for name in part.problems:
                    yield from ((suite, name, method, budget or CASES[name].budget, repeat) for method in part.methods)


def current_lines(file):
    """The stored results, less those of a model that has changed since."""
    return [line for line in read_lines(file) if line["source"] == digest(problem_of(line["problem"]).digest)]


def measure(options, jobs, lines):
    """The lines with these jobs done. A method's earlier version leaves the tables that it is measured for again."""
    tables = {(suite, method, budget) for suite, _, method, budget, _ in jobs}
    lines = [
        line
        for line in lines
        if line.get("version") == version_of(line["method"])
        or (line["suite"], line["method"], line["budget"]) not in tables
    ]
    done = {tuple(line[name] for name in KEY) for line in lines}
    return carry_out(options.results, options, lines, [job for job in jobs if job not in done], run)


def narrowed(part, options):
    """A part of a suite as the flags leave it."""
    problems = [name for name in part.problems if name in (options.problems or [name]) and name not in options.skip]
    given = {name: getattr(options, name) for name in ("methods", "budgets", "repeats") if getattr(options, name)}
    return replace(part, problems=problems, **given)


def main():
    names = [*PROBLEMS, *CASES, *LINES, *SIMOPT, *ASSEMBLY]
    parser = parser_of(__doc__, repeats=None)
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--problems", nargs="+", choices=names, metavar="NAME", help="only these of the suite's")
    parser.add_argument("--skip", nargs="+", choices=names, default=[], metavar="NAME", help="problems to leave out")
    parser.add_argument("--methods", nargs="+", choices=[*METHODS, *PEERS], metavar="NAME")
    parser.add_argument("--budgets", nargs="+", type=int)
    options = parser.parse_args()
    stored, given = pages.RESULTS / "quality.jsonl", options.results
    options.results = given or (TRIALS if options.suite in TUNING else stored)

    lines = current_lines(options.results)
    if parts := [narrowed(part, options) for part in SUITES[options.suite]]:
        lines = measure(options, list(dict.fromkeys(jobs_of(options.suite, parts))), lines)
    if options.suite in TUNING:
        print(trial_report([line for line in lines if line["suite"] == options.suite], current_lines(stored)))
        return
    print(tables := report(lines))
    if not given:
        pages.publish("quality.md", tables)
        pages.publish("../README.md", headline(lines), "quality")
