"""An experiment's log of runs: those it asked for, in order, what they gave, and what they have cost.

A run's key is its packed point and its replication. If there are several cases or levels of fidelity, one more byte
gives its place in `Problem.run_costs`.
"""

import functools
import itertools
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from twinopt.engine.experiment.history import History
from twinopt.engine.methods.base import Answer, Request
from twinopt.engine.problem.problem import Problem, costs_of
from twinopt.engine.records import Failure, Record
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.keys import case_suffixes, replications_of, suffix

NOT_A_POINT = Failure("it breaks a constraint on variables")
# Sums of the costs of cases are exact to this much.
ROUNDING = 1e-6

# A run's record with its cost in its own case, which is worked out once, for many runs and experiments at a time.
ScoredRun: TypeAlias = tuple[Record, float]

_NOT_ALLOWED: ScoredRun = (NOT_A_POINT, math.inf)
_NOTHING = np.empty((0, 0, 0))


@dataclass(slots=True, eq=False)
class PendingRequest:
    """A request on its way. `keys` has one entry for each run, or None where the point is not allowed."""

    request: Request
    keys: list[Any]
    new: dict[bytes, None]
    whole: bool
    number: int = 0
    found: list[ScoredRun] = field(default_factory=list)


class RunLog:
    """Charges each distinct run once, and scores the answers.

    Runs in `memory` are taken from there at once, and noted in `recalled`. The keys of the others wait in `needed`, and
    those that should go first in `urgent` too, until the caller takes them.
    """

    def __init__(
        self, problem: Problem, memory: Mapping[bytes, ScoredRun] | None = None, recalled: list[bytes] | None = None
    ) -> None:
        self.problem, self.space = problem, problem.space
        # None while the run is out.
        self.runs: dict[bytes, ScoredRun | None] = {}
        self.needed: list[bytes] = []
        self.urgent: list[bytes] = []
        self.remembered = 0
        # Each replication that is retired, and the one that runs whenever it is asked for.
        self.substitutes: tuple[tuple[int, int], ...] = ()
        self._memory, self._recalled = memory, [] if recalled is None else recalled
        self._run_costs, self._cost, count = problem.run_costs, 0.0, len(problem.cases)
        suffixes = case_suffixes(len(self._run_costs))
        # For each level, the ends of the keys of its cases.
        self._levels = [suffixes[first : first + count] for first in range(0, len(suffixes), count)]
        self._cases = self._levels[0]
        self._points: set[bytes] = set()
        self._counted = 0
        self._totals: dict[bytes, Floats] = {}

    @property
    def spent(self) -> int:
        """How much of the budget the runs asked for have taken."""
        return math.ceil(self._cost - ROUNDING)

    def has_reached(self, limit: int) -> bool:
        """Whether there is no room for even the cheapest run."""
        return self._cost + min(self._run_costs) > limit + ROUNDING

    @property
    def has_rows(self) -> bool:
        """Whether the history would have any."""
        rows = (key[: len(key) - len(self._cases[0])] for key in self.runs)
        return any(all(self.runs.get(row + case) for case in self._cases) for row in rows)

    @property
    def points(self) -> set[bytes]:
        """The packed points that have been asked for."""
        fresh, width = itertools.islice(reversed(self.runs), len(self.runs) - self._counted), self.space.layout.width
        self._points.update(key[:width] for key in fresh)
        self._counted = len(self.runs)
        return self._points

    def add_request(self, request: Request, limit: int) -> PendingRequest:
        """Enter a request, or as many of its points as keep what is spent within `limit`."""
        cases = self._levels[request.level]
        cases = cases if request.cases is None else tuple(cases[case] for case in request.cases)
        endings, runs = _endings(request.replications, self.substitutes, cases), self.runs
        keys: list[Any] = [point + ending for point in self.space.layout.pack(request.points) for ending in endings]
        if self.space.region and not (allowed := self.space.allows(request.points)).all():
            keys = [key if ok else None for key, ok in zip(keys, np.repeat(allowed, len(endings)), strict=True)]
        new = {key: None for key in keys if key not in runs and key is not None}
        costs = self.costs(new)
        whole = self._cost + sum(costs) <= limit + ROUNDING or not new
        if not whole:
            first_over = int(np.searchsorted(self._cost + np.cumsum(costs), limit + ROUNDING))
            fitting = keys.index(list(new)[first_over]) // len(endings)
            request = replace(request, points=request.points[:fitting])
            keys = keys[: fitting * len(endings)]
            new = {key: None for key in keys if key not in runs and key is not None}
        self._cost += sum(costs[: len(new)])
        runs.update(new)
        self._recall(new)
        return PendingRequest(request, keys, new, whole)

    def costs(self, keys: Collection[bytes]) -> list[float]:
        """How much of the budget each of these runs takes."""
        costs = self._run_costs
        return costs * len(keys) if len(costs) == 1 else [costs[key[-1]] for key in keys]

    def runs_by_level(self) -> list[int]:
        """How many runs are in."""
        return [sum(key.endswith(ends) for key, run in self.runs.items() if run) for ends in self._levels]

    @property
    def discount(self) -> float:
        """How many more runs have been asked for than the budget would have bought at the real level."""
        return len(self.runs) - self._cost * len(self._cases) if len(self._levels) > 1 else 0.0

    def _recall(self, keys: Iterable[bytes]) -> None:
        memory = self._memory or {}
        for key in keys:
            if (run := memory.get(key)) is None:
                self.needed.append(key)
            else:
                self.runs[key] = run
                self.remembered += 1
                self._recalled.append(key)

    def retire(self, substitutes: Mapping[int, int], afresh: bool) -> None:
        """From now on, run other replications in place of these. If `afresh`, no point counts as tried."""
        self.substitutes += tuple(substitutes.items())
        if afresh:
            self._points, self._counted = set(), len(self.runs)

    def is_ready(self, pending: PendingRequest) -> bool:
        get, found = self.runs.get, pending.found
        for key in itertools.islice(pending.keys, len(found), None):
            if (run := get(key, _NOT_ALLOWED)) is None:
                return False
            found.append(run)
        return True

    def answer(self, pending: PendingRequest, in_full: bool = True) -> Answer:
        """Score a request that is ready."""
        problem, request, size = self.problem, pending.request, len(pending.request.replications)
        if size == len(self._cases) == 1 and not in_full and not problem.statistics:
            return Answer(np.array([cost for _, cost in pending.found]), _NOTHING, [], _NOTHING)
        points, records = request.points.repeat(size, axis=0), [record for record, _ in pending.found]
        by_case: list[list[Record]] = [[{}] * len(points) for _ in self._cases]
        for place, case in enumerate(cases := request.cases or range(len(by_case))):
            by_case[case] = records[place :: len(cases)]
        table, shape = problem.table(*by_case), (len(request.points), size)
        # A risk is that of this request's runs alone, and so is the case in which it is worst.
        totals = None if problem.objective.pooled or request.level else self._totals
        scores = problem.pooled_scores(points, problem.pool(points, table), totals)
        scores, table = scores.reshape(*shape, scores.shape[1]), table.reshape(*shape, table.shape[1])
        return Answer(costs_of(scores.mean(axis=1), len(problem.objectives)), scores, by_case[0], table, by_case)

    def rows_of(self, keys: Iterable[bytes]) -> list[bytes]:
        """The distinct points and replications of these runs, as keys without a case."""
        return list(dict.fromkeys(keys if len(self._run_costs) == 1 else (key[:-1] for key in keys)))

    def history(self, keys: Iterable[bytes] | None = None, level: int = 0) -> History:
        """Of all runs or of some, the points and replications that are in for every case."""
        rows, runs = self.rows_of(self.runs if keys is None else keys), self.runs
        for case in self._levels[level]:
            rows = [row for row in rows if runs.get(row + case)]
        by_case = ([run[0] for row in rows if (run := runs[row + case])] for case in self._levels[level])
        points, retired = self.space.layout.unpack(rows), tuple(dict(self.substitutes))
        return History.of(self.problem, points, replications_of(rows), *by_case, retired=retired)

    def partial_histories(self) -> list[History]:
        """For each case and level, as in `Problem.run_costs`, the finished runs that the history has no row for."""
        runs, alone, found = self.runs, self.problem.over(), []
        for ending in itertools.chain(*self._levels) if len(self._run_costs) > 1 else ():
            own = {key[:-1]: run[0] for key, run in runs.items() if run and key.endswith(ending)}
            rows = [row for row in own if ending not in self._cases or not all(runs.get(row + c) for c in self._cases)]
            points, records = self.space.layout.unpack(rows), [own[row] for row in rows]
            problem = self.problem.in_experiment(ending[0] % len(self._cases)) if self.problem.fit else alone
            found.append(History.of(problem, points, replications_of(rows), records))
        return found


def score_runs(problem: Problem, records: Mapping[bytes, Record]) -> dict[bytes, ScoredRun]:
    """Normalise the records of runs, and give each its cost."""
    # Unpacking is the dearer part, and is not needed if the problem uses no variable.
    points = (
        problem.space.layout.unpack(list(records))
        if problem.outputs.variables
        else np.empty((len(records), 0), np.int64)
    )
    count = len(problem.cases)
    alone, cases = (problem, []) if count == 1 else (problem.over(), [key[-1] % count for key in records])
    spelt = problem.outputs.normalise(list(records.values()), points, cases)
    costs = costs_of(alone.score_runs(points, spelt), len(problem.objectives)).tolist()
    return dict(zip(records, zip(spelt, costs, strict=True), strict=True))


@functools.lru_cache(maxsize=64)
def _endings(replications: range, substitutes: tuple[tuple[int, int], ...], cases: tuple[bytes, ...]) -> list[bytes]:
    others = dict(substitutes)
    return [suffix(others.get(replication, replication)) + case for replication in replications for case in cases]
