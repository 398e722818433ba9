"""A calibration in words, for the terminal and the report."""

from collections.abc import Mapping
from typing import Any

from twinopt.report.wording import aligned, counted, literal, number

MOST_VARIABLES_LISTED = 20
# Outputs whose sizes differ by this factor need a scale.
LOPSIDED = 30


def fitting_range(entry: Mapping[str, Any]) -> str:
    """The range of a variable that fits about as well."""
    ends = [entry["low"], entry["high"]]
    low, high = (number(end, ends) if isinstance(end, float) else literal(end) for end in ends)
    whole = entry["shares"][0] == 0 and entry["shares"][2] == 1
    return f"only {low}" if ends[0] == ends[1] else f"{low} to {high}" + ": the data do not fix it" * whole


def fit_notes(fit: Mapping[str, Any]) -> list[str]:
    said = []
    for pair in fit["tradeoffs"][:MOST_VARIABLES_LISTED]:
        (one, other), way = pair["variables"], "higher" if pair["correlation"] > 0 else "lower"
        cause = f"a higher {one} with a {way} {other} fits about as well, so the data cannot tell them apart"
        said.append(f"{one} and {other} trade off: {cause}. Fix one, or measure something that separates them.")
    if not fit["ranges"]:
        said.append("The runs are too few to say how closely the data fix the variables; raise search.budget.")
    for each in (each for each in fit["series"] if not fit["clock"] and each["length"] > each["rows"]):
        lengths = f"{each['length']:,} simulated values and {counted(each['rows'], 'measured row')}"
        said.append(f"{each['name']} has {lengths}, matched from the first on. If that is wrong, add a time column.")
    sizes = {each["name"]: max(map(abs, each["measured"])) for each in fit["series"] if any(each["measured"])}
    if sizes and all(each["scale"] == 1 for each in fit["series"]):
        small, large = min(sizes, key=sizes.__getitem__), max(sizes, key=sizes.__getitem__)
        if sizes[large] > LOPSIDED * sizes[small]:
            said.append(f"{small} is far smaller than {large}, so it hardly counts; set objective.scale to weigh them.")
    return said


def describe_fit(fit: Mapping[str, Any]) -> list[str]:
    """The lines of `twinopt run` after the answer."""
    lines = ["", "Residuals (root mean square, unscaled)"]
    rows = [(each["name"], number(each["rms"]), counted(len(each["mean"]), "measurement")) for each in fit["series"]]
    lines += aligned(rows[:MOST_VARIABLES_LISTED], "  ")
    if fit["ranges"]:
        lines += [
            "",
            f"About as good a fit (a misfit up to {fit['tolerated']:.3g}, estimated), with the others refitted",
        ]
        lines += aligned(
            [(name, fitting_range(entry)) for name, entry in fit["ranges"].items()][:MOST_VARIABLES_LISTED], "  "
        )
    return lines + ["", *fit_notes(fit)] * bool(fit_notes(fit))
