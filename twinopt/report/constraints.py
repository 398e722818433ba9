"""A constraint on outputs as a chart shows it: a quantity, and the line that it must not cross."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from twinopt.engine.expression import Columns, Expression, Shape, parse
from twinopt.engine.problem.objective import read_constraints
from twinopt.engine.space.space import Space
from twinopt.engine.terms import outputs_in
from twinopt.report.values import ValueWithInterval


@dataclass(frozen=True)
class ConstraintLine:
    """`quantity` must stay at or below `limit` if `sign` is 1, and at or above it if that is -1.

    by_element: whether it is on each element of a series.
    """

    text: str
    quantity: Expression
    limit: float
    sign: int
    by_element: bool = False

    @property
    def name(self) -> str:
        """An output goes by its own name, however the constraint had to spell it."""
        alone = isinstance(self.quantity.tree, ast.Name | ast.Subscript) and len(self.quantity.outputs) == 1
        return next(iter(self.quantity.outputs)) if alone else self.quantity.text

    def of(self, columns: Columns) -> Any:
        with np.errstate(all="ignore"):
            return self.quantity(columns)

    def measured(self, point: Mapping[str, Any]) -> ValueWithInterval:
        """The quantity and its interval, from a point's `constraints`. Of several scenarios, that in the tightest."""
        entries = [entry for entry in point.get("constraints", ()) if entry["constraint"] == self.text]
        if not entries:
            return ValueWithInterval()
        entry = min(entries, key=lambda entry: entry["slack"])
        ends = entry["interval"] and sorted(self.limit - self.sign * end for end in entry["interval"])
        return ValueWithInterval(self.limit - self.sign * entry["slack"], ends)


def constraint_lines(study: Mapping[str, Any], space: Space) -> list[ConstraintLine]:
    texts, bounds = [text for text in study["constraints"] if is_on_outputs(text, space)], {}
    for limit in read_constraints(space, texts, study.get("series"))[1]:
        low, high = limit.low, limit.high
        if not (high.outputs or high.variables or high.count):
            quantity, bound, sign = low, float(high({})), 1
        elif not (low.outputs or low.variables or low.count):
            quantity, bound, sign = high, float(low({})), -1
        else:
            quantity, bound, sign = Expression(f"{low.text} - ({high.text})", low.shapes), 0.0, 1
        bounds[limit.text] = ConstraintLine(limit.text, quantity, bound, sign, bool(limit.count))
    return list(bounds.values())


def is_on_outputs(text: str, space: Space) -> bool:
    return bool(outputs_in(parse(text), space.shapes))


def used_outputs(study: Mapping[str, Any], space: Space) -> list[str]:
    """Those that the objectives and the constraints name, in that order."""
    texts = filter(
        None, [study["objective"], *(named["text"] for named in study.get("aims", ())), *study["constraints"]]
    )
    shapes = {**space.shapes, **{name: Shape(len(elements)) for name, elements in study.get("series", {}).items()}}
    limits = study["constraints"]
    expressions = [Expression(text, shapes if text in limits else space.shapes) for text in texts]
    expressions += [bound.quantity for bound in constraint_lines(study, space)] if study.get("risks") else []
    return list(dict.fromkeys(name for expression in expressions for name in sorted(expression.outputs)))
