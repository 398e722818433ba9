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
from twinopt.engine.problem.derived import DerivedOutput, spelling
from twinopt.engine.problem.metadata import MetadataChecker
from twinopt.engine.records import Failure, Record, series_in
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points, keys_of
from twinopt.engine.space.space import Space
from twinopt.engine.statistics import risks
from twinopt.engine.terms import Term

# A point that breaks a constraint on outputs costs at least this: more than any that does not.
INFEASIBLE = 1e100
# By how much 0 < 0 is broken.
LEAST_EXCESS = 1e-150


@dataclass(frozen=True)
class Constraint:
    """A constraint on outputs: in the mean, `low` must not be above `high`, nor equal to it if `strict`."""

    text: str
    low: Expression
    high: Expression
    strict: bool

    @property
    def pooled(self) -> bool:
        return self.low.pooled or self.high.pooled

    def margin(self, columns: Columns) -> Any:
        """By how much each run breaks the constraint; at most 0 where it keeps it."""
        excess, slack = gap(self.low.sized(columns), self.high.sized(columns))
        return excess + np.maximum(slack, LEAST_EXCESS) if self.strict else excess - slack


class Objective:
    """What is optimised, over `space`: the part of `box` that the constraints on variables allow.

    Without an expression it is the model's only output.

    outputs: those that the scores use, and `inputs` those of the model that they come from.
    statistics: the outputs that are taken over a point's runs. A record holds its own run's value under that name.
    """

    def __init__(self, box: Space, text: str | None = None, maximise: bool = False, constraints: Sequence[str] = ()):
        self.text, self.maximise, self.constraints = text, maximise, list(constraints)
        self.sign = -1.0 if maximise else 1.0
        self._place = f"objective.{'maximise' if maximise else 'minimise'}"
        with at(self._place):
            self.expression = None if text is None else _single(Expression(text, box.shapes))
        self.output_constraints: list[Constraint] = []
        on_variables = []
        with at("objective.constraints"):
            for constraint in constraints:
                for part in _conditions(Expression(constraint, box.shapes), box):
                    if part.outputs:
                        self.output_constraints += _output_constraints(part, box)
                    else:
                        on_variables.append(part)
            self.space = box.within(on_variables)
        self._uses = [(self._place, self.expression)] if self.expression else []
        self._uses += [
            ("objective.constraints", side) for limit in self.output_constraints for side in (limit.low, limit.high)
        ]
        self._gather(box)

    def _gather(self, box: Space) -> None:
        self._derived: dict[str, tuple[str, DerivedOutput]] = {}
        risky = any(expression.pooled for _, expression in self._uses)
        for place, expression in self._uses:
            with at(place):
                if risky:
                    # A search may then take the means of a few runs for one run.
                    expression.linearise()
                self._derived |= {name: (place, DerivedOutput(term, box)) for name, term in expression.terms.items()}
        derived = [each for _, each in self._derived.values()]
        self.statistics: dict[str, Term] = {each.term.name: each.term for each in derived if each.term.statistic}
        self.outputs = sorted({name for _, expression in self._uses for name in expression.outputs})
        self._plain = [name for name in self.outputs if name not in self._derived]
        self.inputs = sorted({*self._plain, *(name for each in derived for name in each.inputs)})
        users: list[Expression | DerivedOutput] = [*(expression for _, expression in self._uses), *derived]
        self.variables = sorted({name for each in users for name in each.variables})
        self.metadata_checker = MetadataChecker(self.inputs, sole=self.expression is None)

    @property
    def runs_for_value(self) -> int:
        """The runs of a point that give a rough value of every statistic."""
        return max(map(risks.runs_for_value, self.statistics.values()), default=1)

    @property
    def runs_for_interval(self) -> int:
        return max(map(risks.runs_for_interval, self.statistics.values()), default=2)

    def describe(self) -> dict[str, Any]:
        """What sets it apart besides its text and its constraints, as plain data."""
        pooled = [expression.text for _, expression in self._uses if expression.pooled]
        return {"risks": pooled, "runs_for_interval": self.runs_for_interval} if pooled else {}

    def reads(self, output: str) -> bool:
        """Whether the scores depend on an output, which may be an element of a series."""
        derived = {fold(name) for _, each in self._derived.values() for name in each.inputs}
        return output in self.outputs or not derived.isdisjoint(map(fold, [output, *series_in([output], 1)]))

    def check(self, outputs: Collection[str]) -> None:
        """Fail unless a model with these outputs can be scored."""
        outputs = [name for name in outputs if name not in self._derived]
        if self.expression is None and len(outputs) > 1:
            listed = shorten(", ".join(outputs))
            raise InputError(f'objective: the model has several outputs ({listed}); say which: minimise = "..."')
        self._check_names(outputs)

    def _check_names(self, outputs: Collection[str]) -> None:
        for place, expression in self._uses:
            for name in sorted(n for n in expression.outputs - expression.terms.keys() if spelling(n, outputs) is None):
                if spelling(name, series_in(outputs)):
                    raise InputError(f"{place}: {name} is a series; write max({name}), mean({name}[10:]) or {name}[-1]")
                cure = suggest(name, [*outputs, *self.space.variables], written)
                raise InputError(f"{place}: unknown name {name!r}; {cure}")
        for place, derived in self._derived.values():
            with at(place):
                derived.check_names(outputs)

    def check_shapes(self, outputs: Collection[str]) -> None:
        """Fail unless a run with just these outputs has a series wherever one is needed, and only there."""
        for place, derived in self._derived.values():
            with at(place):
                derived.compile(outputs)

    def normalise_records(self, records: list[Record], points: Points | None = None) -> list[Record]:
        """Records with the derived outputs, and spelt as the objective is: a program may print "Total Cost"."""
        records = self.metadata_checker.apply(records)
        first = next((record for record in records if type(record) is dict), None)
        if first is not None and not all(map(first.__contains__, self._plain)):
            own = {spelling(name, first): name for name in self._plain}
            records = [r if isinstance(r, Failure) else {own.get(key, key): r[key] for key in r} for r in records]
        if not self._derived or first is None:
            return records
        rows = [{} if isinstance(record, Failure) else record for record in records]
        table = np.column_stack([derived(points, rows) for _, derived in self._derived.values()]).tolist()
        # They go first, as they are what the study is about and a series may be long.
        return [
            record if isinstance(record, Failure) else dict(zip(self._derived, values, strict=True)) | record
            for record, values in zip(records, table, strict=True)
        ]

    def columns(self, points: Points, records: Sequence[Record]) -> dict[str, Floats]:
        """Each of `outputs`, by run. A statistic is that of all the point's runs here that have every output."""
        rows: Sequence[Any] = records
        if Failure in map(type, records):
            rows = [{} if type(record) is Failure else record for record in records]
        columns = {name: np.array([row.get(name, math.nan) for row in rows]) for name in self.outputs}
        if not self.statistics or not len(rows):
            return columns
        whole, groups = np.asarray(np.isfinite(list(columns.values())).all(axis=0)), dict[bytes, list[int]]()
        for row, key in enumerate(keys_of(points) if points.size else (b"%d" % row for row in range(len(rows)))):
            if whole[row]:
                groups.setdefault(key, []).append(row)
        for name, term in self.statistics.items():
            for own in groups.values():
                columns[name][own] = risks.value_of(term, columns[name][own])
        return columns

    def pool(self, points: Points, records: Sequence[Record]) -> list[Record]:
        """The records as a user should see them, with the point's value under the name of each statistic."""
        if not self.statistics:
            return list(records)
        columns = self.columns(points, records)
        return [
            record if isinstance(record, Failure) else record | {n: float(columns[n][row]) for n in self.statistics}
            for row, record in enumerate(records)
        ]

    def score(self, points: Points, records: Sequence[Record]) -> Floats:
        """One row for each run: its value to minimise, then its margin on each constraint. All NaN for a failed run."""
        failed = Failure in map(type, records)
        rows: Sequence[Any] = [{} if type(record) is Failure else record for record in records] if failed else records
        values = None
        if self.expression is None:
            alone = 1 + len(self._derived)
            values = np.array([next(reversed(row.values())) if len(row) == alone else math.nan for row in rows])
        scores = self.apply(points, self.columns(points, records), values)
        if failed:
            scores[[not row for row in rows]] = math.nan
        return scores

    def pooled(self, points: Points, records: Sequence[Record], seen: dict[bytes, Any]) -> Floats:
        """`score`, for an objective that looks at a point's runs together. It keeps what it needs of them in `seen`."""
        return self.score(points, records)

    def apply(self, points: Points, outputs: Columns, values: Floats | None = None) -> Floats:
        """`score` for outputs given as columns, measured or predicted. `values` stands in for a missing expression."""
        columns = {**outputs, **self.space.columns(points, self.variables)}
        scores = np.empty((len(points), 1 + len(self.output_constraints)))
        with np.errstate(all="ignore"):
            scores[:, 0] = self.sign * (self.expression(columns) if self.expression else np.asarray(values))
            for column, constraint in enumerate(self.output_constraints, start=1):
                scores[:, column] = constraint.margin(columns)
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


def _single(expression: Expression) -> Expression:
    if expression.count:
        raise InputError(f"{shorten(expression.text)!r} is a list; wrap it in sum(), min() or max()")
    return expression


def _part(tree: ast.expr, box: Space, pooled: bool = False) -> Expression:
    try:
        return Expression(ast.unparse(tree), box.shapes, tree, pooled)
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


def _output_constraints(condition: Expression, box: Space) -> list[Constraint]:
    tree = _single(condition).tree
    if not isinstance(tree, ast.Compare) or isinstance(tree.ops[0], ast.NotEq):
        names = ", ".join(sorted(condition.outputs))
        raise InputError(f"{shorten(condition.text)!r} uses {names}, which is no variable; bound outputs with <= or >=")
    (left, right), op = (_part(side, box, condition.pooled) for side in (tree.left, *tree.comparators)), tree.ops[0]
    if isinstance(op, ast.Eq):
        return [Constraint(f"{a.text} <= {b.text}", a, b, strict=False) for a, b in ((left, right), (right, left))]
    low, high = (left, right) if isinstance(op, ast.Lt | ast.LtE) else (right, left)
    return [Constraint(condition.text, low, high, strict=isinstance(op, ast.Lt | ast.Gt))]
