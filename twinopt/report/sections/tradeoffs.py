"""The objective against each constrained quantity, for the designs that the search tried."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from twinopt.engine.space.axes import Floats, Indices, Mask
from twinopt.engine.space.space import Space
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
from twinopt.report.data import HistorySample
from twinopt.report.variables import differences, numbers, points_at
from twinopt.report.wording import number

MOST_CHARTS = 6
MOST_MISSES = 5
# A quantity that is off its limit by more than this factor is not near it.
FARTHEST = 4


@dataclass(frozen=True)
class NearMiss:
    """A design that beats the chosen one on the objective, and breaks limits. `broken` has each one and its value."""

    step: str
    saving: str
    broken: list[tuple[str, str]]
    runs: int


@dataclass(frozen=True)
class Tradeoffs:
    """`hidden` designs lie beyond the axes of some chart."""

    charts: list[tuple[str, Chart]]
    misses: list[NearMiss]
    designs: int
    hidden: int


def tradeoffs(
    runs: HistorySample, result: dict[str, Any], space: Space, bounds: list[ConstraintLine], goal: str
) -> Tradeoffs | None:
    rows = np.flatnonzero(runs.searched[runs.sampled] & np.isfinite(runs.values[runs.sampled]))
    named = {name for bound in bounds for name in bound.quantity.outputs}
    if result["best"] is None or not bounds or not named <= runs.outputs.keys() or not len(rows):
        return None
    # These two are drawn from their confirmation, and a second value from the search would only confuse.
    known = [space.encode(point) for point in (result["best"], (result["start"] or {}).get("point")) if point]
    for own in numbers(space, np.array(known)):
        rows = rows[(runs.numbers[rows] != own).any(axis=1)]
    _, first, design, counts = np.unique(
        runs.numbers[rows], axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    if not len(first):
        return None
    columns = {name: runs.outputs[name][:, rows] for name in named}
    if variables := {name for bound in bounds for name in bound.quantity.variables}:
        columns |= space.columns(points_at(space, runs.numbers[rows[first]])[design], variables)
    values = np.bincount(design, runs.values[runs.sampled[rows]]) / counts
    quantities = np.array([_worst(bound, columns, named, design, counts) for bound in bounds])
    excess = np.array([bound.sign * (own - bound.limit) for bound, own in zip(bounds, quantities, strict=True)])
    broken = excess > 1e-12 * np.abs(quantities)
    near = _near_misses(result, values, excess, broken, bounds)
    points = points_at(space, runs.numbers[rows[first[near]]])
    exact = result["study"]["deterministic"]
    misses = [
        NearMiss(
            differences(space, point, result["best"]),
            _rough(abs(values[place] - result["objective"]), exact),
            [(b.text, _rough(quantities[k, place], exact, b.limit)) for k, b in enumerate(bounds) if broken[k, place]],
            int(counts[place]),
        )
        for place, point in zip(near, space.decode(points), strict=True)
    ]
    drawn = [
        _chart(bound, own, values, ~broken.any(axis=0), near, result, goal)
        for bound, own in zip(bounds[:MOST_CHARTS], quantities, strict=False)
    ]
    charts = [(bound.text, figure) for bound, (figure, _) in zip(bounds, drawn, strict=False)]
    return Tradeoffs(
        charts,
        misses,
        len(first) + len(np.unique(known, axis=0)),
        int(np.any([beyond for _, beyond in drawn], axis=0).sum()),
    )


def _worst(
    bound: ConstraintLine, columns: dict[str, Any], outputs: set[str], design: Indices, counts: Indices
) -> Floats:
    """Each design's mean. An output has a row for each scenario of a robust study, and the tightest of them counts."""
    scenarios = range(len(columns[next(iter(outputs))]))
    each = (bound.of(columns | {name: columns[name][place] for name in outputs}) for place in scenarios)
    return np.asarray(bound.sign * np.max([bound.sign * np.bincount(design, own) / counts for own in each], axis=0))


def _near_misses(
    result: dict[str, Any], values: Floats, excess: Floats, broken: Mask, bounds: list[ConstraintLine]
) -> Indices:
    """The designs that no other beats both in the objective and in how little it breaks the limits, nearest first."""
    sign = -1 if result["study"]["maximise"] else 1
    # With noise in the objective, a design must look better than the chosen one can be.
    reach = min(sign * end for end in result["interval"] or [result["objective"]])
    scales = [abs(bound.limit) or np.median(np.abs(own)) or 1.0 for bound, own in zip(bounds, excess, strict=True)]
    distance = (shares := excess.clip(min=0).T / scales).sum(axis=1)
    widest = np.array([1 - 1 / FARTHEST if bound.sign * bound.limit < 0 else FARTHEST - 1 for bound in bounds])
    near = broken.any(axis=0) & (shares <= widest).all(axis=1)
    better = np.flatnonzero(near & (sign * values < reach - 1e-12 * abs(reach)))
    better = better[np.lexsort((values[better] * sign, distance[better]))]
    costs = sign * values[better]
    return np.asarray(better[costs < np.minimum.accumulate(np.append(np.inf, costs))[:-1]][:MOST_MISSES])


def _rough(value: float, exact: bool, apart_from: float | None = None) -> str:
    """A mean of a few runs bears three digits, or as many as tell it from its limit."""
    digits = next((d for d in range(6 if exact else 3, 16) if float(f"{value:.{d}g}") != apart_from), 16)
    return number(float(f"{value:.{digits}g}")) if digits <= 6 else f"{value:.{digits}g}"


def _chart(
    bound: ConstraintLine, x: Floats, y: Floats, feasible: Mask, near: Indices, result: dict[str, Any], goal: str
) -> tuple[Chart, Mask]:
    """Also the designs that it leaves out."""
    traces, across, upward = [], [bound.limit, *x[near]], list(y[near])
    for name, colour, some in (("Feasible", BLUE, feasible), ("Infeasible", GREY, ~feasible)):
        if some.any():
            traces.append(_dots(x[some].tolist(), y[some].tolist(), name, faint(colour, 0.45), 6))
    if len(near):
        traces.append(_dots(x[near].tolist(), y[near].tolist(), "Near miss", AMBER, 9, "diamond"))
    start = result["start"] if result["start"] and result["start"]["point"] != result["best"] else {}
    for name, colour, symbol, point in (("Start", INK, "square", start), ("Chosen", GREEN, "circle", result)):
        value, ends = bound.measured(point)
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
