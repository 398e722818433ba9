"""Reading a constraint as linear rows over grid indices, in exact arithmetic."""

import ast
import math
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeAlias

import numpy as np

from twinopt.engine.expression import Expression, constant
from twinopt.engine.space.axes import Grid, exact
from twinopt.engine.space.box import Box

# A coefficient for each dimension that occurs, and the constant term under CONSTANT.
Form: TypeAlias = dict[int, Fraction]
CONSTANT = -1
# Coefficients are also used as floats, and squared.
LARGEST = 10**100


@dataclass(frozen=True)
class LinearRow:
    """low <= Σ coefficient × index <= high. The coefficients have no common factor, and the first is positive."""

    terms: tuple[tuple[int, int], ...]
    low: float
    high: float


class _NotLinearError(Exception):
    pass


def rows_of(constraint: Expression, box: Box) -> list[LinearRow] | None:
    """Rows that say the same as the constraint, or None if it is not linear."""
    try:
        return _Reader(box).condition(constraint.tree)
    except (_NotLinearError, ZeroDivisionError, RecursionError):
        return None


def dimensions_of(constraint: Expression, box: Box) -> set[int]:
    """The dimensions that a constraint looks at, and those that decide whether they count."""
    found: set[int] = set()
    pending: list[ast.AST] = [constraint.tree]
    while pending:
        match pending.pop():
            case ast.Subscript(value=ast.Name(id=name)) | ast.Name(id=name) as node if name in box.variables:
                whole = box.variables[name].arrangement or isinstance(node, ast.Name)
                found.update(_dimensions(box, name, None if whole else node))
            case node:
                pending.extend(ast.iter_child_nodes(node))
    return found.union(*(_dimensions(box, name) for name in box.conditions.deciders(constraint.variables)))


def _dimensions(box: Box, name: str, node: ast.AST | None = None) -> list[int]:
    """Those of a variable, or of the part of it that a subscript picks."""
    every = range(box.n)[box.places[name]]
    picked = every[box.shapes[name].place(node.slice)] if isinstance(node, ast.Subscript) else every
    return [picked] if isinstance(picked, int) else list(picked)


