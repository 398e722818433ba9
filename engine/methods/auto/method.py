"""The default method: a surrogate chooses each point, and the seeds to run it on."""

from typing import ClassVar

from pydantic import Field

from twinopt.engine.methods.auto.parallelism import design_size, first_design_size, parallelism_after
from twinopt.engine.methods.base import Method, Searcher, Task
from twinopt.engine.problem.problem import Problem


class Auto(Method):
    """The default: a Gaussian process chooses each point, and the seeds to run it on."""

    in_flight: ClassVar[int] = 4
    deliberate: ClassVar[bool] = True
    several: ClassVar[bool] = True
    weighs_risks: ClassVar[bool] = True
    polished: ClassVar[bool] = True

    warm_start: bool = Field(
        False, description="Learn from every run in the cache. The answer then depends on what the cache holds."
    )

    def start(self, task: Task) -> Searcher:
        # SciPy takes a while to load, and listing the methods does not need it.
        from twinopt.engine.methods.auto.risk import RiskSearch

        return RiskSearch(task, _search_for) if task.problem.statistics else _search_for(task)

    def usual_width(self, problem: Problem, deterministic: bool, requests: int) -> int:
        stepwise, n = deterministic or problem.has_front or bool(problem.constraints or problem.fit), problem.space.n
        return parallelism_after(
            requests, design_size(n // 2) if problem.constraints else first_design_size(n), stepwise
        )


def _search_for(task: Task) -> Searcher:
    from twinopt.engine.methods.auto.front import FrontSearch
    from twinopt.engine.methods.auto.least_squares import LeastSquaresSearch, suits_least_squares
    from twinopt.engine.methods.auto.search import AutoSearch

    if task.problem.has_front:
        return FrontSearch(task)
    return LeastSquaresSearch(task) if suits_least_squares(task.problem) else AutoSearch(task)
