"""Jobs in separate processes. One that crashes or hangs is lost, and the others go on."""

import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

import pebble

Job = TypeVar("Job")
# No job takes nearly this many seconds, unless it hangs.
LONGEST_JOB = 3600


@dataclass(frozen=True)
class Limits:
    """With 0 `processes`, jobs run in this one. No job begins after `minutes`."""

    processes: int = 2
    minutes: float | None = None


def finished(work: Callable[[Job], Any], jobs: Sequence[Job], limits: Limits) -> Iterator[tuple[Job, Any]]:
    """Each job with its result, or with the exception that ended it, as they finish."""
    deadline = time.monotonic() + 60 * (limits.minutes or float("inf"))
    waiting, count = (job for job in jobs if time.monotonic() < deadline), 0
    results = _in_processes(work, waiting, limits.processes) if limits.processes and jobs else _here(work, waiting)
    for count, pair in enumerate(results, start=1):
        if sys.stderr.isatty() or not count % 50:
            print(f"{count} of {len(jobs)} done", end="\r" if sys.stderr.isatty() else "\n", file=sys.stderr)
        yield pair
    if count < len(jobs):
        print(f"Out of time with {len(jobs) - count} to go. The same command carries on.", file=sys.stderr)


def _here(work: Callable[[Job], Any], jobs: Iterator[Job]) -> Iterator[tuple[Job, Any]]:
    return ((job, work(job)) for job in jobs)


def _in_processes(work: Callable[[Job], Any], jobs: Iterator[Job], processes: int) -> Iterator[tuple[Job, Any]]:
    pool = pebble.ProcessPool(processes, context=multiprocessing.get_context("spawn"))
    running: dict[Future[Any], Job] = {}
    try:
        while True:
            for job in islice(jobs, 2 * processes - len(running)):
                running[pool.schedule(work, [job], timeout=LONGEST_JOB)] = job
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.exception() or future.result()
    finally:
        pool.stop()
        pool.join()
