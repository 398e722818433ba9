"""Exporting stored runs as a CSV file, and importing runs that were made elsewhere."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from twinopt.cache.snapshot import Snapshot, likeliest_version
from twinopt.cache.stored_runs import IMPORTED, model_runs_of
from twinopt.engine.errors import InputError, shorten, warn
from twinopt.engine.files.tables import CsvTable, read_table
from twinopt.engine.records import Failure, Record, without_metadata
from twinopt.engine.seeds import replication_with, seed_of
from twinopt.engine.space.keys import Layout, replication_of, suffix
from twinopt.engine.space.stored import as_shown
from twinopt.engine.store.model_runs import RetryPolicy
from twinopt.engine.store.store import CHUNK, Additions, Store, Table
from twinopt.models_adapters.identity.versions import amend
from twinopt.models_adapters.simulation import SimulationSpec
from twinopt.results.history import OWN, Columns, leave_out_scenarios, output_names
from twinopt.studies.study import Study

EXPORTED = ("model", "replication", "seed", "asked", "error")
# Columns of our own files that are neither variables nor outputs.
NOT_OUTPUTS = {*OWN, *EXPORTED}


def export(
    store: Store, tables: Sequence[Table], simulation: SimulationSpec | None
) -> tuple[list[str], Iterator[list[Any]]]:
    """The header and rows of every run in `tables`, on whichever grid. Only their simulation knows seeds and units."""
    seed = simulation.seed if simulation else None
    headings = dict(zip(simulation.space.names, simulation.space.headings, strict=True)) if simulation else {}
    variables = list(
        dict.fromkeys(name for table in tables for name in map(as_shown, sorted(table.layout.names, key=_by_element)))
    )
    outputs = list(
        dict.fromkeys(
            n for t in tables for chunk in store.scan(t) for n in output_names([*map(without_metadata, chunk.values())])
        )
    )
    columns = Columns.of(sorted(NOT_OUTPUTS), variables, outputs)

    def rows() -> Iterator[list[Any]]:
        for table in tables:
            for chunk in store.scan(table):
                keys = list(chunk)
                for key, point, asked in zip(keys, _values(table.layout, keys), store.asked(table, keys), strict=True):
                    record, replication = chunk[key], replication_of(key)
                    given, error = ({}, record.reason) if isinstance(record, Failure) else (record, None)
                    own = [
                        table.model[:8],
                        replication,
                        None if seed is None else seed_of(seed, replication),
                        asked,
                        error,
                    ]
                    yield [*map(point.get, variables), *map(given.get, outputs), *own]

    shown = [headings.get(name, name) for name in variables]
    return [*shown, *columns.outputs.values(), *(columns.own[name] for name in EXPORTED)], rows()


def _by_element(name: str) -> tuple[str, int]:
    variable, _, index = name.partition("[")
    return variable, int(index.partition(":")[0].rstrip("]") or 0)


def _values(layout: Layout, keys: list[bytes]) -> Iterator[dict[str, Any]]:
    columns = [axis.values(column) for axis, column in zip(layout.axes, layout.unpack(keys).T, strict=True)]
    names = list(map(as_shown, layout.names))
    return (dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True))


def read_runs(
    file: Path, study: Study, simulation: SimulationSpec, encoding: str | None, decimal: str | None
) -> tuple[dict[bytes, Record], int]:
    """The runs in a CSV file by key, and the number of rows that hold none.

    A row outside the variables' bounds is left out. Any other wrong row fails the whole file.
    """
    space = study.box
    needed = study.defaults.outputs or study.problem.outputs.names or ["value"]
    known = Columns.of(sorted(NOT_OUTPUTS), space.names, [*needed, *study.problem.outputs.names])
    expected = [*space.known_names, *known.own.values(), *known.outputs.values()]
    sheet = read_table(file, expected, encoding=encoding, decimal=decimal)
    leave_out_scenarios(sheet)
    points = space.layout.pack(sheet.points_within(space))
    if len(set(sheet.text(known.own["model"]) if known.own["model"] in sheet.columns else ())) > 1:
        raise InputError(f"{file}: it holds runs of several models; export only one, by naming its study or --model")
    outputs = _outputs(sheet, study, {*space.known_names, *known.own.values()}, known.own["objective"])
    replications = _replications(sheet, known, points, simulation.seed)
    runs: dict[bytes, Record] = {}
    empty = 0
    for line, point, replication, values in zip(
        sheet.lines, points, replications, zip(*outputs.values(), strict=True), strict=True
    ):
        record = {name: value for name, value in zip(outputs, values, strict=True) if not np.isnan(value)}
        if not record:
            empty += 1
        elif runs.setdefault(point + suffix(replication), record) != record:
            raise InputError(f"{file}, line {line}: an earlier row gives this run other outputs; remove one")
    for note in sheet.notes:
        warn(note)
    return runs, empty


def _outputs(sheet: CsvTable, study: Study, others: set[str], objective: str) -> dict[str, list[float]]:
    """Every other column of numbers. A column of text is left out, unless the objective needs it."""
    outputs = {}
    for column in (column for column in sheet.columns if column not in others):
        name = column.removeprefix("output:")
        try:
            outputs[name] = sheet.numbers(column, allow_empty=True).tolist()
        except InputError:
            if name in study.problem.outputs.names or any(cell[:1].isdigit() for cell in sheet.text(column)[:1]):
                raise
            sheet.notes.append(f"{sheet.source}: the column {shorten(column)!r} holds text, so it is left out")
    if missing := [name for name in study.problem.outputs.names if name not in outputs]:
        raise InputError(
            f"{sheet.source}: no column holds the output {missing[0]!r}, which the objective needs; add it"
        )
    if not outputs or (study.problem.objective.text is None and len(outputs) > 1):
        found = f"it has {shorten(', '.join(outputs))}" if outputs else f"it has none ({objective} is not one)"
        raise InputError(f"{sheet.source}: it needs one column of outputs, and {found}; name it as the model does")
    return outputs


def _replications(sheet: CsvTable, known: Columns, points: list[bytes], simulation_seed: int) -> list[int]:
    """From their column, or that of seeds, or else the rows of each point are its replications 0, 1, 2 and so on."""
    given = {
        name: _whole(sheet, known.own[name]) for name in ("replication", "seed") if known.own[name] in sheet.columns
    }
    seen: Counter[bytes] = Counter()
    replications = []
    for row, (line, point) in enumerate(zip(sheet.lines, points, strict=True)):
        replication, seed = (given[name][row] if name in given else None for name in ("replication", "seed"))
        if seed is not None:
            own = replication_with(simulation_seed, seed)
            if own is None or replication not in (None, own):
                cure = "set the simulation.seed that made these runs, or remove the seed column to import them anyway"
                raise InputError(f"{sheet.source}, line {line}: {seed} is not this study's seed for the run; {cure}")
            replication = own
        replications.append(seen[point] if replication is None else replication)
        seen[point] += 1
    return replications


def _whole(sheet: CsvTable, column: str) -> list[int | None]:
    numbers = sheet.numbers(column, allow_empty=True)
    for line, number in zip(sheet.lines, numbers, strict=True):
        if not np.isnan(number) and (number % 1 or not 0 <= number < 2**31):
            raise InputError(f"{sheet.source}, line {line}: {column} is {number:g}; give a whole number from 0")
    return [None if np.isnan(number) else int(number) for number in numbers]


def add_runs(store: Store, simulation: SimulationSpec, runs: dict[bytes, Record], study: Path) -> tuple[int, int]:
    """Store the runs that are new. Returns how many were, and how many of the others differ from what is stored."""
    snapshot = Snapshot.of(simulation)
    version = likeliest_version(store, snapshot)
    if version is None or not any(table.runs for table in store.tables(version.id)):
        # Nobody watched these runs, so the files that the model seems to import have to stand for its inputs.
        version = amend(
            store, version or snapshot.create_version(store), lambda new: new.inputs.update(snapshot.likely_inputs())
        )
        version = snapshot.register_use(store, version, study)
    simulation = snapshot.under(version)
    table = store.table(simulation.identity.hash, simulation.label, simulation.space.layout)
    model_runs, keys = model_runs_of(store, simulation), list(runs)
    stored: dict[bytes, Record] = {}
    for begin in range(0, len(keys), CHUNK):
        stored |= model_runs.get(keys[begin : begin + CHUNK], RetryPolicy(since=float("inf")))
    new = {key: record for key, record in runs.items() if key not in stored}
    store.add([Additions(table, new)], {IMPORTED + table.prefix + time.time_ns().to_bytes(8): list(new)})
    return len(new), sum(runs[key] != without_metadata(record) for key, record in stored.items())
