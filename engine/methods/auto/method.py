"""The default method: a surrogate chooses each point, and the seeds to run it on."""

from typing import ClassVar

from pydantic import Field

from twinopt.engine.methods.auto.parallelism import design_size, first_design_size, parallelism_after
from twinopt.engine.methods.base import Method, Searcher, Task
from twinopt.engine.problem.fit import Fit
from twinopt.engine.problem.objective import Objective
from twinopt.engine.problem.pareto import MultiObjective


class Auto(Method):
    """The default: a Gaussian process chooses each point, and the seeds to run it on."""

    in_flight: ClassVar[int] = 4
    deliberate: ClassVar[bool] = True
    several: ClassVar[bool] = True
    polished: ClassVar[bool] = True

    warm_start: bool = Field(
        False, description="Learn from every run in the cache. The answer then depends on what the cache holds."
    )

    def start(self, task: Task) -> Searcher:
        # SciPy takes a while to load, and listing the methods does not need it.
        from twinopt.engine.methods.auto.front import FrontSearch
        from twinopt.engine.methods.auto.least_squares import LeastSquaresSearch, suits_least_squares
        from twinopt.engine.methods.auto.search import AutoSearch

        if isinstance(task.objective, MultiObjective):
            return FrontSearch(task, task.objective)
        if isinstance(task.objective, Fit) and suits_least_squares(task.objective):
            return LeastSquaresSearch(task, task.objective)
        return AutoSearch(task)

    def usual_width(self, objective: Objective, deterministic: bool, requests: int) -> int:
        stepwise = deterministic or bool(objective.output_constraints) or isinstance(objective, MultiObjective | Fit)
        n = objective.space.n
        return parallelism_after(
            requests, design_size(n // 2) if objective.output_constraints else first_design_size(n), stepwise
        )
