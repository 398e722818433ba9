"""Objectives and constraints on outputs, as a study writes them."""

import ast
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias

import numpy as np

from twinopt.engine.errors import InputError, at, shorten
from twinopt.engine.expression import Columns, Expression, Shape, Sized, gap, parse
from twinopt.engine.space.space import Space
from twinopt.engine.terms import function_of, output_of

# For each series that a constraint names, the outputs that are its elements.
SeriesElements: TypeAlias = Mapping[str, Sequence[str]]

# What an expression calls the model's only output, whatever its own name.
ONLY_OUTPUT = "_only_output"
# By how much 0 < 0 is broken.
LEAST_EXCESS = 1e-150


@dataclass(frozen=True)
class Objective:
    """`text` is None for the model's only output, and `expression` is None for the misfit of a calibration.

    place: where the study gives it, for messages.
    """

    name: str | None
    text: str | None
    maximise: bool
    expression: Expression | None
    place: str = "objective"

    @classmethod
    def read(cls, box: Space, text: str | None, maximise: bool = False, name: str | None = None) -> Self:
        place = f"objective.{'maximise' if maximise else 'minimise'}" + f".{name}" * (name not in (None, text))
        with at(place):
            expression = _single(Expression(ONLY_OUTPUT if text is None else text, box.shapes))
        return cls(text if name is None else name, text, maximise, expression, place)

    @property
    def sign(self) -> float:
        """What turns it into a value to minimise."""
        return -1.0 if self.maximise else 1.0

    @property
    def outputs(self) -> set[str]:
        return self.expression.outputs if self.expression else set()

    @property
    def pooled(self) -> bool:
        """Whether it has one value for all of a point's runs, as it does with a risk in it."""
        return self.expression is not None and self.expression.pooled

    @property
    def known(self) -> bool:
        """Whether it follows from the variables alone."""
        return self.expression is not None and not self.expression.outputs


MISFIT = Objective("misfit", "misfit", False, None)


@dataclass(frozen=True)
class Constraint:
    """A constraint on outputs: in the mean, `low` must not be above `high`, nor equal to it if `strict`.

    case: the place, among the problem's cases, of the one in which it must hold.
    series: the elements of each series that it names. It must hold for the mean of each, or of those in `stretch`.
    """

    text: str
    low: Expression
    high: Expression
    strict: bool
    case: int = 0
    series: Mapping[str, Sequence[str]] = field(default_factory=dict)
    stretch: range | None = None

    @property
    def outputs(self) -> set[str]:
        return self.low.outputs.union(self.high.outputs, *self.series.values())

    @property
    def count(self) -> int:
        """The number of its elements, or 0 if it is on single numbers."""
        return self.low.count or self.high.count or 0

    @property
    def pooled(self) -> bool:
        return self.low.pooled or self.high.pooled

    def margin(self, columns: Columns) -> Any:
        """By how much each run breaks the constraint, at its worst element; at most 0 where it keeps it."""
        return self.margins(columns).max(axis=0) if self.count else self.margins(columns)

    def margins(self, columns: Columns) -> Any:
        """The same as [element, run], if it has elements."""
        excess, slack = gap(*self.sides(columns))
        margins = excess + np.maximum(slack, LEAST_EXCESS) if self.strict else excess - slack
        return margins[self.stretch.start : self.stretch.stop] if self.stretch else margins

    def sides(self, columns: Columns) -> tuple[Sized, Sized]:
        stacked = {name: np.array([columns[each] for each in elements]) for name, elements in self.series.items()}
        return self.low.sized({**columns, **stacked}), self.high.sized({**columns, **stacked})


def read_constraints(
    box: Space, texts: Sequence[str], series: SeriesElements | None = None
) -> tuple[Space, list[Constraint]]:
    """The part of the box that those on variables allow, and those on outputs.

    Until the `series` are known, a stretch such as hourly[8:18] is taken for one number.
    """
    on_variables, on_outputs, series = [], [], series or {}
    shapes = {**box.shapes, **{name: Shape(len(elements)) for name, elements in series.items()}}
    with at("objective.constraints"):
        for text in texts:
            whole = _WithoutStretches(shapes).visit(parse(text)) if "[" in text and ":" in text else None
            for part in _conditions(Expression(text, shapes, whole), shapes):
                if named := {name: series[name] for name in sorted(part.variables & series.keys())}:
                    on_outputs += [replace(each, series=named) for each in _output_constraints(part, shapes)]
                elif part.outputs:
                    on_outputs += _output_constraints(part, shapes)
                else:
                    on_variables.append(part)
        return box.within(on_variables), on_outputs


class _WithoutStretches(ast.NodeTransformer):
    """Takes the slices off outputs, except inside a function or a further subscript, which make a number of them."""

    def __init__(self, shapes: Mapping[str, Shape]) -> None:
        self._shapes = shapes

    def visit_Call(self, node: ast.Call) -> ast.AST:
        return self.generic_visit(node) if function_of(node) == "abs" else node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        return node.value if isinstance(node.slice, ast.Slice) and output_of(node.value, self._shapes) else node


def _single(expression: Expression) -> Expression:
    if expression.count:
        raise InputError(f"{shorten(expression.text)!r} is a list; wrap it in sum(), min() or max()")
    return expression


def _part(tree: ast.expr, shapes: Mapping[str, Shape], pooled: bool = False) -> Expression:
    try:
        return Expression(ast.unparse(tree), shapes, tree, pooled)
    except RecursionError:
        raise InputError("a part of it has too many terms; use sum() over a list variable") from None


def _conditions(constraint: Expression, shapes: Mapping[str, Shape]) -> Iterator[Expression]:
    """The conditions that must all hold: `a and b` and `a < b < c` are two each."""
    match constraint.tree:
        case ast.BoolOp(op=ast.And(), values=values):
            for value in values:
                yield from _conditions(_part(value, shapes), shapes)
        case ast.Compare(left=left, ops=[_, _, *_] as ops, comparators=rights):
            for pair in zip([left, *rights], ops, rights, strict=False):
                yield _part(ast.Compare(pair[0], [pair[1]], [pair[2]]), shapes)
        case ast.Compare() | ast.BoolOp() | ast.UnaryOp(op=ast.Not()) | ast.IfExp():
            yield constraint
        case _:
            raise InputError(f'{shorten(constraint.text)!r} compares nothing; write it like "wait <= 4"')


def _output_constraints(condition: Expression, shapes: Mapping[str, Shape]) -> list[Constraint]:
    tree = (_single(condition) if condition.pooled else condition).tree
    if not isinstance(tree, ast.Compare) or isinstance(tree.ops[0], ast.NotEq):
        names = ", ".join(sorted(condition.outputs)) or "a series"
        raise InputError(f"{shorten(condition.text)!r} uses {names}, which is no variable; bound outputs with <= or >=")
    (left, right), op = (_part(side, shapes, condition.pooled) for side in (tree.left, *tree.comparators)), tree.ops[0]
    if isinstance(op, ast.Eq):
        return [Constraint(f"{a.text} <= {b.text}", a, b, strict=False) for a, b in ((left, right), (right, left))]
    low, high = (left, right) if isinstance(op, ast.Lt | ast.LtE) else (right, left)
    return [Constraint(condition.text, low, high, strict=isinstance(op, ast.Lt | ast.Gt))]
