"""The designs of a front, and why the compromise is recommended."""

from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from twinopt.report.names import Names
from twinopt.report.summary.findings import Tone
from twinopt.report.values import ValueWithInterval, objectives_of
from twinopt.report.wording import capitalised, counted, joined, out_of, rough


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

    def __init__(self, result: Mapping[str, Any], names: Names) -> None:
        front, why, exact = result["front"], result["compromise"], result["study"]["deterministic"]
        self.size = counted(len(front), "design")
        self.designs = [_design(design, exact) for design in front if not design["extreme"]]
        self.reason = "No design was found that is worth trading against it."
        if len(self.designs) != 1:
            lead = "It is the design nearest to having the best of every objective at once."
            if why["replaced"]:
                lead = "The first choice did not hold on fresh seeds. Of the others, this one is nearest to the ideal."
            self.reason = " ".join([lead, *_exchanges(self.designs, result["study"]["aims"], names)])
        self.remarks: list[str] = []
        if not exact and (guessed := sum(not design["confirmed"] for design in front)):
            some = out_of(guessed, len(front), "design")
            self.remarks.append(f"{some} are estimates from the search, and may look better than they are.")
        if extreme := len(front) - len(self.designs):
            left_out = f"Not shown: {counted(extreme, 'extreme design')}, with far too much lost for what is gained"
            self.remarks.append(f"{left_out}. To set that bound yourself, put a constraint on an objective.")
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
    return FrontDesign(design["point"], objectives_of(design, not exact), basis, tone, runs, design["recommended"])


def _exchanges(designs: list[FrontDesign], aims: list[Mapping[str, Any]], names: Names) -> Iterator[str]:
    """For each objective, what the next better design would gain and lose. A confirmed one is preferred."""
    chosen = next((design for design in designs if design.recommended), None)
    signs = {aim["name"]: -1 if aim["maximise"] else 1 for aim in aims}

    def change(design: FrontDesign, name: str) -> float:
        return (design.values[name].value or 0) - ((chosen or design).values[name].value or 0)

    def amount(design: FrontDesign, name: str) -> str:
        own, size = names.aim(name), abs(change(design, name))
        noisy = any(each.values[name].ends for each in designs)
        return f"{own.subject} by {'about ' * noisy}{own.amount(rough(size, 2 if noisy else 4))}"

    for name, sign in signs.items():
        if better := [design for design in designs if sign * change(design, name) < 0]:
            near = better[min((not own.confirmed, abs(change(own, name)), at) for at, own in enumerate(better))[2]]
            losses = [
                f"{'raise' if change(near, other) > 0 else 'cut'} {amount(near, other)}"
                for other in signs
                if signs[other] * change(near, other) > 0
            ]
            gain = f"{'cutting' if sign > 0 else 'raising'} {amount(near, name)}"
            yield from [f"{capitalised(gain)} would {joined(losses)}."] * bool(losses)
