"""The look that all charts share. A chart is the plain dict that Plotly takes."""

import html
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from twinopt.engine.errors import shorten
from twinopt.engine.space.axes import Floats
from twinopt.report.wording import counted

Chart: TypeAlias = dict[str, Any]

BLUE, GREEN, AMBER, GREY, INK = "#2563a8", "#1a7f55", "#c9821a", "#8a94a3", "#3c4655"
RED = "#c2492f"
# For each tone of a finding.
COLOURS = {"good": GREEN, "doubt": AMBER, "bad": RED, "": BLUE}
PALETTE = (BLUE, AMBER, GREEN, "#b5487f", "#56aed8", "#6b54b0", RED, "#5f6b7a")
FONT = 'system-ui, -apple-system, "Segoe UI", Inter, Roboto, sans-serif'
# Positive values that differ by more than this factor get a logarithmic axis.
WIDE = 100


def label(text: object, width: int = 24) -> str:
    """A user's text for Plotly, which reads tags in a label, and LaTeX between dollar signs."""
    return html.escape(shorten(text, width), quote=False).replace("$", "&#36;")


def hover(settings: str, runs: int | None) -> str:
    """What the pointer shows of a design. Short lines fit a phone."""
    lines = [label(line, 40) for line in textwrap.wrap(settings.replace(" = ", "\xa0=\xa0"), 36)[:6]]
    return "<br>".join(lines + [f"<i>{counted(int(runs or 0), 'run')}</i>"] * bool(runs))


def faint(colour: str, opacity: float) -> str:
    red, green, blue = bytes.fromhex(colour[1:])
    return f"rgba({red},{green},{blue},{opacity})"


def chart(traces: list[Chart], height: int, x: Chart, y: Chart, **layout: Any) -> Chart:
    axis = {
        "gridcolor": "#e9ecf1",
        "zeroline": False,
        "automargin": True,
        "exponentformat": "e",
        "minexponent": 6,
        "hoverformat": ".5~g",
        "minorloglabels": "complete",
        "ticklabelstandoff": 4,
    }
    return {
        "data": traces,
        "layout": {
            "height": height,
            "font": {"family": FONT, "size": 12, "color": INK},
            "margin": {"l": 8, "r": 12, "t": 8, "b": 8},
            "xaxis": axis | x,
            "yaxis": axis | y,
            "showlegend": any("name" in trace for trace in traces),
            "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom", "traceorder": "normal"},
            "hovermode": "closest",
            **layout,
        },
    }


def titled(text: str) -> Chart:
    return {"title": {"text": text, "standoff": 10, "font": {"size": 12}}}


def rows(names: Sequence[str], width: int = 16) -> Chart:
    """An axis with a row for each name, from the top. Places are numbers, since two shortened names may be alike."""
    ticks = {"tickvals": list(range(len(names))), "ticktext": [label(name, width) for name in names]}
    return {**ticks, "range": [len(names) - 0.5, -0.5], "showgrid": False, "fixedrange": True}


def line(x: Sequence[Any], y: Sequence[Any], colour: str, name: str | None = None, **style: Any) -> Chart:
    trace = {"type": "scatter", "mode": "lines", "x": x, "y": y, "line": {"color": colour, "width": 2, **style}}
    return trace | ({"name": name} if name else {"showlegend": False, "hoverinfo": "x+y"})


def band(x: Sequence[Any], low: Sequence[Any], high: Sequence[Any], colour: str) -> Chart:
    outline = line([*x, *x[::-1]], [*low, *high[::-1]], colour, width=0)
    return outline | {"fill": "toself", "fillcolor": faint(colour, 0.12), "hoverinfo": "skip"}


@dataclass(frozen=True)
class AxisRange:
    """The stretch of objective values that an axis shows."""

    low: float
    high: float
    log: bool = False

    @classmethod
    def of(cls, values: Floats, maximise: bool, anchors: Sequence[float] = ()) -> "AxisRange":
        """All `anchors`, and the `values` without a long tail that would squeeze the good ones into a line."""
        values, fixed = values[np.isfinite(values)], [anchor for anchor in anchors if math.isfinite(anchor)]
        every = np.append(values, fixed)
        if not len(values):
            return cls(float(min(fixed, default=0)), float(max(fixed, default=1)))
        if not maximise and every.min() > 0 and np.quantile(values, 0.75) > WIDE * every.min():
            return cls(float(every.min()), float(every.max()), log=True)
        sign = -1 if maximise else 1
        costs = sign * values
        good = np.quantile(costs, 0.05)
        middle = np.median(costs[costs > good]) if costs.max() > good else good
        reach = 5 * (middle - good) or math.inf
        ends = sign * np.array([costs[costs >= good - reach].min(), costs[costs <= middle + reach].max()])
        return cls(float(min([*ends, *fixed])), float(max([*ends, *fixed])))

    def hides(self, values: Floats) -> int:
        return int(((values < self.low) | (values > self.high)).sum())

    @property
    def ends(self) -> tuple[float, float]:
        """With a margin, and as logarithms on such an axis."""
        low, high = (math.log10(self.low), math.log10(self.high)) if self.log else (self.low, self.high)
        margin = 0.05 * high - 0.05 * low or 0.05 * abs(low) or 1
        return low - margin, high + margin

    @property
    def axis(self) -> Chart:
        low, high = self.ends
        if not self.log:
            return {"range": [low, high]}
        form = "none" if -4 < low < high < 6 else "power"
        # Over few decades there are ticks at 2 and 5 too.
        step = "D2" if high - low < 2.5 and form == "none" else math.ceil((high - low) / 8)
        return {"range": [low, high], "type": "log", "exponentformat": form, "dtick": step}
