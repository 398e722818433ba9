"""Long series among the outputs, drawn as curves: a row for each element would bury the other outputs."""

from collections.abc import Mapping, Sequence
from typing import Any

from twinopt.report.charts.base import Chart, band, chart, label, line
from twinopt.report.wording import long_series

MOST_CURVES = 12


def curves(points: Sequence[tuple[str, str, Mapping[str, Any]]]) -> list[tuple[str, Chart]]:
    """A chart for each series, with a line and its intervals for each point, after its name and colour."""
    charts = []
    given = dict.fromkeys(name for *_, point in points for name in point["outputs"])
    for stem, times in list(long_series(given).items())[:MOST_CURVES]:
        traces = []
        for name, colour, point in points:
            means = {key: mean for key in times if (mean := point["outputs"].get(key)) is not None}
            ends = [point.get("output_intervals", {}).get(key) or (mean, mean) for key, mean in means.items()]
            along = [times[key] for key in means]
            traces.append(band(along, [low for low, _ in ends], [high for _, high in ends], colour))
            traces.append(line(along, list(means.values()), colour, label(name)))
        charts.append((stem, chart(traces, 240, {}, {})))
    return charts
