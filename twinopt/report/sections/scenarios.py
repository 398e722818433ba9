"""The chosen settings and the start point under each scenario."""

from dataclasses import dataclass
from typing import Any

from twinopt.report.charts.base import GREEN, GREY, Chart
from twinopt.report.charts.estimates import EstimateSeries, ValueWithInterval, side_by_side
from twinopt.report.constraints import ConstraintLine
from twinopt.report.wording import assignments, holding

MOST_CHARTS = 5
MOST_OUTPUTS = 40
OWN = "As studied"


@dataclass(frozen=True)
class ScenarioRow:
    name: str
    changes: str
    tone: str
    verdict: str
    chosen: ValueWithInterval
    start: ValueWithInterval
    outputs: list[ValueWithInterval]


@dataclass(frozen=True)
class WhatIfs:
    """`outputs` names those of each row."""

    rows: list[ScenarioRow]
    charts: list[tuple[str, Chart]]
    outputs: list[str]


def what_ifs(result: dict[str, Any], bounds: list[ConstraintLine], goal: str, outputs: list[str]) -> WhatIfs | None:
    if not result.get("scenarios"):
        return None
    robust, outputs = result["study"]["robust"], outputs[:MOST_OUTPUTS]
    own: dict[str, Any] = result | {"parameters": {}, "failed": 0}
    every: list[tuple[str, dict[str, Any]]] = [*[(OWN, own)] * (not robust), *result["scenarios"].items()]
    moved = result["start"] and result["start"]["point"] != result["best"]
    starts = [(each["start"] if moved else None) or {} for _, each in every]
    rows = [
        ScenarioRow(
            name,
            (assignments(each["parameters"]) or "the study's own parameters")
            + (f"; weight {each['weight']:.0%}" if robust == "mean" else ""),
            *holding(each, result["study"]),
            _objective(each),
            _objective(start),
            [ValueWithInterval.of_output(each, output) for output in outputs],
        )
        for (name, each), start in zip(every, starts, strict=True)
    ]

    def drawn(chosen: list[ValueWithInterval], start: list[ValueWithInterval], limit: float | None = None) -> Chart:
        series = [EstimateSeries("Chosen", GREEN, chosen), *([EstimateSeries("Start", GREY, start)] if moved else [])]
        return side_by_side([row.name for row in rows], series, limit)

    charts = []
    for bound in bounds[:MOST_CHARTS]:
        chosen, start = (
            [ValueWithInterval(*bound.measured(p)) for p in side] for side in ([e for _, e in every], starts)
        )
        charts.append((bound.text, drawn(chosen, start, bound.limit)))
    if len({row.chosen.value for row in rows}) > 1 or not charts:
        charts.append((goal, drawn([row.chosen for row in rows], [row.start for row in rows])))
    return WhatIfs(rows, charts, outputs)


def _objective(point: dict[str, Any]) -> ValueWithInterval:
    return ValueWithInterval(point.get("objective"), point.get("interval"))
