"""The default method: a surrogate chooses each point, and the seeds to run it on."""

from typing import ClassVar

from pydantic import Field

from twinopt.engine.methods.auto.parallelism import usual_parallelism
from twinopt.engine.methods.base import Method, Searcher, Task
from twinopt.engine.problem.problem import Problem


class Auto(Method):
    """The default: a Gaussian process chooses each point, and the seeds to run it on."""

    in_flight: ClassVar[int] = 4
    deliberate: ClassVar[bool] = True
    several: ClassVar[bool] = True
    weighs_risks: ClassVar[bool] = True
    uses_levels: ClassVar[bool] = True
    polished: ClassVar[bool] = True

    warm_start: bool = Field(
        False, description="Learn from every run in the cache. The answer then depends on what the cache holds."
    )

    def start(self, task: Task) -> Searcher:
        # SciPy takes a while to load, and listing the methods does not need it.
        from twinopt.engine.methods.auto.search import AutoSearch

        return AutoSearch(task)

    def usual_width(self, problem: Problem, deterministic: bool, requests: int) -> int:
        return usual_parallelism(problem, deterministic, requests)
