"""What a result tells its reader to do. It says to act only if the runs do."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from twinopt.engine.errors import shorten
from twinopt.report.summary.comparisons import Comparison, compare
from twinopt.report.summary.effort import CUT_SHORT
from twinopt.report.summary.feasibility import Constraints, feasibility
from twinopt.report.values import gain_of, other_start
from twinopt.report.wording import capitalised, joined


@dataclass(frozen=True)
class Recommendation:
    """`headline` tops the page and the workbook. `caption` stands over the settings in the terminal."""

    headline: str
    caption: str
    caution: str = ""


def recommend(result: Mapping[str, Any], limits: Constraints, action: Callable[[], str]) -> Recommendation:
    """`action` words the change to the chosen settings, if there are any."""
    if result["best"] is None:
        nothing = "No settings can be recommended" if result["runs"] > result["failed"] else "No run gave a result"
        return Recommendation(nothing, f"{nothing}.")
    if is_let_down(result):
        let_down = "The start point meets the constraints, and the settings that the search chose do not"
        cure = "Keep to the start point, and raise the budget or simulation.replications to look further."
        return Recommendation(let_down, let_down, cure)
    if feasibility(result) == "bad":
        cure = "The settings shown came nearest. Relax a constraint, widen a range or raise the budget."
        return Recommendation(
            "No feasible settings were found", "Nothing feasible was found. The nearest settings", cure
        )
    caption = ("The compromise" if result["front"] else "Best settings") + " so far" * (result["stopped"] in CUT_SHORT)
    if not result["feasible"]:
        doubt = "The best settings found may break a constraint"
        return Recommendation(doubt, f"{caption}, which may not be feasible", _undecided(result, limits))
    return Recommendation(_headline(result, action), caption, _undecided(result, limits))


def is_let_down(result: Mapping[str, Any]) -> bool:
    """Whether the start point is feasible, and the chosen point clearly is not."""
    start = result["start"]
    return bool(start and start["feasible"] and feasibility(result) == "bad")


def against_start(result: Mapping[str, Any]) -> Comparison:
    """How the chosen settings compare with the start point."""
    return compare(gain_of(result["start"]), result["study"]["deterministic"])


def _is_confirmed(result: Mapping[str, Any]) -> bool:
    return bool(result["confirmed"] or result["study"]["deterministic"])


def _headline(result: Mapping[str, Any], action: Callable[[], str]) -> str:
    """For settings that meet the constraints."""
    start = result["start"]
    if result["stopped"] in CUT_SHORT:
        return "The best settings so far"
    if not _is_confirmed(result):
        return "The best settings found, not confirmed"
    if result["fit"]:
        return "The settings that fit the measurements best"
    if start and not other_start(result):
        return "Keep the start point: " + ("it is the compromise" if result["front"] else "nothing better was found")
    if result["front"]:
        return f"As a compromise, {action()}"
    begun = feasibility(start) if start else ""
    if not start or against_start(result) is Comparison.BETTER or begun == "bad":
        return capitalised(action())
    if (begun, feasibility(result)) == ("doubt", "good"):
        return f"To be sure of the constraints, {action()}"
    if against_start(result) is Comparison.WORSE and begun == "good":
        return "Keep the start point: the search found nothing as good"
    return "The best settings are not clearly better than the start point"


def _undecided(result: Mapping[str, Any], limits: Constraints) -> str:
    states = [state for state in limits.of(result) if state.verdict == "undecided"]
    if not states or not _is_confirmed(result):
        return ""
    needed = max(state.runs_needed for state in states)
    cure = f"About {needed:,} runs would settle it." if needed else "Check it with more runs."
    which = joined([shorten(state.line.text, 60) for state in states], most=3)
    return f"The runs cannot tell whether these settings keep {which}. {cure}"
