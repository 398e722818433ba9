"""The plan of one experiment: what to search with which method, and when to stop."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal

from twinopt.engine.errors import InputError
from twinopt.engine.experiment.reserve import MOST_CONFIRMED, most_kept, reserve_for
from twinopt.engine.methods.base import Method, Prior
from twinopt.engine.problem.problem import Problem
from twinopt.engine.space.space import Space
from twinopt.engine.statistics.means import Sample

if TYPE_CHECKING:
    from twinopt.engine.methods.filtering import Filter

ENTROPY_PEAK = 10**10
# With a risk, a search on fixed seeds tries so many points or more.
LEAST_POINTS = 10


@dataclass(frozen=True)
class Plan:
    """`budget` counts distinct runs, and includes the `confirm` that are kept back for the end. With several cases,
    each run counts with the cost of its own.

    With `confirm` None, as many are kept back as the space and the noise call for. `precision` is a half-width, or a
    share of the value if it is text such as "1%".
    """

    problem: Problem
    method: Method
    budget: int
    seed: int = 0
    confirm: int | None = 0
    replications: int | None = None
    deterministic: bool = False
    in_flight: int | None = None
    order: Literal["asked", "arrival"] = "asked"
    target: float | None = None
    tolerance: float = 0.0
    time_limit: float | None = None
    filter: "Filter | None" = None
    prior: Prior | None = None
    # Whether to stop early if the first runs all fail.
    give_up: bool = True
    precision: float | str | None = None
    # Further runs, beyond the budget, with which a calibration checks how far its variables can move.
    ranges: int = 0

    def __post_init__(self) -> None:
        least = (self.confirm or 0) + (self.replications or 1)
        if self.budget < least:
            raise InputError(
                f"search.budget: {self.budget} is too small for one point ({self.replications or 1} runs) and "
                f"confirm = {self.confirm}; raise it to {least} or more, or lower simulation.confirm"
            )

    @cached_property
    def reserve(self) -> int:
        """The runs that are kept back before anything is known of the noise."""
        if self.confirm is not None:
            return self.confirm
        space, budget = self.problem.space, self.budget
        if self.deterministic:
            # Only for the neighbours, which a continuous variable hardly has.
            worthwhile = space.size > budget >= 12 * space.n and (space.stride[space.top > 0] == 1).any()
            return 2 * space.n if worthwhile and self.method.polished else 0
        return reserve_for(self.problem, budget, self.replications or 1, selecting=not self.weighs_risks)

    @property
    def weighs_risks(self) -> bool:
        """Whether there are risks, and a method that can choose the seeds for them."""
        return bool(self.problem.statistics) and self.method.weighs_risks

    @cached_property
    def seeds(self) -> int | None:
        """The runs that the search gives each point, or None to leave that to the method."""
        if self.deterministic or self.replications or not self.problem.statistics or self.weighs_risks:
            return 1 if self.deterministic else self.replications
        searching = self.budget - self.reserve
        most = searching // max(LEAST_POINTS, len(self.problem.space.starts))
        return min(self.problem.runs_for_value, max(2, most), searching)

    @property
    def checkpoints(self) -> list[int]:
        """The numbers of runs at which the reserve is reviewed. It can grow to all that is left."""
        if self.deterministic or not self.reserve or (self.confirm is not None and self.precision is None):
            return []
        half, most = self.budget // 2, min(most_kept(self.problem, self.budget + 1), MOST_CONFIRMED)
        places = [half // 2, half] if self.precision else [self.budget - most]
        least = max(1, len(self.problem.space.starts)) * (self.replications or 1)
        return [place for place in places if least <= place < self.budget - self.reserve]

    def half_width(self, value: float) -> float:
        """What `precision` asks of an objective of this size."""
        precision = self.precision
        return abs(value) * float(precision.rstrip("% ")) / 100 if isinstance(precision, str) else precision or math.inf

    def is_precise(self, sample: Sample) -> bool:
        bounds = sample.interval()
        return bounds is not None and bounds[1] / 2 - bounds[0] / 2 <= self.half_width(sample.mean)


def budget_of(rule: int | str, space: Space) -> int:
    """The number of runs that a budget stands for (equations 10 to 12 of the shared-cache paper)."""
    if rule == "dimension":
        return 10_000 * space.n
    if rule == "entropy":
        # The formula falls again past its peak, which would give the largest spaces the smallest budgets.
        size = min(space.size, ENTROPY_PEAK)
        return math.floor(math.pow(size, 1 - 0.05 * math.log10(size)) + 1e-6)
    return int(rule)
