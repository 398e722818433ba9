"""The course of an `auto` search: a design, a test for noise, then runs that surrogates choose."""

import math
from collections import deque
from collections.abc import Iterable

import numpy as np

from twinopt.engine.methods.auto.attempts import Attempts
from twinopt.engine.methods.auto.choice import NEW, SHORTLIST, scouts, shortlist, sidesteps, with_seeds
from twinopt.engine.methods.auto.moves import Box, design, halfway, separations
from twinopt.engine.methods.auto.noise import NoiseTest
from twinopt.engine.methods.auto.runs import Runs
from twinopt.engine.methods.auto.steps import newton
from twinopt.engine.methods.auto.view import View
from twinopt.engine.methods.base import Answer, Request, Searcher, Task
from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.space.points import Points, distinct

# A surrogate sees at most this many rows, which bounds the time for each point.
MOST_ROWS = 250
# Each choice yields one more point for every so many rows, which keeps long searches quick.
ROWS_PER_PICK = 200
# And one for every so many in flight, or many workers would wait while it thinks.
FLYING_PER_PICK = 6
# Blocks double in size each time the runs made double, from twice this number on.
ROWS_PER_SIZE = 150
LARGEST_BLOCK = 256
OPEN_BLOCKS = 4
# Repeats for each point tried. Without some, a surrogate cannot tell a seed's luck from a point's merit.
LEAST_REPEATS = 0.08
# The share of the budget in which the search still looks around, with noise and without.
EARLY, EARLY_EXACT = 0.65, 0.85
# The factor on the surrogate's doubt, in turn from one choice to the next. None stands for a scout.
EARLY_DARING = (1.0, 0.5, 2.0, 0.5, None)
DARING = (1.0, 0.5)
# One in so many choices is offered to a plain quadratic.
NEWTON_TURN = 6
# The first distance, in ranges, that daring points keep from the leaders.
SPACING = 0.15
# While feasibility is in doubt, a block takes this many rows before the next is opened.
ROWS_IN_DOUBT = 5
# A space of at most this many points is tried whole.
SMALL = 32


