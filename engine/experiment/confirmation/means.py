"""The end of an experiment: choose among the finalists on paired seeds, then measure the winner on fresh ones."""

import itertools

import numpy as np

from twinopt.engine.experiment.confirmation.allocation import FOR_RARE_EVENTS, Allocation, allocate, on_fixed_seeds
from twinopt.engine.experiment.confirmation.selection import ConfirmationRuns, Stage, back_off, sequential_halving
from twinopt.engine.experiment.history import History
from twinopt.engine.experiment.noise import NoiseProfile, find_outliers
from twinopt.engine.experiment.plan import LEAST_PAIRS, MOST_CONFIRMED, Plan
from twinopt.engine.experiment.run_log import RunLog
from twinopt.engine.methods.base import Request, Searcher
from twinopt.engine.problem.problem import INFEASIBLE
from twinopt.engine.seeds import ESTIMATION, PILOT, SECOND_LOOK
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points, distinct
from twinopt.engine.statistics.means import FEW

MOST_PILOT = 30
MOST_NEIGHBOUR_SEEDS = 16
# In standard deviations. The luckiest of a few hundred runs lies about three below its mean.
CLEAR_LEAD = 4


class Confirmation:
    """All that an experiment runs besides its search.

    finalists: once it has chosen, the winner and then the others.
    front: with several objectives, the designs that the search believed in, and their estimated costs.
    estimate: the winner's mean cost so far, on fresh seeds.
    selection_bias: by how much the search's seeds flatter a cost, as far as is known.
    precise: whether it ended with runs to spare, having reached the precision.
    """

    def __init__(self, plan: Plan, run_log: RunLog, searcher: Searcher) -> None:
        self.plan, self._run_log, self._searcher = plan, run_log, searcher
        self._space = plan.problem.space
        self.finalists: Points | None = None
        self.front: tuple[Points, Floats] | None = None
        self.estimate: float | None = None
        self.selection_bias, self.precise = 0.0, False
        self._allocation: Allocation | None = None

    def review(self, exhausted: bool = False) -> Stage[int]:
        """Look at the noise while there is budget left to act on it. Returns the runs to keep back."""
        plan, history = self.plan, self._run_log.history()
        rows, costs = history.ranking()
        free = plan.budget - plan.reserve - len(history.records)
        size = min(max(plan.budget // 7, FEW * exhausted), MOST_PILOT, free)
        wanted = plan.precision is not None or on_fixed_seeds(plan, history)
        if wanted and size >= FEW and np.isfinite(costs[:1]).any():
            (pilot,) = yield [Request(history.points[rows[:1]], range(PILOT, PILOT + size))]
            searched = history.scores[history.rows_of(history.points[rows[0]]), 0]
            self.selection_bias = float(np.nan_to_num(pilot.scores[0, :, 0].mean() - searched.mean()))
            history = self._run_log.history()
        self._allocation = allocate(plan, NoiseProfile(plan.problem, history))
        return self._allocation.total

    def stages(self, proposed: Points | None, stopped: str | None, most: int) -> Stage[None]:
        """Spend at most `most` runs. If the search `stopped` for want of points, what it has left goes here too."""
        plan, exhausted = self.plan, stopped == "exhausted"
        if self._allocation is None and ((exhausted and plan.confirm is None) or plan.precision is not None):
            yield from self.review(exhausted)
        history = self._run_log.history()
        known = plan.problem.objective.known
        affordable = min(most, plan.reserve) >= FEW
        outliers = find_outliers(history, self._space) if affordable and not known else history.points[:0]
        if len(outliers):
            yield [Request(outliers, range(SECOND_LOOK, SECOND_LOOK + 1))]
            history = self._run_log.history()
        noise = NoiseProfile(plan.problem, history)
        allocation = self._allocation or Allocation.usual(plan, noise.history)
        left = min(most, plan.budget - self._run_log.spent)
        all_of_it = plan.confirm is None and (stopped == "budget" or (exhausted and noise.noisy))
        spare = min(left, MOST_CONFIRMED) if all_of_it else 0
        runs = max(spare, min(allocation.total - len(outliers), left))
        made = ConfirmationRuns(noise)
        self.finalists = yield from self._choose(made, proposed, allocation.within(runs).selection, runs)
        if plan.precision is None:
            yield from self._estimate(made, self.finalists[0], runs - len(made), allocation.own)
        else:
            first = min(runs - len(made), plan.reserve)
            seeds = yield from self._estimate(made, self.finalists[0], first, allocation.own)
            yield from self._refine(made, self.finalists[0], seeds, left)

    def polish(self) -> Stage[None]:
        """Without noise: run the best point's neighbours, go on from a better one, and then look further out."""
        run_log, space = self._run_log, self._space
        while (left := self.plan.budget - run_log.spent) > 0:
            history = run_log.history()
            best = history.points[history.ranking()[0][0]]
            steps = space.adjacent(best) - best
            straight = steps[(np.count_nonzero(steps, axis=1) == 1) & ~steps[:, space.unordered].any(axis=1)]
            further = np.vstack([best + times * straight for times in range(2, 2 + left)])
            further = distinct(space.settle(further[((further >= 0) & (further <= space.top)).all(axis=1)]))
            for points in (best + steps, further[space.allows(further)]):
                if len(new := points[[point not in run_log.points for point in space.layout.pack(points)]]):
                    yield [Request(new[:left], range(1))]
                    break
            else:
                return

    def _choose(self, made: ConfirmationRuns, proposed: Points | None, until: int, runs: int) -> Stage[Points]:
        history, constraints = made.noise.history, self.plan.problem.constraints
        ranked, feasible = _ranked(history)
        proposed = ranked[:0] if proposed is None else proposed
        favoured, flaky = len(proposed) > 0, made.noise.flaky
        ranking = distinct(np.vstack([proposed, ranked[:feasible]]))
        if self.plan.problem.fit and len(ranking) and not (constraints or flaky):
            # The mean of a few seeds is noisy, and noise adds to a misfit, so a race would go to the quietest point.
            return ranking[:1]
        if len(ranking) > 1 and (flaky or (constraints and on_fixed_seeds(self.plan, history))):
            ranked, favoured = (yield from back_off(made, ranking, until, flaky)), True
        elif favoured:
            # A method's estimates may be wrong, so a point that did far better than its favourite gets a hearing.
            challengers = (
                ranked[:1] if not constraints and _clearly_beats(history, ranked[0], ranking[0]) else ranked[:0]
            )
            ranked, favoured = distinct(np.vstack([ranking[:1], challengers, proposed])), not len(challengers)
        finalists = yield from sequential_halving(made, ranked, until, favoured)
        if not flaky and made.failed(finalists[0]):
            ranking = distinct(np.vstack([finalists, ranking]))
            return (yield from back_off(made, ranking, runs - FEW, flaky=True))[:1]
        return finalists

    def _estimate(self, made: ConfirmationRuns, winner: Points, runs: int, least: int) -> Stage[range]:
        """Run the winner, and the start point and the neighbours on the first of the same seeds."""
        start = self._space.baseline
        starts = winner[None][:0] if start is None or (start == winner).all() or runs < 2 * LEAST_PAIRS else start[None]
        paired = len(starts) * max(LEAST_PAIRS, runs // 4, min(runs * 2 // 5, runs - 2 * least))
        allowed = min(self.plan.budget // 10, runs * 2 // 5, runs - paired - least)
        neighbours, each = self._neighbours(winner, starts, allowed)
        own = runs - paired - each * len(neighbours)
        seeds = [range(ESTIMATION, ESTIMATION + size) for size in (own, paired, min(each, own))]
        yield from made.run(*itertools.starmap(Request, zip([winner[None], starts, neighbours], seeds, strict=True)))
        self._note(made, winner, seeds[0])
        return seeds[0]

    def _neighbours(self, winner: Points, starts: Points, runs: int) -> tuple[Points, int]:
        """All the neighbours, or else those a step down, or none: as `runs` allow. And the seeds for each."""
        every = self._space.adjacent(winner) if runs >= LEAST_PAIRS else starts[:0]
        for start in starts:
            every = every[(every != start).any(axis=1)]
        for points in (every, every[(every - winner).sum(axis=1) < 0]):
            if 0 < LEAST_PAIRS * len(points) <= runs:
                return points, min(runs // len(points), MOST_NEIGHBOUR_SEEDS)
        return every[:0], 0

    def _refine(self, made: ConfirmationRuns, winner: Points, seeds: range, until: int) -> Stage[None]:
        """Add seeds until the interval is as narrow as asked, and at most double them before looking again."""
        while seeds and (left := until - len(made)) > 0 and (samples := made.samples(winner, seeds)):
            value, done = samples[0], len(seeds)
            # Stopping at the first narrow interval of a few runs would favour those that are narrow by luck.
            least = 2 * FEW if value.informative else FOR_RARE_EVENTS
            if value.exact or (done >= least and (not value.informative or self.plan.is_precise(value))):
                self.precise = value.informative
                return
            wanted = least if done < least else value.runs_until(self.plan.is_precise) or 2 * done
            more = min(left, max(wanted - done, done // 10, 4), max(done, least))
            yield from made.run(Request(winner[None], range(seeds.stop, seeds.stop + more)))
            self._note(made, winner, seeds := range(seeds.start, seeds.stop + more))

    def _note(self, made: ConfirmationRuns, winner: Points, seeds: range) -> None:
        values = made.scores(winner, seeds)[:, 0] if seeds else np.empty(0)
        self.estimate = None if np.isnan(values).all() else float(np.nanmean(values))


def _clearly_beats(history: History, point: Points, other: Points) -> bool:
    """Whether the point's mean in the search lies further below the other's than the noise of either reaches."""
    own, theirs = (history.scores[history.rows_of(each), 0] for each in (point, other))
    return len(theirs) > 1 and bool(own.mean() < theirs.mean() - CLEAR_LEAD * max(own.std(), theirs.std(ddof=1)))


def _ranked(history: History) -> tuple[Points, int]:
    """The points that gave results, best first, and how many of them looked feasible."""
    rows, costs = history.ranking()
    if np.isfinite(costs[0]):
        return history.points[rows[np.isfinite(costs)]], int((costs < INFEASIBLE).sum())
    # Each has failed on some seed.
    failed = np.isnan(history.scores[:, 0])
    groups = [rows for rows in history.groups() if not failed[rows].all()]
    groups.sort(key=lambda rows: (failed[rows].mean(), np.nanmean(history.scores[rows, 0])))
    return history.points[[rows[0] for rows in groups]], len(groups)
