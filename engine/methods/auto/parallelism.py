"""How many points `auto` has out, and how many it chooses at a time. Both follow from how much it knows."""

from twinopt.engine.methods.auto import tuning
from twinopt.engine.problem.problem import Problem
from twinopt.engine.space.space import Space


def design_size(space: Space) -> int:
    spared = sum(max(place.stop - place.start - tuning.PROFILE_VARIABLES, 0) for place, _ in space.profiles)
    return min(tuning.LEAST_DESIGN + space.n - spared, tuning.MOST_DESIGN)


def parallelism_after(rows: int, design: int, stepwise: bool = False) -> int:
    """A `stepwise` search gains in small steps, as along a constraint or a valley, and so widens later."""
    later = max((rows - tuning.NARROW_ROWS) // 2, tuning.LEAST_PARALLELISM if stepwise else tuning.USUAL_PARALLELISM)
    grown = min(rows // tuning.ROWS_PER_FLIGHT, later, tuning.MOST_PARALLELISM)
    return design if rows < design else max(grown, tuning.LEAST_PARALLELISM)


def usual_parallelism(problem: Problem, deterministic: bool, rows: int) -> int:
    """For a forecast, which cannot know of restarts or of a valley."""
    stepwise = deterministic or problem.has_front or bool(problem.constraints or problem.fit)
    return parallelism_after(rows, design_size(problem.space), stepwise)


def batch_after(rows: int, out: int) -> int:
    return min(max(1 + rows // tuning.ROWS_PER_PICK, out // tuning.FLYING_PER_PICK), tuning.LARGEST_BATCH)
