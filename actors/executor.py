"""An executor is the cache, simulators and optimisers that do the jobs on one model.

This is what the driver sees of it.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass, field

from twinopt.actors.messages import Job, JobProgress, JobReport, Load, OptimiserUpdate, RunSource
from twinopt.models_adapters.identity.dependencies import Dependencies

ROUND_SECONDS = 0.25


@dataclass
class OptimiserState:
    """The driver's view of one optimiser: its last update, and the jobs that it holds."""

    update: OptimiserUpdate = field(default_factory=lambda: OptimiserUpdate([], [], 0, Counter(), ""))
    jobs: dict[int, Job] = field(default_factory=dict)


@dataclass(frozen=True)
class Events:
    """What happened in a moment: the reports that came in, and the jobs whose journals grew."""

    reports: list[JobReport]
    journals: list[Job]


class Executor(ABC):
    def __init__(self, jobs: Iterable[Job], optimisers: int, models: int) -> None:
        self.optimisers = [OptimiserState() for _ in range(optimisers)]
        self.load = Load()
        self.peak_workers = 0
        # What the runs of each model have reported for the driver. It is whole once the executor is closed.
        self.dependencies = [Dependencies() for _ in range(models)]
        self._source = iter(jobs)
        self._waiting: deque[Job] = deque()

    @abstractmethod
    def work(self) -> Events:
        """Work for a fraction of a second, or for one run if that is longer."""

    @abstractmethod
    def halt(self) -> list[JobReport]:
        """Reports on the experiments under way, as they stand."""

    @abstractmethod
    def close(self) -> None:
        """Commit what is finished, and end every actor and process."""

    @property
    def most_workers(self) -> int:
        """How many simulators there could be at this moment."""
        return 1

    @property
    def done(self) -> bool:
        self._waiting.extend(itertools.islice(self._source, int(not self._waiting)))
        return not self._waiting and not any(optimiser.jobs for optimiser in self.optimisers)

    @property
    def in_progress(self) -> list[JobProgress]:
        return [entry for optimiser in self.optimisers for entry in optimiser.update.in_progress]

    @property
    def sources(self) -> Counter[RunSource]:
        return sum((optimiser.update.sources for optimiser in self.optimisers), Counter())

    def _include(self, reported: Iterable[Dependencies]) -> None:
        for dependencies, more in zip(self.dependencies, reported, strict=False):
            dependencies.include(more)

    def _assign(self, optimiser: OptimiserState) -> list[Job]:
        """Enough jobs to last an optimiser a round, but not so many that others have none at the end."""
        update = optimiser.update
        wanted = max(1, 2 * len(update.in_progress) + 3 * len(update.reports)) - update.held
        # Looking ahead as far as all the optimisers could want shows when the jobs are running out.
        waiting, count = self._waiting, len(self.optimisers)
        waiting.extend(itertools.islice(self._source, max(0, count * (wanted + len(optimiser.jobs)) - len(waiting))))
        held = sum(len(other.jobs) for other in self.optimisers)
        share = math.ceil((len(waiting) + held) / count) - len(optimiser.jobs)
        jobs = [waiting.popleft() for _ in range(min(wanted, share, len(waiting)))]
        optimiser.jobs.update((job.number, job) for job in jobs)
        return jobs

    def _record(self, optimiser: OptimiserState, update: OptimiserUpdate, events: Events) -> None:
        optimiser.update = update
        entries: list[JobReport | JobProgress] = [*update.reports, *update.in_progress]
        for entry in entries:
            if entry.told:
                job = optimiser.jobs[entry.number]
                job.journal = job.journal + entry.told
                events.journals.append(job)
        for report in update.reports:
            del optimiser.jobs[report.number]
        events.reports.extend(update.reports)

    def _requeue(self, optimiser: OptimiserState) -> None:
        """Queue a lost optimiser's jobs again. They will replay from the cache."""
        for entry in optimiser.update.in_progress:
            optimiser.jobs[entry.number].credit = entry.simulated
        self._waiting.extend(optimiser.jobs.values())
        optimiser.jobs, optimiser.update = {}, OptimiserState().update
