"""A crew is the cache, simulators and optimisers that do the jobs on one model. This is what the driver sees of it."""

import itertools
import math
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass, field

from twinopt.actors.messages import Job, Load, Report, Snapshot, Tier, Update
from twinopt.models_adapters.identity.seen import Seen

ROUND_SECONDS = 0.25


@dataclass
class Post:
    """The driver's view of one optimiser: its last update, and the jobs that it holds."""

    update: Update = field(default_factory=lambda: Update([], [], 0, Counter(), ""))
    jobs: dict[int, Job] = field(default_factory=dict)


@dataclass(frozen=True)
class Round:
    """What happened in a moment: the reports that came in, and the jobs whose journals grew."""

    reports: list[Report]
    journals: list[Job]


class Crew(ABC):
    def __init__(self, jobs: Iterable[Job], optimisers: int, models: int) -> None:
        self.posts = [Post() for _ in range(optimisers)]
        self.load = Load()
        self.peak_workers = 0
        # What the runs of each model have reported for the driver. It is whole once the crew is closed.
        self.seen = [Seen() for _ in range(models)]
        self._source = iter(jobs)
        self._waiting: deque[Job] = deque()

    @abstractmethod
    def work(self) -> Round:
        """Work for a fraction of a second, or for one run if that is longer."""

    @abstractmethod
    def halt(self) -> list[Report]:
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
        return not self._waiting and not any(post.jobs for post in self.posts)

    @property
    def snapshots(self) -> list[Snapshot]:
        return [snapshot for post in self.posts for snapshot in post.update.snapshots]

    @property
    def tiers(self) -> Counter[Tier]:
        return sum((post.update.tiers for post in self.posts), Counter())

    def _include(self, news: Iterable[Seen]) -> None:
        for seen, more in zip(self.seen, news, strict=False):
            seen.include(more)

    def _assign(self, post: Post) -> list[Job]:
        """Enough jobs to last an optimiser a round, but not so many that others have none at the end."""
        update = post.update
        wanted = max(1, 2 * len(update.snapshots) + 3 * len(update.reports)) - update.held
        # Looking ahead as far as all the optimisers could want shows when the jobs are running out.
        waiting, posts = self._waiting, len(self.posts)
        waiting.extend(itertools.islice(self._source, max(0, posts * (wanted + len(post.jobs)) - len(waiting))))
        share = math.ceil((len(waiting) + sum(len(other.jobs) for other in self.posts)) / posts) - len(post.jobs)
        jobs = [waiting.popleft() for _ in range(min(wanted, share, len(waiting)))]
        post.jobs.update((job.number, job) for job in jobs)
        return jobs

    def _record(self, post: Post, update: Update, news: Round) -> None:
        post.update = update
        entries: list[Report | Snapshot] = [*update.reports, *update.snapshots]
        for entry in entries:
            if entry.told:
                job = post.jobs[entry.number]
                job.journal = job.journal + entry.told
                news.journals.append(job)
        for report in update.reports:
            del post.jobs[report.number]
        news.reports.extend(update.reports)

    def _take_back(self, post: Post) -> None:
        """Queue a lost optimiser's jobs again. They will replay from the cache."""
        for snapshot in post.update.snapshots:
            post.jobs[snapshot.number].credit = snapshot.simulated
        self._waiting.extend(post.jobs.values())
        post.jobs, post.update = {}, Post().update
