"""The runs that a metamodel is fitted to: simulated for it, taken from the cache, or read from a CSV file."""

import keyword
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator

from twinopt.cache.stored_runs import stored_runs
from twinopt.engine.errors import InputError, ModelError, at, shorten, suggest
from twinopt.engine.files.numerals import parse_number
from twinopt.engine.files.tables import CsvTable, read_table
from twinopt.engine.files.text import identifier
from twinopt.engine.records import Failure
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points, distinct
from twinopt.metamodels.metamodel import MetamodelSpec
from twinopt.report.wording import counted
from twinopt.results.history import OWN, leave_out_scenarios
from twinopt.results.result import describe_variables
from twinopt.running.evaluate import evaluate
from twinopt.studies.study import Study

# A column of text with more values than this is a label, and no setting.
MOST_CHOICES = 50


@dataclass(frozen=True)
class TrainingData:
    """One point and one entry of each output for every run. `notes` are for the user."""

    spec: MetamodelSpec
    points: Points
    outputs: dict[str, Floats]
    notes: list[str] = field(default_factory=list)


def simulate_design(study: Study, size: int, outputs: Sequence[str], rng: Generator, **how: Any) -> TrainingData:
    """Simulate up to `size` distinct random points. `how` is passed on to `evaluate`."""
    if study.defaults.outputs is not None:
        _chosen(study, outputs, study.defaults.possible([*study.problem.outputs.names, *outputs]))
    space = study.problem.space
    drawn = space.sample(2 * size, rng) if space.listed is None else rng.permutation(space.listed)
    points = distinct(drawn)[:size]
    rows = evaluate(study, space.decode(points), **how)
    errors = [row["error"] for row in rows if not row["outputs"]]
    if len(errors) == len(rows):
        raise ModelError(f"every run failed; the first: {errors[0]}")
    notes = [f"Left out {counted(len(errors), 'point')} whose runs failed: {errors[0]}"] if errors else []
    return TrainingData(spec_of(study), points, _columns(study, outputs, [row["outputs"] for row in rows]), notes)


def read_cache(study: Study, cache: Path | None, outputs: Sequence[str]) -> TrainingData:
    stored = stored_runs(study, cache)
    records = [{} if isinstance(record, Failure) else record for record in stored.records]
    if not any(records):
        raise InputError("the cache holds no run of this model; run the study first, or leave out --from-cache")
    return TrainingData(spec_of(study), stored.points, _columns(study, outputs, records))


def read_runs(
    file: Path, study: Study | None, inputs: Sequence[str], outputs: Sequence[str], **how: Any
) -> TrainingData:
    """Runs from a CSV file. Without a study, each input becomes a variable that spans the values in its column."""
    expected = [*study.box.known_names, *study.problem.outputs.names] if study else []
    table = read_table(file, [*expected, *inputs, *outputs], **how)
    leave_out_scenarios(table)
    if not len(table):
        raise InputError(f"{file}: it has no rows; give one for each run")
    if study:
        others = [column for column in table.columns if column not in {*study.box.known_names}]
        history = table.columns[:4] == list(OWN[:4])
        found = {column.removeprefix("output:"): column for column in others if not (history and column in OWN)}
        with at(file):
            columns = {name: found[name] for name in _chosen(study, outputs, list(found))}
        spec = spec_of(study)
    elif table.columns[:4] == list(OWN[:4]) and not (inputs and outputs):
        raise InputError(f"{file}: a history does not say which columns are variables; name its study with --study")
    else:
        wanted = list(outputs) or [column for column in table.columns if column not in inputs][-1:]
        given = list(inputs) or [column for column in table.columns if column not in wanted]
        if not wanted or not given or set(given) & set(wanted):
            raise InputError(f"{file}: a metamodel needs inputs and other columns as outputs; see --input and --output")
        for column in [*wanted, *given]:
            table.text(column)  # A missing column is reported before any cell is.
        columns = {_identifier(column): column for column in wanted}
        spec = _infer(table, given, taken=list(columns))
    points = table.points(spec.box())
    values = {name: table.numbers(column, allow_empty=True) for name, column in columns.items()}
    return TrainingData(spec, points, values, table.notes)


def spec_of(study: Study) -> MetamodelSpec:
    return MetamodelSpec(
        describe_variables(study.box),
        study.problem.objective.text,
        study.problem.objective.maximise,
        study.problem.constraint_texts,
    )


