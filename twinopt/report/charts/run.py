"""The charts of a run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from twinopt.engine.space.axes import Indices
from twinopt.report.charts.base import (
    AMBER,
    BLUE,
    GREEN,
    GREY,
    INK,
    WIDE,
    AxisRange,
    Chart,
    band,
    chart,
    faint,
    hover,
    label,
    line,
    rows,
    titled,
)
from twinopt.report.data import HistorySample, sampled_places
from twinopt.report.sensitivity.responses import ResponseCurve
from twinopt.report.summary.drivers import OutputSensitivity
from twinopt.report.summary.run import RunSummary
from twinopt.report.variables import points_at

# Of more dots than the second number, none names its design, since they lie on top of each other.
MOST_DOTS, MOST_NAMED = 2000, 1500
MOST_STEPS = 1000
MOST_RESPONSES = 9
# About so many characters fit under the chart of a response.
CHARACTERS_ACROSS = 28
LONG_SEARCH = 20_000


@dataclass(frozen=True)
class Convergence:
    """Of the search's `runs` with a value, `drawn` have a dot, and `hidden` of those lie beyond the axis."""

    figure: Chart
    runs: int
    drawn: int
    hidden: int
    view: AxisRange


def convergence(runs: HistorySample, summary: RunSummary) -> Convergence:
    result = summary.result
    maximise = result["study"]["maximise"]
    valued = np.flatnonzero(runs.searched & np.isfinite(runs.values))
    # Only the runs of the sample have their settings at hand.
    known = np.intersect1d(valued, runs.sampled)
    dots, traces = known[sampled_places(len(known), MOST_DOTS)], []
    texts = _designs(runs, dots, summary)
    for name, colour, feasible in (("A run", GREY, True), ("A run that broke a constraint", AMBER, False)):
        if len(some := dots[runs.feasible[dots] == feasible]):
            marker = {"color": faint(colour, 0.55), "size": 5, "symbol": "circle" if feasible else "diamond"}
            x, y = (some + 1).tolist(), runs.values[some].tolist()
            trace = {"type": "scatter", "mode": "markers", "name": name, "x": x, "y": y, "marker": marker}
            traces.append(
                trace | ({"text": [texts[run] for run in some.tolist()], "hoverinfo": "text+x+y"} if texts else {})
            )
    if len(allowed := valued[runs.feasible[valued]]):
        so_far = (np.maximum if maximise else np.minimum).accumulate(runs.values[allowed])
        steps = np.flatnonzero(np.append(True, so_far[1:] != so_far[:-1]))
        steps = steps[sampled_places(len(steps), MOST_STEPS)]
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
    view = AxisRange.of(runs.values[dots], maximise, anchors)
    scale = {"type": "log", "dtick": 1} if across[1] > LONG_SEARCH else {"dtick": 1} if across[1] < 8 else {}
    upward = titled(label(summary.names.objective.heading, 40)) | view.axis
    figure = chart(traces, 360, titled("Runs") | scale | {"showgrid": False, "tickformat": ",d"}, upward)
    return Convergence(figure, len(valued), len(dots), view.hides(runs.values[dots]), view)


def _designs(runs: HistorySample, dots: Indices, summary: RunSummary) -> dict[int, str]:
    """For each of these runs, its design, and how often that ran if the sample has every run."""
    if not 0 < len(dots) <= MOST_NAMED:
        return {}
    distinct, design, counts = np.unique(runs.numbers, axis=0, return_inverse=True, return_counts=True)
    points, whole = summary.space.decode(points_at(summary.space, distinct)), len(runs.sampled) == len(runs.values)
    places = dict(zip(dots.tolist(), design[runs.sampled.searchsorted(dots)].tolist(), strict=True))
    texts = {place: hover(summary.design(points[place]), counts[place] * whole) for place in set(places.values())}
    return {run: texts[place] for run, place in places.items()}


def progress(trail: Sequence[tuple[int, float]]) -> Chart:
    """The best value after various numbers of runs."""
    steps = line([runs for runs, _ in trail], [value for _, value in trail], BLUE, shape="hv")
    return chart([steps], 300, titled("Runs") | {"showgrid": False, "tickformat": ",d"}, {})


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


def responses(driven: OutputSensitivity, result: dict[str, Any], objective: AxisRange) -> list[tuple[str, Chart]]:
    """On one scale, so that a variable without effect looks flat. It is logarithmic if it or that of the runs is wide.

    `objective` is the stretch of the objective that is worth showing.
    """
    leading = driven.effects.responses[:MOST_RESPONSES]
    if not leading:
        return []
    runs = AxisRange.of(driven.values, False, [result["outputs"][driven.output]]) if driven.output else objective
    shown = np.concatenate([response.values for response in leading])
    log = bool(shown.min() > 0 and (runs.log or shown.max() > WIDE * shown.min()))
    room = 0 if log else 0.08 * float(np.ptp(shown))
    view = AxisRange(float(shown.min()) - room, float(shown.max()) + room, log)
    return [(response.name, _response(response, view)) for response in leading]


def _response(response: ResponseCurve, view: AxisRange) -> Chart:
    axis = dict[str, Any](showgrid=False, nticks=5, tickangle=0)
    x = np.arange(len(response.places)) if response.labels else response.places
    means, lows, highs = response.means, response.lows, response.highs
    drawn, traces = np.flatnonzero(~np.isnan(means)), []
    if response.labels:
        names = [label(text, 12) for text in response.labels]
        angle = -45 if len(names) * max(map(len, names)) > CHARACTERS_ACROSS else 0
        axis |= {"tickvals": x.tolist(), "ticktext": names, "range": [-0.5, len(x) - 0.5], "tickangle": angle}
    else:
        few = x[drawn[0] : drawn[-1] + 1].tolist() if np.ptp(drawn) < 6 else []
        ticks = sorted({*few, *(place for place, *_ in response.measured)})
        # Ticks at the values themselves would collide if those are long, or crowd together.
        room = np.diff(ticks).min(initial=np.inf) / (np.ptp(ticks) or 1) * CHARACTERS_ACROSS if ticks else 0
        spaced = bool(few) and room > max(len(f"{tick:g}") for tick in ticks)
        axis |= {"type": "log", "exponentformat": "e"} if response.log else {"tickvals": ticks} if spaced else {}
    # A line joins only neighbouring values that runs support.
    for part in np.split(drawn, 1 + np.flatnonzero((np.diff(drawn) > 1) | bool(response.labels))):
        along, middle, low, high = (each[part].tolist() for each in (x, means, lows, highs))
        if len(part) > 1:
            traces += [band(along, low, high, BLUE), line(along, middle, BLUE)]
        elif len(part):
            traces += [line(along * 2, low + high, faint(BLUE, 0.2), width=6), _dot(along[0], middle[0], BLUE, 6)]
    for place, value, low, high in response.measured:
        at = x[np.abs(response.places - place).argmin()].item()
        traces += [line([at] * 2, [low, high], INK, width=1.5), _dot(at, value, INK, 8, "diamond")]
    traces.append(_dot(x[response.chosen].item(), means[response.chosen].item(), GREEN, 10))
    return chart(traces, 170, axis, view.axis | {"nticks": 5})


def _dot(x: float, y: float, colour: str, size: int, symbol: str = "circle") -> Chart:
    marker = {"color": colour, "size": size, "symbol": symbol, "line": {"color": "white", "width": 1}}
    return line([x], [y], colour) | {"mode": "markers", "marker": marker}
