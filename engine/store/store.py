"""The store of runs, in format 1 (docs/how-it-works/formats.md). A change to the format needs a migration."""

import dataclasses
import hashlib
import itertools
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import lmdb
import msgpack

from twinopt.engine.records import Failure, Record
from twinopt.engine.space.keys import REPLICATION_BYTES, Layout
from twinopt.engine.space.stored import restore
from twinopt.engine.store.lmdb_file import Transaction
from twinopt.engine.store.replica import Replica

LONGEST_KEY = 511
ID_BYTES = 3
CHUNK = 20_000
_TABLE, _OUTPUTS = b"table:", b"outputs:"


@dataclass(frozen=True)
class Table:
    """The runs of one model on one grid.

    model: the model's identity. label: a name for people. axes: what `Layout.describe` gave.
    runs, failed: how many records it holds, and how many of them are failures.
    timed, seconds: how many runs were simulated rather than imported, and how long they took in all.
    """

    id: int
    model: str
    label: str
    axes: list[Any]
    created: float
    used: float
    runs: int = 0
    failed: int = 0
    timed: int = 0
    seconds: float = 0.0

    @cached_property
    def prefix(self) -> bytes:
        return self.id.to_bytes(ID_BYTES)

    @cached_property
    def layout(self) -> Layout:
        return Layout([name for name, _ in self.axes], [restore(axis) for _, axis in self.axes])

    @cached_property
    def hashed(self) -> bool:
        """Whether its keys are too long for LMDB, so that a digest stands in and the value holds the key."""
        return ID_BYTES + self.layout.width + REPLICATION_BYTES > LONGEST_KEY

    def addresses(self, keys: Iterable[bytes]) -> list[bytes]:
        return list(map(self.prefix.__add__, (hashlib.sha256(key).digest() for key in keys) if self.hashed else keys))


@dataclass
class Additions:
    """What is to be written to one table. `asked` counts the times that a stored run was asked for again."""

    table: Table
    records: dict[bytes, Record] = field(default_factory=dict)
    asked: dict[bytes, int] = field(default_factory=dict)
    timed: int = 0
    seconds: float = 0.0


