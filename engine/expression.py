"""Expressions over variables and outputs: a safe subset of Python's syntax, evaluated on whole batches.

A name stands for an array with one entry for each run. A list variable has one such row for each element.
"""

import ast
import json
import keyword
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np

from twinopt.engine import syntax
from twinopt.engine.errors import InputError, shorten, suggest
from twinopt.engine.terms import RISKS, Term, outputs_in, terms_of

LONGEST = 100_000
DEEPEST = 100
# Decimal values are inexact as floats, and 0.1 + 0.2 <= 0.3 must hold. This is a share of the size of the terms.
TOLERANCE = 1e-12

Columns: TypeAlias = Mapping[str, Any]
# A value, and the size of the terms that it was made from. Its rounding error goes with that: 0.1 + 0.2 - 0.3 is no 0.
Sized: TypeAlias = tuple[Any, Any]


def gap(left: Sized, right: Sized) -> tuple[Any, Any]:
    """The difference of two results, and how large it may be while they count as equal."""
    size = np.maximum(left[1], right[1])
    return left[0] - right[0], TOLERANCE * np.where(np.isfinite(size), size, 0)


_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
# The size of a result, from the sizes of both operands and the value of the second.
_SIZES: dict[Callable[..., Any], Callable[..., Any]] = {
    operator.add: lambda first, second, _: first + second,
    operator.sub: lambda first, second, _: first + second,
    operator.mul: lambda first, second, _: first * second,
    operator.truediv: lambda first, _, divisor: first / np.abs(divisor),
    operator.mod: lambda first, _, __: first,
}
_UNARY: dict[type, Callable[..., Any]] = {
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: lambda value: (value == 0) * 1.0,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.LtE: lambda difference, slack: difference <= slack,
    ast.Lt: lambda difference, slack: -difference > slack,
    ast.GtE: lambda difference, slack: -difference <= slack,
    ast.Gt: lambda difference, slack: difference > slack,
    ast.Eq: lambda difference, slack: np.abs(difference) <= slack,
    ast.NotEq: lambda difference, slack: ~(np.abs(difference) <= slack),
}
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "ceil": np.ceil,
    "exp": np.exp,
    "floor": np.floor,
    "log": np.log,
    "log10": np.log10,
    "round": np.rint,
    "sqrt": np.sqrt,
}
_REDUCTIONS: dict[str, Callable[..., Any]] = {"sum": np.sum, "mean": np.mean, "min": np.min, "max": np.max}
_ABOUT_ORDER = ("before", "after", "precedes", "position", "place", "index")


@dataclass(frozen=True)
class Shape:
    """What a name or a term holds: a list of `count` or a single value, and `options` if it may be text.

    labels: the names of a list's elements.
    items: what it is a permutation of.
    """

    count: int | None = None
    options: tuple[object, ...] | None = None
    labels: tuple[str, ...] = ()
    items: tuple[object, ...] | None = None

    def place(self, node: ast.expr) -> int | slice:
        """What the subscript `node` picks from the list."""
        if isinstance(node, ast.Slice):
            return slice(*(part and ast.literal_eval(part) for part in (node.lower, node.upper, node.step)))
        key = ast.literal_eval(node)
        return self.labels.index(key) if isinstance(key, str) else operator.index(key)


@dataclass(frozen=True)
class _Compiled:
    evaluate: Callable[[Columns], Any]
    shape: Shape = Shape()
    # Given where terms may cancel, so that the value alone does not show their size.
    measure: Callable[[Columns], Sized] | None = None

    def sized(self, columns: Columns) -> Sized:
        if self.measure:
            return self.measure(columns)
        value = self.evaluate(columns)
        return value, np.abs(value)


def parse(text: str) -> ast.expr:
    if len(text) > LONGEST:
        raise InputError(f"it is longer than {LONGEST:,} characters; compute part of it in the model")
    try:
        tree: ast.Expression = syntax.parse(re.sub(r"[\r\n\xa0]", " ", text).strip(), mode="eval")
    except (SyntaxError, ValueError) as error:
        usual = 'write it as in Python, and an output with a space or a sign in its name as outputs["mean wait"]'
        cure = "write == to compare" if re.search(r"(?<![<>=!])=(?!=)", text) else usual
        raise InputError(f"{shorten(text)!r} is no expression ({shorten(error.args[0], 40)}); {cure}") from None
    except (RecursionError, MemoryError):
        raise InputError("it is nested too deeply or has too many terms; use sum() over a list variable") from None
    return tree.body


