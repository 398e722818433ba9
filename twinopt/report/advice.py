"""What to do where the runs cannot tell: the notes that go with a result."""

from collections.abc import Iterator
from dataclasses import replace

from twinopt.engine.errors import shorten
from twinopt.engine.experiment.findings import Outcome
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.experiment.reserve import LEAST_CONFIRMED
from twinopt.engine.problem.problem import Problem
from twinopt.engine.statistics.means import FEW
from twinopt.engine.statistics.risks import runs_for_interval
from twinopt.report.summary.findings import failed_in
from twinopt.report.wording import counted, number

MOST_CONSTRAINTS = 3
# A gain that would take so many times the runs to show is as good as none.
MOST_TIMES = 400
# A search should be able to judge so many designs in full for each variable, and as many again.
DESIGNS_FOR_A_VARIABLE = 4


def advise(outcome: Outcome, plan: Plan) -> list[str]:
    notes = []
    if fails := outcome.best_fails:
        cure = "Mend the cause in the model, or add a constraint that rules such settings out"
        notes.append(f"The best settings {failed_in(fails)}. {cure}.")
    if outcome.confirmed and outcome.front:
        notes += too_few(plan.problem, outcome.confirmed)
    if outcome.confirmed:
        notes += [*_on_the_value(outcome, plan), *_on_the_constraints(outcome), *_on_the_gain(outcome)]
    return notes


def too_small(plan: Plan, budget: int) -> list[str]:
    """That scenarios or a risk leave a search too few designs. `budget` is the study's, and `plan` the search's."""
    problem, space, scenarios = plan.problem, plan.problem.space, len(plan.problem.cases)
    each = max(plan.seeds or 1, problem.runs_for_value)
    designs, wanted = (plan.budget - plan.reserve) // each, min(space.size, DESIGNS_FOR_A_VARIABLE * (space.n + 1))
    unconfirmed = plan.confirm is None and not plan.deterministic and plan.reserve < LEAST_CONFIRMED
    if (scenarios == 1 and not problem.statistics) or (designs >= wanted and not unconfirmed):
        return []
    enough = plan
    while (enough.budget - enough.reserve) // each < wanted or (unconfirmed and enough.reserve < FEW):
        enough = replace(enough, budget=enough.budget + 1 + enough.budget // 10)
    cost = counted(each, "run") + f" in each of {scenarios} scenarios" * (scenarios > 1)
    judged = f"the search can judge only about {counted(designs, 'design')} in full"
    judged += ", and few runs or none are left to retest the winner" * unconfirmed
    raised = float(f"{1.05 * budget * enough.budget / plan.budget:.2g}")
    cause = f"A budget of {budget:,} runs is small for this study. Judging a design takes {cost}, so {judged}"
    return [f"{cause}. Raise search.budget to about {raised:,.0f}."]


def too_few(problem: Problem, runs: int) -> list[str]:
    """Which risks have no interval from so many runs of a point, and how many would do."""
    return [
        f"There is no interval for {shorten(name, 80)} from {counted(runs, 'run')} of a point; {needed:,} would do."
        for name, term in problem.outputs.statistics.items()
        if term.statistic in ("percentile", "tail_mean", "std") and (needed := runs_for_interval(term)) > runs
    ]


def _on_the_value(outcome: Outcome, plan: Plan) -> Iterator[str]:
    needed, seeds = outcome.runs_needed, counted(outcome.confirmed, "fresh seed")
    more = f"; {needed:,} would meet an event that comes once in 20 runs (see simulation.confirm)" if needed else ""
    if outcome.interval is None and (objective := plan.problem.objective.expression) and objective.pooled:
        cure = (
            f"{needed:,} would do: raise search.budget, or simulation.confirm" if needed else "Its runs were all alike"
        )
        yield f"There is no interval for {shorten(objective.text, 80)} from {seeds}. {cure}."
    elif outcome.confirmed == 1:
        yield f"One fresh seed gives no interval{more}."
    elif outcome.outputs and not any(outcome.output_intervals.values()):
        cure = "If the model has no noise, say deterministic = true and the search gets those runs"
        cause = "If it should have noise, it ignores its seed, perhaps by reseeding itself as with random.seed(42)"
        yield f"Fresh seeds all gave the same outputs, which cannot rule out a rare event{more}. {cause}. {cure}."
    elif outcome.interval is None:
        cure = "If it follows from the variables alone, write it as an expression, which is exact"
        yield f"The objective was the same on all {seeds}, so it has no interval{more}. {cure}."
    elif (half := (outcome.interval[1] - outcome.interval[0]) / 2) > plan.half_width(outcome.objective or 0):
        missed = f"The precision of {plan.precision} was not reached: {seeds} give ±{number(float(f'{half:.2g}'))}"
        key = "time_limit" if plan.time_limit else "budget"
        cure = f"About {needed:,} would; raise search.{key}" if needed else "Even a million would not; ask for less"
        yield f"{missed}. {cure}."


def _on_the_constraints(outcome: Outcome) -> Iterator[str]:
    """A constraint gets one note, however many scenarios leave it undecided."""
    unsettled: dict[str, int] = {}
    for each in (each for each in outcome.constraints if each["runs_needed"]):
        unsettled[each["constraint"]] = max(each["runs_needed"] or 0, unsettled.get(each["constraint"], 0))
    for text, needed in list(unsettled.items())[:MOST_CONSTRAINTS]:
        doubt = f"{counted(outcome.confirmed, 'run')} cannot settle whether {shorten(text, 80)}"
        yield f"{doubt} holds. {_second_opinion(needed)}"


def _on_the_gain(outcome: Outcome) -> Iterator[str]:
    start = outcome.start
    if start and start["feasible"] and (needed := start["runs_needed"]) and needed < MOST_TIMES * start["runs"]:
        doubt = f"{counted(start['runs'], 'paired seed')} cannot show that the gain over the start point is real"
        yield f"{doubt}. {_second_opinion(needed)}"


def _second_opinion(runs: int) -> str:
    return f"About {runs:,} like them would: twinopt evaluate STUDY --fresh --replications {runs}."
