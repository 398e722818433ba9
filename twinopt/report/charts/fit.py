"""The charts of a calibration: the simulation over the data, and the residuals."""

from typing import Any

import numpy as np

from twinopt.report.charts.base import BLUE, INK, Chart, band, chart, label, line, titled
from twinopt.report.summary.fit import series_of

MOST_SERIES, MOST_DOTS = 12, 4000


def fit_charts(fit: dict[str, Any]) -> tuple[list[tuple[str, Chart, Chart]], int]:
    """Two charts for each series after its name, and how many series are left out."""
    curves, logarithmic = [each for each in series_of(fit) if len(each["mean"]) > 1], fit.get("measure") == "log"
    return [(each["title"], *_charts(each, logarithmic)) for each in curves[:MOST_SERIES]], len(curves[MOST_SERIES:])


def _charts(series: dict[str, Any], logarithmic: bool) -> tuple[Chart, Chart]:
    rows = _drawn(np.array(series["measured"]), np.array(series["mean"]))
    times, measured, mean, low, high = (
        [series[k][row] for row in rows] for k in ("times", "measured", "mean", "low", "high")
    )
    axis = titled(label(series["clock"] or "row, from 0")) | ({"type": "date"} if isinstance(times[0], str) else {})
    dots = {
        "type": "scatter",
        "mode": "markers",
        "x": times,
        "marker": {"color": INK, "size": 5 if len(rows) < 300 else 2},
    }
    bars = series["errors"] and {"array": [series["errors"][row] for row in rows], "thickness": 1, "width": 0}
    over = [band(times, low, high, BLUE), line(times, mean, BLUE, "Simulated")]
    over.append(dots | {"y": measured, "name": "Measured"} | ({"error_y": bars} if bars else {}))
    scale: Chart = {"type": "log"} if logarithmic and min(*measured, *low) > 0 else {}
    residuals = dots | {"y": (np.divide if scale else np.subtract)(mean, measured).tolist(), "hoverinfo": "x+y"}
    apart = titled("Simulated ÷ measured") | scale if scale else titled("Simulated less measured") | {"zeroline": True}
    return chart(over, 240, axis, titled(label(series["title"])) | scale), chart([residuals], 240, axis, apart)


def _drawn(measured: Any, simulated: Any) -> list[int]:
    """Of a long series, the rows at which either is lowest or highest in each stretch, so that no peak is lost."""
    if len(measured) <= MOST_DOTS:
        return list(range(len(measured)))
    stretches = np.array_split(np.arange(len(measured)), MOST_DOTS // 4)
    picks = (np.argmin, np.argmax)
    return sorted({int(rows[pick(own[rows])]) for rows in stretches for own in (measured, simulated) for pick in picks})
