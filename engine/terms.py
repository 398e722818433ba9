"""The terms of an expression that are more than one output of one run: those on a series, and those over runs.

The expression takes each for a further output, under the term's name.
"""

import ast
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from twinopt.engine.errors import InputError, shorten

RISKS = ("percentile", "tail_mean", "chance", "std")
REDUCTIONS = ("sum", "mean", "min", "max")
_WITH_PERCENTAGE = ("percentile", "tail_mean")
_FORMS = {"percentile": "percentile(wait, 95)", "tail_mean": "tail_mean(loss, 90)"}
_FORMS |= {"chance": "chance(wait > 20)", "std": "std(wait)"}


@dataclass(frozen=True)
class Term:
    """`text` gives a value for each run.

    statistic: what is then taken over a point's runs: "mean", or one of RISKS. Otherwise the term is that value.
    share: of the runs, that lie below a percentile or a tail.
    averaged: whether only its mean counts, so that mean() of a single number may stand for that number.
    """

    name: str
    text: str
    statistic: str | None = None
    share: float = 0.5
    averaged: bool = False


def terms_of(tree: ast.expr, variables: Mapping[str, Any], pooled: bool, linear: bool) -> dict[ast.AST, Term]:
    """`variables` has the shape of each. With a risk in it, or if `pooled`, the rest stands for means over the runs.

    If `linear`, enough becomes a term for the expression to be linear in its outputs.
    """
    if not (pooled or linear) and not any(isinstance(node, ast.Call | ast.Subscript) for node in ast.walk(tree)):
        return {}
    classes = _NodeClasses(tree, variables)
    pooled, terms = pooled or tree in classes.risky, dict[ast.AST, Term]()
    waiting = [(tree, True)]
    while waiting:
        node, averaged = waiting.pop()
        if node not in classes.reading and node not in classes.risky:
            continue
        if function_of(node) in RISKS:
            terms[node] = classes.risk(node)
        elif pooled and classes.is_mean(node):
            text = _text(node)
            inner = _text(_parts(node)[0]) if function_of(node) == "mean" and node in classes.on_series else text
            terms[node] = Term(f"mean of {inner}", text, "mean", averaged=True)
        elif node in classes.on_series:
            if node in classes.risky:
                raise InputError(f"{shorten(_text(node))} is on one run's series, and cannot hold a risk; swap the two")
            terms[node] = Term(_text(node), _text(node), averaged=averaged)
        elif linear and not pooled and not classes.is_linear(node) and output_of(node, variables) is None:
            terms[node] = Term(_text(node), _text(node))
        else:
            even = classes.is_linear(node) or (node is tree and isinstance(node, ast.Compare))
            waiting += [(part, averaged and even) for part in reversed(_parts(node))]
    return terms


def output_of(node: ast.AST, variables: Collection[str]) -> str | None:
    """The name of the output that `node` is."""
    match node:
        case ast.Name(id=name) if name not in variables and name not in ("true", "false"):
            return name
        case ast.Subscript(value=ast.Name(id="outputs"), slice=ast.Constant(value=str(name))):
            return name
    return None


def function_of(node: ast.AST) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def outputs_in(tree: ast.expr, variables: Collection[str]) -> dict[ast.expr, str]:
    return {node: name for node in _walk(tree) if (name := output_of(node, variables)) is not None}


