"""Every output of the chosen settings, beside that of the start point."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from twinopt.engine.space.space import Space
from twinopt.report.constraints import used_outputs
from twinopt.report.names import Names
from twinopt.report.values import ValueWithInterval, change_of, other_start, output_of
from twinopt.report.wording import single

MOST_LISTED, MOST_UNFOLDED = 400, 20


@dataclass(frozen=True)
class OutputRow:
    """`change` is from the start point to the chosen, on the same seeds. A `folded` one is shown on request."""

    name: str
    heading: str
    chosen: ValueWithInterval
    start: ValueWithInterval
    change: ValueWithInterval
    folded: bool


def leading_outputs(study: Mapping[str, Any], space: Space, given: Mapping[str, Any]) -> list[str]:
    """Of those `given`, the ones that the study's objective names, and then the others that are in no long series."""
    return [name for name in dict.fromkeys([*used_outputs(study, space), *single(given)]) if name in given]


def output_rows(result: Mapping[str, Any], space: Space, names: Names) -> list[OutputRow]:
    start, leading = other_start(result), leading_outputs(result["study"], space, result["outputs"])
    changes, unfolded, rows = start.get("output_changes", {}), min(len(leading), MOST_UNFOLDED), list[OutputRow]()
    for name in list(dict.fromkeys([*leading, *result["outputs"]]))[:MOST_LISTED]:
        chosen, begun = (output_of(each, name, not result["study"]["deterministic"]) for each in (result, start))
        change = change_of(changes.get(name))
        rows.append(OutputRow(name, names.output(name).heading, chosen, begun, change, len(rows) >= unfolded))
    return rows
