"""Telling apart the experiments in one table of measurements, each of which has parameters of its own."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from twinopt.engine.errors import InputError, shorten, suggest
from twinopt.engine.files.observations import Observations
from twinopt.engine.files.text import fold
from twinopt.engine.problem.matching import LAST, names_of
from twinopt.models_adapters.protocol import Defaults
from twinopt.studies.parameters import value_of
from twinopt.studies.schema import MeasuredTable

# The heading of a column that tells repeats of one experiment apart.
_REPEATS = re.compile(r"(rep(licate|lication|eat|etition)?|run|trial|sample|seed)(no|nr|id|number)?")


@dataclass(frozen=True)
class ModelFacts:
    """What is known of a model before it runs: its parameters' values, and what each scenario changes in them."""

    defaults: Defaults = field(default_factory=Defaults)
    parameters: Mapping[str, Any] = field(default_factory=dict)
    scenarios: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    @property
    def outputs(self) -> Sequence[str]:
        return self.defaults.outputs or ()

    def may_have(self, output: str, others: Collection[str]) -> bool:
        """False for a column that is certainly no output, if another is one and this one's name is not close to any."""
        names = names_of(tuple(self.defaults.possible(others)))
        taken = {names.find(name.removesuffix(LAST)) for name in others} - {None}
        if not taken or names.find(output.removesuffix(LAST)):
            return True
        return suggest(output, set(self.outputs) - taken).startswith("did you mean")


def experiments_in(
    found: Observations, table: MeasuredTable, model: ModelFacts, names: str | None
) -> Iterator[tuple[str, Observations, dict[str, Any]]]:
    """The name, the rows and the parameters of each. `names` is the column that names the outputs, in long form."""
    stated = {*map(fold, (*table.columns.values(), *table.errors.values(), *model.outputs))}
    columns: dict[str, list[Any]] = {name: list(cells) for name, cells in found.labels.items() if name != names}
    columns |= {
        name: values.tolist()
        for name, values in found.numbers.items()
        if len(values) == len(found.places) and fold(name) not in stated and name not in found.faults
    }
    times = found.times.values.tolist() if found.times else [0] * len(found.places)
    slots = list(zip(times, found.labels[names] if names else times, strict=True))
    known = names_of(tuple({**model.parameters, **table.parameters}))
    settings, scenarios = {}, None
    for name, cells in columns.items():
        distinct, parameter = set(cells), known.find(name)
        single = parameter and isinstance(model.parameters.get(parameter), int | float | str | None)
        complete = all(cell == cell and cell != "" for cell in distinct)
        if name in found.labels and not distinct.isdisjoint(model.scenarios) and scenarios is None:
            for unknown in sorted(distinct - model.scenarios.keys()):
                cure = f"add [scenarios.{unknown}] with its parameters" if unknown else "name one"
                raise InputError(f"{found.where(cells.index(unknown))}: there is no scenario {unknown!r}; {cure}")
            scenarios = name
        elif parameter and single and complete and len(found.numbers) > (name in found.numbers):
            # A parameter that changes from one time to the next is an input that drives the model.
            steady = len(distinct) == 1 or len(set(slots)) < len(slots)
            if steady or parameter in table.parameters:
                settings[name] = parameter
    keys = [*settings, *([scenarios] if scenarios else [])]
    groups: dict[tuple[Any, ...], list[int]] = {}
    for row in range(len(found.places)):
        groups.setdefault(tuple(columns[name][row] for name in keys), []).append(row)
    chosen = 0
    for key, rows in groups.items():
        own = dict(zip(keys, key, strict=True))
        values = {p: _value(own[name], model.parameters.get(p)) for name, p in settings.items()}
        if any(table.parameters.get(name, value) != value for name, value in values.items()):
            continue
        for name in (name for name in columns if name not in keys and found.times):
            _refuse_pooling(found, name, [columns[name][row] for row in rows], [slots[row] for row in rows], table)
        part = found.rows(np.array(rows)) if keys else found
        part = replace(part, numbers=_without(part.numbers, keys), labels=_without(part.labels, keys))
        label = [own[scenarios]] if scenarios else []
        label += [f"{name} = {value}" for name, value in values.items()]
        chosen += 1
        yield (
            ", ".join(label),
            part,
            {**model.scenarios.get(own.get(scenarios or "", ""), {}), **values, **table.parameters},
        )
    if not chosen and keys:
        raise InputError(f"parameters: no row has these values in {' and '.join(settings)}; correct them")
    if not chosen:
        raise InputError("it holds no measurement; give a number or a series for at least one output")


def _value(cell: float | str, old: object) -> Any:
    return value_of(cell if isinstance(cell, str) else repr(cell).removesuffix(".0"), old)


def _without(columns: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    return {name: column for name, column in columns.items() if name not in names}


def _refuse_pooling(found: Observations, name: str, cells: list[Any], slots: list[Any], table: MeasuredTable) -> None:
    """A column of a few values, each with its own pass through the times, marks several experiments or repeats."""
    values, distinct = list(dict.fromkeys(cells)), len(set(slots))
    if distinct == len(slots) or not 1 < len(values) <= min(len(slots) // 2, 2 * len(slots) / distinct):
        return
    if len(set(zip(cells, slots, strict=True))) < len(slots) or _REPEATS.fullmatch(fold(name)):
        return
    listed = shorten(", ".join(f"{value:g}" if isinstance(value, float) else value for value in values), 40)
    cause = f"{found.source or 'the table'}: the column {shorten(name)} ({listed}) has the same times more than once"
    if table.columns:
        found.notes.append(f"{cause}, and its rows are taken for repeats of one experiment")
        return
    cure = "name the column after the key of model.parameters that differs, or give each value a [scenarios.NAME]"
    raise InputError(f"{cause}, as several experiments would; {cure}. If they are repeats, call the column replicate")
