"""The charts along a list: each profile against today's, and each constraint on a series."""

from typing import Any

import numpy as np

from twinopt.report.charts.base import BLUE, GREY, RED, Chart, band, chart, label, line, titled
from twinopt.report.summary.feasibility import ConstraintState
from twinopt.report.summary.run import RunSummary

HEIGHT = 240
# With more periods than this, their lines would crowd the chart.
MOST_PERIODS = 16


def profile_charts(summary: RunSummary) -> list[tuple[str, Chart]]:
    """Each with its title."""
    if not summary.found:
        return []
    best, start, charts = summary.result["best"], (summary.result["start"] or {}).get("point", {}), []
    periods: dict[int, int | None] = {}
    for name, variable in summary.space.variables.items():
        if variable.profile and name in best:
            places, own = list(range(len(best[name]))), summary.names.variable(name)
            periods[len(places)] = variable.period
            traces = [line(places, start[name], GREY, "Start", shape="hvh")] if name in start else []
            traces.append(line(places, best[name], BLUE, "Chosen", shape="hvh"))
            charts.append(
                (own.title, chart(traces, HEIGHT, _axis(len(places), variable.period), titled(label(own.heading))))
            )
    states = [state for state in summary.limits.of(summary.result) if "elements" in state.entry]
    return charts + [(state.finding.title, _element_chart(state, periods)) for state in states]


def _element_chart(state: ConstraintState, periods: dict[int, int | None]) -> Chart:
    elements, is_upper = state.entry["elements"], state.line.sign > 0
    values, limits = (elements[side] for side in (("left", "right") if is_upper else ("right", "left")))
    places, traces = list(range(len(values))), []
    if any(elements["intervals"]):
        spare = np.array(
            [
                ends or [state.line.sign * (limit - value)] * 2
                for ends, value, limit in zip(elements["intervals"], values, limits, strict=True)
            ]
        )
        low, high = np.sort(np.array(limits)[:, None] - state.line.sign * spare).T
        traces.append(band(places, low.tolist(), high.tolist(), BLUE))
    traces += [line(places, values, BLUE, "Mean of each element"), line(places, limits, RED, "Limit", dash="dash")]
    return chart(traces, HEIGHT, _axis(len(places), periods.get(len(places))), titled(label(state.name.heading)))


def _axis(count: int, period: int | None) -> dict[str, Any]:
    ticks = {"dtick": period} if period and count <= MOST_PERIODS * period else {}
    return titled("Element, from 0") | ticks
