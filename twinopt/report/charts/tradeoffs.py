"""The objective against each constrained quantity, for the designs that a study tried."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from twinopt.engine.space.axes import Floats, Mask
from twinopt.report.charts.base import (
    AMBER,
    BLUE,
    COLOURS,
    GREY,
    INK,
    AxisRange,
    Chart,
    chart,
    faint,
    hover,
    label,
    line,
    titled,
)
from twinopt.report.constraints import ConstraintLine
from twinopt.report.summary.run import RunSummary
from twinopt.report.summary.tried import TriedDesigns
from twinopt.report.values import other_start

MOST_CHARTS = 6


def tradeoff_charts(tried: TriedDesigns, summary: RunSummary) -> tuple[list[tuple[str, Chart]], int]:
    """A chart for each constraint, and how many designs lie beyond the axes of some chart."""
    texts = np.array([hover(summary.design(point), runs) for point, runs in zip(tried.points, tried.runs, strict=True)])
    states = summary.limits.of(summary.result)[:MOST_CHARTS]
    values = dict(zip((bound.text for bound in summary.limits.lines), tried.quantities, strict=True))
    drawn = [_chart(state.line, state.name.heading, values[state.line.text], texts, tried, summary) for state in states]
    charts = [(state.finding.title, figure) for state, (figure, _) in zip(states, drawn, strict=True)]
    return charts, int(np.any([beyond for _, beyond in drawn], axis=0).sum())


def _chart(
    bound: ConstraintLine, heading: str, x: Floats, texts: Any, tried: TriedDesigns, summary: RunSummary
) -> tuple[Chart, Mask]:
    """Also the designs that it leaves out."""
    result, y, traces, across, upward = summary.result, tried.values, [], [bound.limit], list[float]()
    names = ("Feasible", "Infeasible") if summary.study["deterministic"] else ("Looks feasible", "Looks infeasible")
    for name, colour, some in zip(names, (BLUE, GREY), (tried.feasible, ~tried.feasible), strict=True):
        if some.any():
            traces.append(_dots(x[some].tolist(), y[some].tolist(), texts[some].tolist(), name, faint(colour, 0.45), 6))
    chosen = result | {"point": result["best"], "runs": result["confirmed"]}
    groups: list[tuple[str, str, str, int, Sequence[Mapping[str, Any]]]] = [
        ("Near miss", AMBER, "diamond", 9, result["near_misses"]),
        ("Start", INK, "square", 11, [start] if (start := other_start(result)) else []),
        ("Chosen", COLOURS[summary.tone], "circle", 12, [chosen]),
    ]
    for name, colour, symbol, size, designs in groups:
        every = ((each, bound.measured(each)) for each in designs if each["objective"] is not None)
        if placed := [(each, own) for each, own in every if own.value is not None]:
            traces += [
                line(own.interval, [each["objective"]] * 2, faint(colour, 0.5), width=3)
                for each, own in placed
                if own.interval
            ]
            xs, ys = [own.value or 0.0 for _, own in placed], [each["objective"] for each, _ in placed]
            said = [hover(summary.design(each["point"]), each.get("all_runs", each.get("runs"))) for each, _ in placed]
            traces.append(_dots(xs, ys, said, name, colour, size, symbol))
            across, upward = across + xs, upward + ys
    wide, high = _view(x, bound, across), AxisRange.of(y, summary.study["maximise"], upward)
    traces.append(line([bound.limit] * 2, [high.low, high.high], AMBER, "Limit", dash="dash", width=1.5))
    traces = [trace | {"hoverinfo": "skip"} if trace["mode"] == "lines" else trace for trace in traces]
    axes = (
        titled(label(heading, 50)) | wide.axis | {"nticks": 7},
        titled(label(summary.names.objective.heading, 40)) | high.axis,
    )
    return chart(traces, 340, *axes), (x < wide.low) | (x > wide.high) | (y < high.low) | (y > high.high)


def _view(x: Floats, bound: ConstraintLine, anchors: list[float]) -> AxisRange:
    """An overloaded queue must not squeeze all that lies near the limit into a line."""
    view = AxisRange.of(x, bound.sign < 0, anchors)
    if view.low > 0 < bound.limit and view.high > 10 * bound.limit:
        return AxisRange(max(view.low, min(*anchors, bound.limit / 30)) or view.low, view.high, log=True)
    return view


def _dots(
    x: list[float], y: list[float], texts: list[str], name: str, colour: str, size: int, symbol: str = "circle"
) -> Chart:
    marker = {"color": colour, "size": size, "symbol": symbol, "line": {"color": "white", "width": int(size > 6)}}
    trace = {"type": "scatter", "mode": "markers", "name": name, "x": x, "y": y, "marker": marker}
    return trace | {"text": texts, "hoverinfo": "text+x+y"}
