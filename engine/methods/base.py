"""What a method is. It minimises costs over grid indices, and knows nothing of Ray, the cache or maximising."""

import itertools
from abc import ABC, abstractmethod
from collections import abc, deque
from dataclasses import dataclass, field
from typing import ClassVar, Self, TypeAlias

import numpy as np
from numpy.random import Generator

from twinopt.engine.problem.problem import INFEASIBLE, Problem
from twinopt.engine.records import Record
from twinopt.engine.settings import Settings
from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space

# Yields a batch of points and is sent their costs. A failed point costs inf, and see INFEASIBLE.
Search: TypeAlias = abc.Generator[Points, Floats, None]


@dataclass(frozen=True)
class Prior:
    """Runs from the cache, one to a row, for a warm start. They cost no budget until they are asked for.

    scores, table: as in `Problem`.
    """

    points: Points
    replications: Indices
    records: list[Record]
    scores: Floats
    table: Floats

    @classmethod
    def of(cls, problem: Problem, points: Points, replications: Indices, records: list[Record]) -> Self:
        """From normalised records."""
        table = problem.table(records)
        return cls(points, replications, records, problem.score(points, problem.pool(points, table)), table)


@dataclass(frozen=True)
class Task:
    """All that a method may know of its experiment.

    budget: the distinct runs that the search may ask for.
    in_flight: the points that may be out at once.
    replications: the runs for each point, or None to leave it to the method.
    deterministic: whether the model is declared free of noise.
    """

    problem: Problem
    rng: Generator
    budget: int
    in_flight: int = 1
    replications: int | None = None
    deterministic: bool = False
    prior: Prior | None = None

    @property
    def space(self) -> Space:
        return self.problem.space


@dataclass(slots=True, eq=False)
class Request:
    """Points to simulate, each on the same replications. A run asked for before is answered free of charge.

    cases: the places of those of the problem's cases to run, or None for all. Each run takes its case's cost from the
        budget. A replication has scores only if it runs in all.
    level: the place of its level of fidelity in `Problem.level_costs`.
    """

    points: Points
    replications: range
    cases: tuple[int, ...] | None = None
    level: int = 0


@dataclass(slots=True)
class Answer:
    """The results of a request.

    costs: one number for each point, from the mean of its runs.
    scores, table: [point, replication, column], with the columns that `Problem` describes.
    records: what each run in the first case gave, point by point. `by_case` has the same for every case.
    """

    costs: Floats
    scores: Floats
    records: list[Record]
    table: Floats = field(default_factory=lambda: np.empty((0, 0, 0)))
    by_case: abc.Sequence[list[Record]] = ()


class Searcher(ABC):
    """A search under way."""

    # One that reads only an answer's costs is spared the work of filling in the rest.
    reads_runs: ClassVar[bool] = True

    @abstractmethod
    def ask(self) -> Request | None:
        """The next request, or None to wait for an answer. None while nothing is out ends the search."""

    @abstractmethod
    def tell(self, request: Request, answer: Answer) -> None:
        """Take the answer to an earlier request."""

    def restart(self, start: Points) -> bool:
        """Begin afresh at `start`, a point not yet tried, if that makes sense. Called only while nothing is out."""
        return False

    def finalists(self) -> Points | None:
        """Simulated points worth confirming, the most promising first; None to go by their observed means."""
        return None

    def front(self) -> tuple[Points, Floats] | None:
        """For a front: non-dominated simulated points and their expected costs; None to go by observed means."""
        return None

    def estimate(self) -> tuple[Points, float] | None:
        """The best point that is likely to be feasible, and an estimate of its cost. It must change nothing."""
        return None

    def width(self) -> int | None:
        """The points that may be out now, unless the study says; None for the method's `in_flight`."""
        return None

    def counts(self) -> dict[str, int]:
        """Tallies to report with the result."""
        return {}


