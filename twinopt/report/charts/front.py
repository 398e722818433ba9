"""The charts of a front: one for each pair of objectives."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

from twinopt.report.charts.base import AMBER, BLUE, GREEN, GREY, INK, AxisRange, Chart, chart, hover, label, titled
from twinopt.report.summary.front import FrontDesign
from twinopt.report.summary.run import RunSummary
from twinopt.report.values import ValueWithInterval, objectives_of
from twinopt.report.wording import better


class Dot(NamedTuple):
    """`place` is the design's in the page's list, if it has one."""

    place: int | None
    values: Mapping[str, ValueWithInterval]
    text: str


def front_charts(designs: list[FrontDesign], summary: RunSummary) -> list[tuple[tuple[str, str], Chart]]:
    return [(pair, _chart(designs, summary, pair)) for pair in itertools.combinations(summary.result["objectives"], 2)]


def _chart(designs: list[FrontDesign], summary: RunSummary, pair: tuple[str, str]) -> Chart:
    study, start = summary.study, summary.result["start"]
    rest: list[Dot] = []
    confirmed: list[Dot] = []
    chosen: list[Dot] = []
    for place, design in enumerate(designs):
        text = hover(summary.design(design.point), None) + f"<br><i>{design.basis}</i>"
        (chosen if design.recommended else confirmed if design.confirmed else rest).append(
            Dot(place, design.values, text)
        )
    begun = [Dot(None, objectives_of(start), hover(summary.design(start["point"]), start["runs"]))] if start else []
    groups = [
        (rest, ("Exact", BLUE, "circle", 8) if study["deterministic"] else ("Estimate", GREY, "circle-open", 7)),
        (confirmed, ("Confirmed", BLUE, "circle", 9)),
        (chosen, ("Compromise", GREEN, "star", 16)),
        (begun, ("Start point", AMBER, "diamond", 11)),
    ]
    axes: list[dict[str, Any]] = []
    maximised = {aim["name"]: aim["maximise"] for aim in study["aims"]}
    for name in pair:
        own, today = [design.values[name].value or 0 for design in designs], start["objectives"][name] if start else 0
        # A start point far from the front would squeeze it into a line.
        far = min(own) > 0 and today > 5 * max(own)
        scale = AxisRange(min(own) / 1.2, 1.2 * max(*own, today), log=True).axis if far else {}
        axes.append(titled(f"{label(summary.names.aim(name).heading, 40)}, {better(maximised[name])}") | scale)
    traces = [_trace(dots, pair, *look) for dots, look in groups if dots]
    # The page's script moves this ring to the design that is picked. It comes last.
    ring = _trace([dot._replace(text="") for dot in chosen], pair, "Picked", INK, "circle-open", 24)
    ring = {key: value for key, value in ring.items() if not key.startswith("error")}
    return chart(
        [*traces, ring | {"hoverinfo": "skip", "showlegend": False}], 400 if len(maximised) == 2 else 300, *axes
    )


def _trace(dots: list[Dot], pair: tuple[str, str], name: str, colour: str, symbol: str, size: int) -> Chart:
    trace: Chart = {"type": "scatter", "mode": "markers", "name": name, "hoverinfo": "text+x+y"}
    for axis, objective in zip("xy", pair, strict=True):
        values = [dot.values[objective] for dot in dots]
        trace[axis] = [each.value for each in values]
        if any(each.ends for each in values):
            above, below = (
                [abs(each.interval[side] - (each.value or 0)) if each.interval else 0.0 for each in values]
                for side in (1, 0)
            )
            trace[f"error_{axis}"] = {"array": above, "arrayminus": below, "color": colour, "thickness": 1, "width": 3}
    marker = {"color": colour, "symbol": symbol, "size": size}
    return trace | {"marker": marker, "customdata": [dot.place for dot in dots], "text": [dot.text for dot in dots]}
