"""The charts of a run."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from twinopt.report.charts import (
    AMBER,
    BLUE,
    GREEN,
    GREY,
    INK,
    Chart,
    View,
    band,
    chart,
    faint,
    label,
    line,
    rows,
    titled,
)
from twinopt.report.effects import Effects, Response
from twinopt.report.runs import Runs, thinned

MOST_DOTS = 2000
MOST_STEPS = 1000
MOST_RESPONSES = 9
LONG_SEARCH = 20_000


@dataclass(frozen=True)
class Convergence:
    """Of the search's `runs` with a value, `drawn` have a dot, and `hidden` of those lie beyond the axis."""

    figure: Chart
    runs: int
    drawn: int
    hidden: int
    view: View


def convergence(runs: Runs, result: dict[str, Any]) -> Convergence:
    maximise = result["study"]["maximise"]
    valued = np.flatnonzero(runs.searched & np.isfinite(runs.values))
    dots, traces = valued[thinned(len(valued), MOST_DOTS)], []
    for name, colour, feasible in (("A run", GREY, True), ("A run that broke a constraint", AMBER, False)):
        if len(some := dots[runs.feasible[dots] == feasible]):
            marker = {"color": faint(colour, 0.55), "size": 5, "symbol": "circle" if feasible else "diamond"}
            x, y = (some + 1).tolist(), runs.values[some].tolist()
            traces.append({"type": "scatter", "mode": "markers", "name": name, "x": x, "y": y, "marker": marker})
    if len(allowed := valued[runs.feasible[valued]]):
        so_far = (np.maximum if maximise else np.minimum).accumulate(runs.values[allowed])
        steps = np.flatnonzero(np.append(True, so_far[1:] != so_far[:-1]))
        steps = steps[thinned(len(steps), MOST_STEPS)]
        x, y = [*(allowed[steps] + 1).tolist(), int(valued[-1]) + 1], so_far[[*steps, -1]].tolist()
        traces.append(line(x, y, BLUE, "Best run so far", shape="hv"))
    across, anchors = [1, int(valued[-1]) + 1 if len(valued) else 1], []
    if result["objective"] is not None:
        anchors.append(result["objective"])
    if result["confirmed"]:
        if bounds := result["interval"]:
            traces.append(band(across, [bounds[0]] * 2, [bounds[1]] * 2, GREEN))
        traces.append(line(across, [result["objective"]] * 2, GREEN, "Confirmed value"))
    if result["start"] and result["start"]["objective"] is not None:
        anchors.append(result["start"]["objective"])
        traces.append(line(across, anchors[-1:] * 2, INK, "Start point", dash="dot", width=1.5))
    view = View.of(runs.values[dots], maximise, anchors)
    scale = {"type": "log", "dtick": 1} if across[1] > LONG_SEARCH else {"dtick": 1} if across[1] < 8 else {}
    figure = chart(traces, 360, titled("Runs") | scale | {"showgrid": False, "tickformat": ",d"}, view.axis)
    return Convergence(figure, len(valued), len(dots), view.hides(runs.values[dots]), view)


def finalists(result: dict[str, Any]) -> Chart | None:
    """Each one against the winner on the same seeds, which cancels much of the noise in their own values."""
    if not result["finalists"]:
        return None
    traces = []
    for place, finalist in enumerate(result["finalists"]):
        colour = GREEN if place == 0 else BLUE if finalist["tied"] else GREY
        if place and finalist["behind_interval"]:
            traces.append(line([-end for end in finalist["behind_interval"]], [place] * 2, faint(colour, 0.5), width=4))
        if finalist["behind"] is not None:
            dot = {"mode": "markers", "marker": {"color": colour, "size": 10}}
            traces.append(line([0.0 - finalist["behind"]], [place], colour) | dot)
    names = ["Chosen", *(f"No. {place}" for place in range(2, len(result["finalists"]) + 1))]
    x = titled("← worse than the chosen · better →") | {"zeroline": True, "zerolinecolor": GREY}
    return chart([trace | {"hoverinfo": "x"} for trace in traces], 64 + 30 * len(names), x, rows(names))


def responses(effects: Effects, runs: View) -> list[tuple[str, Chart]]:
    """On one scale, so that a variable without effect looks flat. It reaches no further than that of the `runs`."""
    leading = effects.responses[:MOST_RESPONSES]
    if not leading:
        return []
    means = np.concatenate([response.means for response in leading])
    shown = np.append(means.clip(runs.low, runs.high), leading[0].means[leading[0].chosen])
    room = 0.08 * float(np.ptp(shown))
    view = View(float(shown.min()) - room, float(shown.max()) + room)
    return [(response.name, _response(response, view)) for response in leading]


def _response(response: Response, view: View) -> Chart:
    x, means, axis = response.places.tolist(), response.means.tolist(), dict[str, Any](showgrid=False, nticks=6)
    if response.labels:
        x = list(range(len(x)))
        axis |= {
            "tickvals": x,
            "ticktext": [label(text, 12) for text in response.labels],
            "range": [-0.5, len(x) - 0.5],
        }
        above, below = (response.highs - response.means).tolist(), (response.means - response.lows).tolist()
        bars = {"array": above, "arrayminus": below, "color": faint(BLUE, 0.3), "width": 0, "thickness": 6}
        traces = [line(x, means, BLUE) | {"mode": "markers", "marker": {"color": BLUE, "size": 8}, "error_y": bars}]
    else:
        axis |= {"type": "log", "exponentformat": "e"} if response.log else {"tickvals": x} if len(x) <= 6 else {}
        traces = [band(x, response.lows.tolist(), response.highs.tolist(), BLUE), line(x, means, BLUE)]
    dot = {"mode": "markers", "marker": {"color": GREEN, "size": 10, "line": {"color": "white", "width": 1.5}}}
    traces.append(line([x[response.chosen]], [means[response.chosen]], GREEN) | dot)
    return chart(traces, 170, axis, view.axis | {"nticks": 5})
