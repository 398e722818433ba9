"""How often twinopt's statements are wrong. tables/honesty.md explains it.

A repeat is a block of 50 studies. A method's stored blocks are kept while the first study of each of its rows still
comes out exactly as it did. Delete the file of results after a change that only rare studies would show.
"""

import random
import statistics
import zlib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from scipy import stats

import twinopt
from benchmarks.pages import RESULTS, SUMMARY, TABLES, Sections, table
from benchmarks.pool import Limits
from benchmarks.problems.noise import CASES, GAINS
from benchmarks.repeats import Job, Line, complete, read_lines

FILE = RESULTS / "honesty.jsonl"
PAGE = f"{TABLES}/honesty.md"
METHODS = ("random", "auto")
BLOCK, SURE = 50, 0.9
ROWS = {f"{name} at {budget}": (name, budget) for name, case in (CASES | GAINS).items() for budget in case.budgets}
HEADER = ["model", "budget", "method", "studies", "fresh seeds", "all seeds", "interval wrong", "withheld"]
HEADER += ["mean width", "times Student's", "truly feasible", "over 90% sure: right, wrong"]
GAIN_HEADER = ["model", "budget", "method", "studies", "pairs", "true gain", "settled", "interval wrong"]


def study(row: str, method: str, seed: int) -> Line:
    """One study at the defaults: whether its statements hold, on how many seeds, and a digest of all that it did."""
    name, budget = ROWS[row]
    case, records, seeds = (CASES | GAINS)[name], [], set()
    keys = {"minimise": case.objective, "constraints": [case.constraint] if case.constraint else []}
    experiment = twinopt.Experiment(
        case.variables, method=method, budget=budget, seed=seed, simulation_seed=seed, **keys
    )
    while runs := experiment.ask():
        for run in runs:
            records.append(case.simulate(run.x, random.Random(run.seed)))
            seeds.add(run.seed)
            experiment.tell(run, records[-1])
    result = experiment.result()
    stated = result.constraints[0] if case.constraint else {"interval": result.interval, "confidence": None}
    exact, interval = case.exact(result.best), stated["interval"]
    if start := result.start:
        exact, interval = case.exact(start["point"]) - exact, start["gain_interval"]
    plain = interval and not (case.constraint or start or "std(" in case.objective or "tail_mean(" in case.objective)
    return {
        "wrong": interval is not None and not interval[0] - 1e-9 <= exact <= interval[1] + 1e-9,
        "width": interval and interval[1] - interval[0],
        "students": _students_width(result) if plain else None,
        "seeds": start["runs"] if start else result.confirmed,
        "gain": exact if start else None,
        "settled": bool(start and interval and interval[0] > 0),
        "met": len(seeds),
        "trace": f"{zlib.crc32(repr((records, result.best, stated)).encode()):08x}",
        "holds": bool(exact >= 0) if case.constraint else None,
        "confidence": stated["confidence"],
    }


def _students_width(result: twinopt.Result) -> float:
    """Of Student's interval from the runs that gave the result its own."""
    fresh = [run for run in result.history if run["stage"] == "estimation"]
    values = [run["objective"] for run in fresh if all(run[name] == value for name, value in result.best.items())]
    return 2 * stats.t.ppf(0.975, len(values) - 1) * statistics.stdev(values) / len(values) ** 0.5


def run(job: Job) -> Line:
    """The sums that the table needs of one block."""
    row, method, block = job
    studies = [study(row, method, seed) for seed in range(block * BLOCK, (block + 1) * BLOCK)]
    names = ("wrong", "width", "students", "seeds", "met", "gain", "settled")
    sums = {name: total for name in names if (total := round(sum(own[name] or 0 for own in studies), 3))}
    sums |= {"studies": len(studies), "stated": sum(own["width"] is not None for own in studies)}
    if studies[0]["holds"] is not None:
        sure = [own["holds"] for own in studies if (own["confidence"] or 0) > SURE]
        sums |= {"holds": sum(own["holds"] for own in studies), "sure": len(sure), "right": sum(sure)}
    return {"sums": sums} | ({} if block else {"first": studies[0]["trace"]})


def measure(methods: Sequence[str], blocks: int, limits: Limits, file: Path = FILE) -> None:
    lines = [line for line in read_lines(file) if line["problem"] in ROWS]
    firsts = [line for line in lines if line["method"] in methods and "first" in line]
    changed = {line["method"] for line in firsts if study(line["problem"], line["method"], 0)["trace"] != line["first"]}
    jobs = [(row, method, block) for method in methods for block in range(blocks) for row in ROWS]
    complete(file, [line for line in lines if line["method"] not in changed], jobs, run, limits)


def sections(file: Path = FILE) -> Sections:
    cells = {(row, method): Counter() for row in ROWS for method in METHODS}
    for line in read_lines(file):
        cells.setdefault((line["problem"], line["method"]), Counter()).update(line["sums"])
    found = [(*ROWS[row], method, sums) for (row, method), sums in cells.items() if sums and row in ROWS]
    rows = [[*key, *_figures(sums)] for *key, sums in found if key[0] in CASES]
    gains = [[*key, *_gain_figures(sums)] for *key, sums in found if key[0] in GAINS]
    return {
        (PAGE, "results"): table(HEADER, rows),
        (PAGE, "gains"): table(GAIN_HEADER, gains),
        (SUMMARY, "honesty"): _in_short(found),
    }


def _in_short(found: list[tuple[str, int, str, Counter[str]]]) -> str:
    totals = sum((sums for *_, sums in found), Counter())
    name, budget, _, worst = max(found, key=lambda row: row[-1]["wrong"] / row[-1]["studies"])
    return (
        f"In {totals['studies']:,} studies, {totals['wrong'] / totals['stated']:.1%} of the 95% intervals missed the"
        f' true value.\nThe worst case was the model "{name}" with a budget of {budget}, where'
        f" {worst['wrong'] / worst['studies']:.0%} did."
    )


def _gain_figures(sums: Counter[str]) -> list[object]:
    count = sums["studies"]
    shares = (f"{sums['settled'] / count:.0%}", f"{sums['wrong'] / count:.1%}")
    return [count, f"{sums['seeds'] / count:.0f}", f"{sums['gain'] / count:.1f}", *shares]


def _figures(sums: Counter[str]) -> list[object]:
    count, stated = sums["studies"], sums["stated"]
    limit = [f"{sums['holds'] / count:.0%}", f"{sums['right']}, {sums['sure'] - sums['right']}"]
    return [
        count,
        f"{sums['seeds'] / count:.0f}",
        f"{sums['met'] / count:.0f}",
        f"{sums['wrong'] / count:.1%}",
        f"{1 - stated / count:.0%}",
        f"{sums['width'] / stated:.2f}" if stated else "",
        f"{sums['width'] / sums['students']:.2f}" if sums["students"] else "",
        *(limit if "holds" in sums else ["", ""]),
    ]
