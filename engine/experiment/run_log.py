"""An experiment's log of runs: those it asked for, in order, what they gave, and which point looks best so far."""

import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn, TypeAlias

import numpy as np

from twinopt.engine.errors import ModelError
from twinopt.engine.methods.base import Answer, Request
from twinopt.engine.problem.objective import INFEASIBLE, Objective, costs_of
from twinopt.engine.records import Failure, Outputs, Record
from twinopt.engine.seeds import SELECTION
from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.space.keys import REPLICATION_BYTES, replications_of, suffix
from twinopt.engine.space.points import Points

# When this many runs lack an output that the objective names, the name is wrong.
RUNS_TO_BLAME_NAME = 3
NOT_A_POINT = Failure("it breaks a constraint on variables")

# A run's record with its cost, which is worked out once, for many runs and experiments at a time.
ScoredRun: TypeAlias = tuple[Record, float]

_NOT_ALLOWED: ScoredRun = (NOT_A_POINT, math.inf)
_NO_SCORES = np.empty((0, 0, 0))

MOST_RECENT_RUNS = 2000
CONTENDERS = 10
NEIGHBOURHOOD = 5


@dataclass(slots=True, eq=False)
class PendingRequest:
    """A request on its way. `keys` has one entry for each run, or None where the point is not allowed."""

    request: Request
    keys: list[Any]
    new: dict[bytes, None]
    whole: bool
    number: int = 0
    found: list[ScoredRun] = field(default_factory=list)


@dataclass(frozen=True)
class History:
    """Every finished run of an experiment, in the order asked. `scores` are those of `Objective.score`.

    retired: the replications that the search gave up, since they failed at every point.
    """

    points: Points
    replications: Indices
    scores: Floats
    records: list[Record]
    retired: tuple[int, ...] = ()

    @property
    def searched(self) -> Indices:
        """The rows that belong to the search, and not to its confirmation."""
        own = self.replications < SELECTION
        return np.flatnonzero(own & ~np.isin(self.replications, self.retired) if self.retired else own)

    def ranking(self) -> tuple[Indices, Floats]:
        """The points of the search, best first by their means: each one's first row, and its cost."""
        rows = self.searched
        if not self.replications[rows].any():
            # Every point ran once.
            costs = costs_of(self.scores[rows])
            return rows[order := costs.argsort(kind="stable")], costs[order]
        first, group, counts = _grouped(self.points[rows])
        means = np.column_stack([np.bincount(group, column) for column in self.scores[rows].T]) / counts[:, None]
        costs = costs_of(means)
        order = np.lexsort((first, costs))
        return rows[first[order]], costs[order]

    def rows_of(self, point: Points) -> Indices:
        return np.flatnonzero((self.points == point).all(axis=1))

    def groups(self, least: int = 1) -> list[Indices]:
        """The rows of each point that has `least` runs or more, in the order in which the points were first asked."""
        first, group, counts = _grouped(self.points)
        rows, ends = group.argsort(kind="stable"), counts.cumsum()
        return [rows[ends[place] - counts[place] : ends[place]] for place in first.argsort() if counts[place] >= least]

    def records_at(self, rows: Indices) -> list[Record]:
        return [self.records[row] for row in rows]


def _grouped(points: Points) -> tuple[Indices, Indices, Indices]:
    """Each distinct point's first row, each row's distinct point, and how often each of those comes."""
    whole = np.ascontiguousarray(points).view(f"V{points.itemsize * points.shape[1]}").ravel()
    return np.unique(whole, return_index=True, return_inverse=True, return_counts=True)[1:]


