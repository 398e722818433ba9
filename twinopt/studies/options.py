"""The options that `evaluate` compares: each a point, perhaps with a name and with parameters of its own."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from twinopt.engine.errors import InputError, at, shorten, suggest, warn
from twinopt.engine.files.numerals import parse_number
from twinopt.engine.files.tables import CsvTable, read_table
from twinopt.engine.files.text import PathLike, fold
from twinopt.engine.space.points import Points
from twinopt.studies.parameters import value_of
from twinopt.studies.scenarios import BASE
from twinopt.studies.study import Study

# What a column of names may be headed, the likeliest first.
NAMES = ("name", "option", "scenario", "alternative", "label", "case", "variant", "plan", "design", "title", "id")


@dataclass(frozen=True)
class Option:
    """`parameters` are those that it changes, and `place` is what a message calls it."""

    place: str
    point: Points
    name: str | None
    parameters: dict[str, Any]


@dataclass(frozen=True)
class OptionList:
    """`notes` tell of what was given and not used."""

    every: list[Option]
    notes: list[str]


def read_options(given: Any, study: Study, encoding: str | None = None, decimal: str | None = None) -> OptionList:
    """From a file, a DataFrame, a list of dicts, one dict, or a dict from names to dicts."""
    if isinstance(given, OptionList):
        return given
    if isinstance(given, str | os.PathLike):
        option_list = _from_file(given, study, encoding, decimal)
    elif hasattr(given, "columns"):
        option_list = _from_frame(given, study)
    else:
        option_list = OptionList(
            [_from_dict(row, f"points[{place}]", study) for place, row in enumerate(_rows(given, study))], []
        )
    for note in option_list.notes:
        warn(note)
    return option_list


def _rows(given: Any, study: Study) -> Iterable[Any]:
    if isinstance(given, Mapping):
        own = {*study.box.known_names, *study.parameters, "point"}
        named = given and all(isinstance(row, Mapping) and name not in own for name, row in given.items())
        return [{"name": name, **row} for name, row in given.items()] if named else [given]
    if not isinstance(given, Iterable):
        raise InputError(f"points: {shorten(repr(given))} is no list of points; give one, or the name of a CSV file")
    return given


def _from_dict(row: object, place: str, study: Study) -> Option:
    with at(place):
        if not isinstance(row, Mapping):
            raise InputError(f"{shorten(repr(row))} is no point; give a dict with a value for each variable")
        variables, given = set(study.box.known_names), dict(row)
        if "point" not in variables and isinstance(given.get("point"), Mapping):
            given = {**given["point"], **{key: given[key] for key in ("name", "parameters") if key in given}}
        nested = {} if "parameters" in variables else given.pop("parameters", None) or {}
        if not isinstance(nested, Mapping):
            raise InputError(f"parameters: {shorten(repr(nested))} is no table; give a dict from names to values")
        others = {key: given.pop(key) for key in list(given) if key not in variables}
        heading = next((key for key in NAMES if key in others and key not in study.parameters), None)
        if (
            "scenario" not in study.parameters
            and (implied := _scenarios(study).get(others.get("scenario"))) is not None
        ):
            others = {**implied, **{key: value for key, value in others.items() if key != "scenario" or heading == key}}
        name = others.pop(heading, None)
        for key in (key for key in others if key not in study.parameters):
            raise InputError(f"unknown variable {shorten(key)!r}; {suggest(key, [*variables, *study.parameters])}")
        parameters = {key: value for key, value in others.items() if not _is_blank(value)}
        return Option(place, study.box.encode(given), None if _is_blank(name) else str(name), {**parameters, **nested})


def _scenarios(study: Study) -> dict[object, dict[str, Any]]:
    """The parameters that a column of scenarios stands for, where it names one of the study's."""
    return (
        {BASE: {}, **{scenario.name: scenario.parameters for scenario, _ in study.scenarios}} if study.scenarios else {}
    )


def _is_blank(value: object) -> bool:
    return value is None or (isinstance(value, float) and value != value) or type(value).__name__ == "NAType"


