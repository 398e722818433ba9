"""The objective and the constraints on outputs: from what a run gave to what a method is told."""

import ast
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from twinopt.engine.errors import InputError, at, shorten, suggest
from twinopt.engine.expression import Columns, Expression, gap, written
from twinopt.engine.files.text import fold
from twinopt.engine.records import Failure, Record
from twinopt.engine.remarks import Remarks
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space

# A point that breaks a constraint on outputs costs at least this: more than any that does not.
INFEASIBLE = 1e100
# By how much 0 < 0 is broken.
LEAST_EXCESS = 1e-150


@dataclass(frozen=True)
class Limit:
    """A constraint on outputs: in the mean, `low` must not be above `high`, nor equal to it if `strict`."""

    text: str
    low: Expression
    high: Expression
    strict: bool

    def margin(self, columns: Columns) -> Any:
        """By how much each run breaks the limit; at most 0 where it keeps it."""
        excess, slack = gap(self.low.sized(columns), self.high.sized(columns))
        return excess + np.maximum(slack, LEAST_EXCESS) if self.strict else excess - slack


class Objective:
    """What is optimised, over `space`: the part of `box` that the constraints on variables allow.

    Without an expression it is the model's only output.
    """

    def __init__(self, box: Space, text: str | None = None, maximise: bool = False, constraints: Sequence[str] = ()):
        self.text, self.maximise, self.constraints = text, maximise, list(constraints)
        self.sign = -1.0 if maximise else 1.0
        self._place = f"objective.{'maximise' if maximise else 'minimise'}"
        with at(self._place):
            self.expression = None if text is None else _single(Expression(text, box.shapes))
        self.limits: list[Limit] = []
        on_variables = []
        with at("objective.constraints"):
            for constraint in constraints:
                for part in _conditions(Expression(constraint, box.shapes), box):
                    if part.outputs:
                        self.limits += _limits(part, box)
                    else:
                        on_variables.append(part)
            self.space = box.within(on_variables)
        self._uses = [(self._place, self.expression)] if self.expression else []
        self._uses += [("objective.constraints", side) for limit in self.limits for side in (limit.low, limit.high)]
        self.outputs = sorted({name for _, expression in self._uses for name in expression.outputs})
        self.variables = sorted({name for _, expression in self._uses for name in expression.variables})
        self.remarks = Remarks(self.outputs, sole=self.expression is None)

    def describe(self) -> dict[str, Any]:
        """What sets it apart besides its text and its constraints, as plain data."""
        return {}

    def check(self, outputs: Collection[str]) -> None:
        """Fail unless a model with these outputs can be scored."""
        if self.expression is None and len(outputs) > 1:
            listed = shorten(", ".join(outputs))
            raise InputError(f'objective: the model has several outputs ({listed}); say which: minimise = "..."')
        for place, expression in self._uses:
            for name in sorted(name for name in expression.outputs if _spelling(name, outputs) is None):
                cure = suggest(name, [*outputs, *self.space.variables], written)
                raise InputError(f"{place}: unknown name {name!r}; {cure}")

    def respell(self, records: list[Record]) -> list[Record]:
        """Records whose outputs are spelt as the objective spells them: a program may print "Total Cost"."""
        records = self.remarks.heed(records)
        first = next((record for record in records if type(record) is dict), None)
        if first is None or all(map(first.__contains__, self.outputs)):
            return records
        own = {_spelling(name, first): name for name in self.outputs}
        return [r if isinstance(r, Failure) else {own.get(key, key): r[key] for key in r} for r in records]

    def score(self, points: Points, records: Sequence[Record]) -> Floats:
        """One row for each run: its value to minimise, then its margin on each limit. All NaN for a failed run."""
        failed = Failure in map(type, records)
        rows: Sequence[Any] = [{} if type(record) is Failure else record for record in records] if failed else records
        columns = {name: np.array([row.get(name, math.nan) for row in rows]) for name in self.outputs}
        values = None
        if self.expression is None:
            values = np.array([value for row in rows for value in (row.values() if len(row) == 1 else (math.nan,))])
        scores = self.apply(points, columns, values)
        if failed:
            scores[[not row for row in rows]] = math.nan
        return scores

    def pooled(self, points: Points, records: Sequence[Record], seen: dict[bytes, Any]) -> Floats:
        """`score`, for an objective that looks at a point's runs together. It keeps what it needs of them in `seen`."""
        return self.score(points, records)

    def apply(self, points: Points, outputs: Columns, values: Floats | None = None) -> Floats:
        """`score` for outputs given as columns, measured or predicted. `values` stands in for a missing expression."""
        columns = {**outputs, **self.space.columns(points, self.variables)}
        scores = np.empty((len(points), 1 + len(self.limits)))
        with np.errstate(all="ignore"):
            scores[:, 0] = self.sign * (self.expression(columns) if self.expression else np.asarray(values))
            for column, limit in enumerate(self.limits, start=1):
                scores[:, column] = limit.margin(columns)
            if not math.isfinite(scores.sum()):
                scores[~np.isfinite(scores).all(axis=1)] = math.nan
        return scores


