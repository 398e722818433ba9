"""Measure how often twinopt's statements are wrong, and write the table of docs/noise.md.

    python -m benchmarks.honesty

A repeat is a block of 50 studies, and a line of benchmarks/results/honesty.jsonl, so the same command carries on where
it stopped. The cheap rows come first. A method's lines are kept as long as the first study of each of its rows still
comes out exactly as it did. Delete the file after a change that only rare studies would show.
"""

import time

from threadpoolctl import threadpool_limits

from benchmarks.honesty import models
from benchmarks.honesty.report import render, tally
from benchmarks.pages import RESULTS, publish
from benchmarks.repeats import KEY, measure, parser_of, read_lines

METHODS = ("random", "auto")
BLOCK, SMALL_BUDGET = 50, 40
ROWS = {f"{name} at {budget}": (name, budget) for name, case in models.CASES.items() for budget in case.budgets}


def studies(row, method, repeats):
    name, budget = ROWS[row]
    with threadpool_limits(1):
        return [models.study(name, method, budget, repeat) for repeat in repeats]


def run(job):
    row, method, block = job
    found = studies(row, method, range(block * BLOCK, (block + 1) * BLOCK))
    return dict(zip(KEY, job, strict=True)) | tally(found) | ({} if block else {"first": found[0]["trace"]})


def unchanged(lines, method):
    """Whether the method's stored first studies come out the same today."""
    firsts = [line for line in lines if line["method"] == method and "first" in line and line["problem"] in ROWS]
    return bool(firsts) and all(studies(line["problem"], method, [0])[0]["trace"] == line["first"] for line in firsts)


def main(arguments=None):
    parser = parser_of(__doc__, repeats=400 // BLOCK)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    options = parser.parse_args(arguments)
    file, deadline = options.results or RESULTS / "honesty.jsonl", time.monotonic() + 60 * options.minutes
    lines = read_lines(file)
    kept = [method for method in METHODS if method not in options.methods or unchanged(lines, method)]

    def is_current(line):
        return line["method"] in kept and line["problem"] in ROWS

    for method in options.methods:
        for small in (True, False):
            options.minutes = (deadline - time.monotonic()) / 60
            rows = [row for row, (_, budget) in ROWS.items() if (budget <= SMALL_BUDGET) == small]
            lines = measure(file, options, rows, [method], run, is_current)
            kept = METHODS
    cells = {(*ROWS[row], method): [] for row in ROWS for method in METHODS}
    for line in lines:
        cells[*ROWS[line["problem"]], line["method"]].append(line)
    print(text := render(cells))
    if not options.results:
        publish("noise.md", text)
