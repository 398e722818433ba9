"""`auto` with one objective: a design, then runs that surrogates choose. It never reads the budget."""

import math
from collections import deque
from collections.abc import Iterable

import numpy as np

from twinopt.engine.methods.auto.acquisition import choose_runs, greedy_batch
from twinopt.engine.methods.auto.candidates import axis_moves, exploration_points, optimise_acquisition
from twinopt.engine.methods.auto.data import SearchData
from twinopt.engine.methods.auto.model import ModelList
from twinopt.engine.methods.auto.moves import initial_design, is_small
from twinopt.engine.methods.auto.parallelism import (
    LARGEST_BATCH,
    LEAST_PARALLELISM,
    batch_after,
    design_size,
    first_design_size,
    parallelism_after,
)
from twinopt.engine.methods.auto.replications import NEW, NoiseTest, SeedBlocks
from twinopt.engine.methods.auto.restart import Restart
from twinopt.engine.methods.base import Answer, Request, Searcher, Task
from twinopt.engine.space.points import Points, distinct

# The candidates whose seeds are weighed for a choice of one point.
SHORTLIST = 16
# Repeats for each point tried. Without some, a surrogate cannot tell a seed's luck from a point's merit.
LEAST_REPEATS = 0.08
# The factor on the surrogate's uncertainty, in turn from one choice to the next. None stands for an exploration point.
BETAS = (1.0, 0.5, 2.0, 0.5, None, 0.5, 1.0)
# Without noise there are no leaders to tell apart, and the trust region does the careful work.
DETERMINISTIC_BETAS = (1.0, 0.5, 2.0, 0.5, None)
# Of every so many choices, the trust region makes one, or all but one while it is gaining.
TRUST_REGION_TURN = 6
# The first distance, in ranges, that points chosen with a high beta keep from the leaders, and the rows in which it
# halves.
SPACING, SPACING_LIFE = 0.15, 40
# With noise, no fresh attempt begins before this many rows, nor before they have doubled since the last one ended.
FIRST_RESTART = 180
# While a fresh attempt lasts, the main one makes one choice in so many.
MAIN_TURN = 3
# After this many rows, every other choice is a point of the rest of the first design.
DEFERRED_ROWS = 40


