"""Whether the chosen settings are still a good answer in each scenario."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any

from twinopt.engine.errors import shorten
from twinopt.report.summary.comparisons import Comparison, compare
from twinopt.report.summary.feasibility import NARROWLY, breach, feasibility, is_narrow, unmet
from twinopt.report.summary.findings import Tone, failure
from twinopt.report.values import gain_of, objective_of
from twinopt.report.wording import assignments, number


class Holding(Enum):
    """The word for the settings, its tone, and what a caution says of the answer if it deserves one."""

    HOLD = "Hold", "good", ""
    IN_DOUBT = "In doubt", "doubt", ""
    BEATEN = "Beaten", "doubt", "is not the best"
    FAIL = "Do not hold", "bad", "does not hold"
    MEASURED = "Measured", "", ""

    def __init__(self, word: str, tone: Tone, fault: str) -> None:
        self.word, self.tone, self.fault = word, tone, fault


@dataclass(frozen=True)
class ScenarioRow:
    """`measured` is the scenario's entry in result.json, and `reason` explains its `holding`."""

    name: str
    changes: str
    holding: Holding
    reason: str
    measured: Mapping[str, Any]

    @property
    def line(self) -> str:
        return f"{self.name}: {objective_of(self.measured).in_full}; {self.reason}".rstrip("; ")

    @property
    def caution(self) -> str:
        fault = self.holding.fault
        return fault and f"The answer {fault} in the scenario {shorten(self.name, 40)}: {shorten(self.reason, 200)}."


def scenario_row(name: str, scenario: Mapping[str, Any], study: Mapping[str, Any]) -> ScenarioRow:
    weight = f"; weight {scenario['weight']:.0%}" if study["robust"] == "mean" else ""
    changes = assignments(scenario["parameters"]) or "the study's own parameters"
    return ScenarioRow(name, changes + weight, *_holding(scenario, study), scenario)


def _holding(scenario: Mapping[str, Any], study: Mapping[str, Any]) -> tuple[Holding, str]:
    """A robust answer is not meant to be the best in every scenario, so it is not held against the start point."""
    if scenario["objective"] is None or scenario["failed"]:
        return Holding.FAIL, failure(scenario, shorten(scenario["error"], 120))
    constraints, exact, start = scenario["constraints"], study["deterministic"], scenario["start"]
    if not scenario["feasible"]:
        holding = Holding.FAIL if feasibility(constraints) == "bad" else Holding.IN_DOUBT
        return holding, breach(unmet(scenario), amounts=True)
    fair = not study["robust"] and start and start["feasible"] and feasibility(start.get("constraints", ())) == "good"
    comparison = compare(gain_of(start), exact) if fair else None
    if comparison is Comparison.WORSE:
        return Holding.BEATEN, f"the start point is better there, by {number(-start['gain'], start['gain_interval'])}"
    if unsure := [each["constraint"] for each in constraints if is_narrow(each)]:
        return Holding.IN_DOUBT, f"meets {', '.join(unsure)} {NARROWLY}"
    if not exact and any(each["confidence"] is None for each in constraints):
        return Holding.IN_DOUBT, "meets the constraints in these runs, which cannot say how surely"
    reasons = ["meets the constraints"] * bool(constraints)
    reasons += ["beats the start point"] * (comparison is Comparison.BETTER)
    return Holding.HOLD if reasons else Holding.MEASURED, " and ".join(reasons)
