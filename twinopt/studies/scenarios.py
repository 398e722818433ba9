"""The [scenarios] of a study, and their share of its budget."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from twinopt.engine.errors import InputError, shorten
from twinopt.engine.experiment.confirmation.estimation import LEAST_PAIRS
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.experiment.ranges import with_room_for_ranges
from twinopt.engine.problem.cases import Case
from twinopt.engine.problem.problem import Problem
from twinopt.studies.parameters import changed, key_of
from twinopt.studies.schema import ScenarioTable

# The scenario that is the study's own parameters, unless the study gives that a name.
BASE = "base"
MOST_SCENARIOS = 100
# What-ifs get about a quarter of the budget, up to so many seeds for each point in each scenario.
MOST_SEEDS = 40
# The share of a time limit that the search leaves for them.
SHARE_OF_TIME = 0.2


@dataclass(frozen=True)
class Scenario:
    """`parameters` are those that it changes. The one that is `implied` does not stand in the study."""

    name: str
    parameters: dict[str, Any]
    weight: float = 1.0
    implied: bool = False


def read_scenarios(tables: Mapping[str, Any]) -> list[Scenario]:
    if len(tables) > MOST_SCENARIOS:
        raise InputError(f"scenarios: there are more than {MOST_SCENARIOS}, which is the limit; remove some")
    scenarios = []
    for name, table in tables.items():
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"scenarios: {name!r} is no name; give each scenario one, as in [scenarios.peak]")
        if not isinstance(table, Mapping) or name == "parameters":
            form = "[scenarios.NAME], with parameters = { demand = 1.2 } below it"
            raise InputError(f"scenarios.{shorten(name)}: this is no scenario; write {form}")
        for key in (key for key in table if key not in ScenarioTable.model_fields and not str(key).startswith("w")):
            cure = f"if it is a parameter, write parameters = {{ {shorten(key)} = ... }}"
            raise InputError(f"scenarios.{shorten(name)}: unknown key {shorten(key)!r}; {cure}")
        read = ScenarioTable.read(dict(table), f"scenarios.{shorten(name)}")
        scenarios.append(Scenario(name, read.parameters, read.weight))
    return scenarios


def plan_with(plan: Plan, scenarios: list[Scenario], robust: Any) -> Plan:
    if robust and len(scenarios) < 2:
        raise InputError("objective.robust: there is no other scenario; add [scenarios.NAME] with its parameters")
    return _robust(plan, scenarios, robust) if robust else _leaving_room(plan, len(scenarios)) if scenarios else plan


def plan_for_fit(plan: Plan) -> Plan:
    """The plan of a calibration's search. Its budget counts a run of each experiment as one."""
    if (count := len(plan.problem.cases)) > 1:
        if getattr(plan.method, "warm_start", False):
            raise InputError("search.warm_start: it cannot be combined with several experiments; remove it")
        plan = _shared(plan, plan.problem, f"{count} experiments")
    return with_room_for_ranges(plan)


def is_only_case(parameters: Mapping[str, Any], tables: Mapping[str, Any]) -> bool:
    """Whether no scenario in `tables` differs from a study with these `parameters`."""
    return all(key_of(changed(parameters, each.parameters)) == key_of(parameters) for each in read_scenarios(tables))


def weight_notes(scenarios: list[Scenario], robust: object) -> list[str]:
    """Weights that add up to 1 are probably meant to be all that there is."""
    given = [scenario.weight for scenario in scenarios if not scenario.implied]
    if robust != "mean" or not 1 < len(given) < len(scenarios) or not math.isclose(sum(given), 1):
        return []
    cure = f"to leave them out, add [scenarios.{BASE}] with weight = 0"
    return [f"The study's own parameters count as a scenario too, with the weight 1; {cure}."]


def _robust(plan: Plan, scenarios: list[Scenario], rule: Any) -> Plan:
    """The plan over all scenarios. Its budget counts a run in each of them as one."""
    count = len(scenarios)
    if not (total := math.fsum(scenario.weight for scenario in scenarios)):
        raise InputError("scenarios: every weight is 0; raise one")
    if getattr(plan.method, "warm_start", False):
        raise InputError("search.warm_start: it cannot be combined with objective.robust; remove one of the two")
    cases = [Case(scenario.name, scenario.weight / total, cost=1 / count) for scenario in scenarios]
    return _shared(plan, plan.problem.over(cases, rule), f"{count} scenarios")


def _shared(plan: Plan, problem: Problem, cases: str) -> Plan:
    """The plan for a problem whose cases share the budget. `cases` says what they are."""
    count, each = len(problem.cases), plan.replications or 1
    confirm = plan.confirm and max(plan.confirm // count, 2)
    if plan.budget < (least := count * (max(1, len(plan.problem.space.starts)) * each + (confirm or 0))):
        raise InputError(f"search.budget: {plan.budget} is too small for {cases}; raise it to {least} or more")
    return dataclasses.replace(plan, problem=problem, budget=plan.budget // count, confirm=confirm)


def _leaving_room(plan: Plan, scenarios: int) -> Plan:
    """The plan of a search that leaves room to run its answer and the start point in so many further scenarios."""
    cases = scenarios * (1 + (plan.problem.space.baseline is not None))
    search = (plan.confirm or 0) + (plan.replications or 1) * max(1, len(plan.problem.space.starts))
    most = max(MOST_SEEDS, plan.problem.runs_for_interval)
    wanted = 1 if plan.deterministic else max(2 * LEAST_PAIRS, min(most, plan.budget // 4 // cases))
    fewest = 1 if plan.deterministic else 2
    if (seeds := min(wanted, max(fewest, plan.budget // 2 // cases), (plan.budget - search) // cases)) < fewest:
        least = search + fewest * cases
        raise InputError(f"search.budget: {plan.budget} leaves no room for the scenarios; raise it to {least} or more")
    time_limit = plan.time_limit and (1 - SHARE_OF_TIME) * plan.time_limit
    return dataclasses.replace(plan, budget=plan.budget - seeds * cases, time_limit=time_limit)


def base_name(problem: Problem) -> str:
    """The name under which the runs of the first case are listed, where there are others."""
    return problem.cases[0].name or BASE
