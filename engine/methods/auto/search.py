"""The search of `auto`, for every kind of study: a design, and then the runs that surrogates choose.

It reads its budget only to know when the last stretch begins, so a larger budget repeats the runs before that.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable

import numpy as np

from twinopt.engine.methods.auto import tuning
from twinopt.engine.methods.auto.acquisition import NO_GAIN, Acquisition
from twinopt.engine.methods.auto.candidates import evolve
from twinopt.engine.methods.auto.data.rows import SearchData
from twinopt.engine.methods.auto.descent import descend
from twinopt.engine.methods.auto.design import initial_design
from twinopt.engine.methods.auto.model.encoding import Encoding, InputEncoder
from twinopt.engine.methods.auto.model.model_list import ModelList, Prediction
from twinopt.engine.methods.auto.parallelism import batch_after, design_size, parallelism_after
from twinopt.engine.methods.auto.replications import NEW, NoiseTest, SeedBlocks
from twinopt.engine.methods.auto.restart import Attempt
from twinopt.engine.methods.base import Answer, Request, Searcher, Task
from twinopt.engine.problem.pareto import non_dominated
from twinopt.engine.space.axes import Floats, Indices, Mask
from twinopt.engine.space.points import Points, distinct, keys_of

# The case of a request that runs in all of them.
ALL = -1
# Sums of the costs of runs are exact to this much.
ROUNDING = 1e-9


class AutoSearch(Searcher):
    def __init__(self, task: Task, encoding: Encoding = InputEncoder) -> None:
        self._space, self._rng, self._budget, self._encoding = task.space, task.rng, task.budget, encoding
        self._runs = runs = SearchData(task.problem, task.replications)
        size = (task.replications or runs.unit) // runs.unit
        self._seeds_by_level = [SeedBlocks(runs, size, level) for level in range(len(runs.levels))]
        # The level of fidelity that was chosen last, and what had been spent when a real run was.
        self._level, self._real_at = len(runs.levels) - 1, 0.0
        if task.prior is not None and len(task.prior.points):
            runs.learn(task.prior)
        # With fixed replications, noise is taken for granted. So it is with a risk, whose tail may need other seeds.
        self._free = not task.deterministic and (task.replications is None or runs.needs_tails)
        self._noise = NoiseTest(runs) if self._free and not runs.proxies else None
        self._noisy = self._noise.shown if self._noise else not task.deterministic
        self._queue: deque[tuple[Points, int, int]] = deque()
        self._out: dict[Request, dict[int, int]] = {}
        self._spent, self._completed_at = 0.0, 0.0
        self._choices = self._restart_at = 0
        self._centres = runs.points[:0]
        # That from before a restart, which knows nothing better for a long time.
        self._estimate: tuple[Points, float] | None = None
        self._attempt = self._begin(0)
        self._queue_design(self._space.starts)
        self._design = len(self._queue)

    def ask(self) -> Request | None:
        runs = self._runs
        if not self._queue:
            self._plan()
        if not self._queue:
            return None
        point, block, case = self._queue.popleft()
        cases, known = range(runs.cases) if case == ALL else [case], len(runs)
        level = runs.block_levels[block]
        request = Request(point[None], runs.blocks[block], None if len(cases) == runs.cases else (case,), level)
        self._out[request] = rows = {own: runs.add(point, block, own) for own in cases}
        costs = [each.cost for each in runs.whole.cases] if runs.cases > 1 else [sum(c.cost for c in runs.whole.cases)]
        new = sum(costs[own] for own, row in rows.items() if row >= known)
        self._spent += len(request.replications) * runs.whole.level_costs[level] * new
        self._real_at = self._real_at if level else self._spent
        return request

    def tell(self, request: Request, answer: Answer) -> None:
        runs, noise = self._runs, self._noise
        for case, row in self._out.pop(request).items():
            if runs.cases > 1:
                runs.fill(row, runs.problem.table(answer.by_case[case]), answer.by_case[case])
            else:
                runs.fill(row, answer.table[0], answer.records)
            if noise:
                noise.note(row)
            self._attempt.note(row)
        runs.asked.add(request.points[0].tobytes())
        if noise and noise.shown and not self._noisy:
            self._noisy = True
            self._attempt = self._begin(0)
            self._seeds_by_level[runs.block_levels[noise.blocks[-1]]].open += noise.blocks[-1:]

    def finalists(self) -> Points | None:
        if (models := self._final_models()) is None:
            return None
        points = models.finalists()
        # What short runs alone promise is not to be relied on.
        return points.compress(self._is_asked(points) & [self._runs.real_rows(point) > 0 for point in points], axis=0)

    def front(self) -> tuple[Points, Floats] | None:
        if (models := self._final_models()) is None:
            return None
        kept = self._is_asked(models.leaders) & (models.chances >= tuning.SURE)
        points, costs = models.leaders[kept], models.scores[kept, : models.objectives]
        members = non_dominated(costs)
        return (points[members], costs[members]) if len(members) else None

    def estimate(self) -> tuple[Points, float] | None:
        models = self._attempt.models
        if self._attempt.first:
            return self._estimate
        predicts = models is not None and models.members and (self._noisy or self._runs.is_partial)
        return (models.leaders[0], float(models.scores[0, 0])) if models and predicts else None

    def width(self) -> int:
        problem, rows, first = self._runs.problem, len(self._runs), self._attempt.first
        stepwise = not self._noisy or bool(problem.constraints or problem.fit)
        width = parallelism_after(rows - (self._runs.cases - 1), self._design, stepwise or problem.has_front)
        if rows >= self._design and self._attempt.can_focus and self._attempt.trust_region.gains_most:
            # Each step along a valley needs the one before.
            return tuning.LEAST_PARALLELISM
        return min(width, max(tuning.USUAL_PARALLELISM, (rows - first) // tuning.ROWS_PER_FLIGHT)) if first else width

    def counts(self) -> dict[str, int]:
        return {f"level {level} ignored": 1 for level in self._runs.levels.ignored}

    @property
    def _seeds(self) -> SeedBlocks:
        """Those of the level that is in use."""
        return self._seeds_by_level[self._level if self._level not in self._runs.levels.ignored else 0]

    @property
    def _is_ending(self) -> bool:
        return self._spent >= (1 - tuning.LAST_STRETCH) * self._budget

    @property
    def _is_comparing(self) -> bool:
        """Whether too few points have run at the real level of fidelity to judge the others by."""
        runs = self._runs
        return len(runs.levels) > 1 and len(distinct(runs.points[runs.level == 0])) < tuning.MOST_PAIRS_OF_LEVELS

    @property
    def _batch(self) -> int:
        return batch_after(len(self._runs) - self._attempt.first, len(self._out))

    def _begin(self, first: int) -> Attempt:
        centres, ignored = self._centres[: len(self._centres) * (not first)], self._noise.blocks if self._noise else []
        return Attempt(self._runs, self._encoding, first, self._noisy, ignored, centres)

    def _final_models(self) -> ModelList | None:
        """Surrogates of all the runs, unless the runs speak for themselves."""
        runs = self._runs
        if not (self._noisy or runs.is_partial) or not runs.scored.any():
            return None
        self._centres = np.vstack([self._centres, *(own.leaders[:1] for own in [self._attempt.models] if own)])
        attempt = self._begin(0) if self._attempt.first else self._attempt
        return attempt.fitted(False, tuning.LARGEST_BATCH, np.random.default_rng(0))

    def _is_asked(self, points: Points) -> Mask:
        return np.array([key in self._runs.asked for key in keys_of(points)], dtype=bool)

    def _enqueue(self, points: Iterable[Points], block: int, case: int) -> None:
        runs, block = self._runs, self._seeds.resolve(block)
        for point in points:
            self._queue.append((point, block, case))
            # The first real runs are made at the cheaper levels too, which shows how those differ.
            if self._is_comparing and not runs.block_levels[block] and not runs.real_rows(point):
                done = set(runs.level[runs.rows_of(point)].tolist()) if point.tobytes() in runs.rows else set()
                others = (own for own in self._seeds_by_level[1:] if own.level not in done)
                self._queue.extend((point, own.open[0], case) for own in others)

    def _try(self, points: Points) -> None:
        """Queue new points on the latest seeds, each in the next case. The very first runs in all."""
        for point in points:
            number = len(self._runs) + len(self._queue)
            paired = number < tuning.DESIGN_PAIRS * len(self._runs.levels)
            seeds = self._seeds_by_level[0] if paired else self._seeds
            self._enqueue([point], seeds.open[-1], number % self._runs.cases if number else ALL)

    def _queue_design(self, starts: Points) -> None:
        """Queue the starts and a design, as far as the cache has not supplied one."""
        space, runs = self._space, self._runs
        points = initial_design(space, design_size(space), int(runs.scored[self._attempt.rows].sum()), self._rng)
        self._try(distinct(np.vstack([starts, points[runs.untried(points)]])))

    def _plan(self) -> None:
        """Queue the next runs, unless none is worth making."""
        self._review()
        runs, attempt = self._runs, self._attempt
        scored = int(runs.scored[attempt.rows].sum())
        if scored < 3 and not self._queue:
            self._explore()
        if scored and not self._queue:
            self._test_noise()
        if scored and not self._queue:
            self._choices += 1
            # The surrogates of the whole space and of the trust region take turns, unless the latter gain more.
            # A trust region that has nothing to offer gives up its turn.
            if attempt.can_focus and self._choices % (tuning.TURNS if attempt.trust_region.gains_most else 2):
                self._choose(attempt.updated(True, self._batch, self._rng))
        if scored and not self._queue:
            models = attempt.updated(False, self._batch, self._rng)
            for step in (self._descend, self._measure_leader, self._choose):
                if not self._queue:
                    step(models)
        if not self._queue:
            self._explore()
        if scored and not self._queue:
            self._test_noise(idle=True)

    def _test_noise(self, idle: bool = False) -> None:
        if self._noise:
            models, runs = self._attempt.models, self._runs
            points, block = self._noise.due(models.leaders[0] if models and self._noisy else None, idle)
            for point in points:
                self._enqueue([point], block, int(runs.case[runs.rows_of(point)[0]]))

    def _measure_leader(self, models: ModelList) -> None:
        """Queue the runs that the leaders need, if they are to be an answer or a yardstick."""
        runs, leader = self._runs, models.leaders[0]
        members, out = models.leaders[: max(models.members, 1)], {request.points.tobytes() for request in self._out}
        for point in members[~self._is_asked(members)]:
            if point.tobytes() not in out:
                # Only a point that this experiment asked for can be its result. The cache will answer.
                self._enqueue([point], int(runs.block[runs.rows_of(point)[0]]), ALL)
        if runs.is_partial and not self._queue:
            self._complete(members)
        if self._queue or not self._free or not self._noisy:
            return
        if runs.needs_tails:
            self._repeat_for_tails(models)
        if not self._queue and models.flaky and self._choices % 4 == 1:
            case = int(self._cases_for(models, leader[None])[0])
            for block in self._seeds.failing_blocks(leader, case)[:1]:
                self._enqueue([leader], block, case)

    def _repeat_for_tails(self, models: ModelList) -> None:
        """Keep up a share of repeats of the leaders, since only many runs of one point show the shape of a tail."""
        runs = self._runs
        points = self._rng.permutation(models.leaders[: models.members]) if models.members > 1 else models.leaders
        owed = math.ceil((1 + tuning.RISK_REPEATS) * len(runs.rows) - len(runs) + (runs.cases - 1))
        points = points[: min(max(owed, 0), self._batch)]
        for point, case in zip(points, self._cases_for(models, points), strict=True):
            self._enqueue([point], NEW if runs.cases == 1 else self._seeds.other(point, case), case)

    def _complete(self, members: Points) -> None:
        """Now and then, and once more at the end, run a leader in every case at the real level of fidelity.

        Only then can it be an answer.
        """
        runs, latest, left = self._runs, self._seeds_by_level[0].open[-1], self._budget - self._spent
        cost, since = len(runs.blocks[latest]), self._completed_at if runs.cases > 1 else self._real_at
        share = tuning.COMPARING if self._is_comparing else tuning.COMPLETING
        for point in members if self._spent >= since + cost / share or left < 2 * cost else ():
            rows = runs.rows_of(point)
            counts = np.bincount(runs.block[rows[runs.level[rows] == 0]], minlength=latest + 1)
            if counts.max() < runs.cases and (1 - counts.max() / runs.cases) * cost <= left + ROUNDING:
                self._enqueue([point], int(counts.argmax()) if counts.any() else latest, ALL)
                self._completed_at = self._spent
                return

    def _descend(self, models: ModelList) -> None:
        """Queue profiles from the model of their series. Each gets new seeds, as an element's luck would mislead it."""
        runs, attempt = self._runs, self._attempt
        turns = tuning.LAST_BOLDNESS if self._is_ending else tuning.BOLDNESS
        if not models.targets.series or (boldness := turns[self._choices % len(turns)]) is None:
            return
        for _ in range(self._batch):
            point = descend(
                models, attempt.safe_profile[0] if len(attempt.safe_profile) else models.leaders[0], boldness, self._rng
            )
            attempt.safe_profile = attempt.safe_profile if boldness else point[None]
            if self._free and self._noisy:
                self._enqueue([point], NEW, 0)
            elif runs.untried(point[None])[0]:
                self._enqueue([point], self._seeds.open[0], 0)

    def _choose(self, models: ModelList) -> None:
        """Queue the points with the highest acquisition."""
        runs, attempt, batch, local = self._runs, self._attempt, self._batch, models.region.local
        beta = tuning.LAST_BETA if self._is_ending else tuning.BETA
        acquisition = Acquisition(models, beta, self._seeds.size, batch, self._rng)
        handicaps = self._handicaps()
        points, values = evolve(
            models,
            lambda points: acquisition(points) - handicaps(points),
            np.vstack([attempt.hints[local], runs.points[runs.pending[-tuning.GENERATION // 4 :]]]),
            tuning.PARENTS + batch // 2,
            self._rng,
        )
        attempt.hints[local] = points[: tuning.GENERATION // 4]
        if not len(points) or (values[0] < NO_GAIN and self._is_settled(models, points)):
            return
        if batch > 1:
            size = tuning.GENERATION // 2 + 4 * batch
            points = np.vstack([points[:size], points[size : len(points) // 2 : 4]])
            points = points[acquisition.batch(points, handicaps(points), batch)]
        points = points[:batch]
        attempt.trust_region.chosen.update(keys_of(points) if local else ())
        cases = self._cases_for(models, points)
        levels = np.array([self._level_for(models, point, case) for point, case in zip(points, cases, strict=True)])
        for self._level in np.unique(levels).tolist():
            self._enqueue_on_best_seeds(models, points[levels == self._level], cases[levels == self._level])

    def _level_for(self, models: ModelList, point: Points, case: int) -> int:
        """The level of fidelity at which a run tells most of the point's real scores for its cost."""
        runs, seeds = self._runs, self._seeds_by_level
        if len(levels := runs.levels.trusted) == 1:
            return 0
        sizes = np.array([own.size for own in seeds], dtype=float)
        costs = runs.levels.costs * sizes * runs.unit / runs.cases
        worth = (models.worth_of_levels(point, case, sizes) + 1e-9) / costs
        worth[0] *= tuning.REAL_FAVOUR
        # The last run of the search is kept for the leader.
        worth[0] *= self._budget - self._spent >= 2 * costs[0]
        if not (self._free and self._noisy):
            levels = [level for level in levels if not runs.has(point, seeds[level].open[0], case)] or [0]
        return levels[int(worth[levels].argmax())]

    def _enqueue_on_best_seeds(self, models: ModelList, points: Points, cases: Indices) -> None:
        if not (self._free and self._noisy):
            for point, case in zip(points, cases, strict=True):
                self._enqueue([point], self._seeds.open[0], case)
            return
        made = int(self._spent / self._runs.levels.costs[self._seeds.level])
        choices, leader, shared = self._seeds.choose(models, points, cases, made), models.leaders[0], NEW
        for point, case, (runs_itself, block, runs_leader) in zip(points, cases, choices, strict=True):
            # The points that are to be compared with the leader on new seeds share them.
            if block == NEW and runs_leader:
                runs_leader, shared = shared == NEW, self._seeds.resolve(shared)
                block = shared
            self._enqueue([leader] * runs_leader + [point] * runs_itself, block, case)

    def _handicaps(self) -> Callable[[Points], Floats]:
        """What is taken off the acquisition of points that have run, or whose mirror images have.

        One step ahead, a repeat looks too good.
        """
        runs, lists = self._runs, self._runs.ties.symmetric
        forms = set(keys_of(runs.ties.normal_forms(runs.points[-tuning.MOST_ROWS :], lists, True))) if lists else set()

        def handicaps(points: Points) -> Floats:
            counts = np.array([len(runs.rows.get(key, ())) for key in keys_of(points)])
            real = np.array(list(map(runs.real_rows, points))) if len(runs.levels) > 1 else counts
            possible = (real < runs.cases) | (self._free and self._noisy)
            if forms:
                possible &= (counts > 0) | [
                    key not in forms for key in keys_of(runs.ties.normal_forms(points, lists, True))
                ]
            return np.where(possible, math.log(tuning.REPEAT_COST) * (counts > 0), np.inf)

        return handicaps

    def _is_settled(self, models: ModelList, points: Points) -> bool:
        """Whether all candidates have run, and no number of further runs is likely to put one in the lead."""
        if self._runs.untried(points).any():
            return False
        return bool(Acquisition(models, tuning.SETTLED, None, 1, self._rng)(points).max() < NO_GAIN)

    def _cases_for(self, models: ModelList, points: Points) -> Indices:
        """A case for each point, drawn by how much of the doubt about the point is due to it."""
        runs = self._runs
        if runs.cases == 1 or not len(points):
            return np.zeros(len(points), dtype=np.int64)
        prediction = Prediction(models, points, models.all_cases)
        influence = models.all_cases.influence(prediction.by_case(prediction.marginal_deviations())).T
        if not (self._free and self._noisy):
            influence *= [
                [not runs.has(p, self._seeds_by_level[0].open[0], case) for case in range(runs.cases)] for p in points
            ]
        return np.asarray((influence / self._rng.exponential(size=influence.shape)).argmax(axis=1))

    def _review(self) -> None:
        """Restart a search that is stuck. When the restart is stuck too, or at the end, go on from all the runs."""
        runs, attempt = self._runs, self._attempt
        if attempt.first and (attempt.stuck or self._is_ending):
            self._centres = np.vstack([self._centres, *(own.leaders[:1] for own in [attempt.models] if own)])
            self._attempt, self._restart_at = self._begin(0), len(runs) + tuning.PATIENCE
        elif attempt.models and len(runs) >= self._restart_at and not self._is_ending and not attempt.first:
            # Where noise is what holds the search back, further runs do more good than a restart.
            due = attempt.stuck and not (self._noisy and self._seeds.noise_limited)
            if due and not self._space.profiles and 4 * len(runs.rows) <= self._space.size:
                self._centres, self._estimate = attempt.models.leaders[:1], self.estimate()
                self._attempt = self._begin(len(runs))
                self._queue_design(runs.points[:0])

    def _explore(self) -> None:
        """Queue points not yet tried, if any can be found."""
        space, runs = self._space, self._runs
        points = space.sample(32, self._rng)
        if not runs.untried(points).any() and space.listed is not None and len(space.listed) > len(runs.rows):
            points = self._rng.permutation(space.listed)
        self._try(distinct(points[runs.untried(points)])[: self._batch])
