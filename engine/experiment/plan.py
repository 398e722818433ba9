"""The plan of one experiment: what to search with which method, and when to stop."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from twinopt.engine.errors import InputError
from twinopt.engine.methods.base import Method, Prior
from twinopt.engine.objective import Objective
from twinopt.engine.space.space import Space

if TYPE_CHECKING:
    from twinopt.engine.methods.filtering import Filter

ENTROPY_PEAK = 10**10


@dataclass(frozen=True)
class Plan:
    """`budget` counts distinct runs, and includes the `confirm` that are kept back for the end."""

    objective: Objective
    method: Method
    budget: int
    seed: int = 0
    confirm: int = 0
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

    def __post_init__(self) -> None:
        least = self.confirm + (self.replications or 1)
        if self.budget < least:
            raise InputError(
                f"search.budget: {self.budget} is too small for one point ({self.replications or 1} runs) and "
                f"confirm = {self.confirm}; raise it to {least} or more, or lower simulation.confirm"
            )


def budget_of(rule: int | str, space: Space) -> int:
    """The number of runs that a budget stands for (equations 10 to 12 of the shared-cache paper)."""
    if rule == "dimension":
        return 10_000 * space.n
    if rule == "entropy":
        # The formula falls again past its peak, which would give the largest spaces the smallest budgets.
        size = min(space.size, ENTROPY_PEAK)
        return math.floor(math.pow(size, 1 - 0.05 * math.log10(size)) + 1e-6)
    return int(rule)


def default_confirm(budget: int) -> int:
    """A fifth of a small budget, 30 runs of a middling one, and a twentieth of a large one up to 100."""
    kept = min(budget // 5, max(30, budget // 20), 100)
    return kept if kept >= 2 else 0
