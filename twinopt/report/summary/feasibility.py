"""Whether a point meets its constraints on outputs, and how surely."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from twinopt.report.summary.findings import Finding, Tone
from twinopt.report.wording import at_most, number

# An entry of a point's `constraints` in result.json.
Entry: TypeAlias = Mapping[str, Any]

MOST_NAMED = 5
NARROWLY = "so narrowly that noise could account for it"


def is_narrow(constraint: Entry) -> bool:
    """Whether noise could account for its being met, or for its being broken."""
    if not (bounds := constraint["interval"]):
        # A percentile may have too few runs for an interval, and enough to settle its limit.
        return bool(constraint.get("runs_needed"))
    return bool(bounds[0] < 0 < bounds[1])


def is_broken(constraint: Entry) -> bool:
    return not constraint["met"] and not is_narrow(constraint)


def feasibility(constraints: Sequence[Entry]) -> Tone:
    return "bad" if any(map(is_broken, constraints)) else "doubt" if any(map(is_narrow, constraints)) else "good"


def unmet(point: Mapping[str, Any]) -> list[Entry]:
    """The constraints that the point's mean does not keep, however narrowly."""
    return [each for each in point.get("constraints", ()) if not each["met"]]


def name_of(constraint: Entry) -> str:
    return f"{constraint['constraint']}" + (f" in {constraint['scenario']}" if "scenario" in constraint else "")


def breach(constraints: Sequence[Entry], amounts: bool = False) -> str:
    """That a point breaks these constraints, or may."""
    listed = [each["constraint"] for each in constraints]
    if amounts:
        listed = at_most([f"{name_of(each)} by {_margin(each)}" for each in constraints], MOST_NAMED)
    return f"{'may break' if feasibility(constraints) == 'doubt' else 'breaks'} {', '.join(listed) or 'a constraint'}"


def constraint_finding(constraint: Entry, runs: int) -> Finding:
    """How the chosen point stands with one constraint, after so many runs on fresh seeds."""
    name, met, sure = name_of(constraint), constraint["met"], _sureness(constraint, runs)
    margin = f"{_margin(constraint)} to spare" if met else f"by {_margin(constraint)}"
    state = ("Met narrowly" if met else "Missed narrowly") if is_narrow(constraint) else "Met" if met else "Broken"
    line = f"{name}: {'met with' if met else 'broken'} {margin}" + f" ({sure})" * bool(sure)
    return Finding(name, state, margin + f"; {sure}" * bool(sure), feasibility([constraint]), "Constraint", line)


def narrow_caution(point: Mapping[str, Any]) -> str:
    needed = max((each.get("runs_needed") or 0 for each in point["constraints"]), default=0)
    cure = f"About {needed:,} runs would settle it." if needed else "Check it with more runs."
    return f"A constraint is {'met' if point['feasible'] else 'missed'} {NARROWLY}. {cure}"


def _margin(constraint: Entry) -> str:
    return number(abs(constraint["slack"]), constraint["interval"])


def _sureness(constraint: Entry, runs: int) -> str:
    if (chance := constraint["confidence"]) is not None:
        # It must never round to a certainty.
        return f"{'over 99%' if chance > 0.99 else 'under 1%' if chance < 0.01 else f'{chance:.0%}'} sure that it holds"
    if constraint.get("runs_needed"):
        return "the runs cannot say how surely"
    return f"the same in all {runs:,} runs" if runs > 1 else ""