def costs_of(means: Floats) -> Floats:
    """One number to minimise for each row of mean scores: feasible points, then infeasible ones, then failed (inf)."""
    costs = means[:, 0]
    if means.shape[1] > 1:
        violation = np.maximum(means[:, 1:], 0).sum(axis=1)
        # The root keeps violations in tiny units apart when 1 is added.
        costs = np.where(violation > 0, INFEASIBLE * (1 + np.minimum(violation, INFEASIBLE) ** 0.25), costs)
    return np.asarray(np.fmin(costs, math.inf))


def _spelling(name: str, outputs: Collection[str]) -> str | None:
    """The output that `name` means: itself, or the only one that differs just in letter case or punctuation."""
    alike = [name] if name in outputs else [output for output in outputs if fold(output) == fold(name)]
    return alike[0] if len(alike) == 1 else None


def _single(expression: Expression) -> Expression:
    if expression.count:
        raise InputError(f"{shorten(expression.text)!r} is a list; wrap it in sum(), min() or max()")
    return expression


def _part(tree: ast.expr, box: Space) -> Expression:
    try:
        return Expression(ast.unparse(tree), box.shapes, tree)
    except RecursionError:
        raise InputError("a part of it has too many terms; use sum() over a list variable") from None


def _conditions(constraint: Expression, box: Space) -> Iterator[Expression]:
    """The conditions that must all hold: `a and b` and `a < b < c` are two each."""
    match constraint.tree:
        case ast.BoolOp(op=ast.And(), values=values):
            for value in values:
                yield from _conditions(_part(value, box), box)
        case ast.Compare(left=left, ops=[_, _, *_] as ops, comparators=rights):
            for pair in zip([left, *rights], ops, rights, strict=False):
                yield _part(ast.Compare(pair[0], [pair[1]], [pair[2]]), box)
        case ast.Compare() | ast.BoolOp() | ast.UnaryOp(op=ast.Not()) | ast.IfExp():
            yield constraint
        case _:
            raise InputError(f'{shorten(constraint.text)!r} compares nothing; write it like "wait <= 4"')


def _limits(condition: Expression, box: Space) -> list[Limit]:
    tree = _single(condition).tree
    if not isinstance(tree, ast.Compare) or isinstance(tree.ops[0], ast.NotEq):
        names = ", ".join(sorted(condition.outputs))
        raise InputError(f"{shorten(condition.text)!r} uses {names}, which is no variable; bound outputs with <= or >=")
    left, right, op = _part(tree.left, box), _part(tree.comparators[0], box), tree.ops[0]
    if isinstance(op, ast.Eq):
        return [Limit(f"{a.text} <= {b.text}", a, b, strict=False) for a, b in ((left, right), (right, left))]
    low, high = (left, right) if isinstance(op, ast.Lt | ast.LtE) else (right, left)
    return [Limit(condition.text, low, high, strict=isinstance(op, ast.Lt | ast.Gt))]
