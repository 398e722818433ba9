"""The charts of a calibration: the simulation over the data, and the residuals."""

from typing import Any

from twinopt.report.charts.base import BLUE, INK, Chart, band, chart, label, line, titled

MOST_SERIES = 12


def fit_charts(fit: dict[str, Any]) -> tuple[list[tuple[str, Chart, Chart]], int]:
    """Two charts for each series after its name, and how many series are left out."""
    curves, clock = [each for each in fit["series"] if len(each["mean"]) > 1], fit["clock"] or "row, from 0"
    return [(each["name"], *_charts(each, clock)) for each in curves[:MOST_SERIES]], len(curves[MOST_SERIES:])


def _charts(series: dict[str, Any], clock: str) -> tuple[Chart, Chart]:
    times, axis = series["times"], titled(label(clock))
    dots = {"type": "scatter", "mode": "markers", "x": times, "marker": {"color": INK, "size": 5}}
    over = [band(times, series["low"], series["high"], BLUE), line(times, series["mean"], BLUE, "Simulated")]
    over.append(dots | {"y": series["measured"], "name": "Measured"})
    residuals = dots | {"y": [mean - value for mean, value in zip(series["mean"], series["measured"], strict=True)]}
    left = chart([residuals | {"hoverinfo": "x+y"}], 240, axis, titled("Simulated less measured") | {"zeroline": True})
    return chart(over, 240, axis, titled(label(series["name"]))), left
