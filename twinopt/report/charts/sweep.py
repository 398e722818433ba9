"""The charts of a sweep. Each holds a few figures for each method, however many series there are."""

from collections import Counter
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from twinopt.engine.space.axes import Floats
from twinopt.engine.statistics.means import QUARTILES, box
from twinopt.report.charts.base import (
    BLUE,
    GREEN,
    PALETTE,
    AxisRange,
    Chart,
    band,
    chart,
    faint,
    label,
    line,
    rows,
    titled,
)
from twinopt.report.data import by_method
from twinopt.report.wording import better

Series: TypeAlias = dict[str, Any]
Groups: TypeAlias = dict[str, list[Series]]

MOST_MODELS = 30
BINS = 24


def scores(result: dict[str, Any]) -> Chart:
    """Of the figure by which the series are ranked."""
    groups = _ranked(result, result["series"])
    if result.get("rank_by") != "quality":
        return _boxes(groups, lambda series: np.array([series["score"]]), titled("Score (lower is better)"))
    axis = titled("Share of experiments beaten") | {"tickformat": ".0%", "range": [-0.02, 1.02]}
    return _boxes(groups, lambda series: np.array([series["beats"]]), axis)


def by_model(result: dict[str, Any]) -> list[dict[str, Any]]:
    """Objective values and budgets differ between models, so each has its own charts."""
    colours = {row["method"]: colour for row, colour in zip(result["methods"], PALETTE, strict=False)}
    sections = []
    for model in result["models"][:MOST_MODELS]:
        groups = _ranked(result, [row for row in result["series"] if row["model"] == model["model"]])
        if not groups:
            continue
        leading = {method: series for method, series in groups.items() if method in colours}
        sections.append(
            {
                "model": model,
                "quality": _quality(groups, model),
                "speed": _boxes(groups, _found_at, titled("Runs (fewer is faster)") | {"rangemode": "tozero"}),
                "convergence": _convergence(leading, result["curves"], model, colours),
                "histogram": _histogram(leading, result["curves"], model, colours),
                "left_out": len(groups) - len(leading),
            }
        )
    return sections


def _ranked(result: dict[str, Any], series: list[Series]) -> Groups:
    """The best quarter of a method's series is that of the ranking in use, by which they are already in order."""
    groups = by_method(series)
    for method, own in groups.items():
        left = Counter(row["model"] for row in own if row["top"])
        groups[method] = []
        for row in own:
            groups[method].append(row | {"top": left[row["model"]] > 0})
            left[row["model"]] -= 1
    return {row["method"]: groups[row["method"]] for row in result["methods"] if row["method"] in groups}


def _objective(model: dict[str, Any]) -> Chart:
    return titled(f"Objective ({better(model['maximise'])})")


def _values(series: Series) -> Floats:
    return np.array([value for value in series["values"] if value is not None], dtype=float)


def _found_at(series: Series) -> Floats:
    """A series keeps only the box of these, so values are spread evenly through each of its quarters."""
    return np.asarray(np.interp(np.linspace(0, 1, min(len(series["values"]), 33)), QUARTILES, series["speed"]))


def _boxes(groups: Groups, values_of: Callable[[Series], Floats], axis: Chart) -> Chart:
    """For each method, a box of all its series and one of the best quarter, unless those are the same throughout."""
    both = not all(row["top"] for series in groups.values() for row in series)
    kinds = [("All series", BLUE, -0.19, False), ("Best 25%", GREEN, 0.19, True)] if both else [("", BLUE, 0, False)]
    traces = []
    for name, colour, offset, top in kinds:
        boxes = {}
        for place, series in enumerate(groups.values()):
            if len(values := np.concatenate([[], *(values_of(row) for row in series if row["top"] or not top)])):
                boxes[place + offset] = box(values).tolist()
        if boxes:
            keys = ("lowerfence", "q1", "median", "q3", "upperfence")
            figures = dict(zip(keys, map(list, zip(*boxes.values(), strict=True)), strict=True))
            style = {"line": {"color": colour, "width": 1.5}, "fillcolor": faint(colour, 0.2), "width": 0.3}
            trace = {"type": "box", "orientation": "h", "y": list(boxes), "hoverinfo": "x", **figures, **style}
            traces.append(trace | ({"name": name} if name else {}))
    return chart(traces, (100 + 48 * len(groups)) if both else (70 + 40 * len(groups)), axis, rows(list(groups)))


def _quality(groups: Groups, model: dict[str, Any]) -> Chart | None:
    pools = [np.concatenate(list(map(_values, series))) for series in groups.values()]
    if not any(map(len, pools)):
        return None
    values = np.concatenate(pools)
    anchors = [values.max() if model["maximise"] else values.min()]
    anchors += [quartile for pool in pools if len(pool) for quartile in box(pool)[1:4]]
    return _boxes(groups, _values, _objective(model) | AxisRange.of(values, model["maximise"], anchors).axis)


def _convergence(
    groups: Groups, curves: dict[str, Any], model: dict[str, Any], colours: dict[str, str]
) -> Chart | None:
    """The median and the quartiles of each method's best series."""
    bands, lines, medians = [], [], []
    for method, series in groups.items():
        quartiles = np.array(curves[str(series[0]["number"])]["bands"], dtype=float)
        runs, whole, known = (
            np.array(model["checkpoints"]),
            np.isfinite(quartiles).all(axis=0),
            np.isfinite(quartiles[1]),
        )
        if whole.any():
            low, _, high = quartiles[:, whole].tolist()
            bands.append(band(runs[whole].tolist(), low, high, colours[method]))
        if known.any():
            medians.append(quartiles[1, known])
            lines.append(line(runs[known].tolist(), medians[-1].tolist(), colours[method], label(method)))
    if not lines:
        return None
    view = AxisRange.of(np.concatenate(medians), model["maximise"], [median[-1] for median in medians])
    return chart(bands + lines, 320, titled("Runs") | {"showgrid": False}, view.axis)


def _histogram(groups: Groups, curves: dict[str, Any], model: dict[str, Any], colours: dict[str, str]) -> Chart | None:
    """The share of each method's runs in each bin, from the quantiles that a series keeps of its values."""
    kept = {method: [curves[str(row["number"])] for row in series] for method, series in groups.items()}
    kept = {method: valued for method, own in kept.items() if (valued := [curve for curve in own if curve["count"]])}
    if not kept:
        return None
    view = AxisRange.of(np.concatenate([curve["spread"] for own in kept.values() for curve in own]), model["maximise"])
    low, high = (view.low, view.high) if view.low < view.high else view.ends
    edges = np.geomspace(low, high, BINS + 1) if view.log else np.linspace(low, high, BINS + 1)
    # A hair wider, so that the values on the two ends are counted.
    edges[[0, -1]] += np.abs(edges[[0, -1]]) * [-1e-12, 1e-12] + [-1e-300, 1e-300]
    traces = []
    for method, own in kept.items():
        shares = np.linspace(0, 1, len(own[0]["spread"]))
        below = np.sum([curve["count"] * np.interp(edges, curve["spread"], shares) for curve in own], axis=0)
        heights = np.diff(below) / sum(curve["count"] for curve in own)
        outline = line(
            np.repeat(edges, 2).tolist(),
            [0, *np.repeat(heights, 2).tolist(), 0],
            colours[method],
            label(method),
            width=1.5,
        )
        traces.append(outline | {"fill": "tozeroy", "fillcolor": faint(colours[method], 0.08)})
    return chart(
        traces, 320, _objective(model) | view.axis | {"showgrid": False}, {"tickformat": ".0%", "rangemode": "tozero"}
    )
