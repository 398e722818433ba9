"""Every output of the chosen settings, beside that of the start point."""

from dataclasses import dataclass
from typing import Any

from twinopt.engine.space.space import Space
from twinopt.report.estimates import Estimate
from twinopt.report.limits import used_outputs

MOST_LISTED = 400


@dataclass(frozen=True)
class Output:
    """`change` is from the start point to the chosen, on the same seeds."""

    name: str
    chosen: Estimate
    start: Estimate
    change: Estimate


def output_rows(result: dict[str, Any], space: Space) -> list[Output]:
    """Those that the study's aim names come first."""
    start = result["start"] if result["start"] and result["start"]["point"] != result["best"] else {}
    changes = {
        name: Estimate(change["mean"], change["interval"], signed=True)
        for name, change in start.get("output_changes", {}).items()
    }
    names = dict.fromkeys([*used_outputs(result["study"], space), *result["outputs"]])
    return [
        Output(name, Estimate.of_output(result, name), Estimate.of_output(start, name), changes.get(name, Estimate()))
        for name in [name for name in names if name in result["outputs"]][:MOST_LISTED]
    ]
