"""All the stored runs of one model, seen from one grid, whichever grid they were stored under."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from twinopt.engine.records import Failure, Record
from twinopt.engine.space.axes import translate
from twinopt.engine.space.keys import REPLICATION_BYTES, Layout
from twinopt.engine.store.store import Store, Table


@dataclass(frozen=True)
class Patience:
    """Which stored failures a study accepts: those since `since`, on which it would have given up too."""

    attempts: int = 1
    timeout: float | None = None
    since: float = 0.0

    def accepts(self, record: Record) -> bool:
        if not isinstance(record, Failure):
            return True
        waited = record.timeout is None or record.timeout >= (self.timeout or math.inf)
        return waited and record.attempts >= self.attempts and record.time >= self.since


class ModelRuns:
    """Keys are those of `layout`. Runs stay in the table that they were stored in, and keys are translated."""

    def __init__(self, store: Store, model: str, layout: Layout) -> None:
        self._store = store
        names, own = sorted(layout.names), repr(layout.describe())
        self._layout = Layout(names, [layout.axes[column] for column in layout.order])
        tables = [table for table in store.tables(model) if table.layout.names == names]
        self.tables = sorted(tables, key=lambda table: repr(table.axes) != own)
        self._own = next((table for table in self.tables if repr(table.axes) == own), None)

    def get(self, keys: Sequence[bytes], patience: Patience) -> dict[bytes, Record]:
        found: dict[bytes, Record] = {}
        for table in self.tables:
            if table is self._own:
                records = self._store.get(table, keys)
            elif table.runs and (missing := [key for key in keys if key not in found]):
                there = _convert(missing, self._layout, table.layout)
                back = dict(zip(there.values(), there, strict=True))
                records = {back[key]: record for key, record in self._store.get(table, list(back)).items()}
            else:
                continue
            found |= _accepted(records, patience)
        return found

    def scan(self, patience: Patience) -> Iterator[tuple[Table, dict[bytes, bytes], dict[bytes, Record]]]:
        """Chunks of the runs that lie on this grid: their table, their keys there by those here, and their records."""
        for table in self.tables:
            for chunk in self._store.scan(table):
                records = _accepted(chunk, patience)
                if table is self._own:
                    yield table, dict(zip(records, records, strict=True)), records
                elif here := _convert(list(records), table.layout, self._layout):
                    yield table, {new: old for old, new in here.items()}, {here[key]: records[key] for key in here}

    def everything(self, patience: Patience) -> dict[bytes, Record]:
        found: dict[bytes, Record] = {}
        for *_, records in self.scan(patience):
            found.update((key, record) for key, record in records.items() if not isinstance(found.get(key), dict))
        return found


def _accepted(records: dict[bytes, Record], patience: Patience) -> dict[bytes, Record]:
    if Failure not in map(type, records.values()):
        return records
    return {key: record for key, record in records.items() if patience.accepts(record)}


def _convert(keys: Sequence[bytes], source: Layout, target: Layout) -> dict[bytes, bytes]:
    """For each key whose point lies on the target's grid, its key there."""
    points = source.unpack(keys)
    for column, (old, new) in enumerate(zip(source.axes, target.axes, strict=True)):
        if repr(old.describe()) != repr(new.describe()):
            points[:, column] = translate(points[:, column], old, new)
    rows = np.flatnonzero((points >= 0).all(axis=1))
    packed = zip(rows.tolist(), target.pack(points[rows]), strict=True)
    return {keys[row]: point + keys[row][-REPLICATION_BYTES:] for row, point in packed}
