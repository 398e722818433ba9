"""A front in words, for the terminal and the report."""

from collections.abc import Mapping
from typing import Any

from twinopt.report.wording import aligned, counted, in_a_line, number

MOST_DESIGNS_LISTED = 12


def design_value(design: Mapping[str, Any], name: str) -> str:
    """A design's value in one aim, with its interval if it has one."""
    value, bounds = design["objectives"][name], design["intervals"][name]
    if bounds and bounds[0] != bounds[1]:
        return f"{number(value, bounds)} ({number(bounds[0], bounds)} to {number(bounds[1], bounds)})"
    return number(value)


def design_standing(design: Mapping[str, Any], study: Mapping[str, Any]) -> str:
    if design["confirmed"]:
        return counted(design["confirmed"], "fresh seed")
    return "exact" if study["deterministic"] else "estimate"


def compromise_reason(result: Mapping[str, Any]) -> str:
    """Why the compromise is recommended, and what its neighbours on the front would cost."""
    why, usual = result["compromise"], [design for design in result["front"] if not design["extreme"]]
    if len(usual) == 1:
        return "No design was found that is worth trading against it."
    shares = " and ".join(f"{share:.0%} in {name}" for name, share in why["reached"].items())
    lead = "It is the design nearest to having the best of every objective at once"
    if why["replaced"]:
        lead = "The first choice did not hold on fresh seeds, and of those that did, this is the nearest to the ideal"
    return f"{lead}. Of the way from the front's worst to its best, it goes {shares}."


def front_notes(result: Mapping[str, Any]) -> list[str]:
    front, said = result["front"], []
    if not result["study"]["deterministic"] and (guessed := sum(not design["confirmed"] for design in front)):
        said.append(f"{guessed:,} of {counted(len(front), 'design')} rest on the search alone, and may be flattered.")
    if extreme := sum(design["extreme"] for design in front):
        cure = "A constraint on an objective sets the region of interest instead"
        said.append(f"Left out as extreme, far beyond the front's knee: {counted(extreme, 'design')}. {cure}.")
    if broken := result["compromise"]["broken"]:
        said.append(f"Dropped for breaking a constraint or failing on fresh seeds: {counted(broken, 'design')}.")
    return said


def describe_front(result: Mapping[str, Any]) -> list[str]:
    """The lines of `twinopt run` that list the front: its confirmed designs, or else an even spread."""
    study, names = result["study"], list(result["objectives"])
    usual = [design for design in result["front"] if not design["extreme"]]
    if len(usual) > MOST_DESIGNS_LISTED:
        even = {round(step * (len(usual) - 1) / (MOST_DESIGNS_LISTED - 1)) for step in range(MOST_DESIGNS_LISTED)}
        even = set() if sum(design["confirmed"] > 0 for design in usual) > 2 else even
        usual = [d for place, d in enumerate(usual) if d["confirmed"] or d["recommended"] or place in even]
    rows = [("", *names, "rests on", "settings")]
    for design in usual:
        figures, settings = (
            (design_value(design, name) for name in names),
            in_a_line(design["point"], study["variables"]),
        )
        rows.append(("*" * design["recommended"], *figures, design_standing(design, study), settings))
    intervals = ", with 95% intervals" * any(design["confirmed"] for design in usual)
    title = f"The front: {len(usual)} of {counted(len(result['front']), 'design')}{intervals}"
    return [title, *aligned(rows, "  "), "", f"* The compromise. {compromise_reason(result)}", *front_notes(result), ""]