def written(output: str) -> str:
    """How an expression names this output."""
    plain = output.isidentifier() and not keyword.iskeyword(output)
    return output if plain else f"outputs[{json.dumps(output, ensure_ascii=False)}]"


def constant(node: ast.expr) -> object:
    """The value of a literal, or None if `node` is none."""
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError):
        return None


class Expression:
    """A checked expression. A name that is not in `variables` is taken for an output of the model.

    terms: those of its `outputs` that are derived from the model's.
    pooled: whether it has one value for all of a point's runs, as it does with a risk in it.
    """

    def __init__(
        self,
        text: str,
        variables: Mapping[str, Shape],
        tree: ast.expr | None = None,
        pooled: bool = False,
        linear: bool = False,
    ) -> None:
        self.text, self.tree, self.shapes = text, tree or parse(text), variables
        self._compile(pooled, linear)

    def linearise(self) -> None:
        """Derive enough further outputs for the mean of the expression to follow from their means."""
        self._compile(self.pooled, linear=True)

    def _compile(self, pooled: bool, linear: bool) -> None:
        self.variables: set[str] = set()
        self.outputs: set[str] = set()
        self._depth, self._linear = 0, linear
        self._derived = terms_of(self.tree, self.shapes, pooled, linear)
        self.terms: dict[str, Term] = {term.name: term for term in self._derived.values()}
        self.pooled = any(term.statistic for term in self.terms.values())
        term = self._number(self.tree)
        self.count = term.shape.count
        self._evaluate, self.sized = term.evaluate, term.sized

    def __call__(self, columns: Columns) -> Any:
        """The value for each run, or one number if it is constant. Call it under `np.errstate` to silence NaNs."""
        return self._evaluate(columns)

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, (self.text, self.shapes, None, self.pooled, self._linear)

    def _number(self, node: ast.expr) -> _Compiled:
        term = self._term(node)
        if term.shape.options is not None:
            raise InputError(f'{_quote(node)} is text; compare it, as in (rule == "fifo"), to get a number')
        return term

    def _term(self, node: ast.expr) -> _Compiled:
        self._depth += 1
        if self._depth > DEEPEST:
            raise InputError(f"it is nested more than {DEEPEST} deep; compute part of it in the model")
        term = self._build(node)
        self._depth -= 1
        return term

    def _build(self, node: ast.expr) -> _Compiled:
        if derived := self._derived.get(node):
            self.outputs.add(derived.name)
            return _Compiled(operator.itemgetter(derived.name))
        match node:
            case ast.Constant(value=str(text)):
                return _Compiled(lambda _: text, Shape(options=(text,)))
            case ast.Constant(value=int(given) | float(given)) if abs(given) < 1e308:
                number = np.float64(given)
                return _Compiled(lambda _: number)
            case ast.Name(id=name) if name in self.shapes:
                self.variables.add(name)
                return _Compiled(operator.itemgetter(name), self.shapes[name])
            case ast.Name(id="true" | "false" as word):
                return self._build(ast.Constant(word == "true"))
            case ast.Name(id=name) | ast.Subscript(value=ast.Name(id="outputs"), slice=ast.Constant(value=str(name))):
                self.outputs.add(name)
                return _Compiled(operator.itemgetter(name))
            case ast.Subscript():
                return self._element(node)
            case ast.BinOp():
                return self._arithmetic(node)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _UNARY:
                return _apply(_UNARY[type(op)], [self._number(operand)], None if type(op) is ast.Not else np.abs)
            case ast.BoolOp(op=op, values=values):
                join = np.logical_and if isinstance(op, ast.And) else np.logical_or
                return _apply(lambda *parts: reduce(join, parts) * 1.0, [self._number(value) for value in values])
            case ast.IfExp(test=test, body=body, orelse=other):
                holds = _apply(lambda value: (value != 0) * 1.0, [self._number(test)])
                return _apply(np.where, [holds, self._number(body), self._number(other)], np.where)
            case ast.Compare():
                pairs = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
                return _apply(lambda *parts: reduce(np.logical_and, parts) * 1.0, [self._compare(*p) for p in pairs])
            case ast.List(elts=[_, *_] as items) | ast.Tuple(elts=[_, *_] as items):
                return self._list(items)
            case ast.Call(func=ast.Name(id=name), args=[_, *_] as arguments, keywords=[]):
                return self._call(name, arguments)
            case ast.Call(func=ast.Attribute(value=order, attr="index"), args=[item], keywords=[]):
                return self._index(order, item)
        raise InputError(f"{_quote(node)} is not allowed; use numbers, names, arithmetic, comparisons and functions")

    def _arithmetic(self, node: ast.expr) -> _Compiled:
        # A long sum is a tree that leans left. Walking its spine in a loop keeps it from counting as deep.
        operations, operands = [], []
        while isinstance(node, ast.BinOp):
            if type(node.op) not in _ARITHMETIC:
                raise InputError("only + - * / // % and ** are operators here; write a power as a ** b")
            operations.append(_ARITHMETIC[type(node.op)])
            operands.append(self._number(node.right))
            node = node.left
        first = self._number(node)
        steps = list(zip(operations, operands, strict=True))[::-1]

        def evaluate(columns: Columns) -> Any:
            value = first.evaluate(columns)
            for operation, operand in steps:
                value = operation(value, operand.evaluate(columns))
            return value

        def measure(columns: Columns) -> Sized:
            value, size = first.sized(columns)
            for operation, operand in steps:
                other, other_size = operand.sized(columns)
                value = operation(value, other)
                size = _SIZES[operation](size, other_size, other) if operation in _SIZES else np.abs(value)
            return value, size

        return _Compiled(evaluate, _common([first, *operands]), measure)

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> _Compiled:
        if isinstance(op, ast.In | ast.NotIn):
            inside = self._among(left, right)
            return inside if isinstance(op, ast.In) else _apply(np.logical_not, [inside])
        terms = [self._term(left), self._term(right)]
        first, second = (term.shape.options for term in terms)
        if first is None and second is None and type(op) in _COMPARISONS:
            holds, (one, other) = _COMPARISONS[type(op)], terms
            return _Compiled(lambda columns: holds(*gap(one.sized(columns), other.sized(columns))), _common(terms))
        if not isinstance(op, ast.Eq | ast.NotEq):
            raise InputError(f"{_quote(left)} cannot be compared that way; use == or !=, or < <= > >= on numbers")
        if isinstance(left, ast.Name) and left.id not in self.shapes and isinstance(constant(right), str):
            raise InputError(f"{left.id!r} is no variable, so it cannot be text; {suggest(left.id, self.shapes)}")
        for node, options in ((left, second), (right, first)):
            if isinstance(node, ast.Constant) and node.value not in (options or ()):
                raise InputError(f"{_quote(node)} is not among the choices; {suggest(node.value, options or ())}")
            if isinstance(node, ast.Name) and node.id in (options or ()) and node.id not in self.shapes:
                raise InputError(f"the choice {node.id} needs quotes; write '{node.id}'")
        return _apply(operator.eq if isinstance(op, ast.Eq) else operator.ne, terms)

    def _among(self, item: ast.expr, whole: ast.expr) -> _Compiled:
        if isinstance(whole, ast.List | ast.Tuple | ast.Set) and whole.elts:
            matches = [self._compare(item, ast.Eq(), option) for option in whole.elts]
            return _apply(lambda *parts: reduce(np.logical_or, parts), matches)
        equal = self._compare(item, ast.Eq(), whole)
        if self._term(whole).shape.count is None or self._term(item).shape.count:
            raise InputError(f"'in' looks for one value in a list, and not for {_quote(item)} in {_quote(whole)}")
        return _Compiled(lambda columns: equal.evaluate(columns).any(axis=0))

    def _index(self, order: ast.expr, item: ast.expr) -> _Compiled:
        items = self._term(order).shape.items
        if items is None:
            raise InputError(f"{_quote(order)} is no permutation, so it has no index(); write item in list, perhaps")
        equal = self._compare(item, ast.Eq(), order)
        if constant(item) not in items:
            raise InputError(f"{_quote(item)} is not among the items; {suggest(_quote(item), items)}")
        return _Compiled(lambda columns: equal.evaluate(columns).argmax(axis=0) * 1.0)

    def _element(self, node: ast.Subscript) -> _Compiled:
        whole = self._term(node.value)
        count = whole.shape.count
        if count is None and isinstance(node.slice, ast.Slice) and outputs_in(node.value, self.shapes):
            raise InputError(f"{_quote(node)} is a stretch of a series; wrap it in sum(), mean(), min() or max()")
        if count is None:
            lists = [name for name, shape in self.shapes.items() if shape.count]
            raise InputError(f"{_quote(node.value)} is not a list variable; {suggest(_quote(node.value), lists)}")
        try:
            place = whole.shape.place(node.slice)
            picked = range(count)[place]
        except (ValueError, TypeError, IndexError):
            picked = range(0)
        if picked == range(0):
            cure = f"use whole numbers from 0 to {count - 1}"
            if (labels := whole.shape.labels) and isinstance(node.slice, ast.Name) and node.slice.id in labels:
                cure = f"the name needs quotes, as in {_quote(node.value)}['{node.slice.id}']"
            elif labels and isinstance(node.slice, ast.Constant) and isinstance(node.slice.value, str):
                cure = suggest(node.slice.value, labels)
            elif whole.shape.items and isinstance(node.slice, ast.Constant) and node.slice.value in whole.shape.items:
                cure = f"for that item's place write {_quote(node.value)}.index({_quote(node.slice)})"
            raise InputError(f"{_quote(node)} picks nothing; {cure}")
        shape = Shape(len(picked) if isinstance(picked, range) else None, whole.shape.options)
        return _Compiled(lambda columns: whole.evaluate(columns)[place], shape)

    def _list(self, items: list[ast.expr]) -> _Compiled:
        terms = [self._number(item) for item in items]
        if any(term.shape.count for term in terms):
            raise InputError("a list stands where a number should; wrap it in sum(), min() or max()")
        return replace(_apply(_stack, terms, _stack), shape=Shape(len(terms)))

    def _call(self, name: str, arguments: list[ast.expr]) -> _Compiled:
        if name in _ELEMENTWISE:
            if len(arguments) > 1:
                raise InputError(f"{name}() takes one argument; remove the others")
            return _apply(_ELEMENTWISE[name], [self._number(arguments[0])], np.abs if name == "abs" else None)
        if name not in _REDUCTIONS:
            for order in (order for order, shape in self.shapes.items() if shape.items and name in _ABOUT_ORDER):
                raise InputError(
                    f"unknown function {name!r}; compare places, as in {order}.index(a) < {order}.index(b)"
                )
            raise InputError(f"unknown function {name!r}; {suggest(name, [*_REDUCTIONS, *_ELEMENTWISE, *RISKS])}")
        whole = self._number(arguments[0]) if len(arguments) == 1 else self._list(arguments)
        if whole.shape.count is None:
            raise InputError(f"{_quote(arguments[0])} is not a list variable; give {name}() one, or several numbers")
        reduction = partial(_REDUCTIONS[name], axis=0)
        if name in ("sum", "mean"):
            return replace(_apply(reduction, [whole], reduction), shape=Shape())

        def measure(columns: Columns) -> Sized:
            values, sizes = whole.sized(columns)
            extreme = reduction(values)
            return extreme, np.where(values == extreme, sizes, 0).max(axis=0)

        return _Compiled(lambda columns: reduction(whole.evaluate(columns)), measure=measure)


def _apply(function: Callable[..., Any], terms: list[_Compiled], size: Callable[..., Any] | None = None) -> _Compiled:
    """`size` gives the size of the result from those of the terms."""
    parts = [term.evaluate for term in terms]

    def measure(columns: Columns) -> Sized:
        values, sizes = zip(*[term.sized(columns) for term in terms], strict=True)
        return function(*values), size and size(*sizes)

    return _Compiled(lambda columns: function(*[part(columns) for part in parts]), _common(terms), size and measure)


def _stack(*parts: Any) -> Any:
    return np.stack(np.broadcast_arrays(*map(np.atleast_1d, parts)))


def _common(terms: list[_Compiled]) -> Shape:
    counts = sorted({term.shape.count for term in terms if term.shape.count})
    if len(counts) > 1:
        raise InputError(f"it combines lists of {counts[0]} and {counts[1]} values; make them the same length")
    return Shape(counts[0] if counts else None)


def _quote(node: ast.expr) -> str:
    try:
        return shorten(ast.unparse(node), 60)
    except (RecursionError, ValueError):
        return "a part of it"
