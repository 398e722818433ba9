"""From `fit` and [[measured]] to the measurements of each experiment."""

import datetime
import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from twinopt.engine.errors import InputError, at, shorten, suggest, warn
from twinopt.engine.files.numerals import parse_number
from twinopt.engine.files.observations import Observations, observations_of, read_observations
from twinopt.engine.files.text import fold, without_unit
from twinopt.engine.files.times import is_stamp, name_and_unit, rises, times_in
from twinopt.engine.problem.fit import Fit
from twinopt.engine.problem.matching import LAST, MONTHS_IN, Measured, Sampling, names_of
from twinopt.engine.series import CLOCK, DATE, Times
from twinopt.engine.space.axes import Floats
from twinopt.engine.units import seconds_in
from twinopt.studies.experiments import ModelFacts, experiments_in
from twinopt.studies.parameters import changed, key_of
from twinopt.studies.schema import MeasuredTable, ObjectiveTable, TimeTable

MOST_MEASUREMENTS, MOST_EXPERIMENTS = 1_000_000, 100
# The usual headings of a table in long form: those of its outputs' names, and of their values.
NAME_HEADINGS = ("output", "variable", "name", "quantity", "series", "measure", "metric", "observable", "parameter")
VALUE_HEADINGS = ("value", "values", "val", "measurement", "measured", "observed", "obs", "reading", "result", "wert")
_ERROR_WORDS = ("std", "sd", "stdev", "stddev", "se", "sem", "stderr", "err", "error", "sigma", "unc", "uncertainty")


@dataclass
class Calibration:
    """cases: the name of each distinct set of parameters, and what it changes. `scenarios` were named by the data."""

    fit: Fit
    cases: list[tuple[str, dict[str, Any]]] = field(default_factory=list)
    scenarios: set[str] = field(default_factory=set)


def read_calibration(
    tables: Mapping[str, Any], folder: Path, facts: Callable[[], ModelFacts] = ModelFacts
) -> Calibration | None:
    """None if the study has no measurements. Only if it has are the `facts` asked for."""
    sampling = read_sampling(tables["model"].get("time"))
    objective, given = ObjectiveTable.read(dict(tables["objective"]), "objective"), tables["measured"]
    if objective.fit is not None and given:
        raise InputError("objective.fit: it is the short form of [[measured]], and the study has both; keep one")
    if objective.fit is None and not given:
        return None
    place, model = "measured" if given else "objective.fit", facts()
    data, scenarios, ignored = list[Measured](), set[str](), list[str]()
    cases: dict[object, tuple[str, dict[str, Any]]] = {}
    for number, entry in enumerate(given or [{"file": objective.fit}]):
        own_place = f"{place}[{number}]" if len(given) > 1 else place
        table = MeasuredTable.read(dict(entry), own_place)
        with at(own_place):
            found = _observations(table, folder, [*model.outputs, *objective.scale])
            label = Path(table.file).name if found.source else f"table {number + 1}"
            # Several experiments may be told apart by nothing but their parameters.
            label += f" ({number + 1})" * any(each.experiment == label for each in data)
            for name, rows, parameters in experiments_in(found, table, model, _name_column(found, model)):
                scenarios |= {name} & model.scenarios.keys()
                name = ", ".join(filter(None, [label * (len(given) > 1), name]))
                key = key_of(changed(model.parameters, parameters))
                cases.setdefault(key, (name, parameters))
                own = list(_measured(rows, table, model, ignored))
                data += [replace(each, case=list(cases).index(key), experiment=name) for each in own]
            for note in found.notes:
                warn(note)
    for count, most, what in (
        (sum(len(each.targets) for each in data), MOST_MEASUREMENTS, "measurements"),
        (len(cases), MOST_EXPERIMENTS, "experiments"),
    ):
        if count > most:
            raise InputError(f"{place}: there are {count:,} {what}, and the limit is {most:,}; give fewer")
    if "fmu" in tables["model"]:
        _check_recorded(data, model)
        sampling = replace(sampling, timed=True)
    fit = Fit(
        _scaled(data, objective.scale), objective.measure or "rmse", sampling, place, list(dict.fromkeys(ignored))
    )
    if fit.measure == "kge" and any(each.errors is not None and not each.errors_from for each in data):
        raise InputError('measured.errors: kge gives no reading a weight of its own; remove them, or use "nse"')
    return Calibration(fit, list(cases.values()), scenarios)


def _check_recorded(data: Sequence[Measured], model: ModelFacts) -> None:
    """An FMU gives only the final value of an output that is not among its `series`."""
    names = names_of(tuple(model.outputs))
    for each in (each for each in data if len(each.moments) > 1 and not each.name.endswith(LAST)):
        if (output := names.find(each.name)) and output not in names.listed:
            cause = f"{output} is measured over time, and the FMU gives only its final value"
            raise InputError(f'model.series: {cause}; add series = ["{output}"]')


