"""The time to a good answer on 1 to 256 workers. docs/performance.md explains and reports.

    python -m benchmarks.clock peers
    python -m benchmarks.clock auto
    python -m benchmarks.clock sleeping    # needs the machine to itself

Each finished study is a line of benchmarks/results/clock.jsonl, so the same command carries on where it stopped. A
change to `auto` outdates only its own lines.
"""

import functools
import itertools
import warnings
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks import pages
from benchmarks.clock import models, peers, race, report, sleeping
from benchmarks.quality.command import version_of
from benchmarks.quality.problems import digest, problem_of
from benchmarks.repeats import KEY, measure, parser_of

SUITES = {"peers": list(peers.PEERS), "auto": race.OURS, "sleeping": [race.DEFAULT, race.WORKERS]}
CELLS = {report.cell_name(name, workers): (name, workers) for name in race.GOOD for workers in report.WIDTHS}
SLEEPING = "sleeping"
# The steps that a method takes off the clock, to load its libraries.
WARMING = 50


def steps_of(study, method):
    return race.own_steps(study, method) if method in race.OURS else race.peer_steps(study, peers.PEERS[method](study))


@functools.cache
def warm_up(name, method):
    for _ in itertools.islice(steps_of(race.Race(name, 1, 0), method), WARMING):
        pass


def run(job):
    cell, method, repeat = job
    warnings.simplefilter("ignore")
    name, workers = CELLS.get(cell, (sleeping.PROBLEM, sleeping.WORKERS))
    warm_up(name, race.DEFAULT if method in race.OURS else method)
    study = race.Race(name, workers, repeat)
    with threadpool_limits(1):
        if cell == SLEEPING:
            found = sleeping.compare(method, repeat)
        else:
            # A peer that is given up early gets a low bound, which costs it nothing. Ours would say nothing.
            found = study.until_good(steps_of(study, method), 2 if method in race.OURS else 1)
    return dict(zip(KEY, job, strict=True)) | found | {"source": source_of(method)}


@functools.cache
def source_of(method):
    """A digest of the code that a method's results rest on."""
    own = version_of("auto") if method in race.OURS else Path(peers.__file__).read_text(encoding="utf-8")
    shared = [Path(module.__file__).read_text(encoding="utf-8") for module in (race, models)]
    return digest("".join([own, *shared, *(problem_of(name).digest for name in race.GOOD)]))


def main():
    parser = parser_of(__doc__, repeats=3)
    parser.add_argument("suite", choices=SUITES)
    options = parser.parse_args()
    file, methods, cells = options.results or pages.RESULTS / "clock.jsonl", SUITES[options.suite], list(CELLS)
    if options.suite == SLEEPING:
        cells, options.repeats, options.processes = [SLEEPING], 1, 0

    def is_current(line):
        return (
            line["method"] not in methods or line["problem"] not in cells or line["source"] == source_of(line["method"])
        )

    lines = measure(file, options, cells, methods, run, is_current)
    print(text := f"{report.times(lines)}\n\n{report.checks(lines)}".strip())
    if any(line["problem"] in CELLS for line in lines):
        report.plot(lines, file.with_suffix(".png") if options.results else pages.DOCS / "images" / "clock.png")
    if not options.results:
        figure = "![The seconds to a good answer against the number of workers](images/clock.png)"
        pages.publish("performance.md", f"{figure}\n\n{text}\n\nMeasured on {pages.hardware()}.", "clock")
