"""The end of every experiment: choose the winner, then measure on fresh seeds all that the report will state."""

import numpy as np

from twinopt.engine.experiment.confirmation.allocation import FOR_RARE_EVENTS, Allocation, allocate, on_fixed_seeds
from twinopt.engine.experiment.confirmation.estimation import estimate, fresh
from twinopt.engine.experiment.confirmation.evidence import Evidence, Stage
from twinopt.engine.experiment.confirmation.selection import ranked_points, select
from twinopt.engine.experiment.front import designs_to_confirm, observed_front
from twinopt.engine.experiment.noise import find_outliers
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.experiment.reserve import MOST_CONFIRMED, follows_noise
from twinopt.engine.experiment.run_log import RunLog
from twinopt.engine.methods.base import Request, Searcher
from twinopt.engine.seeds import PILOT, SECOND_LOOK
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points, distinct
from twinopt.engine.statistics.means import FEW

MOST_PILOT = 30


class Confirmation:
    """All that an experiment runs besides its search.

    finalists: once it has chosen, the winner and then the others. Of a front, the compromise and the other designs.
    front: with several objectives, the designs that the search believed in, and their estimated costs.
    estimate: the winner's cost so far, on fresh seeds.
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
        plan, evidence = self.plan, Evidence(self._run_log)
        history = evidence.noise.history
        rows, costs = history.ranking()
        size = min(max(plan.budget // 7, FEW * exhausted), MOST_PILOT, plan.budget - plan.reserve - self._run_log.spent)
        wanted = plan.precision is not None or (follows_noise(plan.problem) and on_fixed_seeds(plan, history))
        if wanted and size >= FEW and np.isfinite(costs[:1]).any():
            (pilot,) = yield from evidence.run(Request(history.points[rows[:1]], range(PILOT, PILOT + size)))
            searched = history.scores[history.rows_of(history.points[rows[0]]), 0]
            self.selection_bias = float(np.nan_to_num(pilot.scores[0, :, 0].mean() - searched.mean()))
        self._allocation = allocate(plan, evidence.noise)
        return self._allocation.total

    def stages(self, proposed: Points | None, stopped: str | None, most: int) -> Stage[None]:
        """Spend at most `most` runs. If the search `stopped` for want of points, what it has left goes here too."""
        plan, objective, exhausted = self.plan, self.plan.problem.objective, stopped == "exhausted"
        if self._allocation is None and ((exhausted and plan.confirm is None) or plan.precision is not None):
            yield from self.review(exhausted)
        evidence, left = Evidence(self._run_log), min(most, plan.budget - self._run_log.spent)
        if min(left, plan.reserve) >= FEW and follows_noise(plan.problem) and not objective.known:
            outliers = find_outliers(evidence.noise.history, self._space)
            yield from evidence.run(Request(outliers, range(SECOND_LOOK, SECOND_LOOK + 1)))
        allocation = self._allocation or Allocation.usual(plan, evidence.noise.history)
        # A search on one seed cannot have seen the noise, unless it had a look at it.
        noisy = evidence.noise.noisy or not follows_noise(plan.problem)
        all_of_it = plan.confirm is None and (stopped == "budget" or (exhausted and noisy))
        runs = min(left, max(allocation.total, MOST_CONFIRMED * all_of_it))
        self.finalists = yield from self._choose(evidence, proposed, allocation.within(runs).selection, runs)
        first = min(runs - evidence.spent, runs if plan.precision is None else plan.reserve)
        seeds = yield from estimate(evidence, self.finalists, first, allocation.for_winner)
        yield from self._refine(evidence, self.finalists[0], seeds, left)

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

    def _choose(self, evidence: Evidence, proposed: Points | None, until: int, runs: int) -> Stage[Points]:
        """The designs of a front do not compete, so they are picked without a run."""
        history = evidence.noise.history
        if not self.plan.problem.has_front:
            return (yield from select(evidence, proposed, on_fixed_seeds(self.plan, history), until, runs))
        self.front = self._searcher.front() or observed_front(history)
        return designs_to_confirm(evidence.noise, *self.front) if len(self.front[0]) else ranked_points(history)[0][:1]

    def _refine(self, evidence: Evidence, winner: Points, seeds: int, until: int) -> Stage[None]:
        """Add seeds until the interval is as narrow as asked, and at most double them before looking again."""
        while samples := evidence.on(winner, fresh(seeds)).samples:
            value, left = samples[0], until - evidence.spent
            self.estimate = value.mean
            if self.plan.precision is None or left <= 0:
                return
            # Stopping at the first narrow interval of a few runs would favour those that are narrow by luck.
            least = 2 * FEW if value.informative else FOR_RARE_EVENTS
            if value.exact or (seeds >= least and (not value.informative or self.plan.is_precise(value))):
                self.precise = value.informative
                return
            wanted = least if seeds < least else value.runs_until(self.plan.is_precise) or 2 * seeds
            seeds += min(left, max(wanted - seeds, seeds // 10, 4), max(seeds, least))
            yield from evidence.run(Request(winner[None], fresh(seeds)))