class AutoSearch(Searcher):
    def __init__(self, task: Task) -> None:
        self._task, self._space, self._rng = task, task.space, task.rng
        self._runs = runs = Runs(task.objective)
        self._open = [runs.open(task.replications or 1)]
        # Only a search that may choose its seeds tests for noise. With fixed replications, noise is taken for granted.
        self._noise_test = NoiseTest(runs) if task.replications is None and not task.deterministic else None
        self._noisy = not task.deterministic and self._noise_test is None
        if task.prior is not None and len(task.prior.records):
            runs.learn(task.prior)
        self._attempts = Attempts(runs)
        self._queue: deque[tuple[Points, int]] = deque()
        self._out: dict[Request, int] = {}
        self._spent = self._choices = self._views = self._refit_at = 0
        self._view: View | None = None
        # The hyperparameters of the last wide view and of the last near one.
        self._states: tuple[dict[int, Floats], dict[int, Floats]] = ({}, {})
        # The lists that those views took for sequences. With others, the inputs differ.
        self._sequences: list[str] = []
        if self._space.start is not None:
            self._queue.append((self._space.start, 0))
        self._lay_out()

    def ask(self) -> Request | None:
        runs = self._runs
        if not self._queue:
            self._plan()
        if not self._queue:
            return None
        point, block = self._queue.popleft()
        request = Request(point[None], runs.blocks[block])
        self._out[request] = runs.rows[point.tobytes()][block] if runs.has(point, block) else runs.add(point, block)
        self._spent += len(request.replications)
        return request

    def tell(self, request: Request, answer: Answer) -> None:
        runs, noise_test, row = self._runs, self._noise_test, self._out.pop(request)
        runs.fill(row, answer.scores[0], answer.records)
        runs.asked.add(request.points[0].tobytes())
        if not self._noisy and noise_test and runs.block[row] == noise_test.block and noise_test.shows_noise():
            self._noisy, self._view, self._states = True, None, ({}, {})
            self._open.append(noise_test.block)

    def finalists(self) -> Points | None:
        runs = self._runs
        if not self._noisy or not runs.scored.any():
            return None
        view = self._fit(0, near=False)
        view.update()
        points = view.finalists()
        return points.compress([point.tobytes() in runs.asked for point in points], axis=0)

    @property
    def _early(self) -> bool:
        return self._spent < self._turning_point

    @property
    def _turning_point(self) -> float:
        return (EARLY if self._noisy else EARLY_EXACT) * self._task.budget

    @property
    def _batch(self) -> int:
        return min(max(1 + len(self._runs) // ROWS_PER_PICK, self._task.in_flight // FLYING_PER_PICK), SHORTLIST // 2)

    def _enqueue(self, points: Iterable[Points], block: int) -> None:
        self._queue.extend((point, block) for point in points)

    def _lay_out(self) -> None:
        """Queue a design, as far as the cache has not supplied one."""
        space, runs = self._space, self._runs
        affordable = self._task.budget // len(runs.blocks[0])
        if space.size <= 100 * SMALL and space.listed is not None and len(space.listed) <= min(SMALL, affordable):
            points = self._rng.permutation(space.listed)
        else:
            size = max(2, min(max(2 * space.n + 2, min(affordable // 10, 20)), affordable // 4, 60))
            points = design(space, size, self._rng)[int(runs.scored[self._attempts.since :].sum()) :]
            points = points[runs.untried(points)]
        if space.start is not None:
            points = points[(points != space.start).any(axis=1)]
        self._enqueue(distinct(points), self._open[-1])

    def _plan(self) -> None:
        """Queue the next runs, unless none is worth making."""
        runs = self._runs
        scored = int(runs.scored[self._attempts.since :].sum())
        if scored < 3:
            self._explore()
        if scored and not self._queue and self._noise_test and not self._noisy:
            self._enqueue(self._noise_test.due(), self._noise_test.block)
        if scored and not self._queue:
            self._choose()
        if not self._queue:
            self._explore()

    def _choose(self) -> None:
        runs = self._runs
        if self._view is None or len(runs) >= self._refit_at:
            if self._view is not None and self._turns(self._view):
                self._view, self._states = None, ({}, {})
                if self._queue or self._attempts.since:
                    return
            self._views += 1
            since = self._attempts.since
            self._view = self._fit(since, near=not self._noisy and self._views % 2 == 0)
            usual = min((len(runs) - since) // 8, 24 if self._noisy else 12)
            self._refit_at = len(runs) + max(4, usual, 6 * self._batch - 6)
        view = self._view
        view.update()
        leader = view.leaders[0]
        if leader.tobytes() not in runs.asked and not any((leader == out.points).all() for out in self._out):
            # Only a point that this experiment asked for can be its result. The cache will answer.
            self._enqueue([leader], int(runs.block[runs.rows_of(leader)[0]]))
            return
        if self._noisy and self._noise_test and len(runs) < (1 + LEAST_REPEATS) * len(runs.rows):
            self._enqueue([leader], self._other_block(leader))
            return
        self._choices += 1
        cycle = EARLY_DARING if self._early else DARING
        daring = cycle[self._choices % len(cycle)]
        if daring is None:
            self._enqueue((scouts if view.feasible else sidesteps)(view, self._batch, self._rng), self._open[-1])
        elif not self._noisy and self._choices % NEWTON_TURN == 0:
            self._enqueue(newton(view, self._rng), self._open[-1])
        if not self._queue:
            self._exploit(view, daring or 1.0)
        if not self._queue:
            self._explore()
        if not self._queue:
            self._test_limits(view)

    def _exploit(self, view: View, daring: float) -> None:
        if (self._runs.block == self._open[-1]).sum() >= ROWS_IN_DOUBT:
            self._test_limits(view)
        if self._queue:
            return
        fresh = shortlist(view, SHORTLIST, daring, self._spacing(daring), self._rng)
        if not (self._noisy and self._noise_test and view.feasible):
            self._enqueue(fresh[: self._batch], self._open[-1])
            return
        size = self._block_size()
        for point, block in with_seeds(view, fresh, self._open, size, daring, self._early)[: self._batch]:
            if block == NEW:
                self._open_block([view.leaders[0], point], size)
                break
            self._enqueue([point], block)

    def _spacing(self, daring: float) -> float:
        """How far a new point should keep from the leaders. On rough ground a surrogate would creep in tiny steps."""
        age = (len(self._runs) - self._attempts.since) / min(self._attempts.patience, self._task.budget / 3)
        return float(SPACING * daring * 0.5**age) if daring >= 1 else 0.0

    def _turns(self, view: View) -> bool:
        """Begin a new attempt, or merge one with the earlier runs, if it is time to."""
        attempts, runs, leader = self._attempts, self._runs, view.leaders[0]
        stuck, free = attempts.stuck(view), self._noisy and self._noise_test is not None
        if attempts.since and (stuck or not self._early):
            attempts.merge(leader)
            if free:
                pair = np.array(attempts.champions[-2:])
                points = np.vstack([pair, halfway(self._space, pair, self._rng)])
                self._open_block(distinct(points), max(2, self._block_size()))
                attempts.compare(points, self._open[-1])
            return True
        needed = (attempts.length or len(runs)) - attempts.patience / 2
        room = self._spent + needed * len(runs.blocks[0]) <= self._turning_point
        if (
            not stuck
            or not room
            or (attempts.one_valley() and not attempts.idle)
            or 4 * len(runs.rows) > self._space.size
        ):
            return False
        attempts.begin(leader)
        if free:
            self._open = [runs.open(1)]
        self._lay_out()
        return True

    def _other_block(self, point: Points) -> int:
        """The latest open block that `point` has not run, or else a new one."""
        if all(self._runs.has(point, block) for block in self._open):
            self._open_block([], self._block_size())
        return next(block for block in reversed(self._open) if not self._runs.has(point, block))

    def _test_limits(self, view: View) -> None:
        """Open new seeds if a good point is close to a limit. A seed's luck does not cancel out of a margin."""
        if self._noisy and self._noise_test and self._runs.objective.limits:
            chances = np.exp(view.log_chance(view.leaders))
            doubtful = view.leaders[(chances > 0.05) & (chances < 0.95)]
            expected = view.objective.expected(np.vstack([view.leaders[:1], doubtful]))
            if len(doubtful) and (expected[1:].min() <= expected[0] or not view.feasible):
                self._open_block(doubtful[[expected[1:].argmin()]], self._block_size())

    def _block_size(self) -> int:
        since = self._attempts.since
        spent = len(self._runs) - since if since else self._spent
        wanted = min(spent / ROWS_PER_SIZE, (self._task.budget - self._spent) / 8, LARGEST_BLOCK)
        size: int = 2 ** int(math.log2(max(wanted, 1)))
        return size

    def _open_block(self, points: Iterable[Points], size: int) -> None:
        runs = self._runs
        block = runs.open(size)
        self._open = [*(old for old in self._open if len(runs.blocks[old]) == size), block][-OPEN_BLOCKS:]
        self._enqueue(points, block)

    def _explore(self) -> None:
        """Queue a point not yet tried, if one can be found."""
        space, runs = self._space, self._runs
        points = space.sample(32, self._rng)
        if not runs.untried(points).any() and space.listed is not None and len(space.listed) > len(runs.rows):
            points = self._rng.permutation(space.listed)
        self._enqueue(distinct(points[runs.untried(points)])[: self._batch], self._open[-1])

    def _fit(self, since: int, near: bool) -> View:
        """A view of the whole space, or a close one of the leader's surroundings, which can resolve finer detail."""
        runs, space = self._runs, self._space
        champions = [] if since else self._attempts.champions
        best = int(runs.ranked(since)[0])
        if self._noisy and (self._view or champions):
            own = runs.rows_of(self._view.leaders[0] if self._view else champions[-1])
            best = int(own[runs.scored[own] & (own >= since)][0])
        rows = since + np.flatnonzero(~np.isnan(runs.failed[since:]))
        centres = [runs.points[best], *(champions[-2:] if self._noisy and self._view is None else [])]
        distances = separations(space, runs.points[rows], np.array(centres)).min(axis=1)
        for champion in [] if near else champions:
            distances[np.isin(rows, runs.rows_of(champion))] = 0
        rows = rows[np.lexsort((-rows, rows != best, distances))]
        low, high = np.zeros_like(space.top), space.top
        if near and len(rows) > (count := min(5 * space.n + 10, MOST_ROWS)):
            rows = rows[:count]
            reach = 1.5 * np.abs(runs.points[rows] - runs.points[best]).max(axis=0) + 2
            low, high = ((runs.points[best] + side * reach).clip(0, space.top).astype(np.int64) for side in (-1, 1))
        else:
            near, rows = False, _thinned(rows, MOST_ROWS)
        if self._sequences != runs.ties.sequences:
            self._sequences, self._states = runs.ties.sequences, ({}, {})
        return View(runs, Box(space, low, high), rows, best, self._noisy, self._states[near])


def _thinned(rows: Indices, size: int) -> Indices:
    """At most `size` of the rows: most from the front, and the others evenly from the rest."""
    if len(rows) <= size:
        return rows
    front = 3 * size // 4
    return np.concatenate([rows[:front], rows[np.linspace(front, len(rows) - 1, size - front).astype(int)]])
