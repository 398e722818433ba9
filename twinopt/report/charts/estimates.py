"""Values with their intervals: as rows of a chart, and as curves if they are a long series."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from twinopt.report.charts.base import (
    AMBER,
    BLUE,
    GREEN,
    GREY,
    PALETTE,
    WIDE,
    AxisRange,
    Chart,
    band,
    chart,
    faint,
    label,
    line,
    rows,
)
from twinopt.report.constraints import ConstraintLine, constraint_lines
from twinopt.report.summary.options import OptionsSummary
from twinopt.report.summary.run import RunSummary
from twinopt.report.values import ValueWithInterval, objective_of, other_start
from twinopt.report.variables import space_of
from twinopt.report.wording import long_series

MOST_CURVES, MOST_CONSTRAINTS, MOST_QUANTITIES, MOST_OPTIONS = 12, 5, 12, 40


@dataclass(frozen=True)
class EstimateSeries:
    """An estimate for each row of a chart."""

    name: str | None
    colour: str
    estimates: Sequence[ValueWithInterval]


def scenario_charts(summary: RunSummary, bounds: list[ConstraintLine]) -> list[tuple[str, Chart]]:
    """Each constrained quantity in each scenario, and the objective if that differs or there is nothing else."""
    if not (scenarios := summary.what_ifs):
        return []
    sides = [("Chosen", GREEN, [row.measured for row in scenarios])]
    sides += [("Start", GREY, [row.measured["start"] or {} for row in scenarios])] * bool(other_start(summary.result))

    def drawn(value_of: Callable[[Mapping[str, Any]], ValueWithInterval], limit: float | None = None) -> Chart:
        every = [EstimateSeries(name, colour, list(map(value_of, points))) for name, colour, points in sides]
        return _side_by_side([row.name for row in scenarios], every, limit)

    charts = [(bound.text, drawn(bound.measured, bound.limit)) for bound in bounds[:MOST_CONSTRAINTS]]
    if len({row.measured["objective"] for row in scenarios}) > 1 or not charts:
        charts.append((summary.goal, drawn(objective_of)))
    return charts


def option_charts(summary: OptionsSummary) -> list[Chart]:
    """One for each of the first quantities, unless the options are too few or too many."""
    result, names = summary.result, [option.name for option in summary.options]
    limits = {bound.name: bound.limit for bound in constraint_lines(result["study"], space_of(result))}
    return [
        _side_by_side(names, [EstimateSeries(None, BLUE, [cell.value for cell in cells])], limits.get(name))
        for name, cells in (summary.quantities[:MOST_QUANTITIES] if 1 < len(names) <= MOST_OPTIONS else ())
    ]


def output_curves(result: Mapping[str, Any]) -> list[tuple[str, Chart]]:
    start = other_start(result)
    return _curves([("Chosen", GREEN, result), *([("Start", GREY, start)] if start.get("outputs") else [])])


def option_curves(summary: OptionsSummary) -> list[tuple[str, Chart]]:
    names = (option.name for option in summary.options)
    return _curves(list(zip(names, PALETTE, summary.result["rows"], strict=False)))


def _side_by_side(names: Sequence[str], every: Sequence[EstimateSeries], limit: float | None = None) -> Chart:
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


def _curves(points: Sequence[tuple[str, str, Mapping[str, Any]]]) -> list[tuple[str, Chart]]:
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
