"""The objective against each constrained quantity, for the designs that the search tried."""

from typing import Any

import numpy as np

from twinopt.engine.space.axes import Floats, Mask
from twinopt.report.charts.base import (
    AMBER,
    BLUE,
    GREEN,
    GREY,
    INK,
    AxisRange,
    Chart,
    chart,
    faint,
    label,
    line,
    titled,
)
from twinopt.report.constraints import ConstraintLine
from twinopt.report.summary.near_misses import Tradeoffs
from twinopt.report.values import other_start

MOST_CHARTS = 6


def tradeoff_charts(
    tried: Tradeoffs, result: dict[str, Any], bounds: list[ConstraintLine], goal: str
) -> tuple[list[tuple[str, Chart]], int]:
    """A chart for each constraint, and how many designs lie beyond the axes of some chart."""
    drawn = [_chart(b, x, tried, result, goal) for b, x in zip(bounds[:MOST_CHARTS], tried.quantities, strict=False)]
    charts = [(bound.text, figure) for bound, (figure, _) in zip(bounds, drawn, strict=False)]
    return charts, int(np.any([beyond for _, beyond in drawn], axis=0).sum())


def _chart(bound: ConstraintLine, x: Floats, tried: Tradeoffs, result: dict[str, Any], goal: str) -> tuple[Chart, Mask]:
    """Also the designs that it leaves out."""
    y, feasible, near = tried.values, tried.feasible, tried.near
    traces, across, upward = [], [bound.limit, *x[near]], list(y[near])
    for name, colour, some in (("Feasible", BLUE, feasible), ("Infeasible", GREY, ~feasible)):
        if some.any():
            traces.append(_dots(x[some].tolist(), y[some].tolist(), name, faint(colour, 0.45), 6))
    if len(near):
        traces.append(_dots(x[near].tolist(), y[near].tolist(), "Near miss", AMBER, 9, "diamond"))
    start = other_start(result)
    for name, colour, symbol, point in (("Start", INK, "square", start), ("Chosen", GREEN, "circle", result)):
        measured = bound.measured(point)
        value, ends = measured.value, measured.interval
        if value is not None and point["objective"] is not None:
            traces += [line(ends, [point["objective"]] * 2, faint(colour, 0.5), width=4)] if ends else []
            traces.append(_dots([value], [point["objective"]], name, colour, 12, symbol))
            across.append(value)
            upward.append(point["objective"])
    wide, high = _view(x, bound, across), AxisRange.of(y, result["study"]["maximise"], upward)
    traces.append(line([bound.limit] * 2, [high.low, high.high], AMBER, "Limit", dash="dash", width=1.5))
    axes = (
        titled(label(bound.name, 50)) | wide.axis | {"nticks": 7},
        titled(label(goal if len(goal) < 40 else "objective", 40)) | high.axis,
    )
    return chart(traces, 340, *axes), (x < wide.low) | (x > wide.high) | (y < high.low) | (y > high.high)


def _view(x: Floats, bound: ConstraintLine, anchors: list[float]) -> AxisRange:
    """An overloaded queue must not squeeze all that lies near the limit into a line."""
    view = AxisRange.of(x, bound.sign < 0, anchors)
    if view.low > 0 < bound.limit and view.high > 10 * bound.limit:
        return AxisRange(max(view.low, min(*anchors, bound.limit / 30)) or view.low, view.high, log=True)
    return view


def _dots(x: list[float], y: list[float], name: str, colour: str, size: int, symbol: str = "circle") -> Chart:
    marker = {"color": colour, "size": size, "symbol": symbol, "line": {"color": "white", "width": int(size > 6)}}
    return {"type": "scatter", "mode": "markers", "name": name, "x": x, "y": y, "marker": marker}
