"""The designs of a front, and why the compromise is recommended."""

from collections.abc import Container, Mapping
from dataclasses import dataclass
from typing import Any

from twinopt.report.summary.findings import Tone
from twinopt.report.values import ValueWithInterval, objectives_of
from twinopt.report.wording import counted, out_of


@dataclass(frozen=True)
class FrontDesign:
    """`basis` is what its values rest on, and `confirmed` counts its runs on fresh seeds."""

    point: Mapping[str, Any]
    values: dict[str, ValueWithInterval]
    basis: str
    tone: Tone
    confirmed: int
    recommended: bool


class FrontSummary:
    """`designs` leaves out the extreme ones, which `size` counts."""

    def __init__(self, result: Mapping[str, Any]) -> None:
        front, why, exact = result["front"], result["compromise"], result["study"]["deterministic"]
        self.size = counted(len(front), "design")
        self.designs = [_design(design, exact) for design in front if not design["extreme"]]
        self.reason = (
            _reason(why) if len(self.designs) != 1 else "No design was found that is worth trading against it."
        )
        self.remarks: list[str] = []
        if not exact and (guessed := sum(not design["confirmed"] for design in front)):
            some = out_of(guessed, len(front), "design")
            self.remarks.append(f"{some} rest on the search alone, and may be flattered.")
        if extreme := len(front) - len(self.designs):
            left_out = f"Left out as extreme, far beyond the front's knee: {counted(extreme, 'design')}"
            self.remarks.append(f"{left_out}. A constraint on an objective sets the region of interest instead.")
        if why["broken"]:
            some = counted(why["broken"], "design")
            self.remarks.append(f"Dropped for breaking a constraint or failing on fresh seeds: {some}.")

    def among(self, places: Container[int]) -> list[FrontDesign]:
        """The designs at these places, and those that no list may leave out."""
        return [
            each for place, each in enumerate(self.designs) if each.confirmed or each.recommended or place in places
        ]


def _design(design: Mapping[str, Any], exact: bool) -> FrontDesign:
    runs = design["confirmed"]
    basis = counted(runs, "fresh seed") if runs else "exact" if exact else "estimate"
    tone: Tone = "good" if runs or exact else "doubt"
    return FrontDesign(design["point"], objectives_of(design), basis, tone, runs, design["recommended"])


def _reason(why: Mapping[str, Any]) -> str:
    shares = " and ".join(f"{share:.0%} in {name}" for name, share in why["reached"].items())
    lead = "It is the design nearest to having the best of every objective at once"
    if why["replaced"]:
        lead = "The first choice did not hold on fresh seeds, and of those that did, this is the nearest to the ideal"
    return f"{lead}. Of the way from the front's worst to its best, it goes {shares}."
