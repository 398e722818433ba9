"""The default method: a surrogate chooses each point, and the seeds to run it on."""

from typing import ClassVar

from pydantic import Field

from twinopt.engine.aims import Aims
from twinopt.engine.fit import Fit
from twinopt.engine.methods.auto.pace import design_size, opening_size, width_after
from twinopt.engine.methods.base import Method, Searcher, Task
from twinopt.engine.objective import Objective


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
        from twinopt.engine.methods.auto.misfit import MisfitSearch, suits
        from twinopt.engine.methods.auto.search import AutoSearch

        if isinstance(task.objective, Aims):
            return FrontSearch(task, task.objective)
        if isinstance(task.objective, Fit) and suits(task.objective):
            return MisfitSearch(task, task.objective)
        return AutoSearch(task)

    def usual_width(self, objective: Objective, deterministic: bool, requests: int) -> int:
        stepwise = deterministic or bool(objective.limits) or isinstance(objective, Aims | Fit)
        n = objective.space.n
        return width_after(requests, design_size(n // 2) if objective.limits else opening_size(n), stepwise)