def _from_frame(frame: Any, study: Study) -> OptionList:
    known = {*study.box.known_names, *study.parameters, "parameters", "name", "scenario"}
    others = {str(column): list(map(str, frame[column])) for column in frame.columns if column not in known}
    heading = None if {"name", "scenario"} & set(frame.columns) else _heading(others, study)
    option_list = []
    for place, (label, row) in enumerate(zip(frame.index, frame.to_dict("records"), strict=True)):
        # One empty cell turns a column of whole numbers into floats.
        row |= {key: int(row[key]) for key in study.parameters if type(row.get(key)) is float and row[key].is_integer()}
        option = _from_dict({key: row[key] for key in row if key in known}, f"points[{place}]", study)
        name = option.name or (row.get(heading) if heading else label if isinstance(label, str) else None)
        option_list.append(
            Option(option.place, option.point, None if _is_blank(name) else str(name), option.parameters)
        )
    return OptionList(option_list, _unused("points", [column for column in others if column != heading], study))


def _from_file(file: PathLike, study: Study, encoding: str | None, decimal: str | None) -> OptionList:
    table = read_table(file, [*study.box.known_names, *study.parameters], encoding=encoding, decimal=decimal)
    points = table.points(study.box)
    own = {name: _values(table, name, study) for name in table.unread if name in study.parameters}
    heading = _heading({column: table.text(column) for column in table.unread}, study)
    names = table.text(heading) if heading else [""] * len(table)
    implied, scenarios = [dict[str, Any]()] * len(table), _scenarios(study)
    for column in (column for column in table.unread if fold(column) == "scenario" and scenarios):
        if column != heading or scenarios.keys() & set(names):
            implied = table.each(column, partial(_scenario, scenarios, column != heading))
    option_list = [
        Option(
            table.where(row),
            point,
            name or None,
            implied[row] | {k: own[k][row] for k in own if own[k][row] is not None},
        )
        for row, (point, name) in enumerate(zip(points, names, strict=True))
    ]
    return OptionList(
        option_list, [*table.notes, *_unused(table.source, [c for c in table.unread if c != heading], study)]
    )


def _scenario(scenarios: dict[object, dict[str, Any]], strict: bool, cell: str, _: object) -> dict[str, Any]:
    """Unless `strict`, the column also holds the options' names, which need not all be scenarios."""
    if cell and strict and cell not in scenarios:
        raise InputError(f"there is no scenario {shorten(cell)!r}; {suggest(cell, scenarios)}")
    return scenarios.get(cell, {})


def _values(table: CsvTable, name: str, study: Study) -> list[Any]:
    """An empty cell keeps the study's value."""
    read = partial(value_of, old=study.parameters[name])
    return table.each(name, lambda cell, number: read(cell, number=number) if cell else None)


def _heading(columns: Mapping[str, list[str]], study: Study) -> str | None:
    """The column of names: by its heading, or else the first that has a different text in each row."""
    for name in NAMES:
        for column in (column for column in columns if fold(column) in (name, f"{name}s", f"{name}name")):
            return column
    for column, cells in columns.items():
        texts = all(cells) and len(set(cells)) == len(cells) and not all(map(parse_number, cells))
        if texts and not suggest(column, study.parameters).startswith("did you mean"):
            return column
    return None


def _unused(source: object, columns: list[str], study: Study) -> list[str]:
    cures = {column: suggest(column, [*study.box.variables, *study.parameters]) for column in columns}
    misspelt = [column for column in columns if cures[column].startswith("did you mean")][:10]
    unused = "{}: the column {!r} is no variable or parameter, and is not used; {}"
    notes = [unused.format(source, shorten(column), cures[column]) for column in misspelt]
    others, cure = [column for column in columns if column not in misspelt], "give it a value under model.parameters."
    if len(others) > 1:
        cause = f"the columns {shorten(', '.join(map(repr, others)), 400)} are no variables or parameters"
        return [*notes, f"{source}: {cause}, and are not used; to use one, {cure}"]
    return notes + [unused.format(source, shorten(column), f"to use it, {cure}") for column in others]
