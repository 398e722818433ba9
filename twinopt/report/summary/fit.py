"""How well a calibration fits, and how closely the data fix its variables."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from twinopt.report.values import ValueWithInterval
from twinopt.report.wording import counted, literal, number

MOST_PAIRS = 20
# Outputs whose sizes differ by this factor need a scale.
LOPSIDED = 30


@dataclass(frozen=True)
class FittingRange:
    """The range of a variable that fits about as well. `low` and `high` are shares of the way between its bounds."""

    name: str
    text: str
    low: float
    high: float


@dataclass(frozen=True)
class SingleMeasurement:
    """An output that was measured once. The interval of `simulated` is the band of its runs."""

    name: str
    measured: str
    simulated: ValueWithInterval
    residual: str


class FitSummary:
    """`caption` stands over the `ranges` in the terminal, and `caveat` under them on the page."""

    def __init__(self, fit: Mapping[str, Any]) -> None:
        series = fit["series"]
        self.residuals = [(s["name"], number(s["rms"]), counted(len(s["mean"]), "measurement")) for s in series]
        self.singles = [_single(each) for each in series if len(each["mean"]) == 1]
        self.banded = any(each["low"] != each["high"] for each in series)
        self.remarks = list(_remarks(fit))
        self.ranges = [_range(name, entry) for name, entry in fit["ranges"].items()]
        most = f"{fit['tolerated']:.3g}" if self.ranges else ""
        self.caption = f"About as good a fit (a misfit up to {most}, estimated), with the others refitted"
        self.caveat = (
            f"Within its range, and with the others refitted, a variable is expected to keep the misfit below {most}. "
            "That follows from the slopes at the best fit, so a wide range is only rough."
        )


def _single(series: Mapping[str, Any]) -> SingleMeasurement:
    measured, mean, *band = (series[key][0] for key in ("measured", "mean", "low", "high"))
    residual = number(mean - measured, band)
    return SingleMeasurement(series["name"], number(measured), ValueWithInterval(mean, band), residual)


def _range(name: str, entry: Mapping[str, Any]) -> FittingRange:
    ends, (first, _, last) = [entry["low"], entry["high"]], entry["shares"]
    low, high = (number(end, ends) if isinstance(end, float) else literal(end) for end in ends)
    text = f"{low} to {high}" + ": the data do not fix it" * (first == 0 and last == 1)
    return FittingRange(name, f"only {low}" if ends[0] == ends[1] else text, first, last)


def _remarks(fit: Mapping[str, Any]) -> Iterator[str]:
    for pair in fit["tradeoffs"][:MOST_PAIRS]:
        (one, other), way = pair["variables"], "higher" if pair["correlation"] > 0 else "lower"
        cause = f"a higher {one} with a {way} {other} fits about as well, so the data cannot tell them apart"
        yield f"{one} and {other} trade off: {cause}. Fix one, or measure something that separates them."
    if not fit["ranges"]:
        yield "The runs are too few to say how closely the data fix the variables; raise search.budget."
    for each in (each for each in fit["series"] if not fit["clock"] and each["length"] > each["rows"]):
        lengths = f"{each['length']:,} simulated values and {counted(each['rows'], 'measured row')}"
        yield f"{each['name']} has {lengths}, matched from the first on. If that is wrong, add a time column."
    sizes = {each["name"]: max(map(abs, each["measured"])) for each in fit["series"] if any(each["measured"])}
    if sizes and all(each["scale"] == 1 for each in fit["series"]):
        small, large = min(sizes, key=sizes.__getitem__), max(sizes, key=sizes.__getitem__)
        if sizes[large] > LOPSIDED * sizes[small]:
            yield f"{small} is far smaller than {large}, so it hardly counts; set objective.scale to weigh them."