class AutoSearch(Searcher):
    def __init__(self, task: Task) -> None:
        self._space, self._rng = task.space, task.rng
        self._constrained = bool(task.problem.constraints)
        self._runs = runs = SearchData(task.problem)
        self._seeds = SeedBlocks(runs, task.replications or 1)
        if task.prior is not None and len(task.prior.points):
            runs.learn(task.prior)
        # Only a search that may choose its seeds tests for noise. With fixed replications, noise is taken for granted.
        self._noise = NoiseTest(runs) if task.replications is None and not task.deterministic else None
        self._main = self._attempt(0, noisy=self._noise.shown if self._noise else not task.deterministic)
        self._challenger: Restart | None = None
        self._queue: deque[tuple[Points, int, int]] = deque()
        self._out: dict[Request, int] = {}
        self._spent = self._turns = self._challenges = self._challenge_at = self._challenge_block = 0
        self._enqueue(self._space.starts, 0)
        self._queue_design(self._main)
        # A short study cannot afford the whole design before its first choice, and a long one needs all of it.
        whole = self._constrained or is_small(self._space)
        first = len(self._queue) if whole else len(self._space.starts) + first_design_size(self._space.n)
        self._deferred = [self._queue.pop()[0] for _ in range(len(self._queue) - first)]
        self._design = len(self._queue)

    def ask(self) -> Request | None:
        runs = self._runs
        if not self._queue:
            self._plan()
        if not self._queue:
            return None
        point, block, attempt = self._queue.popleft()
        request = Request(point[None], runs.blocks[block])
        known = runs.has(point, block)
        self._out[request] = runs.rows[point.tobytes()][block] if known else runs.add(point, block, attempt)
        self._spent += len(request.replications)
        return request

    def tell(self, request: Request, answer: Answer) -> None:
        runs, noise, row = self._runs, self._noise, self._out.pop(request)
        runs.fill(row, answer.scores[0], answer.table[0])
        runs.asked.add(request.points[0].tobytes())
        for attempt in filter(None, (self._main, self._challenger)):
            if attempt.trust_region and attempt.number in (0, runs.attempt[row]) and row in attempt.rows:
                attempt.trust_region.note(row)
        if noise:
            noise.note(row)
            if noise.shown and not self._main.noisy:
                self._main, self._challenger = self._attempt(0, noisy=True), None
                self._seeds.open += noise.blocks[-1:]

    def finalists(self) -> Points | None:
        runs = self._runs
        if not self._main.noisy or not runs.scored.any():
            return None
        models = self._main.fit(near=False, batch=LARGEST_BATCH)
        models.update(np.empty(0, dtype=np.int64))
        points = models.finalists()
        return points.compress([point.tobytes() in runs.asked for point in points], axis=0)

    def estimate(self) -> tuple[Points, float] | None:
        models = self._main.models
        if models is None or not models.noisy or not models.feasible:
            return None
        return models.leaders[0], float(models.leader.scores[0, 0])

    def width(self) -> int:
        rows, trust_region = len(self._runs), self._main.trust_region
        width = parallelism_after(rows, self._design, stepwise=self._constrained or bool(trust_region))
        if self._challenger:
            return min(width, self._challenger.width * MAIN_TURN // (MAIN_TURN - 1))
        # Each step along a valley needs the one before.
        return LEAST_PARALLELISM if rows >= self._design and trust_region and trust_region.is_gaining else width

    @property
    def _batch(self) -> int:
        """The points of one choice. A fresh attempt knows only its own rows, and the main one keeps to its pace.

        Not so where the study has more in flight than they would: its workers would wait for so many small choices.
        """
        if self._challenger and len(self._out) <= self.width():
            return batch_after(len(self._challenger.rows), min(len(self._out), self._challenger.width))
        return batch_after(len(self._runs), len(self._out))

    def _attempt(self, number: int, noisy: bool) -> Restart:
        return Restart(self._runs, number, noisy, self._noise.blocks if self._noise else [])

    def _enqueue(self, points: Iterable[Points], block: int, attempt: int = 0) -> None:
        block = self._seeds.resolve(block)
        self._queue.extend((point, block, attempt) for point in points)

    def _try(self, points: Points, attempt: Restart) -> None:
        """Queue new points on the attempt's usual seeds."""
        self._enqueue(points, self._challenge_block if attempt.number else self._seeds.open[-1], attempt.number)

    def _queue_design(self, attempt: Restart) -> None:
        """Queue a design, as far as the cache has not supplied one."""
        space, runs = self._space, self._runs
        points = initial_design(space, design_size(space.n // 2), int(runs.scored[attempt.rows].sum()), self._rng)
        points = points[runs.untried(points)]
        self._try(distinct(np.vstack([space.starts, points]))[len(space.starts) :], attempt)

    def _plan(self) -> None:
        """Queue the next runs, unless none is worth making."""
        self._turns += 1
        attempt, runs = self._challenger or self._main, self._runs
        if not self._turns % MAIN_TURN or (runs.attempt[runs.pending] == attempt.number).sum() >= attempt.width:
            attempt = self._main
        scored = int(runs.scored[attempt.rows].sum())
        if scored < 3:
            self._explore(attempt)
        if scored and not self._queue:
            self._test_noise()
        if self._deferred and not self._queue and len(runs) >= DEFERRED_ROWS and self._turns % 2:
            point = self._deferred.pop()[None]
            self._try(point[runs.untried(point)], self._main)
        attempt.turns += 1
        if (
            scored
            and not self._queue
            and attempt.trust_region
            and attempt.trust_region.is_gaining != (attempt.turns % TRUST_REGION_TURN == 0)
        ):
            self._try(attempt.trust_region.step(attempt.rows, self._rng), attempt)
        if scored and not self._queue:
            self._choose(attempt, attempt.updated_models(self._batch))
            self._review(attempt)
        if not self._queue:
            self._explore(attempt)
        if scored and not self._queue:
            self._test_noise(idle=True)

    def _test_noise(self, idle: bool = False) -> None:
        if self._noise:
            models = self._main.models
            self._enqueue(*self._noise.due(models.leaders[0] if models and models.noisy else None, idle))

    def _choose(self, attempt: Restart, models: ModelList) -> None:
        runs, leader, rng = self._runs, models.leaders[0], self._rng
        if leader.tobytes() not in runs.asked and not any((leader == out.points).all() for out in self._out):
            # Only a point that this experiment asked for can be its result. The cache will answer.
            self._enqueue([leader], int(runs.block[runs.rows_of(leader)[0]]))
            return
        seeds = attempt.noisy and self._noise is not None and not attempt.number
        if seeds and (owed := math.ceil((1 + LEAST_REPEATS) * len(runs.rows) - len(runs))) > 0:
            for point in models.leaders[: min(owed, self._batch)]:
                self._enqueue([point], self._seeds.other(point))
            return
        if seeds and models.flaky and self._turns % 2 and (harsh := self._seeds.failing_blocks(leader)):
            self._enqueue([leader], harsh[0])
            return
        attempt.choices += 1
        cycle = BETAS if attempt.noisy else DETERMINISTIC_BETAS
        beta = cycle[attempt.choices % len(cycle)]
        if beta is None:
            self._try((exploration_points if models.feasible else axis_moves)(models, self._batch, rng), attempt)
        if self._queue:
            return
        # A list's relations are many, and each run tells of few. A search that is not bolder there settles too soon.
        beta = (beta or 1.0) * (1 + self._space.arranged.mean())
        # On a rugged objective a surrogate would creep in tiny steps.
        spacing = SPACING * beta * 0.5 ** (len(attempt.rows) / SPACING_LIFE) if beta >= 1 else 0.0
        # A deep search pays on a smooth objective and along a constraint. On a rugged one it ends at the surrogate's
        # errors.
        deep = attempt.choices % 2 == 0 or self._constrained
        ranked, batch = optimise_acquisition(models, beta, spacing, deep, rng), self._batch
        fresh = ranked[:SHORTLIST]
        crowded = len(self._out) > LEAST_PARALLELISM + 1
        if (batch > 1 or crowded) and len(ranked) > batch:
            fresh = greedy_batch(models, ranked, batch, beta, rng)
        if not seeds:
            self._try(fresh[:batch], attempt)
            return
        chosen = choose_runs(models, fresh, self._seeds, beta)[:batch]
        # The points that are to be compared with the leader on new seeds share them.
        if paired := [choice.point for choice in chosen if choice.paired]:
            self._enqueue([leader, *paired], NEW)
        for choice in chosen:
            self._seeds.note(choice.share, self._spent)
            if not choice.paired:
                self._enqueue([choice.point], choice.block)

    def _review(self, attempt: Restart) -> None:
        """Begin a fresh attempt beside a main one that is stuck, and end it when it is stuck too."""
        runs, main = self._runs, self._main
        if (fresh := self._challenger) and fresh.models and main.models:
            # Once it has found the leader, the main attempt would only follow it with less than all the runs.
            if fresh.stuck or runs.attempt[runs.rows_of(main.models.leaders[0])[0]] == fresh.number:
                main.add_rival(fresh.models.leaders[0])
                self._challenger, main.stuck = None, False
                self._challenge_at = len(runs) * (2 if main.noisy and not main.idle else 1)
            return
        if not attempt.stuck or attempt.models is None:
            return
        due = len(runs) >= max(self._challenge_at, FIRST_RESTART * (main.noisy and not main.idle))
        # An attempt has one block of seeds, which is no use where the search keeps needing new ones.
        due &= main.idle or not self._seeds.noise_limited
        if due and not self._challenger and 4 * len(runs.rows) <= self._space.size:
            self._challenges += 1
            self._challenger, self._challenge_block = self._attempt(self._challenges, main.noisy), self._seeds.open[-1]
            if main.noisy and self._noise:
                self._challenge_block = runs.open(1)
                self._enqueue(attempt.models.leaders[:1], self._challenge_block)
            self._queue_design(self._challenger)

    def _explore(self, attempt: Restart) -> None:
        """Queue a point not yet tried, if one can be found."""
        space, runs = self._space, self._runs
        points = space.sample(32, self._rng)
        if not runs.untried(points).any() and space.listed is not None and len(space.listed) > len(runs.rows):
            points = self._rng.permutation(space.listed)
        self._try(distinct(points[runs.untried(points)])[: self._batch], attempt)
