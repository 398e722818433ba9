"""From the [objective] table to a problem, and the keys that a front or a fit cannot be combined with."""

from collections.abc import Iterator, Mapping
from typing import Any

from twinopt.engine.errors import InputError, shorten
from twinopt.engine.problem.fit import Fit
from twinopt.engine.problem.objective import MISFIT, Objective
from twinopt.engine.problem.problem import Problem
from twinopt.engine.space.space import Space

SENSES = ("minimise", "maximise")


def problem_of(box: Space, table: Mapping[str, Any], constraints: list[str], fit: Fit | None = None) -> Problem:
    """The objectives come in the order in which `table` has them."""
    objectives = [
        named
        for key, given in table.items()
        if key in SENSES and given is not None
        for named in _objectives(box, key, given)
    ]
    if fit:
        if objectives:
            raise InputError("objective: fit minimises the misfit, and cannot have another objective too; keep one")
        return Problem(box, [MISFIT], constraints, fit)
    for key in (key for key in ("scale", "measure") if table.get(key)):
        raise InputError(
            f'objective.{key}: it applies to the residuals of a fit; add fit = "measured.csv", or remove it'
        )
    return Problem(box, objectives or [Objective.read(box, None)], constraints)


def check_keys(problem: Problem, tables: Mapping[str, Mapping[str, Any]]) -> None:
    """Refuse the keys that presume a single objective that is the mean of its runs."""
    cures = {
        ("search", "target"): "remove it, or state the target as a constraint",
        ("simulation", "precision"): "remove it, and raise simulation.confirm for narrower intervals",
        ("objective", "label"): 'name each objective instead, as in minimise = { "Mean wait" = "wait" }',
        ("objective", "unit"): "give the unit of an output under [outputs], or put it in the objective's name",
    }
    for table, key in (("objective", "robust"), ("simulation", "precision")) if problem.fit else ():
        if tables[table].get(key) is not None:
            raise InputError(f"{table}.{key}: it cannot be combined with objective.fit; remove one of the two")
    for (table, key), cure in cures.items() if problem.has_front else ():
        if tables[table].get(key) is not None:
            raise InputError(f"{table}.{key}: it needs a single objective, and this study has several; {cure}")


def _objectives(box: Space, sense: str, given: object) -> Iterator[Objective]:
    texts = given if isinstance(given, list | tuple) else [given]
    named = list(given.items()) if isinstance(given, Mapping) else [(text, text) for text in texts]
    if not named:
        raise InputError(f'objective.{sense}: it is empty; give an expression, as in {sense} = "cost", or remove it')
    for name, text in named:
        if not isinstance(text, str) or not isinstance(name, str):
            cure = (
                'give it as text, or several as a list or as a table such as { cost = "sum(machines)", wait = "wait" }'
            )
            raise InputError(f"objective.{sense}: {shorten(repr(text))} is no expression; {cure}")
        yield Objective.read(box, text, sense == "maximise", name)