def read_sampling(given: object) -> Sampling:
    if given is None:
        return Sampling()
    table = TimeTable.read(dict(given) if isinstance(given, Mapping) else given, "model.time")
    step, unit = table.step, ""
    if isinstance(step, datetime.timedelta):
        step, unit = step.total_seconds(), "s"
    elif isinstance(step, str) and (parts := re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)?\s*([^\W\d]*)\s*", step)):
        step, unit = float(parts[1] or 1), parts[2].removesuffix("s") if parts[2][:-1] in MONTHS_IN else parts[2]
    counted = isinstance(step, int | float) and not isinstance(step, bool) and 0 < step < np.inf
    known = not unit or seconds_in(unit) or (unit in MONTHS_IN and not step % 1)
    if (step is not None or table.start is None) and not (counted and known):
        cure = 'give a number above 0, or one with a unit, such as "15 min", "1 h", "1 d" or "1 month"'
        raise InputError(f"model.time.step: {shorten(repr(table.step))} is no step of time; {cure}")
    with at("model.time.start"):
        return Sampling(step, unit, None if table.start is None else _moment(table.start))


def _moment(given: object) -> Times:
    """A date, a clock time or a number, as a study gives it."""
    text = str(given).strip()
    if is_stamp(text):
        if (times := times_in("", [text])).doubt:
            raise InputError(times.doubt)
        return times
    if "." not in (number := parse_number(text)):
        raise InputError(f'{shorten(text)!r} is no time; give a number, or write it like "2025-03-01 14:30"')
    return Times("", np.array([float(number["."])]))


def _observations(table: MeasuredTable, folder: Path, names: Collection[str]) -> Observations:
    missing = table.missing or []
    if isinstance(table.file, str | os.PathLike):
        expected = [*names, *table.columns.values(), *table.errors.values(), *NAME_HEADINGS, *VALUE_HEADINGS]
        return read_observations(folder / table.file, expected, table.time, missing)
    if isinstance(table.file, Mapping) or hasattr(table.file, "columns") or hasattr(table.file, "to_frame"):
        return observations_of(table.file, table.time, missing)
    cure = "name a file, or give a table such as { wait = 3.2, level = [4, 6, 7] }"
    raise InputError(f"{shorten(repr(table.file))} is no measurement; {cure}")


def _name_column(found: Observations, model: ModelFacts) -> str | None:
    """In a table of long form, the column that names the output of each row."""
    values = _value_column(found)
    outputs = set(map(fold, model.outputs))
    labels = {
        n: cells for n, cells in found.labels.items() if not set(cells) <= {*model.scenarios, *model.parameters, ""}
    }
    if values is None or (fold(values) in outputs and fold(values) != "value"):
        return None
    by_content = [name for name, cells in labels.items() if not outputs.isdisjoint(map(fold, set(cells)))]
    by_heading = [name for name in labels if fold(name) in NAME_HEADINGS]
    bare = name_and_unit(values)[0] in VALUE_HEADINGS or (
        not found.times and len(found.labels) + len(found.numbers) == 2
    )
    varying = [name for name, cells in labels.items() if bare and (len(set(cells)) > 1 or not found.times)]
    return next(iter([*by_content, *by_heading, *varying]), None)


def _value_column(found: Observations) -> str | None:
    named = [name for name in found.numbers if name_and_unit(name)[0] in VALUE_HEADINGS]
    others = named or [name for name in found.numbers if fold(name) not in _ERROR_WORDS]
    return others[0] if len(others) == 1 else None


def _widened(found: Observations, names: str, errors: Collection[str]) -> Observations:
    """A table in long form, with a column for each output and for its errors."""
    heading, labels = _value_column(found), np.array(found.labels[names])
    assert heading
    if heading in found.faults:
        raise InputError(found.faults[heading])
    spread = next((name for name in found.numbers if fold(name) in _ERROR_WORDS), None)
    wide = replace(found, numbers={name: found.numbers[name] for name in map(found.find, errors)}, labels={})
    for label in filter(None, dict.fromkeys(found.labels[names])):
        for name, source in [(label, heading), *([(f"{label} {spread}", spread)] if spread and not errors else [])]:
            values = found.numbers[source]
            wide.numbers[name] = np.where(labels == label, values, np.nan) if found.times else values[labels == label]
    return wide


