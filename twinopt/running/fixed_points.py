"""An experiment that searches nothing: it runs given points on given seeds."""

from typing import Any, ClassVar

from twinopt.engine.experiment.plan import Plan
from twinopt.engine.methods.base import Method, Searcher, Stream, Task
from twinopt.engine.problem.problem import Problem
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


def fixed_points_plan(problem: Problem, points: Points, replications: range) -> Plan | None:
    """None if the constraints on variables allow none of the points."""
    wanted, each = distinct(points[problem.space.allows(points)]), len(replications)
    if not len(wanted):
        return None
    # Any search runs the study's `starts` first, and here they would take the budget of the points that are wanted.
    problem = problem.within(problem.space.starting_at(problem.space.start, others=wanted[:0]))
    return Plan(
        problem,
        FixedPoints(points=wanted, replications=replications),
        len(wanted) * each,
        replications=each,
        give_up=False,
    )
