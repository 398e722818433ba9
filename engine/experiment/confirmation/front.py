"""The end of a search for a front: a spread of its designs runs on fresh seeds."""

import numpy as np

from twinopt.engine.experiment.confirmation.means import Confirmation
from twinopt.engine.experiment.confirmation.selection import Stage
from twinopt.engine.experiment.front import observed_front
from twinopt.engine.experiment.plan import LEAST_CONFIRMED, MOST_CONFIRMED
from twinopt.engine.methods.base import Request
from twinopt.engine.problem.pareto import Normalisation, spread_designs
from twinopt.engine.seeds import ESTIMATION
from twinopt.engine.space.points import Points
from twinopt.engine.statistics.means import FEW

LEAST_DESIGNS, MOST_DESIGNS = 3, 9


class FrontConfirmation(Confirmation):
    """Its finalists are the designs that it confirms, the compromise first. They are picked before any fresh seed."""

    def review(self, exhausted: bool = False) -> Stage[int]:
        yield from ()
        return self.plan.reserve

    def stages(self, proposed: Points | None, stopped: str | None, most: int) -> Stage[None]:
        plan, history, start = self.plan, self._run_log.history(), self._space.baseline
        runs = min(most, plan.budget - self._run_log.spent, MOST_CONFIRMED if plan.confirm is None else plan.confirm)
        self.front = points, costs = self._searcher.front() or observed_front(history)
        least = max(LEAST_CONFIRMED, plan.problem.runs_for_interval)
        if len(points):
            count = max((runs - FEW) // least + (start is None), min(runs // least, LEAST_DESIGNS))
            count = max(1, runs // least - (start is not None)) if plan.problem.statistics else count
            points = points[
                spread_designs(costs, Normalisation.of(costs, plan.problem.bounded), min(count, MOST_DESIGNS))
            ]
        else:
            points = history.points[history.ranking()[0][:1]]
        self.finalists, others = points, points[1:]
        if start is not None and runs >= 2 * least and (points != start).any(axis=1).all():
            others = np.vstack([others, start])
        each = runs // (len(others) + 2) if runs >= 3 * LEAST_CONFIRMED else runs // (len(others) + 1)
        each = max(each, min(least, runs // (len(others) + 1))) if plan.problem.statistics else each
        sizes = ((points[:1], runs - each * len(others)), (others, each))
        yield [Request(some, range(ESTIMATION, ESTIMATION + size)) for some, size in sizes if len(some) and size]