def _chosen(study: Study, asked: Sequence[str], known: Sequence[str]) -> list[str]:
    """The outputs to fit: those that the objective and the constraints use, and any others asked for."""
    only = list(known) if study.problem.outputs.only or study.problem.fit else []
    if len(only) > 1 and not asked:
        raise InputError(f"there are several outputs ({shorten(', '.join(only))}); name one with --output")
    used = [name for name in study.problem.outputs.inputs if name in known or name in study.problem.outputs.names]
    names = list(dict.fromkeys([*used, *(asked or only)]))
    for name in names:
        if name not in known:
            raise InputError(f"there is no output {shorten(name)!r}; {suggest(name, known)}")
    if not names:
        raise InputError("the objective uses no output, so there is nothing to fit; name one with --output")
    return names


def _columns(study: Study, asked: Sequence[str], records: Sequence[Mapping[str, float]]) -> dict[str, Floats]:
    known = list(dict.fromkeys(name for record in records for name in record))
    return {name: np.array([record.get(name, math.nan) for record in records]) for name in _chosen(study, asked, known)}


def _identifier(heading: str) -> str:
    """It may name a variable, so it must be no keyword either."""
    return "_" * keyword.iskeyword(name := identifier(heading)) + name


def _infer(table: CsvTable, inputs: Sequence[str], taken: Sequence[str]) -> MetamodelSpec:
    """Columns buffer[0], buffer[1] and so on, if all are there, make one list variable."""
    lists: dict[str, list[str]] = {}
    for column in inputs:
        if element := re.fullmatch(r"(\w+)\[0\]", column):
            members = [other for other in inputs if re.fullmatch(rf"{element[1]}\[\d+\]", other)]
            if set(members) == set(ordered := [f"{element[1]}[{i}]" for i in range(len(members))]):
                lists |= dict.fromkeys(members, ordered)
    variables: dict[str, Any] = {}
    constraints = []
    for column in inputs:
        if (members := lists.get(column, [column]))[0] != column:
            continue
        name = _identifier(column.removesuffix("[0]") if column in lists else column)
        if name in variables or name in taken:
            raise InputError(f"{table.source}: two columns would both be called {name}; rename one")
        variables[name] = spanning = _spanning(table, members)
        if column in lists:
            spanning["count"] = len(members)
            # The elements share their bounds, but the network knows each only where it has seen it.
            for place, member in enumerate(members if "low" in spanning else ()):
                values = table.numbers(member)
                if np.ptp(values) < 0.9 * (spanning["high"] - spanning["low"]):
                    low, high = _outwards(values.min(), values.max(), spanning["high"] - spanning["low"])
                    constraints.append(f"{low} <= {name}[{place}] <= {high}")
    return MetamodelSpec(variables, constraints=constraints)


def _spanning(table: CsvTable, columns: Sequence[str]) -> dict[str, Any]:
    """The variable that takes the values in these columns: whole numbers, real numbers or choices."""
    cells = list(dict.fromkeys(cell for column in columns for cell in table.text(column)))
    # A column that is mostly numbers has a mistake in it, which reading it as numbers points out.
    if "" not in cells and 2 * sum(bool(parse_number(cell)) for cell in cells) <= len(cells):
        if len(cells) > MOST_CHOICES or len(cells) >= len(table) * len(columns) > 1:
            cause = f"column {shorten(columns[0])} has {len(cells):,} different texts, like a label"
            raise InputError(f"{table.source}: {cause}; remove it, or name the inputs with --input")
        return {"choices": cells}
    values = np.concatenate([table.numbers(column) for column in columns])
    low, high = float(values.min()), float(values.max())
    if (values % 1 == 0).all() and high - low < 1e15:
        return {"low": int(low), "high": int(high)}
    return dict(zip(("low", "high"), _outwards(low, high, high - low), strict=True))


def _outwards(low: float, high: float, width: float) -> tuple[float, float]:
    """Bounds rounded outwards to a millionth of `width`, so that a continuous variable's grid reaches both."""
    if not width:
        return low, high
    unit = Decimal(10) ** (math.floor(math.log10(width)) - 6)
    ends = (
        (Decimal(str(end)) / unit).to_integral_value(way) for end, way in ((low, ROUND_FLOOR), (high, ROUND_CEILING))
    )
    first, last = (float(end * unit) for end in ends)
    return first, last