class Method(Settings):
    """A method's settings. Write `search` as a generator, or override `start` to ask and be told directly."""

    # The default of `in_flight`. It must not depend on the machine, or the answer would.
    in_flight: ClassVar[int] = 1
    # A method that tries one point at a time runs `in_flight` independent chains. The others have a generation out.
    sequential: ClassVar[bool] = False
    # A method that thinks long over each request has it sent to the workers before it is asked for the next.
    deliberate: ClassVar[bool] = False
    # Whether it can search for the front of several objectives.
    several: ClassVar[bool] = False
    # Whether it chooses the seeds for a risk itself. Any other method gives each point the same ones.
    weighs_risks: ClassVar[bool] = False
    # Whether it can learn from cheaper levels of fidelity. Any other method runs only at the real one.
    uses_levels: ClassVar[bool] = False
    # Whether, without noise, it gives up a few runs to measure the neighbours of its best point.
    polished: ClassVar[bool] = False

    def search(self, space: Space, rng: Generator) -> Search:
        """Yield batches of points and receive their costs. If it returns, it is started again elsewhere."""
        raise NotImplementedError(f"{type(self).__name__} must define search(self, space, rng)")

    def start(self, task: Task) -> Searcher:
        return Chains(self, task)

    def usual_width(self, problem: Problem, deterministic: bool, requests: int) -> int:
        """About how many points it has in flight after so many, unless the study says. For forecasts of time."""
        return self.in_flight

    def check(self, space: Space) -> None:
        """Raise an InputError if these settings cannot work on `space`."""

    def wants_gpu(self) -> bool | None:
        """Whether its optimiser must reserve a share of a GPU; None for "if there is one"."""
        return False


class Chains(Searcher):
    """The adapter from a method's generator to ask and tell."""

    reads_runs = False

    def __init__(self, method: Method, task: Task) -> None:
        self._method, self._task = method, task
        self._replications = range(task.replications or 1)
        self._ready: deque[tuple[Search, Points]] = deque()
        self._out: dict[Request, Search] = {}
        self._begin(task.space.start)

    def ask(self) -> Request | None:
        if not self._ready:
            return None
        chain, points = self._ready.popleft()
        request = Request(points, self._replications)
        self._out[request] = chain
        return request

    def tell(self, request: Request, answer: Answer) -> None:
        chain = self._out.pop(request)
        try:
            self._ready.append((chain, chain.send(answer.costs)))
        except StopIteration:
            self._add(None)

    def restart(self, start: Points) -> bool:
        self._ready.clear()
        self._begin(start)
        return True

    def _begin(self, start: Points | None) -> None:
        for chain in range(self._task.in_flight if self._method.sequential else 1):
            self._add(None if chain else start)

    def _add(self, start: Points | None) -> None:
        chain = self._method.search(self._task.space.starting_at(start), self._task.rng)
        self._ready.extend((chain, points) for points in itertools.islice(chain, 1))


class Stream(Searcher):
    """Asks for batches that depend on no result, so that no worker waits for the end of a generation."""

    reads_runs = False

    def __init__(self, batches: abc.Iterator[Points], task: Task, replications: range | None = None) -> None:
        self._batches = batches
        self._replications = replications or range(task.replications or 1)

    def ask(self) -> Request | None:
        points = next(self._batches, None)
        return None if points is None else Request(points, self._replications)

    def tell(self, request: Request, answer: Answer) -> None:
        pass


def finite_costs(costs: Floats) -> Floats:
    """Costs fit for arithmetic, in the same order: infeasible and failed points come just after the worst other."""
    wild = costs >= INFEASIBLE
    if not wild.any():
        return costs
    worst, spread = (0.0, 1.0) if wild.all() else (costs[~wild].max(), np.ptp(costs[~wild]))
    ranks = 1 + np.unique(costs[wild], return_inverse=True)[1]
    finite = costs.copy()
    finite[wild] = worst + (spread or abs(worst) or 1.0) * ranks / ranks.max()
    return finite