class RunLog:
    """Charges each distinct run once, and scores the answers."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.space = objective, objective.space
        # None while the run is out.
        self.runs: dict[bytes, ScoredRun | None] = {}
        self.has_success = False
        # Each replication that is retired, and the one that runs whenever it is asked for.
        self.substitutes: tuple[tuple[int, int], ...] = ()
        self._points: set[bytes] = set()
        self._counted = 0
        self._seen: dict[bytes, Any] = {}

    def add_request(self, request: Request, limit: int) -> PendingRequest:
        """Enter a request, or as many of its points as keep the number of runs within `limit`."""
        packed, runs = self.space.layout.pack(request.points), self.runs
        endings = _endings(request.replications, self.substitutes)
        keys: list[Any] = [point + ending for point in packed for ending in endings]
        if self.space.region and not (allowed := self.space.allows(request.points)).all():
            keys = [key if ok else None for key, ok in zip(keys, np.repeat(allowed, len(endings)), strict=True)]
        new = {key: None for key in keys if key not in runs and key is not None}
        whole = len(runs) + len(new) <= limit or not new
        if not whole:
            fitting = keys.index(list(new)[max(0, limit - len(runs))]) // len(endings)
            request = Request(request.points[:fitting], request.replications)
            keys = keys[: fitting * len(endings)]
            new = {key: None for key in keys if key not in runs and key is not None}
        runs.update(new)
        return PendingRequest(request, keys, new, whole)

    def retire(self, substitutes: Mapping[int, int], afresh: bool) -> None:
        """From now on, run other replications in place of these. If `afresh`, no point counts as tried."""
        self.substitutes += tuple(substitutes.items())
        if afresh:
            self._points, self._counted = set(), len(self.runs)

    @property
    def points(self) -> set[bytes]:
        """The packed points that have been asked for."""
        fresh = itertools.islice(reversed(self.runs), len(self.runs) - self._counted)
        self._points.update(key[:-REPLICATION_BYTES] for key in fresh)
        self._counted = len(self.runs)
        return self._points

    def is_ready(self, pending: PendingRequest) -> bool:
        get, found = self.runs.get, pending.found
        for key in itertools.islice(pending.keys, len(found), None):
            if (run := get(key, _NOT_ALLOWED)) is None:
                return False
            found.append(run)
        return True

    def answer(self, pending: PendingRequest, in_full: bool = True) -> Answer:
        """Score a request that is ready."""
        points, size = pending.request.points, len(pending.request.replications)
        if size == 1 and not in_full and not self.objective.statistics:
            return Answer(np.array([cost for _, cost in pending.found]), _NO_SCORES, [])
        records = [record for record, _ in pending.found]
        scores = self.objective.pooled(np.repeat(points, size, axis=0), records, self._seen)
        scores = scores.reshape(len(points), size, scores.shape[1])
        return Answer(costs_of(scores.mean(axis=1)), scores, records)

    def history(self, keys: Iterable[bytes] | None = None) -> History:
        runs = self.runs if keys is None else {key: self.runs[key] for key in keys}
        done, records = [key for key, run in runs.items() if run], [run[0] for run in runs.values() if run]
        points = self.space.layout.unpack(done)
        scores = self.objective.pooled(points, records, {})
        return History(points, replications_of(done), scores, records, tuple(dict(self.substitutes)))

    def check_first_runs(self, keys: Sequence[bytes]) -> bool:
        """Whether these runs settle that the model can be scored or not: one has a score, or none is still out."""
        history = self.history(keys)
        self.has_success = not np.isnan(history.scores[:, 0]).all()
        outputs = [record for record in history.records if not isinstance(record, Failure)]
        if not self.has_success and len(outputs) >= RUNS_TO_BLAME_NAME:
            self._check(outputs)
        return self.has_success or len(history.records) == len(set(keys))

    def _check(self, outputs: list[Outputs]) -> None:
        self.objective.check(list(dict.fromkeys(name for record in outputs for name in record)))
        self.objective.check_shapes(max(outputs, key=len))

    def raise_all_failed(self, history: History) -> NoReturn:
        """Say why none of these runs has a score."""
        if outputs := [record for record in history.records if not isinstance(record, Failure)]:
            self._check(outputs)
        failure = failure_of(history.records[0], self.objective)
        point = ", ".join(f"{name} = {value}" for name, value in self.space.decode(history.points[:1])[0].items())
        runs = "the only run" if len(history.records) == 1 else f"the first {len(history.records)} runs all"
        raise ModelError(f"{runs} failed; at {point[:300]}: {failure.reason}\n{failure.log}".rstrip())


def score_runs(objective: Objective, records: Mapping[bytes, Record]) -> dict[bytes, ScoredRun]:
    # Unpacking is the dearer part, and is not needed if the objective uses no variable.
    points = (
        objective.space.layout.unpack(list(records)) if objective.variables else np.empty((len(records), 0), np.int64)
    )
    spelt = objective.normalise_records(list(records.values()), points)
    return dict(zip(records, zip(spelt, costs_of(objective.score(points, spelt)).tolist(), strict=True), strict=True))


@functools.lru_cache(maxsize=64)
def _endings(replications: range, substitutes: tuple[tuple[int, int], ...]) -> list[bytes]:
    others = dict(substitutes)
    return [suffix(others.get(replication, replication)) for replication in replications]


def failure_of(record: Record, objective: Objective) -> Failure:
    """Why a run has no score."""
    if isinstance(record, Failure):
        return record
    for name in objective.outputs:
        if not math.isfinite(record.get(name, math.nan)):
            return Failure(f"the output {name} is {record.get(name, 'missing')}")
    return Failure("the objective or a constraint is not a finite number")


class IncumbentEstimator:
    """The best point of a search under way, for a method that has no estimate of its own.

    The lowest cost is mostly luck, so a run is valued by the median of itself and those nearest to it.
    """

    def __init__(self, run_log: RunLog) -> None:
        self._run_log = run_log
        self._found: tuple[Points, float] | None = None

    def estimate(self) -> tuple[Points, float] | None:
        """The point and its cost, if any is likely to be feasible. Of a long search, it reads the latest runs."""
        runs = self._run_log.runs
        finished = (key for key in reversed(runs) if runs[key])
        found = self._among(list(itertools.islice(finished, MOST_RECENT_RUNS)))
        if len(runs) <= MOST_RECENT_RUNS or not self._found or (found and found[1] < self._found[1]):
            self._found = found
        return self._found

    def _among(self, keys: list[bytes]) -> tuple[Points, float] | None:
        space, runs = self._run_log.space, self._run_log.runs
        if not (keys := list(itertools.compress(keys, replications_of(keys) < SELECTION))):
            return None
        points, costs = space.layout.unpack(keys), np.array([run[1] for key in keys if (run := runs[key])])
        size, valued = min(NEIGHBOURHOOD, 1 + len(keys) // 4), []
        for place in np.argsort(costs, kind="stable")[:CONTENDERS]:
            apart = np.where(space.unordered, points != points[place], space.unit(points - points[place]) ** 2)
            nearest = np.sort(costs[np.argsort(apart.sum(axis=1), kind="stable")[:size]])
            valued.append((float(max(nearest[size // 2], costs[place])), place))
        value, place = min(valued)
        return (points[place], value) if value < INFEASIBLE else None
