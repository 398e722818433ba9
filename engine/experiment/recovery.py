"""What to do when an experiment's first runs all fail: try other points, then other seeds, and then say why."""

import itertools
from collections.abc import Callable, Generator, Sequence
from typing import NoReturn

import numpy as np
from numpy.random import Generator as Random

from twinopt.engine.errors import ModelError
from twinopt.engine.experiment.history import History
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.experiment.run_log import PendingRequest, RunLog
from twinopt.engine.experiment.timing import Clock
from twinopt.engine.methods.base import Request
from twinopt.engine.problem.problem import Problem
from twinopt.engine.records import Failure
from twinopt.engine.seeds import SELECTION
from twinopt.engine.space.points import Points

# If this many runs fail at the start, and then as many at random points, the model is taken to be broken.
FAILURES_TO_GIVE_UP = 10
# But first, the first and the last of those points run on this many other seeds, in case the seed is at fault.
OTHER_SEEDS = 2
# When this many runs lack an output that the problem names, the name is wrong.
RUNS_TO_BLAME_NAME = 3


class Recovery:
    """`must_stop` says whether the search's time is up.

    has_success: whether a run is known to have a score.
    probes: the requests that were made here during the search.
    fatal_runs: those that say that the model is broken, if it comes to that.
    """

    def __init__(self, plan: Plan, run_log: RunLog, clock: Clock, must_stop: Callable[[], bool]) -> None:
        self._plan, self._run_log, self._clock, self._must_stop = plan, run_log, clock, must_stop
        self.has_success = False
        self.probes: list[PendingRequest] = []
        self.fatal_runs: list[bytes] = []
        self._unscored: list[bytes] | None = [] if (plan.seeds or 1) > 1 else None

    @property
    def in_doubt(self) -> bool:
        """Whether so many runs have been asked for, with no success known, that the search should wait for one."""
        if self.has_success or not self._plan.give_up:
            return False
        return len(self._run_log.runs) >= FAILURES_TO_GIVE_UP * len(self._plan.problem.cases)

    def await_first_success(self, limit: int, rng: Random) -> Generator[bool, None, None]:
        """If the first runs all fail, try elsewhere before giving up."""
        run_log = self._run_log
        keys = list(itertools.islice(run_log.runs, FAILURES_TO_GIVE_UP * len(self._plan.problem.cases)))
        for second_chance in (False, True):
            if second_chance:
                elsewhere = run_log.add_request(
                    Request(run_log.space.sample(FAILURES_TO_GIVE_UP, rng), range(1)), limit
                )
                self.probes.append(elsewhere)
                # With no budget left for those, runs that were asked for anyway must serve.
                spread = list(run_log.runs)[:: -len(run_log.runs) // FAILURES_TO_GIVE_UP]
                run_log.urgent = [key for key in elsewhere.keys if key] if elsewhere.whole else spread
                keys += run_log.urgent
            while not self._settled_by(keys):
                if self._must_stop():
                    return
                yield True
            if self.has_success:
                return
        self.fatal_runs = keys

    def after_search(self) -> Generator[bool, None, bool]:
        """Whether the search should begin again on another seed. Raises an error if the model gives no score."""
        if not self._plan.give_up or self.has_success:
            return False
        history = self._run_log.history(self.fatal_runs or None)
        if not history.records or not history.failed.all():
            return False
        if not (yield from self._change_seeds(history.points)):
            raise_all_failed(self._plan.problem, history)
        self.fatal_runs, self._unscored = [], [] if (self._plan.seeds or 1) > 1 else None
        return True

    def note_told(self, keys: Sequence[bytes | None], any_scored: bool) -> None:
        """Until some point gets through all its replications, look for seeds that fail everywhere, and replace them."""
        run_log, seeds = self._run_log, self._plan.seeds or 1
        if self._unscored is None or any_scored or run_log.substitutes:
            self._unscored = None
            return
        self._unscored += filter(None, keys)
        if len(run_log.rows_of(self._unscored)) >= FAILURES_TO_GIVE_UP * seeds:
            history, self._unscored = run_log.history(self._unscored), None
            if len(alive := history.replications[~history.failed]):
                dead = np.setdiff1d(history.replications, alive).tolist()
                run_log.retire({each: SELECTION - 1 - each for each in dead}, afresh=False)

    def _settled_by(self, keys: Sequence[bytes]) -> bool:
        """Whether these runs settle that the model can be scored or not: one has a score, or none is still out."""
        histories = [self._run_log.history(keys, level) for level in range(len(self._plan.problem.level_costs))]
        self.has_success = not all(history.failed.all() for history in histories)
        for history in () if self.has_success else histories:
            _check_outputs(self._plan.problem, history, RUNS_TO_BLAME_NAME)
        return self.has_success or all(map(self._run_log.runs.get, keys))

    def _change_seeds(self, failed: Points) -> Generator[bool, None, bool]:
        """If points that failed succeed on another seed, put that in the first one's place."""
        plan, run_log = self._plan, self._run_log
        if plan.deterministic or self._must_stop():
            return False
        spares = range(SELECTION - OTHER_SEEDS, SELECTION)
        probe = run_log.add_request(Request(failed[[0, -1]], spares), plan.budget)
        run_log.urgent = keys = list(probe.new)
        if not (
            (yield from self._clock.wait(run_log, [probe])) and keys and self._settled_by(keys) and self.has_success
        ):
            return False
        # What the first search has out must be in, or later histories would depend on timing.
        while not all(run_log.runs.values()) and not self._must_stop():
            yield True
        tried = run_log.history(keys)
        good = int(tried.replications[~tried.failed].max())
        # Runs on a spare seed that failed are no part of the search either.
        substitutes = {each: good if not each else spares.start - each for each in range(plan.seeds or 1)}
        run_log.retire(substitutes | {spare: good for spare in spares if spare != good}, afresh=True)
        return True


def raise_all_failed(problem: Problem, history: History) -> NoReturn:
    """Say why none of these runs has a score."""
    _check_outputs(problem, history, 1)
    failure = history.failure(problem, 0)
    point = ", ".join(f"{name} = {value}" for name, value in problem.space.decode(history.points[:1])[0].items())
    runs = "the only run" if len(history.records) == 1 else f"the first {len(history.records)} runs all"
    raise ModelError(f"{runs} failed; at {point[:300]}: {failure.reason}\n{failure.log}".rstrip())


def _check_outputs(problem: Problem, history: History, least: int) -> None:
    """Blame the study's names and shapes, if so many runs gave outputs that do not fit them."""
    for records in history.by_case:
        if len(outputs := [record for record in records if not isinstance(record, Failure)]) >= least:
            problem.outputs.check_runs(outputs)
