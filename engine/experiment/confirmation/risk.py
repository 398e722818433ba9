"""The end of a search with a risk in it. A few runs say nothing of a tail, so few points get many."""

import numpy as np

from twinopt.engine.experiment.confirmation.means import Confirmation
from twinopt.engine.experiment.confirmation.selection import MOST_FINALISTS, Stage
from twinopt.engine.experiment.measurement import Measurement
from twinopt.engine.experiment.noise import NoiseProfile
from twinopt.engine.experiment.plan import LEAST_PAIRS, MOST_CONFIRMED
from twinopt.engine.methods.base import Request
from twinopt.engine.problem.problem import costs_of
from twinopt.engine.seeds import ESTIMATION, SELECTION
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points
from twinopt.engine.statistics.means import Sample

MOST_ROUNDS = 3
# The confidence with which a point should keep its constraints to be chosen, and what must do if the runs are too few.
CAUTIONS = (0.6, 0.3)


class RiskConfirmation(Confirmation):
    def review(self, exhausted: bool = False) -> Stage[int]:
        yield from ()
        return self.plan.budget // 2 if self.plan.precision else self.plan.reserve

    def stages(self, proposed: Points | None, stopped: str | None, most: int) -> Stage[None]:
        plan, run_log = self.plan, self._run_log
        left, before = min(most, plan.budget - run_log.spent), run_log.spent
        all_of_it = plan.confirm is None and plan.precision is None and stopped in ("budget", "exhausted")
        runs, needed = min(left, max(plan.reserve, MOST_CONFIRMED * all_of_it)), plan.problem.runs_for_interval
        if proposed is not None and len(proposed) and plan.weighs_risks:
            self.finalists = proposed[:1]
        else:
            self.finalists = yield from self._select(min(runs // 3, runs - needed) if runs > needed else runs // 2)
        winner, start, runs = self.finalists[:1], self._space.baseline, runs - (run_log.spent - before)
        paired = 0
        if start is not None and (start != winner).any():
            paired = min(runs - needed, max(needed, runs // 4)) if runs >= needed + LEAST_PAIRS else runs // 4
            paired = paired if paired >= LEAST_PAIRS and not needed <= runs < needed + paired else 0
        seeds, starts = runs - paired, [Request(start[None], _fresh(paired))] if start is not None and paired else []
        while seeds:
            yield [Request(winner, _fresh(seeds)), *starts]
            if not (samples := self._measured(winner[0], ESTIMATION).samples):
                return
            self.estimate, spare = samples[0].mean, left - (run_log.spent - before)
            self.precise = plan.precision is not None and plan.is_precise(samples[0])
            if plan.precision is None or self.precise or spare <= 0:
                return
            wanted = samples[0].runs_until(plan.is_precise) or 2 * seeds
            seeds += min(spare, seeds, max(wanted - seeds, seeds // 10, 4))

    def _select(self, runs: int) -> Stage[Points]:
        """The winner, and then its rivals, for a search that ran all points on the same seeds."""
        history, problem = self._run_log.history(), self.plan.problem
        rows, costs = history.ranking()
        rows = rows[np.isfinite(costs)] if np.isfinite(costs[0]) else rows[:1]
        points, scores = history.points[rows], history.scores[rows]
        if problem.constraints:
            return (yield from self._correct(points, scores, runs))
        rivals = points[: min(MOST_FINALISTS, runs // (2 * problem.runs_for_value))]
        if len(rivals) < 2:
            return points[:1]
        (answer,) = yield [Request(rivals, range(SELECTION, SELECTION + runs // len(rivals)))]
        return np.asarray(rivals[answer.costs.argsort(kind="stable")])

    def _correct(self, points: Points, scores: Floats, runs: int) -> Stage[Points]:
        """New seeds at the leader show by how much the search's seeds flatter its constraints.

        All points move by that.
        """
        rounds = min(MOST_ROUNDS, max(1, runs // (2 * self.plan.problem.runs_for_value)))
        leader, each, since = 0, runs // rounds, dict[int, int]()
        for first in range(SELECTION, SELECTION + rounds * each, each) if each > 1 else ():
            yield [Request(points[[leader]], range(first, first + each))]
            measured = self._measured(points[leader], since.setdefault(leader, first))
            margins = np.array([0.0, *map(_cautious, measured.margins)])
            if measured.runs == len(measured.rows) and (margins <= 0).all():
                continue
            later = np.arange(leader + 1, len(points))
            later = later[(scores[later, 1:] <= 0).all(axis=1)]
            shift = (margins - scores[leader]).clip(0) if measured.runs else 0.0
            if len(safe := later[((scores[later] + shift)[:, 1:] <= 0).all(axis=1)]):
                leader = int(safe[0])
            elif len(later):
                # Of points that never met the event, the search cannot tell the safer. A dearer one is likely to be.
                costs = costs_of(scores[later] + shift)
                leader = int((alike := later[costs == costs.min()])[len(alike) // 3])
        return points[[leader]]

    def _measured(self, point: Points, first: int) -> Measurement:
        return Measurement.on(NoiseProfile(self.plan.problem, self._run_log.history()), point, first)


def _fresh(runs: int) -> range:
    return range(ESTIMATION, ESTIMATION + runs)


def _cautious(margin: Sample) -> float:
    return next((bound for level in CAUTIONS if (bound := margin.upper(level)) is not None), margin.mean)