class _NodeClasses:
    """The nodes that use an output, that hold a risk, that hold a mean(), and that make a number from a series."""

    def __init__(self, tree: ast.expr, variables: Mapping[str, Any]) -> None:
        self.reading, self.risky, self.meaning, self.on_series = (set[ast.expr]() for _ in range(4))
        # Lists whose length is known, and stretches of a series.
        self._listed, self._sliced = set[ast.expr](), set[ast.expr]()
        for node in reversed(list(_walk(tree))):
            parts, function = _parts(node), function_of(node)
            whole = isinstance(node, ast.Subscript) or (function in REDUCTIONS and len(parts) == 1)
            series = whole and bool(parts) and parts[0] in self.reading
            series = series and (parts[0] in self._sliced or parts[0] not in self._listed)
            stretch = isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Slice)
            among = isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.In | ast.NotIn)
            single = among or function in (*REDUCTIONS, *RISKS) or (whole and not stretch)
            variable = variables.get(node.id) if isinstance(node, ast.Name) else None
            own_list = isinstance(node, ast.List | ast.Tuple) or bool(variable and variable.count)
            for marked, itself, inherits in (
                (self.reading, output_of(node, variables) is not None, True),
                (self.risky, function in RISKS, True),
                (self.meaning, function == "mean" and series, True),
                (self.on_series, series and not stretch, False),
                (self._listed, own_list, not single and not (isinstance(node, ast.Call) and not function)),
                (self._sliced, series and stretch, not single),
            ):
                if itself or (inherits and not marked.isdisjoint(parts)):
                    marked.add(node)

    def is_linear(self, node: ast.expr) -> bool:
        """Whether the mean of `node` follows from the means of its parts."""
        match node:
            case ast.BinOp(op=ast.Add() | ast.Sub()) | ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                return True
            case ast.BinOp(op=ast.Mult() | ast.Div() as op, left=left, right=right):
                return right not in self.reading or (isinstance(op, ast.Mult) and left not in self.reading)
        return False

    def is_mean(self, node: ast.expr) -> bool:
        """Whether `node` is averaged whole. Sums are taken apart, so that a known cost in them stays known."""
        if node in self.risky or node in self._listed or node in self._sliced:
            return False
        return node in self.on_series or not (node in self.meaning or self.is_linear(node))

    def risk(self, node: ast.expr) -> Term:
        assert isinstance(node, ast.Call)
        function, text = str(function_of(node)), _text(node)
        if node.keywords or len(node.args) != 1 + (function in _WITH_PERCENTAGE):
            raise InputError(f"{shorten(text)} has the wrong arguments; write it like {_FORMS[function]}")
        inner = node.args[0]
        if inner in self.risky:
            raise InputError(f"{shorten(text)} has one risk inside another; compare a run's outputs with a number")
        if inner not in self.reading:
            cure = f"give it one, as in {_FORMS[function]}"
            raise InputError(f"{function}() is over a point's runs, and {shorten(text)} uses no output; {cure}")
        if function not in _WITH_PERCENTAGE:
            return Term(text, _text(inner), function)
        share = _share(function, node.args[1])
        if function == "tail_mean" and share < 0.5:
            cause = f"{shorten(text)} would be the mean of the highest {1 - share:.0%} of the runs"
            mirrored = f"-tail_mean(-({shorten(_text(inner))}), {100 - 100 * share:g})"
            raise InputError(f"{cause}; for that of the lowest {share:.0%}, write {mirrored}")
        return Term(text, _text(inner), function, share)


def _share(function: str, node: ast.expr) -> float:
    match node:
        case ast.Constant(value=int(percent) | float(percent)) if 1 <= percent < 100:
            return percent / 100
        case ast.Constant(value=float(percent)) if 0 < percent < 1:
            cure = f"write {100 * percent:g}, or if you do mean {percent:g}%, -{function}(-wait, {100 - percent:g})"
            raise InputError(f"{function}() takes a percentage, and {percent:g} looks like a share; {cure}")
    cure = "give a number from 1 to below 100, as no number of runs shows the worst that can happen"
    raise InputError(f"{function}() cannot take {shorten(_text(node))} for its percentage; {cure}")


def _parts(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.Call):
        return node.args
    if isinstance(node, ast.Subscript):
        return [] if output_of(node, ()) is not None else [node.value]
    return [part for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr)]


def _walk(tree: ast.expr) -> Iterator[ast.expr]:
    """Each node before its parts, without recursion, since a long sum is a deep tree."""
    waiting = [tree]
    while waiting:
        yield (node := waiting.pop())
        waiting += _parts(node)


def _text(node: ast.expr) -> str:
    try:
        return ast.unparse(node)
    except RecursionError:
        raise InputError("a part of it has too many terms; use sum() over a list variable") from None
