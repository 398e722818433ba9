"""Values with their intervals: as cells of a table, as rows of a chart, and as curves if they are a long series."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from twinopt.report.charts.base import AMBER, WIDE, AxisRange, Chart, band, chart, faint, label, line, rows
from twinopt.report.wording import long_series, number

MOST_CURVES = 12


@dataclass(frozen=True)
class ValueWithInterval:
    value: float | None = None
    interval: Sequence[float] | None = None
    signed: bool = False

    @classmethod
    def of_output(cls, point: Mapping[str, Any], name: str) -> "ValueWithInterval":
        return cls(point.get("outputs", {}).get(name), point.get("output_intervals", {}).get(name))

    @property
    def figure(self) -> str:
        return "" if self.value is None else self._written(self.value)

    @property
    def ends(self) -> str:
        bounds = self.interval
        return " to ".join(map(self._written, bounds)) if bounds and bounds[0] != bounds[1] else ""

    def __str__(self) -> str:
        return f"{self.figure} ({self.ends})" if self.ends else self.figure

    def _written(self, value: float) -> str:
        text = number(value, self.interval)
        return "+" * (self.signed and float(text) > 0) + text


@dataclass(frozen=True)
class EstimateSeries:
    """An estimate for each row of a chart."""

    name: str | None
    colour: str
    estimates: Sequence[ValueWithInterval]


def side_by_side(names: Sequence[str], every: Sequence[EstimateSeries], limit: float | None = None) -> Chart:
    """A row for each name, with a dot and a bar for each series."""
    traces = []
    for order, series in enumerate(every):
        shift = 0.28 * (order - (len(every) - 1) / 2)
        drawn = [(row + shift, each) for row, each in enumerate(series.estimates) if each.value is not None]
        for place, estimate in drawn:
            if estimate.interval:
                traces.append(line(list(estimate.interval), [place] * 2, faint(series.colour, 0.4), width=5))
        dots = line([each.value for _, each in drawn], [place for place, _ in drawn], series.colour, series.name)
        traces.append(dots | {"mode": "markers", "marker": {"color": series.colour, "size": 9}})
    if limit is not None:
        traces.append(line([limit] * 2, [-0.5, len(names) - 0.5], AMBER, "Limit", dash="dash", width=1.5))
    height = 40 + 30 * any("name" in trace for trace in traces) + (14 + 12 * len(every)) * len(names)
    shown = [value for trace in traces for value in trace["x"]]
    # One overloaded case must not squeeze the others against the limit.
    scale = AxisRange(min(shown), max(shown), log=True).axis if shown and 0 < WIDE * min(shown) < 3 * max(shown) else {}
    across = {"nticks": 5, "tickangle": 0} | scale
    return chart([trace | {"hoverinfo": "x"} for trace in traces], height, across, rows(names, 22))


def curves(points: Sequence[tuple[str, str, Mapping[str, Any]]]) -> list[tuple[str, Chart]]:
    """A chart for each series, with a line and its intervals for each point, after its name and colour.

    A row for each element of a long series would bury the other outputs.
    """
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
