"""Following an executor at work: the progress callback, and the file that `twinopt status` reads."""

import dataclasses
import json
import os
import socket
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from twinopt.actors.executor import Executor, OptimiserState
from twinopt.actors.messages import RunSource
from twinopt.engine.files.atomic import atomic_write
from twinopt.engine.store.store import Store
from twinopt.models_adapters.worker.guard import is_alive
from twinopt.running.progress import Callback, Progress

STATUS_FOLDER = "status"
STATUS_SECONDS, COPY_BACK_SECONDS = 1.0, 60.0
# The time left is estimated from the pace of about this long, so that a replay from the cache is soon forgotten.
PACE_SECONDS = 30.0


class Monitor:
    """`runs` and the others count what has ended; the experiments under way are added from their progress.

    deadline: the time at which a batch job needs the command to stop.
    searching: whether they search. Otherwise `answer` is the best point and its value, if there is one.
    """

    def __init__(self, store: Store, title: str, budget: int, callback: Callback | None, notes: list[str]) -> None:
        self.experiments, self.series, self.time_limit = 1, 1, float("inf")
        self.series_of: Callable[[int], int] = lambda number: 0
        self.searching, self.is_overdue = True, False
        self.deadline: float | None = None
        self.answer: tuple[dict[str, Any] | None, float | None] = None, None
        self.sources: Counter[RunSource] = Counter()
        self.finished = self.failed = self.resumed = self.resumed_runs = 0
        self._store, self._copied = store, 0.0
        self._file = store.folder / STATUS_FOLDER / f"{uuid.uuid4().hex}.json"
        self._title, self.budget, self._callback, self.notes = title, budget, callback, notes
        self._began, self._written = time.monotonic(), 0.0
        self._most_runs = 0
        self._pace: deque[tuple[float, float, int]] = deque()

    def close(self) -> None:
        with suppress(OSError):
            self._file.unlink()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    @property
    def cause_of_halt(self) -> str:
        return "time_limit" if self.is_overdue else "callback"

    def update(self, executor: Executor) -> bool:
        """Report on the executor. Returns whether the study must stop, for the callback or for the deadline."""
        in_progress = executor.in_progress
        simulated = self.sources["simulated"] + sum(entry.simulated for entry in in_progress)
        runs = self.resumed_runs + self.sources.total() + sum(entry.runs for entry in in_progress)
        # A search that is replayed begins again from its first run.
        runs = self._most_runs = max(runs, self._most_runs)
        each = self.budget / self.experiments
        share = (self.finished + sum(entry.runs for entry in in_progress) / each) / self.experiments
        best, objective = self.answer
        # Short runs take less than their number from the budget.
        budget = self.budget + int(sum(entry.discount for entry in in_progress))
        if self.experiments == 1:
            share = runs / budget
            if in_progress and self.searching:
                best, objective = in_progress[0].best, in_progress[0].objective
        progress = Progress(
            runs=runs,
            budget=budget,
            simulated=simulated,
            cache_hits=runs - simulated,
            failed=self.failed + sum(entry.failed for entry in in_progress),
            best=best,
            objective=objective,
            busy=executor.load.busy,
            workers=executor.load.workers,
            seconds=self.seconds,
            remaining=self._remaining(share, simulated),
            experiments=self.experiments,
            finished=self.finished,
            notes=tuple(self.notes),
        )
        if progress.seconds - self._written >= STATUS_SECONDS:
            self._written = progress.seconds
            self._write(progress, executor)
        if progress.seconds - self._copied >= COPY_BACK_SECONDS:
            self._store.copy_back()
            self._copied = self.seconds
        self.is_overdue = self.deadline is not None and time.time() > self.deadline
        return self.is_overdue or bool(self._callback and self._callback(progress))

    def _remaining(self, share: float, simulated: int) -> float | None:
        now, pace = self.seconds, self._pace
        # Until something is simulated, the pace is that of starting up or of the cache.
        if not share or (pace and not pace[-1][2] and (simulated or not pace[-1][1])):
            pace.clear()
        if not pace or share > pace[-1][1]:
            pace.append((now, share, simulated))
        while len(pace) > 20 and now - pace[0][0] > PACE_SECONDS:
            pace.popleft()
        then, before, _ = pace[0]
        left = (1 - share) * (now - then) / (share - before) if share > before else float("inf")
        left = max(0.0, min(left, self.time_limit - now))
        return None if left == float("inf") else left

    def _write(self, progress: Progress, executor: Executor) -> None:
        status = {
            "study": self._title,
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
            "updated": time.time(),
            **dataclasses.asdict(progress),
            "optimisers": [self._describe(optimiser, progress) for optimiser in executor.optimisers],
        }
        # Status is a convenience, and must not be what stops a study.
        with suppress(OSError):
            self._file.parent.mkdir(exist_ok=True)
            with atomic_write(self._file) as draft:
                draft.write_text(json.dumps(status), encoding="utf-8")

    def _describe(self, optimiser: OptimiserState, progress: Progress) -> dict[str, Any]:
        update = optimiser.update
        return {
            "host": update.host,
            "state": "starting" if not update.host else "running" if optimiser.jobs else "idle",
            "series": 1 + self.series_of(min(optimiser.jobs)) if optimiser.jobs else None,
            "of": self.series,
            "experiments": len(update.in_progress),
            "best": update.best,
            "cache_hits": update.sources.total() - update.sources["simulated"],
            "remaining": progress.remaining if optimiser.jobs else None,
        }


def running(cache: Path) -> list[dict[str, Any]]:
    """The status of each command that is at work on a cache. Files left by those that were killed are removed."""
    found = []
    for file in sorted((cache / STATUS_FOLDER).glob("*.json")):
        with suppress(OSError, ValueError, KeyError):
            status = json.loads(file.read_text(encoding="utf-8"))
            if status["host"] != socket.gethostname() or _lives(status["pid"], status["started"]):
                found.append(status)
            else:
                file.unlink()
    return found


def _lives(pid: int, started: float) -> bool:
    try:
        process = psutil.Process(pid)
        return abs(process.create_time() - started) < 2 and is_alive(process)
    except psutil.Error:
        return False
