"""Variables that exist only `when` a condition holds, and what a comparison means while one of them does not."""

import ast
import graphlib
from collections.abc import Iterable, Mapping

from twinopt.engine.errors import InputError, at, shorten, suggest
from twinopt.engine.expression import Expression, Shape
from twinopt.engine.space.variable import Variable


class Conditions(dict[str, Expression]):
    """The condition of each variable that has one. Each comes after those of the variables that it looks at.

    An absent variable counts as 0 in arithmetic. A side of a comparison is itself absent if it is such a variable,
    a product or function of one, or a sum of nothing else. The comparison then fails in a condition, and is waived
    in a constraint.
    """

    @classmethod
    def read(cls, variables: Mapping[str, Variable], shapes: Mapping[str, Shape]) -> "Conditions":
        given = {name: _condition(name, v.when, shapes) for name, v in variables.items() if v.when is not None}
        try:
            order = list(graphlib.TopologicalSorter({n: sorted(c.variables) for n, c in given.items()}).static_order())
        except graphlib.CycleError as error:
            circle = error.args[1]
            cause = f"it depends on itself ({shorten(' on '.join(reversed(circle)))})"
            raise InputError(f"variables.{circle[0]}.when: {cause}; let it depend only on other variables") from None
        conditions = cls()
        for name in (name for name in order if name in given):
            conditions[name] = conditions._rewritten(given[name], False)
        return conditions

    def deciders(self, names: Iterable[str]) -> set[str]:
        """The variables that decide, directly or not, whether those named exist."""
        found: set[str] = set()
        pending = list(names)
        while pending:
            new = self[name].variables - found if (name := pending.pop()) in self else set()
            found |= new
            pending += new
        return found

    def waived(self, constraint: Expression) -> Expression:
        return self._rewritten(constraint, True)

    def _rewritten(self, expression: Expression, otherwise: bool) -> Expression:
        if expression.variables.isdisjoint(self):
            return expression
        try:
            return Expression(ast.unparse(self._guarded(expression.tree, otherwise)), expression.shapes)
        except RecursionError:
            raise InputError(f"{shorten(expression.text)!r} has too many terms; use sum() over a list") from None

    def _guarded(self, node: ast.expr, otherwise: bool) -> ast.expr:
        """`node`, with each comparison that has an absent side taken to be `otherwise`."""
        match node:
            case ast.BoolOp(op=ast.And(), values=values):
                return ast.BoolOp(ast.And(), [self._guarded(value, otherwise) for value in values])
            case ast.BoolOp(values=values):
                # One alternative that does not apply must not excuse the others.
                guarded = ast.BoolOp(ast.Or(), [self._guarded(value, False) for value in values])
                there = _join(ast.Or(), list(map(self._present, values)))
                return _unless(there, guarded, otherwise)
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return ast.UnaryOp(ast.Not(), self._guarded(operand, False))
        return _unless(self._present(node), node, otherwise)

    def _present(self, node: ast.expr) -> ast.expr | None:
        """The condition under which a term exists, or None if it always does."""
        match node:
            case ast.Name(id=name):
                return self[name].tree if name in self else None
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                terms = []
                while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
                    terms.append(node.right)
                    node = node.left
                return self._any([node, *terms])
            case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Call(func=ast.Name(), args=items):
                return self._any(items)
            case ast.IfExp() | ast.BoolOp():
                return None
        parts = [self._present(part) for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr)]
        return _join(ast.And(), [part for part in parts if part])

    def _any(self, terms: list[ast.expr]) -> ast.expr | None:
        """A constant term does not keep a sum alive: cards + 1 is absent when cards is."""
        varying = [term for term in terms if any(isinstance(part, ast.Name) for part in ast.walk(term))]
        return _join(ast.Or(), list(map(self._present, varying)))


def _join(op: ast.boolop, parts: list[ast.expr | None]) -> ast.expr | None:
    distinct = list({id(part): part for part in parts if part}.values())
    if None in parts or not distinct:
        return None
    return ast.BoolOp(op, distinct) if len(distinct) > 1 else distinct[0]


def _unless(present: ast.expr | None, node: ast.expr, otherwise: bool) -> ast.expr:
    if present is None:
        return node
    return (
        ast.BoolOp(ast.Or(), [ast.UnaryOp(ast.Not(), present), node])
        if otherwise
        else ast.BoolOp(ast.And(), [present, node])
    )


def _condition(name: str, text: str, shapes: Mapping[str, Shape]) -> Expression:
    with at(f"variables.{name}.when"):
        condition = Expression(text, shapes)
        for other in sorted(condition.outputs):
            raise InputError(f"{shorten(other)!r} is no variable; {suggest(other, shapes.keys() - {name})}")
        if condition.count or not condition.variables:
            cure = """compare another variable, as in 'rule == "kanban"'"""
            raise InputError(f"{shorten(text)!r} is {'a list' if condition.count else 'always the same'}; {cure}")
    return condition
