"""All the stored runs of one model, seen from one grid, whichever grid they were stored under."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from twinopt.engine.records import Failure, Record
from twinopt.engine.space.keys import REPLICATION_BYTES, Layout
from twinopt.engine.space.stored import omitted, translate, without_label
from twinopt.engine.store.store import Store, Table


@dataclass(frozen=True)
class RetryPolicy:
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
        self._store, self._layout = store, layout
        tables, own = store.tables(model), repr(layout.describe())
        self._own = next((table for table in tables if repr(table.axes) == own), None)
        self._translators = {
            table.id: _KeyTranslator.between(layout, table.layout) for table in tables if table is not self._own
        }
        self.tables = ([self._own] if self._own else []) + [
            table for table in tables if self._translators.get(table.id)
        ]

    def get(self, keys: Sequence[bytes], retry_policy: RetryPolicy) -> dict[bytes, Record]:
        found: dict[bytes, Record] = {}
        for table in self.tables:
            if not (translator := self._translators.get(table.id)):
                found |= _accepted(self._store.get(table, keys), retry_policy)
            elif table.runs and (missing := [key for key in keys if key not in found]):
                back = {there: here for here, there in translator.translate(missing).items()}
                records = _accepted(self._store.get(table, list(back)), translator.retry_policy(retry_policy))
                found |= {back[key]: record for key, record in records.items()}
        return found

    def scan(self, retry_policy: RetryPolicy) -> Iterator[tuple[Table, dict[bytes, bytes], dict[bytes, Record]]]:
        """Chunks of the runs that lie on this grid: their table, their keys there by those here, and their records."""
        for table in self.tables:
            translator = None if table is self._own else _KeyTranslator.between(table.layout, self._layout)
            for chunk in self._store.scan(table):
                records = _accepted(chunk, translator.retry_policy(retry_policy) if translator else retry_policy)
                there = {new: old for old, new in translator.translate(list(records)).items()} if translator else None
                keys = list(records if there is None else there)
                keys = list(itertools.compress(keys, self._layout.holds(keys)))
                if there is None:
                    yield table, dict(zip(keys, keys, strict=True)), {key: records[key] for key in keys}
                elif keys:
                    yield table, {key: there[key] for key in keys}, {key: records[there[key]] for key in keys}

    def everything(self, retry_policy: RetryPolicy) -> dict[bytes, Record]:
        found: dict[bytes, Record] = {}
        for *_, records in self.scan(retry_policy):
            found.update((key, record) for key, record in records.items() if not isinstance(found.get(key), dict))
        return found


def _accepted(records: dict[bytes, Record], retry_policy: RetryPolicy) -> dict[bytes, Record]:
    if Failure not in map(type, records.values()):
        return records
    return {key: record for key, record in records.items() if retry_policy.accepts(record)}


@dataclass(frozen=True)
class _KeyTranslator:
    """From the keys of one layout to those of another. `pairs` has the columns of each dimension that both have."""

    source: Layout
    target: Layout
    pairs: dict[int, int]

    @classmethod
    def between(cls, source: Layout, target: Layout) -> Self | None:
        """None unless the two can give a model the same values: what only one of them has must be omissible."""
        columns = {without_label(name): column for column, name in enumerate(target.names)}
        pairs = {}
        for column, name in enumerate(source.names):
            other = columns.get(bare := without_label(name))
            if other is not None and (name == target.names[other] or bare in (name, target.names[other])):
                pairs[column] = other
        for layout, shared in ((source, set(pairs)), (target, set(pairs.values()))):
            if any(omitted(axis) < 0 for column, axis in enumerate(layout.axes) if column not in shared):
                return None
        return cls(source, target, pairs)

    def retry_policy(self, retry_policy: RetryPolicy) -> RetryPolicy:
        """A model may have failed just for want of the names of a list's elements."""
        alike = all(self.source.names[old] == self.target.names[new] for old, new in self.pairs.items())
        return retry_policy if alike else RetryPolicy(since=math.inf)

    def translate(self, keys: Sequence[bytes]) -> dict[bytes, bytes]:
        """For each key whose values the target has too, its key there."""
        # As they are stored, whatever a search makes of them.
        given = Layout.unpack(self.source, keys)
        points = np.tile(self.target.last, (len(keys), 1))
        kept = np.ones(len(keys), dtype=bool)
        for column, old in enumerate(self.source.axes):
            if column not in self.pairs:
                kept &= given[:, column] == omitted(old)
                continue
            new, indices = self.target.axes[self.pairs[column]], given[:, column]
            same = repr(old.describe()) == repr(new.describe())
            points[:, self.pairs[column]] = indices if same else translate(indices, old, new)
        rows = np.flatnonzero(kept & (points >= 0).all(axis=1))
        packed = zip(rows.tolist(), Layout.pack(self.target, points[rows]), strict=True)
        return {keys[row]: point + keys[row][-REPLICATION_BYTES:] for row, point in packed}
