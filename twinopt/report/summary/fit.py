"""How well a calibration fits, and how closely the data fix its variables."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from twinopt.report.summary.findings import Finding, Tone
from twinopt.report.values import ValueWithInterval
from twinopt.report.wording import assignments, at_most, counted, literal, number

MOST_PAIRS, MOST_NAMED = 20, 6
# Outputs whose sizes differ by this factor need a scale.
LOPSIDED = 30
# A fit that explains less than the first of these shares is poor, and one that explains the second is good.
POOR, GOOD = 0.5, 0.75
# Residuals of more than so many times the stated errors make a fit no better than fair.
BEYOND_ERRORS = 2
# The keys that the folders of earlier releases lack.
LATER_KEYS = dict.fromkeys(("experiment", "matched", "assumed", "explained", "kge", "residuals", "errors", "dates"))
RESIDUALS = {"negligible": "are negligible", "noise": "look like noise", "pattern": "show a pattern"}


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


def series_of(fit: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Each measured output, with a `title` that names its experiment too, and its dates for `times`."""
    series = [{**LATER_KEYS, "clock": fit["clock"], **each} for each in fit["series"]]
    series = [each | {"times": each["dates"] or each["times"]} for each in series]
    return [each | {"title": each["name"] + f" ({each['experiment']})" * bool(each["experiment"])} for each in series]


class FitSummary:
    """findings: whether the fit is good, and which variables the data do not settle. They belong on the first screen.
    cautions: what was assumed in matching the model to the data.
    residuals: a table with a row for each measured output, under a header.

    `caption` stands over the `ranges` in the terminal, and `caveat` under them on the page.
    """

    def __init__(self, fit: Mapping[str, Any]) -> None:
        series, ranges = series_of(fit), fit["ranges"]
        self.findings = [*_quality(series, fit.get("measure")), *_shortfall(fit.get("better")), *_unsettled(ranges)]
        self.cautions = list(_assumptions(series))
        self.residuals = _table(series, fit.get("measure"))
        self.singles = [_single(each) for each in series if len(each["mean"]) == 1]
        self.banded = any(each["low"] != each["high"] for each in series)
        self.remarks = list(_remarks(fit, series))
        self.ranges = [_range(name, entry) for name, entry in ranges.items()]
        self.checked = bool(ranges) and all(all(entry.get("checked", [False])) for entry in ranges.values())
        most = f"{fit['tolerated']:.3g}" if self.ranges else ""
        self.caption = f"About as good a fit (a misfit up to {most}), with the others refitted within their bounds"
        self.caveat = (
            f"Within its range, and with the others refitted, a variable keeps the misfit below about {most}. "
        )
        self.caveat += (
            "Each end was simulated." if self.checked else 'An end with "about" is an estimate that was not simulated.'
        )


def _quality(series: Sequence[Mapping[str, Any]], measure: str | None) -> Iterator[Finding]:
    if not (judged := [each for each in series if each["explained"] is not None]):
        return
    worst, patterned = (
        min(judged, key=lambda e: e["explained"]),
        [e["title"] for e in judged if e["residuals"] == "pattern"],
    )
    share, scale = worst["explained"], "the logarithm of " * (measure == "log")
    said = (
        f"it explains {_share(share)} of the variation in {scale}{worst['title']}"
        if share > 0
        else f"for {worst['title']} it is no better than the mean of the measurements"
    )
    said += ", and more in the others" * (len(judged) > 1 and share > 0)
    verdicts = {each["residuals"] for each in judged}
    if patterned:
        whose = f" of {_listed(patterned)}" * (len(judged) > len(patterned))
        said += f"; the residuals{whose} show a pattern, so the model lacks something or the search fell short"
    elif None in verdicts:
        said += "; the measurements are too few to show a pattern in the residuals"
    else:
        said += f"; the residuals {RESIDUALS['noise' if 'noise' in verdicts else 'negligible']}"
    stated = [np.subtract(each["mean"], each["measured"]) / each["errors"] for each in judged if each["errors"]]
    if (beyond := max((float(np.sqrt(np.mean(own**2))) for own in stated), default=0)) > BEYOND_ERRORS:
        said += f"; they are {beyond:.3g} times the stated errors"
    rough = share < GOOD or beyond > BEYOND_ERRORS
    tone: Tone = "bad" if share < POOR else "doubt" if rough or patterned else "good"
    grade = {"bad": "Poor", "doubt": "Fair" if rough else "Close, with a pattern", "good": "Good"}[tone]
    yield Finding(
        "The fit", grade, f"{said[0].upper()}{said[1:]}.", tone, "Fit", f"{grade.partition(',')[0].lower()}: {said}"
    )


def _shortfall(better: Mapping[str, Any] | None) -> Iterator[Finding]:
    if better:
        said = f"a misfit of {better['misfit']:.3g} was seen at {assignments(better['point'])}; raise search.budget"
        yield Finding("The search fell short", "A better fit exists", f"A{said[1:]}.", "bad", "Fell short", said)


def _unsettled(ranges: Mapping[str, Any]) -> Iterator[Finding]:
    if not ranges or any("settled" not in entry for entry in ranges.values()):
        return
    if loose := [name for name, entry in ranges.items() if not entry["settled"]]:
        listed = _listed([f"{name} ({_ends(ranges[name])})" for name in loose])
        figure = _listed(loose) if len(loose) <= 2 else f"{len(loose)} of {len(ranges)} variables"
        yield Finding(
            "The data do not settle", figure, f"These fit about as well: {listed}.", "doubt", "Not settled", listed
        )
    elif unchecked := [name for name, entry in ranges.items() if not all(entry["checked"])]:
        doubt = f"though the range of {_listed(unchecked)} was not simulated to its ends"
        line = f"probably every variable, {doubt}"
        yield Finding(
            "The data settle", "Probably every variable", f"Each range is narrow, {doubt}.", "", "Settled", line
        )
    else:
        yield Finding(
            "The data settle", "Every variable", "Each has a narrow range.", "good", "Settled", "every variable"
        )


