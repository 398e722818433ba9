"""What a report is drawn from: result.json, and a bounded sample of history.csv."""

import csv
import io
import json
from array import array
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from twinopt.engine.errors import InputError
from twinopt.engine.files.tables import read_table
from twinopt.engine.files.writing import write_table
from twinopt.engine.space.axes import Axis, Choices, Floats, Indices, Mask
from twinopt.engine.space.space import Space
from twinopt.engine.space.variable import Variable
from twinopt.report.constraints import used_outputs
from twinopt.report.variables import coordinates, numbers, space_of

FORMAT = 1

MOST_SAMPLED = 4000
MOST_CELLS = 1_000_000
SEARCHED = {"search": True, "selection": False, "estimation": False, "scenario": False}
MOST_OUTPUTS = 200
FEASIBLE = {"true": True, "false": False}


def read_result(folder: Path) -> dict[str, Any]:
    file = folder / "result.json"
    try:
        document = json.loads(file.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{file} cannot be read ({error.strerror}); name the folder that --out wrote") from None
    except ValueError:
        document = None
    if not isinstance(document, dict) or not isinstance(document.get("format"), int):
        raise InputError(f"{file} is damaged, or is not twinopt's; run the study again, which the cache makes quick")
    if document["format"] > FORMAT:
        raise InputError(f"{file} has format {document['format']}, which is newer than this twinopt reads; upgrade it")
    return document


@dataclass(frozen=True)
class HistorySample:
    """`values` is NaN for a failed run. Runs under a further scenario are not among them.

    numbers, points: a row for each of `sampled`, with a number for each value, and along the report's dimensions.
    outputs: of `sampled`, those that the study's objective names. Each has a row for each scenario of a robust study.
    recorded: all the rows of the file.
    """

    values: Floats
    feasible: Mask
    searched: Mask
    sampled: Indices
    numbers: Floats
    points: Floats
    outputs: dict[str, Floats]
    recorded: int


@dataclass(frozen=True)
class _Sampling:
    """The file has `own` rows, and then for a robust study as many again for each further scenario."""

    own: int
    scenarios: int
    most: int
    outputs: dict[str, str]

    def table(self, cells: Any, sampled: int) -> dict[str, Floats]:
        """`cells` has the outputs of the sampled rows of each scenario in turn. If rows were lost, there are none."""
        if len(cells) != self.scenarios * sampled:
            return {}
        table = np.array(cells, dtype=float).reshape(self.scenarios, sampled, len(self.outputs))
        return {name: table[:, :, place] for place, name in enumerate(self.outputs)}


def sampled_places(count: int, most: int) -> Indices:
    """At most `most` of `count` places, the first and last among them. Half crowd the start, where a search moves."""
    if count <= most:
        return np.arange(count)
    places = np.append(np.linspace(1, count, most // 2), np.geomspace(1, count, most // 2))
    return np.array(sorted({round(place) - 1 for place in places.tolist()}))


def read_runs(folder: Path, result: dict[str, Any]) -> HistorySample:
    file, own, names = folder / "history.csv", result["columns"]["own"], result["columns"]["variables"]
    space = space_of(result)
    readers = []
    for variable in space.variables.values():
        # A permutation's axis is shared by hundreds of columns.
        shared = None if variable.own else _reader(variable.axis)
        for axis, index in zip(variable.axes, variable.default_indices[:, None], strict=True):
            read, resting = shared or _reader(axis), (index if isinstance(axis, Choices) else axis.array(index))[0]
            readers.append(_or_blank(read, float(resting)) if variable.when else read)
    columns, scenarios = result["columns"]["outputs"], result["study"].get("joint", 1)
    used = {name: columns[name] for name in used_outputs(result["study"], space)[:MOST_OUTPUTS] if name in columns}
    sampling = _Sampling(result["runs"] // scenarios, scenarios, min(MOST_SAMPLED, MOST_CELLS // len(names)), used)
    headings = [own[key] for key in ("run", "stage", "objective", "feasible")]
    # The reason for a failure may be longer than the reader allows a cell to be.
    limit = csv.field_size_limit(2**31 - 1)
    try:
        return _as_written(file, headings, space, dict(zip(names, readers, strict=True)), sampling)
    except OSError as error:
        raise InputError(f"{file} cannot be read ({error.strerror}); run the study again to write it") from None
    except (ValueError, LookupError, csv.Error):
        return _as_resaved(file, headings, space, sampling)
    finally:
        csv.field_size_limit(limit)


def _or_blank(read: Callable[[str], float], blank: float) -> Callable[[str], float]:
    return lambda cell: read(cell) if cell else blank


def _reader(axis: Axis) -> Callable[[str], float]:
    if not isinstance(axis, Choices):
        return float
    written = io.StringIO(newline="")
    write_table(written, ["choice", "index"], [(choice, index) for index, choice in enumerate(axis.options)])
    written.seek(0)
    return {cell: float(index) for cell, index in list(csv.reader(written))[1:]}.__getitem__


def _as_written(
    file: Path, headings: list[str], space: Space, readers: dict[str, Callable[[str], float]], sampling: _Sampling
) -> HistorySample:
    """The quick way, in one pass and little memory. It gives up on anything that twinopt would not have written."""
    values, feasible, searched, sampled, points = array("d"), array("b"), array("b"), [], []
    wanted, outputs, place = set(sampled_places(sampling.own, sampling.most).tolist()), [], -1
    with file.open(encoding="utf-8-sig", newline="") as stream:
        rows = csv.reader(stream)
        header = next(rows, [])
        places = {heading: place for place, heading in enumerate(header)}
        run, stage, objective, verdict = (places[heading] for heading in headings)
        columns = [(places[name], read) for name, read in readers.items()]
        used = [places[heading] for heading in sampling.outputs.values()]
        for place, row in enumerate(rows):
            if len(row) != len(header) or int(row[run]) != place + 1:
                raise ValueError
            further = row[stage] == "scenario"
            if place % max(1, sampling.own) in wanted and (sampling.scenarios > 1 if further else place in wanted):
                outputs.append([float(row[column] or "nan") for column in used])
            if further:
                continue
            values.append(float(row[objective] or "nan"))
            feasible.append(FEASIBLE[row[verdict]])
            searched.append(SEARCHED[row[stage]])
            if place in wanted:
                sampled.append(place)
                points.append(np.array([read(row[column]) for column, read in columns]))
    return HistorySample(
        np.array(values),
        np.array(feasible, dtype=bool),
        np.array(searched, dtype=bool),
        np.array(sampled, dtype=np.int64),
        given := np.array(points).reshape(len(sampled), len(readers)),
        coordinates(space, given),
        sampling.table(outputs, len(sampled)),
        place + 1,
    )


def _as_resaved(file: Path, headings: list[str], space: Space, sampling: _Sampling) -> HistorySample:
    """A spreadsheet may change the separator, the decimal mark, the encoding, the word for true and the order."""
    run, stage, objective, verdict = headings
    table = read_table(file, [*headings, *space.known_names, *sampling.outputs.values()])
    order = np.argsort(table.numbers(run), kind="stable")
    words = [Variable(verdict, Choices((False, True))), Variable(stage, Choices(tuple(SEARCHED)))]
    indices = table.points(Space([*space.variables.values(), *words]))[order]
    own = indices[:, -1] != list(SEARCHED).index("scenario")
    indices, values = indices[own], table.numbers(objective, allow_empty=True)[order[own]]
    sampled, outputs = sampled_places(len(indices), sampling.most), {}
    rows = (sampled + len(indices) * np.arange(sampling.scenarios)[:, None]).ravel()
    # The charts of outputs can be done without.
    with suppress(InputError, IndexError, ValueError):
        columns = [table.numbers(heading, allow_empty=True)[order[rows]] for heading in sampling.outputs.values()]
        outputs = sampling.table(np.column_stack(columns), len(sampled))
    given, feasible, searched = numbers(space, indices[sampled, :-2]), indices[:, -2] == 1, indices[:, -1] == 0
    return HistorySample(values, feasible, searched, sampled, given, coordinates(space, given), outputs, len(order))


def by_method(series: Sequence[dict[str, Any]]) -> dict[str, list[dict[str, Any]]]:
    groups: dict[str, list[dict[str, Any]]] = {}
    for row in series:
        groups.setdefault(row["method"], []).append(row)
    return groups
