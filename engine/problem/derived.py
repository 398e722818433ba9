"""Working out a term for each run. A series is the outputs `level_0`, `level_1` and so on, and may be of any length."""

import ast
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from twinopt.engine.errors import InputError, at, shorten, suggest
from twinopt.engine.expression import Expression, Shape, parse, written
from twinopt.engine.files.text import fold
from twinopt.engine.records import Outputs, series_in
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space
from twinopt.engine.terms import Term, function_of, outputs_in

MOST_LAYOUTS = 256
_TOO_LONG = " (a series counts only if it has 1 to 1,000 values)"

# For each output that a term names, how the model spells it, or the elements of that series.
Layout = dict[str, str | list[str]]


def spelling(name: str, outputs: Collection[str]) -> str | None:
    """The output that `name` means: itself, or the only one that differs just in letter case or punctuation."""
    alike = [name] if name in outputs else [output for output in outputs if fold(output) == fold(name)]
    return alike[0] if len(alike) == 1 else None


class DerivedOutput:
    """inputs, variables: the outputs and the variables that the term names."""

    def __init__(self, term: Term, box: Space) -> None:
        self.term, self._box = term, box
        tree = parse(term.text)
        self.inputs = sorted(set(outputs_in(tree, box.shapes).values()))
        self.variables = {n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and n.id in box.shapes}
        self._compiled: dict[tuple[str, ...], tuple[Layout, Expression] | None] = {}
        # Mistakes that no model could put right are found before any run.
        Expression(term.text, box.shapes)

    def __reduce__(self) -> tuple[Any, ...]:
        return DerivedOutput, (self.term, self._box)

    def __call__(self, points: Points | None, records: Sequence[Outputs]) -> Floats:
        """NaN for a run whose outputs do not fit, and for all if it needs `points` and there are none."""
        values, alike = np.full(len(records), np.nan), dict[tuple[str, ...], list[int]]()
        for row, record in enumerate(records) if points is not None or not self.variables else ():
            alike.setdefault(tuple(record), []).append(row)
        for names, rows in alike.items():
            if compiled := self._fitting(names):
                columns = {} if points is None else self._box.columns(points[rows], self.variables)
                values[rows] = self._evaluate(*compiled, columns, [records[row] for row in rows])
        return values

    def check_names(self, outputs: Collection[str]) -> Layout:
        series = series_in(outputs, least=1)
        layout: Layout = {}
        for name in self.inputs:
            if (own := spelling(name, outputs)) is not None:
                layout[name] = own
            elif (stem := spelling(name, series)) is not None:
                layout[name] = list(series[stem])
            else:
                cure = suggest(name, [*series, *outputs, *self._box.variables], written)
                raise InputError(f"unknown name {name!r}; {cure}" + _TOO_LONG * (not self.term.statistic))
        return layout

    def compile(self, outputs: Collection[str]) -> tuple[Layout, Expression]:
        """The term on a run with these outputs, each of which it takes like a variable."""
        layout, term, shapes = self.check_names(outputs), self.term, dict(self._box.shapes)
        tree = parse(f"({term.text}) != 0" if term.statistic == "chance" else term.text)
        named = {node: (ast.unparse(node), name) for node, name in outputs_in(tree, shapes).items()}
        layout = {spelt: layout[name] for spelt, name in named.values()}
        shapes |= {spelt: Shape(len(own) if isinstance(own, list) else None) for spelt, own in layout.items()}
        tree = _Renamed({node: spelt for node, (spelt, _) in named.items()}).visit(tree)
        with at(shorten(term.name)):
            _check_series(tree.args[0] if term.averaged and function_of(tree) == "mean" else tree, shapes)
            if term.averaged and function_of(tree) == "mean" and not Expression("", shapes, tree.args[0]).count:
                tree = tree.args[0]
            if (expression := Expression(term.text, shapes, tree)).count:
                cure = "make it one number for each run first, as in percentile(max(level), 95)"
                raise InputError(f"it is over a point's runs, and {shorten(term.text)} is a series; {cure}")
        return layout, expression

    def _fitting(self, names: tuple[str, ...]) -> tuple[Layout, Expression] | None:
        if names not in self._compiled:
            if len(self._compiled) >= MOST_LAYOUTS:
                self._compiled.clear()
            try:
                self._compiled[names] = self.compile(dict.fromkeys(names))
            except InputError:
                self._compiled[names] = None
        return self._compiled[names]

    @staticmethod
    def _evaluate(layout: Layout, expression: Expression, columns: dict[str, Any], records: list[Outputs]) -> Floats:
        values = np.empty(len(records))
        # One run at a time, or the order of a sum, and so its last digit, would depend on the runs that came with it.
        for row, record in enumerate(records):
            own = {name: column[..., row : row + 1] for name, column in columns.items()}
            for name, source in layout.items():
                cells = [[record[e]] for e in source] if isinstance(source, list) else [record[source]]
                own[name] = np.array(cells)
            with np.errstate(all="ignore"):
                value = float(np.ravel(expression(own))[0])
                # A comparison would turn a missing value into a plain "no".
                if any(np.isnan(own[name]).any() for name in layout):
                    fills = ({n: np.where(np.isnan(own[n]), end, own[n]) for n in layout} for end in (-1e300, 1e300))
                    value = value if all(np.ravel(expression(own | fill))[0] == value for fill in fills) else math.nan
            values[row] = value
        return values


class _Renamed(ast.NodeTransformer):
    def __init__(self, names: Mapping[ast.expr, str]) -> None:
        self._names = names

    def visit(self, node: Any) -> Any:
        return ast.Name(self._names[node]) if node in self._names else self.generic_visit(node)


def _check_series(tree: ast.expr, shapes: Mapping[str, Shape]) -> None:
    """Whoever takes max() or mean() of a single output probably means the runs, and must not get something else."""
    for node in reversed(list(ast.walk(tree))):
        if isinstance(node, ast.Call) and function_of(node) in ("sum", "mean", "min", "max") and len(node.args) == 1:
            whole = node.args[0]
        elif isinstance(node, ast.Subscript):
            whole = node.value
        else:
            continue
        if not Expression("", shapes, whole).count:
            text = shorten(ast.unparse(whole))
            cure = f"return a list, or for a bad run write percentile({text}, 95)"
            if function_of(node) == "mean":
                cure = "remove mean(), since the whole is worked out for each run and then averaged"
            raise InputError(f"{text} is one number in each run, and no series; {cure}")