class _Reader:
    """Every term is a list of forms. A single value is a list of one, and combines with a list of any length."""

    def __init__(self, box: Box) -> None:
        self._box = box

    def condition(self, node: ast.expr) -> list[LinearRow]:
        match node:
            case ast.BoolOp(op=ast.And(), values=values):
                return [row for value in values for row in self.condition(value)]
            case ast.Compare(left=left, ops=ops, comparators=rights):
                return [row for pair in zip([left, *rights], ops, rights, strict=False) for row in self._compare(*pair)]
        raise _NotLinearError

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> list[LinearRow]:
        if isinstance(op, ast.NotEq | ast.In | ast.NotIn):
            raise _NotLinearError
        if isinstance(op, ast.Lt | ast.LtE | ast.Gt | ast.GtE) and (pair := self._sort_keys(left, right)):
            sign = Fraction(1 if isinstance(op, ast.Lt | ast.LtE) else -1)
            return [_row({pair[0]: sign, pair[1]: -sign}, equal=False, strict=True)]
        if isinstance(op, ast.Gt | ast.GtE):
            left, right = right, left
        equal, strict = isinstance(op, ast.Eq), isinstance(op, ast.Lt | ast.Gt)
        lows = [self._term(left)] if equal else self._branches(left, "max")
        highs = [self._term(right)] if equal else self._branches(right, "min")
        return [
            _row(_add(dict(a), b, -1), equal, strict) for low in lows for high in highs for a, b in _pairs(low, high)
        ]

    def _sort_keys(self, *nodes: ast.expr) -> list[int] | None:
        """The dimensions that order two items of one permutation, if the nodes are their places."""
        names, dimensions = set(), []
        for node in nodes:
            match node:
                case ast.Call(func=ast.Attribute(value=ast.Name(id=name)), args=[item]):
                    names.add(name)
                    dimensions.append(
                        self._box.places[name].start + self._box.variables[name].axis.index(constant(item))
                    )
        alike = len(names) == 1 and len(set(dimensions)) == 2 and not self._box.variables[min(names)].when
        return dimensions if alike else None

    def _branches(self, node: ast.expr, extreme: str) -> list[list[Form]]:
        """The terms of which `node` is the largest or the smallest: max(a, b) <= c says a <= c and b <= c."""
        match node:
            case ast.Call(func=ast.Name(id=name), args=arguments) if name == extreme:
                return [[form] for argument in arguments for term in self._branches(argument, name) for form in term]
            case ast.Call(func=ast.Name(id="abs"), args=[argument]) if extreme == "max":
                term = self._term(argument)
                return [term, [_add({}, form, -1) for form in term]]
        return [self._term(node)]

    def _term(self, node: ast.expr) -> list[Form]:
        match node:
            case ast.Subscript(value=ast.Name(id=name)) | ast.Name(id=name) if name in self._box.variables:
                if self._box.variables[name].when:
                    raise _NotLinearError
                return list(map(self._dimension, _dimensions(self._box, name, node)))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op, operand=operand):
                return [_add({}, form, -1 if isinstance(op, ast.USub) else 1) for form in self._term(operand)]
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self._sum(node)
            case ast.BinOp(left=left, op=ast.Mult(), right=right):
                pairs = _pairs(self._term(left), self._term(right))
                return [_add({}, b, _value(a)) if a.keys() <= {CONSTANT} else _add({}, a, _value(b)) for a, b in pairs]
            case ast.BinOp(left=left, op=ast.Div(), right=right):
                return [_add({}, a, 1 / _value(b)) for a, b in _pairs(self._term(left), self._term(right))]
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [form for item in items for form in self._term(item)]
            case ast.Call(func=ast.Name(id="sum" | "mean" as name), args=arguments):
                forms = [form for argument in arguments for form in self._term(argument)]
                total: Form = {}
                for form in forms:
                    _add(total, form, Fraction(1, len(forms) if name == "mean" else 1))
                return [total]
        return self._constant(node)

    def _sum(self, node: ast.expr) -> list[Form]:
        # A long sum leans left, too deep to recurse into.
        terms = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            terms.append((self._term(node.right), 1 if isinstance(node.op, ast.Add) else -1))
            node = node.left
        terms.append((self._term(node), 1))
        totals: list[Form] = [{} for _ in range(max(len(term) for term, _ in terms))]
        for term, sign in terms:
            for total, form in _pairs(totals, term):
                _add(total, form, sign)
        return totals

    def _dimension(self, dimension: int) -> Form:
        axis = self._box.axes[dimension]
        if not isinstance(axis, Grid):
            raise _NotLinearError
        return {dimension: Fraction(axis.step, axis.scale), CONSTANT: Fraction(axis.first, axis.scale)}

    def _constant(self, node: ast.expr) -> list[Form]:
        for part in ast.walk(node):
            if getattr(part, "id", None) in self._box.variables or isinstance(getattr(part, "value", 0), str):
                raise _NotLinearError
        with np.errstate(all="ignore"):
            values = np.ravel(Expression("", {}, node)({}))
        if not np.isfinite(values).all():
            raise _NotLinearError
        return [{CONSTANT: _meant(value)} for value in values.tolist()]


def _meant(number: float) -> Fraction:
    """The number without a float's rounding error: 0.30000000000000004 is 3/10, and 0.3333333333333333 is 1/3."""
    written = exact(number)
    simple = written.limit_denominator(10**5)
    return simple if abs(simple - written) <= abs(written) * 1e-15 else written


def _pairs(first: list[Form], second: list[Form]) -> list[tuple[Form, Form]]:
    return [(first[i % len(first)], second[i % len(second)]) for i in range(max(len(first), len(second)))]


def _add(total: Form, form: Form, factor: Fraction | int) -> Form:
    for key, value in form.items():
        total[key] = total.get(key, 0) + factor * value
    return total


def _value(form: Form) -> Fraction:
    if form.keys() - {CONSTANT}:
        raise _NotLinearError
    return form.get(CONSTANT, Fraction(0))


def _row(form: Form, equal: bool, strict: bool) -> LinearRow:
    """The row for form == 0, form < 0 or form <= 0."""
    bound = -form.pop(CONSTANT, Fraction(0))
    terms = sorted((dimension, value) for dimension, value in form.items() if value)
    numerators, denominators = [v.numerator for _, v in terms], [v.denominator for _, v in terms]
    unit = Fraction(math.gcd(*numerators) or 1, math.lcm(*denominators))
    low = math.ceil(bound / unit) if equal else -math.inf
    high = math.ceil(bound / unit) - 1 if strict else math.floor(bound / unit)
    if any(abs(value / unit) > LARGEST for value in [bound, *form.values()]):
        raise _NotLinearError
    sign = -1 if terms and terms[0][1] < 0 else 1
    whole = tuple((dimension, int(sign * value / unit)) for dimension, value in terms)
    return LinearRow(whole, low, high) if sign > 0 else LinearRow(whole, -high, -low)
