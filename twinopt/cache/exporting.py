"""Stored runs as the rows of a CSV file."""

from collections.abc import Iterator, Sequence
from typing import Any

from twinopt.engine.records import Failure, without_metadata
from twinopt.engine.seeds import seed_of
from twinopt.engine.space.keys import Layout, replication_of
from twinopt.engine.space.stored import as_shown
from twinopt.engine.store.store import Store, Table
from twinopt.models_adapters.simulation import SimulationSpec
from twinopt.results.history import OWN, Columns, output_names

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
