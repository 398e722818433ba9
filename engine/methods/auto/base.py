"""What the searches for a front and for a fit share: a design, a test for noise, and the runs that are out."""

from abc import abstractmethod
from collections import deque

import numpy as np

from twinopt.engine.methods.auto.data import SearchData
from twinopt.engine.methods.auto.moves import initial_design
from twinopt.engine.methods.auto.parallelism import batch_after, design_size, parallelism_after
from twinopt.engine.methods.auto.replications import NoiseTest
from twinopt.engine.methods.base import Answer, Request, Searcher, Task
from twinopt.engine.space.axes import Indices, Mask
from twinopt.engine.space.points import Points, distinct


class BaseSearch(Searcher):
    """A subclass queues points in `_choose`, on the block of seeds `_block`."""

    def __init__(self, task: Task) -> None:
        self._space, self._rng = space, rng = task.space, task.rng
        self._runs = runs = SearchData(task.problem)
        self._block = runs.open(task.replications or 1)
        if task.prior is not None and len(task.prior.points):
            runs.learn(task.prior)
        # Only a search that may choose its seeds tests for noise. With fixed replications, noise is taken for granted.
        self._noise = NoiseTest(runs) if task.replications is None and not task.deterministic else None
        self._deterministic = task.deterministic
        self._queue: deque[tuple[Points, int]] = deque()
        self._out: dict[Request, int] = {}
        points = initial_design(space, design_size(space.n), int(runs.scored.sum()), rng)
        self._enqueue(distinct(np.vstack([space.starts, points])))
        self._design = len(self._queue)

    def ask(self) -> Request | None:
        runs = self._runs
        if not self._queue and self._noise and runs.scored.any() and not self._noise.shown:
            self._enqueue(*self._noise.due(None))
        if not self._queue and runs.scored[self._rows].sum() >= 3:
            self._choose()
        if not self._queue:
            self._explore()
        if not self._queue:
            return None
        point, block = self._queue.popleft()
        request = Request(point[None], runs.blocks[block])
        self._out[request] = runs.rows[point.tobytes()][block] if runs.has(point, block) else runs.add(point, block)
        return request

    def tell(self, request: Request, answer: Answer) -> None:
        runs, row = self._runs, self._out.pop(request)
        runs.fill(row, answer.scores[0], answer.table[0])
        runs.asked.add(request.points[0].tobytes())
        if self._noise:
            self._noise.note(row)

    def width(self) -> int:
        return parallelism_after(len(self._runs), self._design, stepwise=True)

    @abstractmethod
    def _choose(self) -> None:
        """Queue the next points, if any is worth a run."""

    @property
    def _free(self) -> bool:
        """Whether there is noise, and the search may choose its seeds."""
        return self._noise is not None and self._noise.shown

    @property
    def _noisy(self) -> bool:
        return self._free or not (self._noise or self._deterministic)

    @property
    def _rows(self) -> Indices:
        """All rows, less those that tested for noise and found none."""
        ignored = self._noise.blocks if self._noise and not self._noise.shown else []
        return np.flatnonzero(~np.isin(self._runs.block, ignored))

    @property
    def _batch(self) -> int:
        return batch_after(len(self._runs), len(self._out))

    def _enqueue(self, points: Points, block: int | None = None) -> None:
        self._queue.extend((point, self._block if block is None else block) for point in points)

    def _unrun(self, points: Points) -> Mask:
        """Whether each point is neither run nor queued on the present seeds."""
        queued = {point.tobytes() for point, _ in self._queue}
        return np.array([not self._runs.has(p, self._block) and p.tobytes() not in queued for p in points], dtype=bool)

    def _fetch(self, points: Points) -> bool:
        """Queue those known only from a warm start, since a result must have been asked for. The cache will answer."""
        runs, out = self._runs, {request.points[0].tobytes() for request in self._out}
        for point in points:
            if point.tobytes() not in runs.asked and point.tobytes() not in out:
                self._enqueue(point[None], int(runs.block[runs.rows_of(point)[0]]))
        return bool(self._queue)

    def _explore(self) -> None:
        """Queue a point that has not run on the present seeds. If none is left and there is noise, take new seeds."""
        space = self._space
        points = distinct(space.sample(32, self._rng))
        if not self._unrun(points).any() and space.listed is not None:
            points = self._rng.permutation(space.listed)
        if self._free and not self._unrun(points).any():
            self._block = self._runs.open(1)
        self._enqueue(points[self._unrun(points)][: self._batch])
