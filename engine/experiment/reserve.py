"""How many runs are kept back from the search, for the confirmation."""

from twinopt.engine.problem.problem import Problem
from twinopt.engine.statistics.means import FEW

# A search needs about this many runs for each variable to get anywhere, and for each point to have seen them all.
RUNS_FOR_A_VARIABLE, RUNS_FOR_A_POINT = 8, 15
# Below this budget nothing is confirmed. From five times the second number on, no fewer runs than that are kept back.
LEAST_BUDGET, LEAST_CONFIRMED = 10, 6
# With no more variables than this, so many runs more can measure the winner's neighbours.
FEW_VARIABLES, FOR_NEIGHBOURS = 3, 8
# The most that are kept back for a mean, for the comparison with the start point, and for anything but a precision.
MOST_FOR_A_MEAN, MOST_FOR_THE_START, MOST_CONFIRMED = 200, 40, 2000
# A risk rests on the few runs in a tail, and gets this share of the budget. So do the effects of uncertain inputs.
FOR_RISKS = 0.3


def reserve_for(problem: Problem, budget: int, each: int, selecting: bool) -> int:
    """What the report wants, as far as the search can spare it.

    each: the runs that the search gives a point.
    selecting: whether the search leaves it to the confirmation to judge the risks.
    """
    space, most, designs = problem.space, most_kept(problem, budget), 1 + (problem.space.baseline is not None)
    wanted = min(budget // 5, 10 + budget // 10 + FOR_NEIGHBOURS * (space.n <= FEW_VARIABLES), MOST_FOR_A_MEAN)
    wanted = max(wanted, FEW, min(int(FOR_RISKS * budget), MOST_CONFIRMED) if problem.statistics else 0)
    wanted = (
        max(wanted, min(int(FOR_RISKS * budget), problem.uncertain.runs_wanted + budget // 10))
        if problem.uncertain
        else wanted
    )
    wanted += (designs - 1) * min(3 * wanted // 4, MOST_FOR_THE_START)
    least = max(min(LEAST_CONFIRMED, budget // 5), designs * budget // 10)
    spare = max(least, min(2 * budget // 5, budget - RUNS_FOR_A_VARIABLE * space.n * each))
    unused = min(budget - space.size * max(RUNS_FOR_A_POINT, each), MOST_CONFIRMED)
    # An interval that even the largest reserve cannot give is no reason to take runs from the search.
    needed = problem.runs_for_interval if problem.statistics and problem.runs_for_interval <= most else 0
    needed = designs * needed + selecting * needed // 2
    runs = min(max(min(wanted, spare), unused, needed), most, budget - each)
    return runs if runs >= 2 and budget >= LEAST_BUDGET else 0


def most_kept(problem: Problem, budget: int) -> int:
    """Over several scenarios a budget buys few points, so the search keeps more of it."""
    return budget // (2 if len(problem.cases) == 1 else 3)


def follows_noise(problem: Problem) -> bool:
    """Whether the reserve may grow with the noise at the leader.

    A front has no one leader, and a risk's reserve already allows for its tail.
    """
    return not (problem.has_front or problem.statistics)
