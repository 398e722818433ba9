"""The report's section on a front: a chart for each pair of objectives, and the designs to pick from."""

import itertools
from typing import Any

from twinopt.report.charts.base import AMBER, BLUE, GREEN, GREY, Chart, chart, label, titled
from twinopt.report.text import compromise_reason, design_standing, design_value, front_notes
from twinopt.report.wording import settings_of

MOST_DESIGNS = 300


def front_section(result: dict[str, Any]) -> dict[str, Any] | None:
    if not result.get("front"):
        return None
    study, names = result["study"], list(result["objectives"])
    usual = [design for design in result["front"] if not design["extreme"]]
    step = -(-len(usual) // MOST_DESIGNS)
    usual = [d for place, d in enumerate(usual) if d["confirmed"] or d["recommended"] or place % step == 0]
    designs = [
        {
            "figures": [(name, design_value(design, name)) for name in names],
            "standing": design_standing(design, study),
            "settings": [(name, text[2:]) for name, text in settings_of(design["point"], study["variables"])],
            "recommended": design["recommended"],
        }
        for design in usual
    ]
    return {
        "charts": [(pair, _chart(usual, result, pair)) for pair in itertools.combinations(names, 2)],
        "designs": designs,
        "reason": compromise_reason(result),
        "remarks": front_notes(result),
    }


def _chart(designs: list[dict[str, Any]], result: dict[str, Any], pair: tuple[str, str]) -> Chart:
    study, numbered = result["study"], [design | {"number": number} for number, design in enumerate(designs)]
    plain = [design for design in numbered if not design["recommended"]]
    rest = ("Exact", BLUE, "circle", 8) if study["deterministic"] else ("Estimate", GREY, "circle-open", 7)
    groups = [
        ([design for design in plain if not design["confirmed"]], *rest),
        ([design for design in plain if design["confirmed"]], "Confirmed", BLUE, "circle", 9),
        ([design for design in numbered if design["recommended"]], "Compromise", GREEN, "star", 16),
        ([result["start"]] if result["start"] else [], "Start point", AMBER, "diamond", 11),
    ]
    traces = [_trace(some, pair, *look) for some, *look in groups if some]
    axes = []
    for name in pair:
        better = "higher" if next(named["maximise"] for named in study["aims"] if named["name"] == name) else "lower"
        own, start = [design["objectives"][name] for design in designs], result["start"]
        # A start point far from the front would squeeze it into a line.
        far = start and min(own) > 0 and start["objectives"][name] > 5 * max(own)
        axes.append(titled(f"{label(name, 40)} ({better} is better)") | ({"type": "log"} if far else {}))
    return chart(traces, 400 if len(study["aims"]) == 2 else 300, *axes)


def _trace(designs: list[dict[str, Any]], pair: tuple[str, str], *look: Any) -> Chart:
    name, colour, symbol, size = look
    trace: Chart = {"type": "scatter", "mode": "markers", "name": name, "hoverinfo": "x+y+name"}
    for axis, named in zip("xy", pair, strict=True):
        trace[axis] = values = [design["objectives"][named] for design in designs]
        ends = [design["intervals"][named] or (value, value) for design, value in zip(designs, values, strict=True)]
        if any(low != high for low, high in ends):
            above, below = (
                [abs(end[side] - value) for end, value in zip(ends, values, strict=True)] for side in (1, 0)
            )
            trace[f"error_{axis}"] = {"array": above, "arrayminus": below, "color": colour, "thickness": 1, "width": 3}
    marker = {"color": colour, "symbol": symbol, "size": size}
    return trace | {"marker": marker, "customdata": [design.get("number") for design in designs]}
