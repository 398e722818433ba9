"""An experiment that searches nothing: it runs given points on given seeds."""

import copy
from typing import Any, ClassVar

import numpy as np

from twinopt.engine.experiment.measurement import Measurement
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.experiment.run_log import NOT_A_POINT, History, failure_of
from twinopt.engine.methods.base import Method, Searcher, Stream, Task
from twinopt.engine.problem.objective import Objective
from twinopt.engine.space.points import Points, distinct

RUNS_IN_A_REQUEST = 1000


class FixedPoints(Method):
    """Asks for the given points on the given replications."""

    in_flight: ClassVar[int] = 100_000

    points: Any
    replications: range

    def start(self, task: Task) -> Searcher:
        size = max(1, RUNS_IN_A_REQUEST // len(self.replications))
        rows = range(0, len(self.points), size)
        return Stream((self.points[row : row + size] for row in rows), task, self.replications)


def fixed_points_plan(objective: Objective, points: Points, replications: range) -> Plan | None:
    """None if the constraints on variables allow none of the points."""
    wanted, each = distinct(points[objective.space.allows(points)]), len(replications)
    if not len(wanted):
        return None
    # Any search runs the study's `starts` first, and here they would take the budget of the points that are wanted.
    objective = copy.copy(objective)
    objective.space = objective.space.starting_at(objective.space.start, others=wanted[:0])
    return Plan(
        objective,
        FixedPoints(points=wanted, replications=replications),
        len(wanted) * each,
        replications=each,
        give_up=False,
    )


def empty_history(objective: Objective) -> History:
    points = np.empty((0, objective.space.n), np.int64)
    return History(points, np.empty(0, np.int64), np.empty((0, 1 + len(objective.output_constraints))), [])


def describe_with_failures(measured: Measurement, unbiased: bool = True) -> dict[str, Any]:
    """What `describe` gives, with the number of runs, of failed ones, and the first reason."""
    history, objective = measured.noise.history, measured.noise.objective
    failed = np.setdiff1d(measured.rows, measured.scored)
    error = failure_of(history.records[failed[0]], objective).reason if len(failed) else None
    if not len(measured.rows) and not objective.space.allows(measured.point[None])[0]:
        error = NOT_A_POINT.reason
    return measured.describe(unbiased) | {"runs": len(measured.rows), "failed": len(failed), "error": error}