def _assumptions(series: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    alike: dict[tuple[str, bool, bool], list[str]] = {}
    for each in (each for each in series if each["assumed"]):
        alike.setdefault((each["matched"], bool(each["clock"]), each["length"] > 1), []).append(each["name"])
    for (how, timed, listed), names in alike.items():
        cure = "give the model's times or their unit, or set model.time" if timed else "add a column of times"
        cure = cure if listed else "have the model give a series"
        yield f"The measurements of {_listed(list(dict.fromkeys(names)))} were matched {how}. If that is wrong, {cure}."


def _table(series: Sequence[Mapping[str, Any]], measure: str | None) -> list[tuple[str, ...]]:
    columns = {
        "output": [each["title"] for each in series],
        "measurements": [f"{len(each['mean']):,}" for each in series],
        "RMS error": [f"{each['rms']:.4g}" for each in series],
        "explained": ["" if each["explained"] is None else _share(each["explained"]) for each in series],
        "NSE": [f"{e['explained']:.3f}" if measure == "nse" and e["explained"] is not None else "" for e in series],
        "KGE": [f"{e['kge']:.3f}" if measure in ("nse", "kge") and e["kge"] is not None else "" for e in series],
        "residuals": [each["residuals"] or "" for each in series],
        "matched": [(e["matched"] or "") + "; each divided by its error" * bool(e["errors"]) for e in series],
    }
    return list(zip(*([heading, *cells] for heading, cells in columns.items() if any(cells)), strict=True))


def _share(share: float) -> str:
    return (
        "nothing"
        if share <= 0
        else "over 99.9%"
        if share > 0.999
        else f"{share:.1%}"
        if share > 0.95
        else f"{share:.0%}"
    )


def _listed(names: list[str]) -> str:
    *first, last = at_most(names, MOST_NAMED)
    return f"{', '.join(first)} and {last.removeprefix('and ')}" if first else last


def _single(series: Mapping[str, Any]) -> SingleMeasurement:
    measured, mean, *band = (series[key][0] for key in ("measured", "mean", "low", "high"))
    residual = number(mean - measured, band)
    return SingleMeasurement(series["title"], number(measured), ValueWithInterval(mean, band), residual)


def _ends(entry: Mapping[str, Any]) -> str:
    ends = [entry["low"], entry["high"]]
    # An end that is small beside the width of the range still needs digits of its own.
    texts = [
        (f"{end:.2g}" if 0 < abs(end) < (ends[1] - ends[0]) / 5 else number(end, ends))
        if isinstance(end, float)
        else literal(end)
        for end in ends
    ]
    low, high = (
        "about " * (not checked) + text for text, checked in zip(texts, entry.get("checked", [False] * 2), strict=True)
    )
    return f"only {low}" if ends[0] == ends[1] else f"{low} to {high}"


def _range(name: str, entry: Mapping[str, Any]) -> FittingRange:
    first, _, last = entry["shares"]
    bound = {
        (True, True): ": the data do not fix it",
        (True, False): ", from its lower bound",
        (False, True): ", its upper bound",
    }
    return FittingRange(name, _ends(entry) + bound.get((first == 0, last == 1), "") * (first != last), first, last)


def _remarks(fit: Mapping[str, Any], series: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    for pair in fit["tradeoffs"][:MOST_PAIRS]:
        (one, other), way = pair["variables"], "higher" if pair["correlation"] > 0 else "lower"
        cause = f"a higher {one} with a {way} {other} fits about as well, so the data cannot tell them apart"
        yield f"{one} and {other} trade off: {cause}. Fix one, or measure something that separates them."
    if not fit["ranges"]:
        yield "The runs are too few to say how closely the data fix the variables; raise search.budget."
    if unused := fit.get("unused"):
        columns = f"{'columns' if unused[1:] else 'column'} {_listed(unused)}"
        yield f"The model has no output for the {columns}, which the fit leaves out."
    for each in (each for each in series if len(each["mean"]) > 4 and each["residuals"] != "negligible"):
        squares = (np.subtract(each["mean"], each["measured"]) / (each["errors"] or 1.0)) ** 2
        if fit.get("measure") != "log" and squares.max() > max(0.5 * squares.sum(), 100 * np.median(squares)):
            row = int(squares.argmax())
            place = f"{each['clock']} = {each['times'][row]}" if each["clock"] else f"row {each['times'][row] + 1}"
            reading = f"{number(each['measured'][row])} at {place}"
            which = f"One of the {counted(len(squares), 'measurement')} of {each['title']}, {reading},"
            yield f"{which} makes up most of its misfit; check that reading."
    sizes = {each["title"]: max(map(abs, each["measured"])) for each in series if any(each["measured"])}
    if sizes and fit.get("measure", "rmse") == "rmse" and all(e["scale"] == 1 and not e["errors"] for e in series):
        small, large = min(sizes, key=sizes.__getitem__), max(sizes, key=sizes.__getitem__)
        if sizes[large] > LOPSIDED * sizes[small]:
            yield f"{small} is far smaller than {large}, so it hardly counts; set objective.scale to weigh them."
