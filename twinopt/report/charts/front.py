"""The charts of a front: one for each pair of objectives."""

import itertools
from typing import Any, TypeAlias

from twinopt.report.charts.base import AMBER, BLUE, GREEN, GREY, Chart, chart, label, titled
from twinopt.report.summary.front import FrontDesign
from twinopt.report.values import ValueWithInterval, objectives_of
from twinopt.report.wording import better

# A design's place in the page's list, if it has one, and its values.
Dot: TypeAlias = tuple[int | None, dict[str, ValueWithInterval]]


def front_charts(designs: list[FrontDesign], result: dict[str, Any]) -> list[tuple[tuple[str, str], Chart]]:
    return [(pair, _chart(designs, result, pair)) for pair in itertools.combinations(result["objectives"], 2)]


def _chart(designs: list[FrontDesign], result: dict[str, Any], pair: tuple[str, str]) -> Chart:
    study, start = result["study"], result["start"]
    rest: list[Dot] = []
    confirmed: list[Dot] = []
    chosen: list[Dot] = []
    for place, design in enumerate(designs):
        (chosen if design.recommended else confirmed if design.confirmed else rest).append((place, design.values))
    begun: list[Dot] = [(None, objectives_of(start))] if start else []
    groups = [
        (rest, ("Exact", BLUE, "circle", 8) if study["deterministic"] else ("Estimate", GREY, "circle-open", 7)),
        (confirmed, ("Confirmed", BLUE, "circle", 9)),
        (chosen, ("Compromise", GREEN, "star", 16)),
        (begun, ("Start point", AMBER, "diamond", 11)),
    ]
    axes, maximised = [], {aim["name"]: aim["maximise"] for aim in study["aims"]}
    for name in pair:
        own = [design.values[name].value or 0 for design in designs]
        # A start point far from the front would squeeze it into a line.
        far = start and min(own) > 0 and start["objectives"][name] > 5 * max(own)
        axes.append(titled(f"{label(name, 40)} ({better(maximised[name])})") | ({"type": "log"} if far else {}))
    traces = [_trace(dots, pair, *look) for dots, look in groups if dots]
    return chart(traces, 400 if len(maximised) == 2 else 300, *axes)


def _trace(dots: list[Dot], pair: tuple[str, str], name: str, colour: str, symbol: str, size: int) -> Chart:
    trace: Chart = {"type": "scatter", "mode": "markers", "name": name, "hoverinfo": "x+y+name"}
    for axis, objective in zip("xy", pair, strict=True):
        values = [each[objective] for _, each in dots]
        trace[axis] = [each.value for each in values]
        if any(each.ends for each in values):
            above, below = (
                [abs(each.interval[side] - (each.value or 0)) if each.interval else 0.0 for each in values]
                for side in (1, 0)
            )
            trace[f"error_{axis}"] = {"array": above, "arrayminus": below, "color": colour, "thickness": 1, "width": 3}
    marker = {"color": colour, "symbol": symbol, "size": size}
    return trace | {"marker": marker, "customdata": [place for place, _ in dots]}
