"""Writing CSV so that a spreadsheet opens it safely: no text in it can run as a formula."""

import csv
import os
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import IO

import numpy as np

from twinopt.engine.files.text import PathLike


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
