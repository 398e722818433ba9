"""A parameter that makes runs cheaper and rougher, such as the days that are simulated."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from twinopt.engine.errors import InputError, at, shorten
from twinopt.engine.experiment.findings import FidelityFinding, LevelFinding
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.space.variables import plain

KEYS = ("fidelity", "fidelity_costs")
MOST_LEVELS = 5
# A run's key has one byte for its level and its case.
MOST_MODELS = 256
# A cheaper run counts as this share of a full one, which keeps the number of runs within reach of the budget.
LEAST_COST = 0.005


@dataclass(frozen=True)
class Fidelity:
    """The real level comes first, as in `Problem.level_costs`, and costs 1."""

    parameter: str
    values: Sequence[Any]
    costs: Sequence[float]

    def name_of(self, level: int) -> str:
        return f"{self.parameter} = {self.values[level]}"

    def finding(self, runs: Sequence[int], ignored: Sequence[int]) -> FidelityFinding:
        """From the runs that were made at each level, and the levels that the search came to distrust."""
        levels: list[LevelFinding] = [
            {"value": value, "cost": cost, "runs": count, "used": bool(count) and level not in ignored}
            for level, (value, cost, count) in enumerate(zip(self.values, self.costs, runs, strict=True))
        ]
        spent = sum(level["cost"] * level["runs"] for level in levels)
        saved = sum(level["runs"] for level in levels if level["used"]) - spent
        return {"parameter": self.parameter, "levels": levels[::-1], "spent": round(spent, 2), "saved": round(saved, 2)}


def read_fidelity(model: Mapping[str, Any]) -> Fidelity | None:
    """From the [model] table."""
    given, costs = (plain(model.get(key)) for key in KEYS)
    if given is None:
        if costs is not None:
            raise InputError(
                "model.fidelity_costs: there are no levels; add fidelity = { days = [7, 30] }, or remove it"
            )
        return None
    with at("model.fidelity"):
        if not isinstance(given, Mapping) or len(given) != 1:
            raise InputError("it takes one parameter and its levels; write it like { days = [7, 30, 120] }")
        ((parameter, values),) = given.items()
        _check_levels(parameter, values)
        if (model.get("parameters") or {}).get(parameter, values[-1]) != values[-1]:
            raise InputError(f"{parameter} has another value under model.parameters; remove it there")
    with at("model.fidelity" if costs is None else "model.fidelity_costs"):
        costs = _costs(values, costs)
    return Fidelity(parameter, values[::-1], [max(cost / costs[-1], LEAST_COST) for cost in reversed(costs)])


def _check_levels(parameter: str, values: Any) -> None:
    if not isinstance(values, list | tuple) or not 2 <= len(values) <= MOST_LEVELS:
        raise InputError(f"{parameter} needs a list of 2 to {MOST_LEVELS} levels, from the roughest to the real one")
    if any(value in values[:place] for place, value in enumerate(values)):
        raise InputError(f"{parameter} has a level twice; keep one")


def _costs(values: Sequence[Any], given: Any) -> Sequence[float]:
    costs: Sequence[float] = values if given is None else given
    example = f"fidelity_costs = {[0.02, 0.05, 0.1, 0.3, 1][-len(values) :]}"
    if not isinstance(costs, list | tuple) or len(costs) != len(values):
        raise InputError(f"it needs one number for each of the {len(values)} levels, as in {example}")
    if not all(type(cost) in (int, float) and 0 < cost < math.inf for cost in costs) or list(costs) != sorted({*costs}):
        if given is None:
            cause = f"the levels {shorten(list(values))} are no rising numbers, so their costs are not known"
            raise InputError(f"{cause}; put the real level last, and add costs such as {example}")
        raise InputError(f"they must be above 0 and rise from the roughest level to the real one, as in {example}")
    return costs


def plan_with_levels(plan: Plan, fidelity: Fidelity | None) -> Plan:
    """The plan of a search that may use the cheaper levels, if its method can."""
    if fidelity is None or not plan.method.uses_levels or plan.filter:
        return plan
    if getattr(plan.method, "warm_start", False):
        raise InputError("search.warm_start: it cannot be combined with model.fidelity; remove one of the two")
    if len(fidelity.costs) * len(plan.problem.cases) > MOST_MODELS:
        raise InputError(f"model.fidelity: levels times scenarios must be at most {MOST_MODELS}; give fewer levels")
    return dataclasses.replace(plan, problem=plan.problem.with_levels(fidelity.costs))


def fidelity_notes(plan: Plan, fidelity: Fidelity | None) -> list[str]:
    if fidelity is None or len(plan.problem.level_costs) > 1:
        return []
    return [f"Only the method auto, without a filter, uses short runs. Every run here has {fidelity.name_of(0)}."]