def _measured(found: Observations, table: MeasuredTable, model: ModelFacts, ignored: list[str]) -> Iterator[Measured]:
    """The measurements of one experiment. The names of columns that can be no outputs are added to `ignored`."""
    long_form = _name_column(found, model)
    if long_form:
        if found.times is None and table.errors:
            raise InputError("errors: in a table of names and values, call their column sd, or use objective.scale")
        found = _widened(found, long_form, set(table.errors.values()))
    elif not table.columns:
        found.notes += [
            note
            for name in found.labels
            if (note := f"{found.source}: the column {shorten(name)} holds no number, and is left out")
            not in found.notes
        ]
    with at("columns"):
        columns = {output: found.find(heading, found.numbers) for output, heading in table.columns.items()}
    with at("errors"):
        stated = {fold(output): found.find(heading, found.numbers) for output, heading in table.errors.items()}
        columns = columns or {name: name for name in found.numbers if name not in stated.values()}
        for output in (
            output
            for output in table.errors
            if fold(output) not in map(_stem, columns) and fold(output) not in map(fold, columns)
        ):
            raise InputError(f"{shorten(output)!r} is not measured; {suggest(output, columns)}")
    # Each name in a table of single values was put there on purpose, and so was each in a study or a program.
    optional = not table.columns and bool(found.source or hasattr(table.file, "columns")) and len(columns) > 1
    optional = optional and not (long_form and not found.times)
    warm_up, given = _warm_up(found, table.start), 0
    for output, heading in columns.items():
        values = np.where(warm_up[: len(found.numbers[heading])], np.nan, found.numbers[heading])
        errors = stated.get(fold(output)) or stated.get(_stem(output))
        guessed = None if errors or table.columns else _errors_for(heading, columns)
        is_errors = not table.columns and any(_errors_for(other, columns) == heading for other in columns)
        if np.isnan(values).all():
            continue
        given += 1
        each = Measured(output, values, found.times, optional=optional or is_errors)
        each = replace(each, may_be_time=table.time is None and not found.times and len(columns) > 1 and rises(values))
        each = replace(each, fault=found.faults.get(heading) or _question(found, heading, values, table))
        if own := errors or guessed:
            each = replace(_with_errors(each, found, own), errors_from=guessed or "")
        if each.optional and not is_errors and not model.may_have(output, columns):
            ignored.append(output)
        else:
            yield each
    if not given:
        raise InputError("it holds no measurement; give a number or a series for at least one output")


def _with_errors(measured: Measured, found: Observations, heading: str) -> Measured:
    if heading in found.faults or len(found.numbers[heading]) not in (1, len(measured.values)):
        cause = f"{heading} and {measured.name} differ in length; give an error for each reading, or one for all"
        return replace(measured, errors_fault=found.faults.get(heading, cause))
    errors, fault = np.broadcast_to(found.numbers[heading], measured.values.shape), ""
    if (lacking := measured.known & ~(errors > 0)).any():
        cause = f"{found.where(int(lacking.argmax()))}: {heading} has no error above 0 for {measured.name}"
        fault = f"{cause}; give one, or empty the reading"
    return replace(measured, errors=errors, errors_fault=fault)


def _stem(heading: str) -> str:
    """A folded heading without a unit in brackets."""
    return fold(without_unit(heading))


def _errors_for(heading: str, columns: Collection[str]) -> str | None:
    """The column such as level_sd that holds the errors of another. Beside a single one, it may be just sd."""
    stem = _stem(heading)
    names = {spelt for word in _ERROR_WORDS for spelt in (stem + word, word + stem, word * (len(columns) == 2))}
    return next((name for name in columns if name != heading and _stem(name) in names - {""}), None)


def _question(found: Observations, heading: str, values: Floats, table: MeasuredTable) -> str:
    if table.missing is not None or (row := found.suspect_code(values)) is None:
        return ""
    code, place = f"{values[row]:.10g}", found.where(row) if len(values) == len(found.places) else found.source
    cure = f"under [[measured]], write missing = {code} if it is one, or missing = [] if it is a reading"
    return f"{place}: {shorten(heading)} is {code}, which looks like a code for a gap; {cure}"


def _warm_up(found: Observations, start: object) -> np.ndarray[Any, Any]:
    """Which rows lie before `from`. Without times, that is a number of rows."""
    if start is None:
        return np.zeros(max([len(found.places), *map(len, found.numbers.values())]), dtype=bool)
    with at("from"):
        first, times = _moment(start), found.times or Times("row", np.arange(len(found.places), dtype=float))
        if (times.unit if times.unit in (DATE, CLOCK) else "") != first.unit:
            example = times.shown(times.values[len(times.values) // 2])
            raise InputError(f"{shorten(start)} is not like the times of the measurements; write it like {example}")
        if times.doubt:
            raise InputError(times.doubt)
        local = times.values + ((times.zone or 0) if first.zone is None else 0)
        if (early := local < first.values[0]).all():
            raise InputError(f"the measurements end at {times.shown(times.values.max())}; give an earlier time")
    return np.asarray(early)


def _scaled(data: Sequence[Measured], scale: Mapping[str, float]) -> list[Measured]:
    scaled = list(data)
    for name, divisor in scale.items():
        if not (places := [p for p, each in enumerate(data) if fold(name) in (fold(each.name), _stem(each.name))]):
            raise InputError(f"objective.scale: {name!r} is not measured; {suggest(name, [e.name for e in data])}")
        for place in places:
            scaled[place] = replace(data[place], scale=divisor, optional=False)
    return scaled
