"""The plan of one experiment: what to search with which method, and when to stop."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal

from twinopt.engine.errors import InputError
from twinopt.engine.methods.base import Method, Prior
from twinopt.engine.problem.problem import Problem
from twinopt.engine.space.space import Space
from twinopt.engine.statistics.means import FEW, Sample

if TYPE_CHECKING:
    from twinopt.engine.methods.filtering import Filter

ENTROPY_PEAK = 10**10
# A search needs about this many runs for each variable to get anywhere, and for each point to have seen them all.
RUNS_FOR_A_VARIABLE, RUNS_FOR_A_POINT = 8, 15
# The fewest runs kept back for an interval, and the fewest seeds on which two points are compared.
LEAST_CONFIRMED, LEAST_PAIRS = 6, 3
# With more variables than this, a usual budget cannot pay for measuring the winner's neighbours.
FEW_VARIABLES = 3
# More than this is kept back only to reach a precision.
MOST_CONFIRMED = 2000
# With a risk, this share of the budget or more is kept back, and a search on fixed seeds tries so many points or more.
FOR_RISKS, LEAST_POINTS = 0.3, 10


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
        space, budget, each = self.problem.space, self.budget, self.replications or 1
        if self.deterministic:
            # Only for the neighbours, which a continuous variable hardly has.
            worthwhile = space.size > budget >= 12 * space.n and (space.stride[space.top > 0] == 1).any()
            return 2 * space.n if worthwhile and self.method.polished else 0
        if self.problem.statistics:
            # A tail takes many runs to show, and more to be shown safe.
            wanted = self.problem.runs_for_interval * (2 if self.start_pairs else 1)
            wanted += 0 if self.weighs_risks else wanted // 2
            runs = min(max(wanted, int(FOR_RISKS * budget)), budget // 2, budget - each, max(wanted, MOST_CONFIRMED))
            return runs if budget >= 10 else 0
        affordable = min(FEW + self.start_pairs, budget * 2 // 5, budget - RUNS_FOR_A_VARIABLE * space.n * each)
        runs = max(default_confirm(budget, space.n <= FEW_VARIABLES), affordable)
        if budget < 5 * FEW:
            runs = min(runs, max(affordable, LEAST_CONFIRMED + self.start_pairs))
        runs = max(runs, min(budget // 2, budget - space.size * max(RUNS_FOR_A_POINT, each), MOST_CONFIRMED))
        runs = min(runs, budget - each)
        return runs if runs >= 2 and budget >= 10 else 0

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
    def start_pairs(self) -> int:
        return 0 if self.problem.space.baseline is None else LEAST_PAIRS

    @property
    def checkpoints(self) -> list[int]:
        """The numbers of runs at which the reserve is reviewed. It can grow to all that is left."""
        if self.deterministic or not self.reserve or (self.confirm is not None and self.precision is None):
            return []
        half = self.budget // 2
        places = [half // 2, half] if self.precision else [max(half, self.budget - MOST_CONFIRMED)]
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


def default_confirm(budget: int, neighbours: bool = True) -> int:
    """A fifth of the budget up to 30 runs, or 38 with `neighbours`, and a tenth of what lies beyond 200, up to 200."""
    kept = min(budget // 5, (38 if neighbours else 30) + max(0, budget - 200) // 10, 200)
    return kept if kept >= 2 else 0
