"""How many of the workers a study keeps busy."""

import numpy as np

from twinopt.engine.experiment.loop import ExperimentLoop
from twinopt.engine.experiment.plan import Plan

# The number in flight is looked up at so many places in the search.
STAGES = 200
# Workers that would be busy for less than this share of the time are worth a note.
LEAST_BUSY = 0.5


def in_flight_for(workers: int, order: str) -> int:
    """In the order asked, a slow run holds back all that are behind it, so more must be under way."""
    return 1 if workers == 1 else 2 * workers if order == "asked" else workers + 1 + workers // 4


def parallelism(plan: Plan, workers: int) -> tuple[int, float]:
    """The most runs that the study has under way at once, and its length in runs one after another."""
    each, searched = plan.seeds or 1, plan.budget - plan.reserve
    # A generation may be larger than the number in flight.
    first = 0 if plan.method.deliberate else len(ExperimentLoop(plan).advance())
    made = np.unique(np.linspace(0, searched, STAGES, endpoint=False).astype(int))
    widths = [
        plan.in_flight or plan.method.usual_width(plan.problem, plan.deterministic, runs // each) for runs in made
    ]
    parallel = np.clip(each * np.array(widths), min(max(first, 1), workers), workers)
    confirming = max(1, min(workers, plan.reserve // 2))
    return int(parallel.max()), float((np.diff(made, append=searched) / parallel).sum()) + plan.reserve / confirming


def idle_notes(plan: Plan, workers: int) -> list[str]:
    """That most of the workers will be idle, and the cure."""
    if plan.prior or (busy := plan.budget / parallelism(plan, workers)[1]) >= LEAST_BUSY * workers:
        return []
    cure = "Run with --fast (fast = true under [search]) to use them all. The answer then depends on timing"
    if plan.in_flight:
        cure = (
            "Raise search.in_flight or the budget" if plan.in_flight < workers else "Raise the budget or the population"
        )
    return [f"This study will keep only about {max(1, round(busy))} of the {workers} workers busy. {cure}."]