class Store:
    """Runs by table and key, and notes: plain data such as the summaries of a sweep's experiments."""

    def __init__(self, folder: Path) -> None:
        self._replica = Replica(folder)
        self.file = self._replica.file
        self.folder = self.file.folder
        self._names: dict[int, tuple[str, ...]] = {}
        self._numbers: dict[tuple[str, ...], int] = {}
        self._pack = msgpack.Packer(unicode_errors="replace").pack

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._replica.close()

    def copy_back(self) -> None:
        """Send what is new to the cache's own folder, if the store works in a local copy of that."""
        self._replica.send_changes()

    def tables(self, model: str | None = None) -> list[Table]:
        return [table for table in self.file.read(self._tables) if model in (None, table.model)]

    def table(self, model: str, label: str, layout: Layout) -> Table:
        """The table of this model and grid, made if need be."""
        axes = layout.describe()

        def find(transaction: Transaction) -> Table | None:
            # Compared as bytes, since Python holds the choices true and 1 equal.
            tables = (table for table in self._tables(transaction) if table.model == model)
            return next((table for table in tables if self._pack(table.axes) == self._pack(axes)), None)

        def make(transaction: Transaction) -> Table:
            if table := find(transaction):
                return table
            # An id is never used twice: a running study may still hold that of a pruned table.
            number = 1 + msgpack.unpackb(transaction.get(b"tables", b"\x00", db=self.file.meta))
            transaction.put(b"tables", self._pack(number), db=self.file.meta)
            return self._describe(transaction, Table(number, model, label, axes, time.time(), time.time()))

        return self.file.read(find) or self.file.write(make)

    def get(self, table: Table, keys: Sequence[bytes]) -> dict[bytes, Record]:
        def look_up(transaction: Transaction) -> dict[bytes, Record]:
            addresses = table.addresses(keys)
            found = dict(transaction.cursor(self.file.runs).getmulti(addresses))
            hits = keys if len(found) == len(keys) else [k for k, a in zip(keys, addresses, strict=True) if a in found]
            rows = _unpack_all(found.values())
            rows = [row for _, row in rows] if table.hashed else rows
            return dict(zip(dict.fromkeys(hits), self._records(transaction, rows), strict=True))

        return self.file.read(look_up)

    def scan(self, table: Table) -> Iterator[dict[bytes, Record]]:
        """All of a table's records, a chunk at a time."""
        begin = table.prefix

        def chunk(transaction: Transaction) -> dict[bytes, Record]:
            nonlocal begin
            entries = dict(itertools.islice(_entries(transaction, self.file.runs, table.prefix, begin), CHUNK))
            keys, rows = [address[ID_BYTES:] for address in entries], _unpack_all(entries.values())
            if table.hashed:
                keys, rows = [key for key, _ in rows], [row for _, row in rows]
            begin = next(reversed(entries), begin) + b"\x00"
            return dict(zip(keys, self._records(transaction, rows), strict=True))

        while records := self.file.read(chunk):
            yield records

    def asked(self, table: Table, keys: Sequence[bytes]) -> list[int]:
        """How often each of these stored runs has been asked for, the first time included."""

        def count(transaction: Transaction) -> list[int]:
            values = map(transaction.cursor(self.file.asked).get, table.addresses(keys))
            return [1 + msgpack.unpackb(value) if value else 1 for value in values]

        return self.file.read(count)

    def add(self, additions: Iterable[Additions] = (), notes: Mapping[bytes, object] | None = None) -> None:
        """Write all of this in one durable transaction. Outputs already stored are kept; a failure gives way."""
        additions = list(additions)

        def write(transaction: Transaction) -> dict[tuple[str, ...], int]:
            # Numbers given to new lists of outputs hold only if the transaction does.
            numbers = dict(self._numbers)
            for addition in additions:
                self._add(transaction, addition, numbers)
            self._write_notes(transaction, {key: self._pack(note) for key, note in (notes or {}).items()})
            return numbers

        self._numbers = self.file.write(write)

    def notes(self, prefix: bytes) -> dict[bytes, Any]:
        def read(transaction: Transaction) -> dict[bytes, Any]:
            return {key: msgpack.unpackb(value) for key, value in _entries(transaction, self.file.notes, prefix)}

        return self.file.read(read)

    def amend(self, prefix: bytes, change: Callable[[dict[bytes, Any]], Mapping[bytes, object]]) -> None:
        """Write what `change` makes of the notes under `prefix`, with no other writer between. None deletes a note."""

        def write(transaction: Transaction) -> None:
            notes = {key: msgpack.unpackb(value) for key, value in _entries(transaction, self.file.notes, prefix)}
            self._write_notes(transaction, {k: None if n is None else self._pack(n) for k, n in change(notes).items()})

        self.file.write(write)

    def remove(self, table: Table, only_failed: bool = False) -> None:
        """Delete a table or its failures, and the notes on its model, which may rest on them."""

        def delete(transaction: Transaction) -> None:
            file = self.file
            for section in (file.runs,) if only_failed else (file.runs, file.asked):
                cursor = transaction.cursor(section)
                cursor.set_range(table.prefix)
                while cursor.key().startswith(table.prefix):
                    doomed = not only_failed or _is_failure(table, cursor.value())
                    cursor.delete() if doomed else cursor.next()
            for key in [key for key, _ in _entries(transaction, file.notes, table.model.encode())]:
                transaction.delete(key, db=file.notes)
            now = self._current(transaction, table)
            if only_failed:
                self._describe(transaction, dataclasses.replace(now, runs=now.runs - now.failed, failed=0))
            else:
                transaction.delete(_TABLE + table.prefix, db=file.meta)

        self.file.write(delete)

    def _write_notes(self, transaction: Transaction, notes: dict[bytes, bytes | None]) -> None:
        section = self.file.notes
        for key, note in notes.items():
            transaction.delete(key, db=section) if note is None else transaction.put(key, note, db=section)
        self._replica.note("notes", notes.items())

    def _add(self, transaction: Transaction, addition: Additions, numbers: dict[tuple[str, ...], int]) -> None:
        table, pack = addition.table, self._pack
        cursor = transaction.cursor(self.file.runs)
        entries = {}
        for address, (key, record) in zip(table.addresses(addition.records), addition.records.items(), strict=True):
            row: object
            if isinstance(record, Failure):
                row = dataclasses.asdict(record)
            else:
                names = tuple(record)
                row = [numbers.get(names) or self._number(transaction, names, numbers), *record.values()]
            entries[address] = pack([key, row] if table.hashed else row)
        # In order, so that neighbouring keys find their pages at hand.
        addresses = sorted(entries)
        stored = dict(cursor.getmulti(addresses))
        replaced = {address for address, value in stored.items() if _is_failure(table, value)}
        written = [(address, entries[address]) for address in addresses if address not in stored or address in replaced]
        cursor.putmulti(written)
        self._replica.note("runs", written)
        runs, failed = len(written) - len(replaced), -len(replaced)
        if Failure in map(type, addition.records.values()):
            failed += sum(_is_failure(table, value) for _, value in written)
        if addition.asked:
            cursor = transaction.cursor(self.file.asked)
            counts = dict(zip(table.addresses(addition.asked), addition.asked.values(), strict=True))
            addresses = sorted(counts)
            earlier = dict(cursor.getmulti(addresses))
            for address, count in zip(earlier, _unpack_all(earlier.values()), strict=True):
                counts[address] += count
            cursor.putmulti(zip(addresses, map(pack, map(counts.get, addresses)), strict=True))
        now = self._current(transaction, table)
        totals: dict[str, Any] = {"runs": runs, "failed": failed, "timed": addition.timed, "seconds": addition.seconds}
        totals = {name: getattr(now, name) + more for name, more in totals.items()}
        self._describe(transaction, dataclasses.replace(now, used=time.time(), **totals))

    def _tables(self, transaction: Transaction) -> list[Table]:
        return [Table(**msgpack.unpackb(value)) for _, value in _entries(transaction, self.file.meta, _TABLE)]

    def _current(self, transaction: Transaction, table: Table) -> Table:
        """The table as it stands now, or empty if it was pruned meanwhile."""
        value = transaction.get(_TABLE + table.prefix, db=self.file.meta)
        return Table(**msgpack.unpackb(value)) if value else dataclasses.replace(table, runs=0, failed=0)

    def _describe(self, transaction: Transaction, table: Table) -> Table:
        fields = {entry.name: getattr(table, entry.name) for entry in dataclasses.fields(table)}
        transaction.put(_TABLE + table.prefix, self._pack(fields), db=self.file.meta)
        return table

    def _known_outputs(self, transaction: Transaction) -> dict[int, tuple[str, ...]]:
        entries = _entries(transaction, self.file.meta, _OUTPUTS)
        return {int.from_bytes(key[len(_OUTPUTS) :]): tuple(msgpack.unpackb(value)) for key, value in entries}

    def _number(self, transaction: Transaction, names: tuple[str, ...], numbers: dict[tuple[str, ...], int]) -> int:
        """The number that stands for a list of output names, so that no run has to repeat them."""
        numbers.update({known: number for number, known in self._known_outputs(transaction).items()})
        if names not in numbers:
            numbers[names] = 1 + max(numbers.values(), default=0)
            transaction.put(_OUTPUTS + numbers[names].to_bytes(4), self._pack(names), db=self.file.meta)
        return numbers[names]

    def _records(self, transaction: Transaction, rows: list[Any]) -> list[Record]:
        numbers = {row[0] if type(row) is list else 0 for row in rows}
        if not numbers <= {0, *self._names}:
            self._names = self._known_outputs(transaction)
        names = self._names
        if len(numbers) == 1 and len(only := names.get(min(numbers), ())) == 1:
            # By far the quickest way, for the commonest case.
            return [{only[0]: value} for _, value in rows]
        return [Failure(**row) if type(row) is dict else dict(zip(names[row[0]], row[1:], strict=True)) for row in rows]


def _unpack_all(values: Collection[bytes]) -> list[Any]:
    """In one call, as the items of one array."""
    rows: list[Any] = msgpack.unpackb(b"".join([b"\xdd", len(values).to_bytes(4), *values]))
    return rows


def _is_failure(table: Table, value: bytes) -> bool:
    row = msgpack.unpackb(value)
    return isinstance(row[1] if table.hashed else row, dict)


def _entries(
    transaction: Transaction, section: "lmdb._Database", prefix: bytes, begin: bytes | None = None
) -> Iterator[tuple[bytes, bytes]]:
    cursor = transaction.cursor(section)
    if cursor.set_range(begin or prefix):
        yield from itertools.takewhile(lambda entry: entry[0].startswith(prefix), cursor)
