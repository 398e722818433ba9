"""Whether the chosen settings are still a good answer in each scenario."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any

from twinopt.engine.errors import shorten
from twinopt.report.summary.comparisons import Comparison, compare
from twinopt.report.summary.feasibility import Constraints, feasibility, readings
from twinopt.report.summary.findings import Tone, failure
from twinopt.report.values import ValueWithInterval, gain_of, objective_of
from twinopt.report.wording import assignments, joined, number

# More scenarios than this are summed up, and listed only on request.
MOST_LISTED = 6
MOST_EXPLAINED, MOST_NAMED = 2, 3


class Holding(Enum):
    """The word for the settings, its tone, and what a sentence says of the answer. The gravest comes first."""

    FAIL = "Do not hold", "bad", "does not hold"
    BEATEN = "Beaten", "doubt", "is not the best"
    IN_DOUBT = "Undecided", "doubt", "is undecided"
    HOLD = "Hold", "good", "holds"
    MEASURED = "Measured", "", "was measured"

    def __init__(self, word: str, tone: Tone, said: str) -> None:
        self.word, self.tone, self.said = word, tone, said


@dataclass(frozen=True)
class ScenarioRow:
    """`measured` is the scenario's entry in result.json, and `reason` explains its `holding`."""

    name: str
    changes: str
    holding: Holding
    reason: str
    value: ValueWithInterval
    measured: Mapping[str, Any]

    @property
    def line(self) -> str:
        said = f"the answer {self.holding.said}: {self.reason}" if self.reason else ""
        return f"{self.name}: {self.value.in_full}; {said}".rstrip("; ")


def scenario_row(
    name: str, scenario: Mapping[str, Any], study: Mapping[str, Any], constraints: Constraints
) -> ScenarioRow:
    weight = f"; weight {scenario['weight']:.0%}" if study["robust"] == "mean" else ""
    changes = assignments(scenario["parameters"]) or "the study's own parameters"
    value = objective_of(scenario, not study["deterministic"])
    return ScenarioRow(name, changes + weight, *_holding(scenario, study, constraints), value, scenario)


def summed_up(rows: Sequence[ScenarioRow]) -> str:
    counts, parts = Counter(row.holding for row in rows), []
    if len(counts) == 1:
        said = rows[0].holding.said.replace("does not hold", "fails")
        return f"The answer {said} in each of the {len(rows)} scenarios."
    for holding in (holding for holding in Holding if counts[holding]):
        names = joined([shorten(row.name, 40) for row in rows if row.holding is holding], most=MOST_NAMED)
        named = f" ({names})" * (holding.tone in ("bad", "doubt"))
        parts.append(f"{holding.said} in {counts[holding]}{named}")
    return f"Of {len(rows)} scenarios, the answer {joined(parts)}."


def caution_on(rows: Sequence[ScenarioRow]) -> str:
    """On those in which the answer is shown not to hold, or not to be the best."""
    faulty = [row for holding in (Holding.FAIL, Holding.BEATEN) for row in rows if row.holding is holding]
    if len(faulty) > MOST_EXPLAINED:
        return summed_up(rows)
    return " ".join(
        f"The answer {row.holding.said} in the scenario {shorten(row.name, 40)}: {shorten(row.reason, 200)}."
        for row in faulty
    )


def _holding(scenario: Mapping[str, Any], study: Mapping[str, Any], constraints: Constraints) -> tuple[Holding, str]:
    """A robust answer is not meant to be the best in every scenario, so it is not held against the start point."""
    if scenario["objective"] is None or scenario["failed"]:
        return Holding.FAIL, failure(scenario, shorten(scenario["error"], 120))
    start, tone = scenario["start"], feasibility(scenario)
    if tone == "bad":
        return Holding.FAIL, readings(constraints.unmet(scenario))
    fair = not study["robust"] and start and feasibility(start) == "good"
    comparison = compare(gain_of(start), study["deterministic"]) if fair else None
    if comparison is Comparison.WORSE:
        return Holding.BEATEN, f"the start point is better there, by {number(-start['gain'], start['gain_interval'])}"
    if tone == "doubt":
        return Holding.IN_DOUBT, readings(constraints.unmet(scenario))
    reasons = ["meets the constraints"] * bool(scenario["constraints"])
    reasons += ["beats the start point"] * (comparison is Comparison.BETTER)
    return (Holding.HOLD, f"it {joined(reasons)}") if reasons else (Holding.MEASURED, "")
