"""The report's section on a calibration: the simulation over the data, and the residuals."""

from typing import Any

from twinopt.report import text
from twinopt.report.charts.base import BLUE, INK, Chart, band, chart, label, line, titled

MOST_SERIES = 12


def fit_section(result: dict[str, Any]) -> dict[str, Any] | None:
    if not (fit := result.get("fit")):
        return None
    curves = [each for each in fit["series"] if len(each["mean"]) > 1]
    return {
        "curves": [(each["name"], *_charts(each, fit["clock"] or "row, from 0")) for each in curves[:MOST_SERIES]],
        "hidden": max(0, len(curves) - MOST_SERIES),
        "singles": [each for each in fit["series"] if len(each["mean"]) == 1],
        "ranges": [(name, entry, text.fitting_range(entry)) for name, entry in fit["ranges"].items()],
        "tolerated": fit["tolerated"],
        "remarks": text.fit_notes(fit),
        "banded": any(each["low"] != each["high"] for each in fit["series"]),
    }


def _charts(series: dict[str, Any], clock: str) -> tuple[Chart, Chart]:
    times, axis = series["times"], titled(label(clock))
    dots = {"type": "scatter", "mode": "markers", "x": times, "marker": {"color": INK, "size": 5}}
    over = [band(times, series["low"], series["high"], BLUE), line(times, series["mean"], BLUE, "Simulated")]
    over.append(dots | {"y": series["measured"], "name": "Measured"})
    residuals = dots | {"y": [mean - value for mean, value in zip(series["mean"], series["measured"], strict=True)]}
    left = chart([residuals | {"hoverinfo": "x+y"}], 240, axis, titled("Simulated less measured") | {"zeroline": True})
    return chart(over, 240, axis, titled(label(series["name"]))), left
