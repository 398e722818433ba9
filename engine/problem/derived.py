"""Working out a term for each run. A series is packed, or is the outputs `level_0`, `level_1` and so on."""

import ast
import copy
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from twinopt.engine.errors import InputError, at, shorten, suggest
from twinopt.engine.expression import Expression, Shape, parse, written
from twinopt.engine.files.text import fold
from twinopt.engine.records import Outputs, SeriesOutputs, series_in
from twinopt.engine.series import Series, too_long
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space
from twinopt.engine.terms import Term, function_of, output_of, outputs_in

MOST_LAYOUTS = 256
# The times of a term's series, unless the model has an output of this name.
TIME = "time"


class Packed(NamedTuple):
    """A packed series, or with `times` the times of one."""

    name: str
    times: bool = False


# For each output that a term names, how the model spells it, or the elements of that series, or that it is packed.
Layout = dict[str, str | list[str] | Packed]
# The names of a run's numbers, and for each packed series its name, its length and whether it has times.
Shapes = tuple[tuple[str, ...], tuple[tuple[str, int, bool], ...]]


def spelling(name: str, outputs: Collection[str]) -> str | None:
    """The output that `name` means: itself, or the only one that differs just in letter case or punctuation."""
    alike = [name] if name in outputs else [output for output in outputs if fold(output) == fold(name)]
    return alike[0] if len(alike) == 1 else None


class DerivedOutput:
    """inputs, variables: the outputs and the variables that the term names.

    Beside a risk, as in mean(cost) + std(cost), a mean is over a point's runs, and so takes a table's last row.
    """

    def __init__(self, term: Term, box: Space, beside_risk: bool = False) -> None:
        self.term, self._box, self._beside_risk = term, box, beside_risk
        tree = parse(term.text)
        self.inputs = sorted(set(outputs_in(tree, box.shapes).values()))
        self.variables = {n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and n.id in box.shapes}
        self._compiled: dict[Shapes, tuple[Layout, Expression] | None] = {}
        # Mistakes that no model could put right are found before any run.
        Expression(term.text, box.shapes)

    def __reduce__(self) -> tuple[Any, ...]:
        return DerivedOutput, (self.term, self._box, self._beside_risk)

    def __call__(self, points: Points | None, records: Sequence[Outputs]) -> Floats:
        """NaN for a run whose outputs do not fit, and for all if it needs `points` and there are none."""
        values, alike = np.full(len(records), np.nan), dict[Shapes, list[int]]()
        for row, record in enumerate(records) if points is not None or not self.variables else ():
            alike.setdefault(_shapes(record), []).append(row)
        for names, rows in alike.items():
            if compiled := self._fitting(names):
                columns = {} if points is None else self._box.columns(points[rows], self.variables)
                values[rows] = self._evaluate(*compiled, columns, [records[row] for row in rows])
        return values

    def check_names(self, outputs: Collection[str], packed: Collection[str] = ()) -> Layout:
        series = series_in(outputs, least=1)
        layout: Layout = {}
        for name in self.inputs:
            if (own := spelling(name, outputs)) is not None:
                layout[name] = own
            elif (own := spelling(name, packed)) is not None and (own != TIME or not spelling(name, series)):
                layout[name] = Packed(own)
            elif (stem := spelling(name, series)) is not None:
                layout[name] = list(series[stem])
            else:
                known = [*series, *outputs, *(name for name in packed if name != TIME), *self._box.variables]
                raise InputError(f"unknown name {name!r}; {suggest(name, known, written)}")
        return layout

    def check_run(self, run: Outputs) -> None:
        """Fail unless this run has a series wherever one is needed, and only there."""
        for name, each in _series(run).items():
            if each.dropped and spelling(name, self.inputs):
                raise InputError(too_long(name, each.dropped))
        self._compile(_shapes(run))

    def _compile(self, run: Shapes) -> tuple[Layout, Expression]:
        """The term on a run with these outputs, each of which it takes like a variable."""
        outputs, lengths = dict.fromkeys(run[0]), {name: length for name, length, _ in run[1]}
        packed = {name: Packed(name) for name in lengths}
        timed = [name for name, _, has_times in run[1] if has_times]
        if timed and not spelling(TIME, lengths) and not spelling(TIME, series_in(outputs)):
            packed[TIME] = Packed(next((name for name in timed if spelling(name, self.inputs)), timed[0]), times=True)
        found, term, shapes = self.check_names(outputs, packed), self.term, dict(self._box.shapes)
        tree = parse(f"({term.text}) != 0" if term.statistic == "chance" else term.text)
        named, layout = outputs_in(tree, shapes), Layout()
        spelt = {node: ast.unparse(node) for node in named}

        def enter(node: ast.expr, source: str | list[str] | Packed) -> None:
            own = layout[spelt[node]] = packed[source.name] if isinstance(source, Packed) else source
            count = lengths[own.name] if isinstance(own, Packed) else len(own) if isinstance(own, list) else None
            if count == 0:
                raise InputError(f"the series {spelt[node]} was too long to be kept")
            shapes[spelt[node]] = Shape(count)

        for node, name in named.items():
            enter(node, found[name])
        # A table's column is a series wherever one is needed, and elsewhere it is its last row.
        over_runs = tree if self._beside_risk and term.averaged and function_of(tree) == "mean" else None
        operands = [whole for node, whole in _series_operands(tree) if packed and node is not over_runs]
        needing = [whole for whole in operands if not _is_list(whole, spelt, shapes)]
        for node in (node for whole in needing for node in ast.walk(whole) if node in named):
            if isinstance(node, ast.expr) and (own := spelling(named[node], packed)):
                spelt[node] = f"{ast.unparse(node)}[:]"
                enter(node, Packed(own))
        tree = _Renamed(spelt).visit(tree)
        with at(shorten(term.name)):
            _check_series(tree.args[0] if term.averaged and function_of(tree) == "mean" else tree, shapes)
            if term.averaged and function_of(tree) == "mean" and not Expression("", shapes, tree.args[0]).count:
                tree = tree.args[0]
            if (expression := Expression(term.text, shapes, tree)).count:
                cure = "make it one number for each run first, as in percentile(max(level), 95)"
                raise InputError(f"it is over a point's runs, and {shorten(term.text)} is a series; {cure}")
        return layout, expression

    def _fitting(self, run: Shapes) -> tuple[Layout, Expression] | None:
        if run not in self._compiled:
            if len(self._compiled) >= MOST_LAYOUTS:
                self._compiled.clear()
            try:
                self._compiled[run] = self._compile(run)
            except InputError:
                self._compiled[run] = None
        return self._compiled[run]

    @staticmethod
    def _evaluate(layout: Layout, expression: Expression, columns: dict[str, Any], records: list[Outputs]) -> Floats:
        values = np.empty(len(records))
        # One run at a time, or the order of a sum, and so its last digit, would depend on the runs that came with it.
        for row, record in enumerate(records):
            own = {name: column[..., row : row + 1] for name, column in columns.items()}
            for name, source in layout.items():
                if isinstance(source, Packed):
                    series = _series(record)[source.name]
                    own[name] = (series.times.numbers if source.times and series.times else series.values)[:, None]
                else:
                    own[name] = np.array(
                        [[record[e]] for e in source] if isinstance(source, list) else [record[source]]
                    )
            with np.errstate(all="ignore"):
                value = float(np.ravel(expression(own))[0])
                # A comparison would turn a missing value into a plain "no".
                if any(np.isnan(own[name]).any() for name in layout):
                    fills = ({n: np.where(np.isnan(own[n]), end, own[n]) for n in layout} for end in (-1e300, 1e300))
                    value = value if all(np.ravel(expression(own | fill))[0] == value for fill in fills) else math.nan
            values[row] = value
        return values


