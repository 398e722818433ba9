"""The time to a good answer on 1 to 256 workers. tables/performance.md explains it."""

import functools
import itertools
import warnings

from benchmarks import UsageError, pages
from benchmarks.clock import race, report, sleeping
from benchmarks.pool import Limits
from benchmarks.problems.catalogue import FAMILIES
from benchmarks.problems.reference import fingerprint
from benchmarks.quality import versions
from benchmarks.repeats import Job, Line, complete, read_lines

SLEEPING = "sleeping"
PARTS = {"peers": race.RIVALS, "auto": race.OURS, SLEEPING: (race.DEFAULT,)}
CELLS = {report.cell_name(name, workers): (name, workers) for name in race.GOOD for workers in report.WIDTHS}
# The steps that a method takes off the clock, to load its libraries.
WARMING = 50


@functools.cache
def warm_up(name: str, method: str) -> None:
    for _ in itertools.islice(race.Race(name, 1, 0).steps(method), WARMING):
        pass


def run(job: Job) -> Line:
    cell, method, repeat = job
    warnings.simplefilter("ignore")
    name, workers = CELLS.get(cell, (sleeping.PROBLEM, sleeping.WORKERS))
    warm_up(name, race.DEFAULT if method in race.OURS else method)
    if cell == SLEEPING:
        found = sleeping.compare(method, repeat)
    else:
        study = race.Race(name, workers, repeat)
        # A peer that is given up early gets a low bound, which costs it nothing. Ours would say nothing.
        found = study.until_good(study.steps(method), 2 if method in race.OURS else 1)
    return found | {"source": source_of(method), "hardware": pages.hardware()}


@functools.cache
def source_of(method: str) -> str:
    """What a method's results rest on. A change to twinopt outdates only its own."""
    own = [versions.prepare(versions.WORKING_TREE)] if method in race.OURS else []
    return " ".join([*(fingerprint(FAMILIES[name](0)) for name in race.GOOD), *own])


def measure(part: str, repeats: int, limits: Limits) -> None:
    if part not in PARTS:
        raise UsageError(f"the clock has no part named {part!r}; choose from {', '.join(PARTS)}")
    methods, cells = PARTS[part], list(CELLS)
    if part == SLEEPING:
        cells, repeats, limits = [SLEEPING], 1, Limits(0)
    kept = [
        line
        for line in read_lines(report.FILE)
        if line["method"] not in methods or line["problem"] not in cells or line["source"] == source_of(line["method"])
    ]
    jobs = [(cell, method, repeat) for repeat in range(repeats) for cell in cells for method in methods]
    complete(report.FILE, kept, jobs, run, limits)
