"""Writing JSON, CSV and workbooks, whole or not at all. No text in a CSV file can run as a formula in a spreadsheet."""

import csv
import json
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import IO

import numpy as np

from twinopt.engine.errors import StoreError
from twinopt.engine.files.atomic import atomic_write
from twinopt.engine.files.text import PathLike
from twinopt.engine.files.xlsx import Tab, write_tabs


def write_table(target: PathLike | IO[str], header: Sequence[str], rows: Iterable[Sequence[object]]) -> int:
    """Write rows as they come, and count them. None and NaN leave a cell empty."""
    if isinstance(target, str | os.PathLike):
        # Without the byte-order mark, Excel reads UTF-8 in the local code page.
        with open(target, "w", encoding="utf-8-sig", errors="backslashreplace", newline="") as file:
            return write_table(file, header, rows)
    count = 0
    # The writer quotes only the characters of its own line end, so it is given both and the last is changed here.
    writer = csv.writer(_LineFeeds(target), lineterminator="\r\n")
    writer.writerow(map(_guard, header))
    for row in rows:
        writer.writerow(map(_cell, row))
        count += 1
    return count


class _LineFeeds:
    def __init__(self, stream: IO[str]) -> None:
        self.stream = stream

    def write(self, line: str) -> int:
        return self.stream.write(line[:-2] + "\n")


def _cell(value: object) -> str:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int | float | Decimal):
        return "" if value != value else str(value)
    return "" if value is None else _guard(str(value))


def _needs_guard(text: str) -> bool:
    """Whether a spreadsheet would take `text` for a formula, or a reader would trim it."""
    first = text.lstrip("'")[:1]
    return bool(first) and (first in "=+-@" or first.isspace() or text[-1].isspace())


def _guard(text: str) -> str:
    return "'" + text if _needs_guard(text) else text


def unguard(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _needs_guard(cell) else cell.strip()


@contextmanager
def replacing(file: Path) -> Iterator[Path]:
    """A draft of `file`, whose failure is told to the user."""
    try:
        with atomic_write(file) as draft:
            yield draft
    except OSError as error:
        cure = "the runs are safe in the cache: close the file or free some space, and run the same command again"
        raise StoreError(f"{file} cannot be written ({error.strerror}); {cure}") from None


def write_json(file: Path, document: object) -> None:
    with replacing(file) as draft:
        draft.write_text(json.dumps(document, indent=1, ensure_ascii=False, default=str) + "\n", encoding="utf-8")


def write_csv(file: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A file whose name ends in .xlsx becomes a workbook."""
    if file.suffix.lower() == ".xlsx":
        write_workbook(file, [Tab("Table", header, rows)])
        return
    with replacing(file) as draft:
        write_table(draft, header, rows)


def write_workbook(file: Path, tabs: Iterable[Tab]) -> None:
    with replacing(file) as draft:
        write_tabs(draft, tabs)