def _series(run: Outputs) -> dict[str, Series]:
    return run.series if isinstance(run, SeriesOutputs) else {}


def _shapes(run: Outputs) -> Shapes:
    return tuple(run), tuple((name, len(each.values), bool(each.times)) for name, each in _series(run).items())


class _Renamed(ast.NodeTransformer):
    def __init__(self, names: Mapping[ast.expr, str]) -> None:
        self._names = names

    def visit(self, node: Any) -> Any:
        return ast.Name(self._names[node]) if node in self._names else self.generic_visit(node)


def _series_operands(tree: ast.expr) -> Iterator[tuple[ast.expr, ast.expr]]:
    """Each part that takes a series, innermost first, and what it takes."""
    for node in reversed(list(ast.walk(tree))):
        if isinstance(node, ast.Call) and function_of(node) in ("sum", "mean", "min", "max") and len(node.args) == 1:
            yield node, node.args[0]
        elif isinstance(node, ast.Subscript) and output_of(node, ()) is None:
            yield node, node.value


def _is_list(tree: ast.expr, names: Mapping[ast.expr, str], shapes: Mapping[str, Shape]) -> bool:
    twin, renamed = copy.deepcopy((tree, dict(names)))
    try:
        return bool(Expression("", shapes, _Renamed(renamed).visit(twin)).count)
    except InputError:
        return False


def _check_series(tree: ast.expr, shapes: Mapping[str, Shape]) -> None:
    """Whoever takes max() or mean() of a single output probably means the runs, and must not get something else."""
    for node, whole in _series_operands(tree):
        if not Expression("", shapes, whole).count:
            text = shorten(ast.unparse(whole))
            cure = f"return a list, or for a bad run write percentile({text}, 95)"
            if function_of(node) == "mean":
                cure = "remove mean(), since the whole is worked out for each run and then averaged"
            raise InputError(f"{text} is one number in each run, and no series; {cure}")
