"""What has been written to a local copy of a cache since it was last sent back, in small files beside the shared one.

The store notes each new run and note in an outbox. A file of changes holds one outbox, with all of the store's small
table of contents. It is named after the data file that it adds to, so it never applies to another.
"""

import os
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import msgpack

from twinopt.engine.files.atomic import atomic_write
from twinopt.engine.store.lmdb_file import DATA, LmdbFile, Transaction

OUTBOX = "unsent.bin"
# The start of a data file holds its two headers, which change with each write.
HEADER_BYTES = 2**16

# Keys and their values. None deletes a key.
Entries = Iterable[tuple[bytes, bytes | None]]


def note_changes(file: LmdbFile, section: str, entries: Entries) -> None:
    """Call it in the transaction that writes them, so that no other writer comes between."""
    if entries := list(entries):
        with (file.folder / OUTBOX).open("ab") as outbox:
            outbox.write(_framed(section, entries))


def send_changes(file: LmdbFile, shared: Path) -> None:
    """Write the outbox as the next file of changes, and empty it."""

    def take(transaction: Transaction) -> bytes:
        outbox = file.folder / OUTBOX
        return outbox.read_bytes() + _framed("meta", list(transaction.cursor(file.meta))) if outbox.exists() else b""

    # The writer's lock keeps the two consistent. It is not held while the slow disk is written to.
    size, data = file.write(lambda transaction: (_outbox_size(file), take(transaction)))
    if size:
        with (
            atomic_write(shared / f"{_prefix(shared)}{len(change_files(shared)):06}.bin") as draft,
            draft.open("wb") as sent,
        ):
            sent.write(data)
            sent.flush()
            os.fsync(sent.fileno())
        drop_from_outbox(file, size)


def outbox_size(file: LmdbFile) -> int:
    return file.write(lambda _: _outbox_size(file))


def drop_from_outbox(file: LmdbFile, size: int) -> None:
    """Forget its first bytes, which have been sent."""
    outbox = file.folder / OUTBOX
    if size:
        file.write(lambda _: outbox.write_bytes(outbox.read_bytes()[size:]))


def change_files(folder: Path) -> list[Path]:
    """Those that add to the folder's data file, in order."""
    with suppress(OSError):
        if any(folder.glob("changes-*.bin")):
            return sorted(folder.glob(f"{_prefix(folder)}*.bin"))
    return []


def apply_changes(file: LmdbFile, files: Iterable[Path]) -> None:
    def apply(transaction: Transaction) -> None:
        for path in files:
            for section, entries in _frames(path.read_bytes()):
                for key, value in entries:
                    db = getattr(file, section)
                    transaction.delete(key, db=db) if value is None else transaction.put(key, value, db=db)

    if files := list(files):
        file.write(apply)


def remove_changes(folder: Path) -> None:
    for path in folder.glob("changes-*.bin"):
        path.unlink(missing_ok=True)


def _outbox_size(file: LmdbFile) -> int:
    outbox = file.folder / OUTBOX
    return outbox.stat().st_size if outbox.exists() else 0


def _prefix(folder: Path) -> str:
    with (folder / DATA).open("rb") as data:
        return f"changes-{zlib.crc32(data.read(HEADER_BYTES)):08x}-"


def _framed(section: str, entries: list[tuple[bytes, bytes | None]]) -> bytes:
    body: bytes = msgpack.packb([section, entries])
    return b"twin" + len(body).to_bytes(4) + zlib.crc32(body).to_bytes(4) + body


def _frames(data: bytes) -> Iterable[tuple[str, Entries]]:
    """A frame that a kill cut short fails its checksum, and is passed over. Its transaction was never committed."""
    at = 0
    while (at := data.find(b"twin", at)) >= 0:
        body = data[at + 12 : at + 12 + int.from_bytes(data[at + 4 : at + 8])]
        whole = bool(body) and zlib.crc32(body).to_bytes(4) == data[at + 8 : at + 12]
        if whole:
            yield tuple(msgpack.unpackb(body))
        at += 12 + len(body) if whole else 1
