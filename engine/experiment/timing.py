"""The two things in an experiment that may depend on the clock: its time limit, and the order of its answers."""

import math
import time
from collections import deque
from collections.abc import Generator, Iterable

from twinopt.engine.experiment.plan import Plan
from twinopt.engine.experiment.reserve import LEAST_CONFIRMED
from twinopt.engine.experiment.run_log import PendingRequest, RunLog


class Clock:
    """`simulated` is how much of the budget has gone on runs that cost time, which gives the pace."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._began = plan, time.monotonic()
        self.simulated = 0.0
        self.overrun = False

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def must_stop(self, reserve: int) -> bool:
        """Whether the search must stop now if the runs kept back are to end in time, at the pace so far."""
        if not (limit := self._plan.time_limit):
            return False
        seconds = self.seconds
        needed = math.inf if self._plan.precision else reserve * seconds / max(self.simulated, 1)
        return seconds + min(limit / 2, needed) >= limit

    def runs_left(self) -> int:
        """The most runs that a confirmation of no fixed size can make within the time limit, at the pace so far."""
        plan, seconds = self._plan, self.seconds
        if not plan.time_limit or not self.simulated or not seconds or (plan.confirm and plan.precision is None):
            return plan.budget
        return max(LEAST_CONFIRMED, int((plan.time_limit - seconds) * self.simulated / seconds))

    def wait(self, run_log: RunLog, requests: list[PendingRequest]) -> Generator[bool, None, bool]:
        """Pause until these are answered. Returns False, and sets `overrun`, if the time limit is long past."""
        while not all(map(run_log.is_ready, requests)):
            if self._plan.time_limit and self.seconds > 1.1 * self._plan.time_limit:
                self.overrun = True
                return False
            yield True
        return True


class AnswerOrder:
    """Which request a method hears of next: the oldest, or else by arrival.

    journal: the order in which an earlier attempt at this plan told its results, which is then repeated.
    told: the numbers of the requests that were told by arrival, until the caller takes them.
    """

    def __init__(self, by_arrival: bool, journal: Iterable[int]) -> None:
        self._by_arrival, self._journal = by_arrival, deque(journal)
        self.told: list[int] = []

    def due(self, run_log: RunLog, outstanding: list[PendingRequest]) -> PendingRequest | None:
        """The request whose answer is to be told now, if that is in."""
        if not self._by_arrival:
            return outstanding[0] if run_log.is_ready(outstanding[0]) else None
        recorded = [pending for pending in outstanding if self._journal and pending.number == self._journal[0]]
        due = next(filter(run_log.is_ready, recorded or outstanding), None)
        if due and recorded:
            self._journal.popleft()
        elif due:
            self._journal.clear()
            self.told.append(due.number)
        return due
