"""What a study says while it runs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias


@dataclass(frozen=True)
class Progress:
    """Passed to a `progress` callback a few times a second. The callback stops the study by returning True.

    runs, budget: the runs finished, and the most there will be.
    simulated, cache_hits, failed: how many of them were simulated, came from the cache, and failed.
    best, objective: the best point so far that is likely to be feasible, and an estimate of its value. None in a sweep.
    busy, workers: the simulators that are at work, and all of them.
    seconds, remaining: the time so far, and an estimate of what is left.
    experiments, finished: the number of experiments, which is 1 unless this is a sweep, and those that have ended.
    notes: all that twinopt has had to tell so far.
    """

    runs: int
    budget: int
    simulated: int
    cache_hits: int
    failed: int
    best: dict[str, Any] | None
    objective: float | None
    busy: int
    workers: int
    seconds: float
    remaining: float | None
    experiments: int = 1
    finished: int = 0
    notes: tuple[str, ...] = ()


Callback: TypeAlias = Callable[[Progress], object]
