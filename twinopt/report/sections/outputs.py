"""Every output of the chosen settings, beside that of the start point."""

from dataclasses import dataclass
from typing import Any

from twinopt.engine.space.space import Space
from twinopt.report.charts.base import GREEN, GREY, Chart
from twinopt.report.charts.estimates import ValueWithInterval, curves
from twinopt.report.constraints import used_outputs
from twinopt.report.wording import single

MOST_LISTED, MOST_UNFOLDED = 400, 20


@dataclass(frozen=True)
class OutputRow:
    """`change` is from the start point to the chosen, on the same seeds. A `folded` one is shown on request."""

    name: str
    chosen: ValueWithInterval
    start: ValueWithInterval
    change: ValueWithInterval
    folded: bool


def output_rows(result: dict[str, Any], space: Space) -> list[OutputRow]:
    """Those that the study's objective names come first."""
    start = _start(result)
    changes = {
        name: ValueWithInterval(change["mean"], change["interval"], signed=True)
        for name, change in start.get("output_changes", {}).items()
    }
    used = [name for name in used_outputs(result["study"], space) if name in result["outputs"]]
    leading = list(dict.fromkeys([*used, *single(result["outputs"])]))
    return [
        OutputRow(
            name,
            ValueWithInterval.of_output(result, name),
            ValueWithInterval.of_output(start, name),
            changes.get(name, ValueWithInterval()),
            place >= min(len(leading), MOST_UNFOLDED),
        )
        for place, name in enumerate(list(dict.fromkeys([*leading, *result["outputs"]]))[:MOST_LISTED])
    ]


def output_curves(result: dict[str, Any]) -> list[tuple[str, Chart]]:
    start = _start(result)
    return curves([("Chosen", GREEN, result), *([("Start", GREY, start)] if start.get("outputs") else [])])


def _start(result: dict[str, Any]) -> dict[str, Any]:
    return result["start"] if result["start"] and result["start"]["point"] != result["best"] else {}
