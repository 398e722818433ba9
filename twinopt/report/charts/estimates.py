"""Values with their intervals: as rows of a chart, and as curves if they are a long series."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from twinopt.report.charts.base import (
    AMBER,
    BLUE,
    COLOURS,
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
from twinopt.report.constraints import ConstraintLine
from twinopt.report.summary.options import OptionsSummary
from twinopt.report.summary.run import RunSummary
from twinopt.report.values import ValueWithInterval, objective_of, other_start
from twinopt.report.wording import long_series

MOST_CURVES, MOST_CONSTRAINTS, MOST_QUANTITIES, MOST_OPTIONS = 12, 5, 12, 40


@dataclass(frozen=True)
class EstimateSeries:
    """An estimate for each row of a chart. With `colours`, each has its own."""

    name: str | None
    colour: str
    estimates: Sequence[ValueWithInterval]
    colours: Sequence[str] = ()


def scenario_charts(summary: RunSummary) -> list[tuple[str, Chart]]:
    """Each constrained quantity in each scenario, and the objective if that differs or there is nothing else."""
    if not (scenarios := summary.what_ifs):
        return []
    starts = [row.measured["start"] or {} for row in scenarios]

    def drawn(value_of: Callable[[Mapping[str, Any]], ValueWithInterval], line: ConstraintLine | None = None) -> Chart:
        tones = [summary.limits.tone_of(row.measured, line) if line else row.holding.tone for row in scenarios]
        colours = [BLUE if tone == "good" else COLOURS[tone] for tone in tones]
        every = [EstimateSeries("Chosen", BLUE, [value_of(row.measured) for row in scenarios], colours)]
        every += [EstimateSeries("Start", GREY, list(map(value_of, starts)))] * bool(other_start(summary.result))
        return _side_by_side([row.name for row in scenarios], every, line.limit if line else None)

    states = summary.limits.of(summary.result)[:MOST_CONSTRAINTS]
    charts = [(state.finding.title, drawn(state.line.measured, state.line)) for state in states]
    if len({row.measured["objective"] for row in scenarios}) > 1 or not charts:
        charts.append((summary.names.objective.heading, drawn(objective_of)))
    return charts


def option_charts(summary: OptionsSummary) -> list[Chart]:
    """One for each of the first quantities, unless the options are too few or too many."""
    names = [option.name for option in summary.options]
    limits = {summary.names.quantity(bound.quantity.text).heading: bound.limit for bound in summary.limits.lines}
    return [
        _side_by_side(names, [EstimateSeries(None, BLUE, [cell.value for cell in cells])], limits.get(name))
        for name, cells in (summary.quantities[:MOST_QUANTITIES] if 1 < len(names) <= MOST_OPTIONS else ())
    ]


def output_curves(summary: RunSummary) -> list[tuple[str, Chart]]:
    result, start = summary.result, other_start(summary.result)
    points = [("Chosen", BLUE, result), *([("Start", GREY, start)] if start.get("outputs") else [])]
    return [(summary.names.output(stem).heading, figure) for stem, figure in _curves(points)]


def option_curves(summary: OptionsSummary) -> list[tuple[str, Chart]]:
    points = list(zip((option.name for option in summary.options), PALETTE, summary.result["rows"], strict=False))
    return [(summary.names.output(stem).heading, figure) for stem, figure in _curves(points)]


def _side_by_side(names: Sequence[str], every: Sequence[EstimateSeries], limit: float | None = None) -> Chart:
    """A row for each name, with a dot and a bar for each series."""
    traces = []
    for order, series in enumerate(every):
        shift = 0.28 * (order - (len(every) - 1) / 2)
        colours = series.colours or [series.colour] * len(names)
        drawn = [
            (row + shift, each, colours[row]) for row, each in enumerate(series.estimates) if each.value is not None
        ]
        traces += [
            line(list(own.interval), [at] * 2, faint(colour, 0.4), width=5) for at, own, colour in drawn if own.interval
        ]
        # The legend takes its colour from the first trace, which is there even if it is empty.
        for colour in dict.fromkeys([series.colour, *colours]):
            own: list[Any] = [(each.value, at) for at, each, its in drawn if its == colour] or [(None, None)]
            name = series.name if colour == series.colour else None
            dots = line([value for value, _ in own], [at for _, at in own], colour, name)
            traces.append(dots | {"mode": "markers", "marker": {"color": colour, "size": 9}})
    if limit is not None:
        traces.append(line([limit] * 2, [-0.5, len(names) - 0.5], AMBER, "Limit", dash="dash", width=1.5))
    height = 40 + 30 * any("name" in trace for trace in traces) + (14 + 12 * len(every)) * len(names)
    shown = [value for trace in traces for value in trace["x"] if value is not None]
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
