"""How badly a point breaks a constraint of any form: a slope that a search for allowed points can follow."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np

from twinopt.engine.errors import InputError
from twinopt.engine.expression import Columns, Expression, Shape

_OPPOSITES: dict[type, type[ast.cmpop]] = {ast.Lt: ast.GtE, ast.LtE: ast.Gt, ast.Eq: ast.NotEq, ast.In: ast.NotIn}
_OPPOSITES |= {opposite: op for op, opposite in _OPPOSITES.items()}


class Violation:
    """0 where the condition holds (or, if `negated`, where it does not), and more the farther a point is from that.

    smooth: whether it is made of inequalities between numbers alone.
    """

    def __init__(self, tree: ast.expr, shapes: Mapping[str, Shape], negated: bool = False) -> None:
        while isinstance(tree, ast.UnaryOp) and isinstance(tree.op, ast.Not):
            tree, negated = tree.operand, not negated
        self._source = tree, shapes, negated
        self._condition = Expression("", shapes, tree)
        self._parts: list[Violation] = []
        self._gap: Expression | None = None
        self._either = negated
        match tree:
            case ast.BoolOp(op=op, values=values):
                self._parts = [Violation(value, shapes, negated) for value in values]
                self._either = isinstance(op, ast.Or) != negated
            case ast.Compare(left=left, ops=[_, _, *_] as ops, comparators=rights):
                pairs = zip([left, *rights], ops, rights, strict=False)
                self._parts = [Violation(ast.Compare(a, [op], [b]), shapes, negated) for a, op, b in pairs]
            case ast.Compare(left=left, ops=[op], comparators=[right]):
                kind = _OPPOSITES[type(op)] if negated else type(op)
                if kind not in (ast.NotEq, ast.In, ast.NotIn):
                    self._gap = _gap(left, right, shapes)
                self.smooth = self._gap is not None and kind is not ast.Eq
                return
        self.smooth = bool(self._parts) and all(part.smooth for part in self._parts)

    def __reduce__(self) -> tuple[Any, ...]:
        return Violation, self._source

    def __call__(self, columns: Columns) -> Any:
        """One number for each point."""
        amounts = self._amounts(columns)
        return amounts.sum(axis=0) if self._condition.count else amounts

    def _amounts(self, columns: Columns) -> Any:
        if self._parts:
            parts = np.array(np.broadcast_arrays(*[part._amounts(columns) for part in self._parts]))
            return parts.min(axis=0) if self._either else parts.sum(axis=0)
        broken = (np.asarray(self._condition(columns)) != 0) == self._source[2]
        if self._gap is None:
            return broken * 1.0
        # The logarithm keeps a constraint in millions from drowning one in units.
        return np.where(broken, 1e-300 + np.fmin(np.log1p(np.abs(self._gap(columns))), 1e3), 0)


def _gap(left: ast.expr, right: ast.expr, shapes: Mapping[str, Shape]) -> Expression | None:
    """The difference of two sides. Text has none, but an item of a permutation is some way from a place."""
    match left:
        case ast.Subscript(value=ast.Name(id=name) as order) if (shape := shapes[name]).items and shape.options:
            place = range(len(shape.items))[shape.place(left.slice)]
            if isinstance(place, int):
                left, right = ast.Call(ast.Attribute(order, "index"), [right], []), ast.Constant(place)
    try:
        return Expression("", shapes, ast.BinOp(left, ast.Sub(), right))
    except InputError:
        return None
