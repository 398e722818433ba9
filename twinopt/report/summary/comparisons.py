"""Whether one design is better than another, and how the finalists and the neighbours stand with the chosen one."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any

from twinopt.engine.experiment.findings import LEAST_SHOWN
from twinopt.engine.space.space import Space
from twinopt.report.names import Names
from twinopt.report.summary.feasibility import Constraints, feasibility, standing
from twinopt.report.summary.findings import Finding, Tone, failed_in
from twinopt.report.values import ValueWithInterval
from twinopt.report.variables import differences
from twinopt.report.wording import at_most, counted, in_a_line, number

MOST_TIED, MOST_QUANTITIES = 5, 3
BETTER_IF = "Better if feasible"


class Comparison(Enum):
    """What a difference shows, in the words for a design, for a step from the chosen one, and for any output."""

    BETTER = "Better", "Better", "real"
    WORSE = "Worse", "Worse", "real"
    SAME = "The same", "No change", "the same"
    UNCLEAR = "Too close to call", "No clear change", "may be noise"

    def __init__(self, of_design: str, of_step: str, of_output: str) -> None:
        self.of_design, self.of_step, self.of_output = of_design, of_step, of_output

    @property
    def real(self) -> bool:
        return self in (Comparison.BETTER, Comparison.WORSE)


def compare(change: ValueWithInterval, exact: bool, maximise: bool = True) -> Comparison:
    """A change is real if its interval keeps clear of 0. Without an interval, it is real only if it is `exact`."""
    low, high = change.interval or (change.value or 0, change.value or 0)
    if low == high == 0:
        return Comparison.SAME
    if low <= 0 <= high or not (change.interval or exact):
        return Comparison.UNCLEAR
    return Comparison.BETTER if (low > 0) == maximise else Comparison.WORSE


@dataclass(frozen=True)
class Finalist:
    """`step` is what sets it apart from the chosen point, and `behind` is by how much it is worse."""

    step: str
    verdict: str
    behind: ValueWithInterval
    runs: int


@dataclass(frozen=True)
class Alternative:
    """A neighbour or a near miss: the `step` from the chosen design, and what all its runs show.

    quantities: its value in each of the first constraints, and that constraint's tone.
    remarks: on its other constraints, and its failed runs.
    """

    step: str
    verdict: str
    tone: Tone
    change: ValueWithInterval
    quantities: list[tuple[ValueWithInterval, Tone]]
    runs: str
    remarks: str


def finalists(result: Mapping[str, Any], space: Space, names: Names) -> list[Finalist]:
    """All but the chosen one."""
    return [
        Finalist(
            differences(space, each["point"], result["best"], names),
            _verdict(each, result),
            _behind(each),
            each["runs"],
        )
        for each in result["finalists"][1:]
    ]


def close_finalists(result: Mapping[str, Any]) -> list[Finding]:
    """The finalists that the runs have not ruled out, for the terminal."""
    found, best = [], result["best"]
    for verdict in (Comparison.UNCLEAR.of_design, BETTER_IF):
        points = [each["point"] for each in result["finalists"][1:] if _verdict(each, result) == verdict]
        changes = [{name: point[name] for name in point if point[name] != best.get(name)} for point in points]
        lines = at_most([in_a_line(change, result["study"]["variables"]) for change in changes], MOST_TIED)
        found += [Finding(heading="" if place else verdict, line=line) for place, line in enumerate(lines)]
    return found


def shortfall(amount: float | None) -> str:
    """By how much another finalist may be better, rounded up."""
    if not amount:
        return "" if amount is None else "none is better (95% sure)"
    unit = 10.0 ** (math.floor(math.log10(amount)) - 1) if 1e-300 < amount < math.inf else 0
    return f"none is better by more than {number(math.ceil(amount / unit) * unit if unit else amount)} (95% sure)"


def alternatives(
    result: Mapping[str, Any], key: str, space: Space, names: Names, constraints: Constraints
) -> list[Alternative]:
    """The designs under this key of the result. Earlier releases stored some whose runs are too few to show."""
    exact, found = result["study"]["deterministic"], []
    for entry in (entry for entry in result[key] if exact or entry["runs"] >= LEAST_SHOWN):
        change = ValueWithInterval(entry["change"], entry["change_interval"], signed=True, estimated=not exact)
        comparison, tone = compare(change, exact, result["study"]["maximise"]), feasibility(entry)
        if change.value is None:
            verdict, tone = "Its runs failed", "bad"
        elif tone == "bad" or (tone == "doubt" and comparison is not Comparison.WORSE):
            verdict = standing(entry)
        else:
            verdict, tone = "" if result["objectives"] else comparison.of_step, ""
        states = constraints.of(entry)
        quantities = [(state.value, state.tone) for state in states[:MOST_QUANTITIES]]
        remarks = [state.reading for state in states[MOST_QUANTITIES:] if state.tone != "good"]
        remarks = at_most(remarks, MOST_QUANTITIES) + [f"it {failed_in(entry)}"] * bool(entry["failed"])
        step, runs = differences(space, entry["point"], result["best"], names), counted(entry["runs"], "run")
        found.append(Alternative(step, verdict, tone, change, quantities, runs * (not exact), "; ".join(remarks)))
    return found


def _behind(finalist: Mapping[str, Any]) -> ValueWithInterval:
    return ValueWithInterval(finalist["behind"], finalist["behind_interval"], estimated=True)


def _verdict(finalist: Mapping[str, Any], result: Mapping[str, Any]) -> str:
    comparison = compare(_behind(finalist), exact=not finalist["tied"], maximise=False)
    if finalist["tied"]:
        return BETTER_IF if comparison is Comparison.BETTER and result["constraints"] else Comparison.UNCLEAR.of_design
    if not finalist["runs"]:
        return "Its runs failed"
    return comparison.of_design if comparison is Comparison.WORSE else "Breaks a constraint"
