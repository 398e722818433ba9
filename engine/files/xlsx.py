"""Writing tables as an Excel workbook. Text is always stored as text, so that nothing in it can run as a formula."""

import copy
import hashlib
import itertools
import math
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

# Excel's own limits.
MOST_ROWS, MOST_COLUMNS, LONGEST_TEXT = 1_048_576, 16_384, 32_767
AUTHOR = "twinopt"
# The workbook's comment is this, followed by a checksum of all its parts but the one that holds the comment.
SEAL, PROPERTIES = "Written by twinopt. Checksum: ", "docProps/core.xml"
# The rows from which the columns' widths are judged.
MEASURED = 200
WIDEST = 60


@dataclass(frozen=True)
class Tab:
    """One sheet: a table, under some lines of text of which the first is its title."""

    name: str
    header: Sequence[str]
    rows: Iterable[Sequence[object]]
    above: Sequence[str] = ()


def write_tabs(file: Path, tabs: Iterable[Tab]) -> None:
    """A table that is too long or too wide for a sheet goes on in further ones."""
    with tempfile.TemporaryFile() as stream:
        _write_unsealed(stream, tabs)
        with zipfile.ZipFile(stream) as unsealed, zipfile.ZipFile(file, "w") as sealed:
            seal = _seal(unsealed)
            for part in unsealed.infolist():
                with unsealed.open(part) as source, sealed.open(copy.copy(part), "w") as target:
                    if part.filename == PROPERTIES:
                        target.write(source.read().replace(SEAL.encode(), seal))
                    else:
                        shutil.copyfileobj(source, target)


def is_as_written(file: Path) -> bool:
    """Whether twinopt wrote this workbook, and nobody has changed it since."""
    try:
        with zipfile.ZipFile(file) as archive, archive.open(PROPERTIES) as stream:
            if SEAL.encode() in (properties := stream.read(4096)):
                return _seal(archive) in properties
            # Release 0.2.0 had no seal. Libraries that keep the last author give the parts the time of saving.
            undated = all(part.date_time[0] == 1980 for part in archive.infolist())
            return undated and f"lastModifiedBy>{AUTHOR}<".encode() in properties
    except (OSError, KeyError, zipfile.BadZipFile):
        return False


def _seal(archive: zipfile.ZipFile) -> bytes:
    parts = sorted((part.filename, part.CRC) for part in archive.infolist() if part.filename != PROPERTIES)
    return f"{SEAL}{hashlib.sha256(repr(parts).encode()).hexdigest()[:16]}".encode()


def _write_unsealed(stream: IO[bytes], tabs: Iterable[Tab]) -> None:
    import xlsxwriter

    with xlsxwriter.Workbook(stream, {"constant_memory": True, "use_zip64": True}) as book:
        book.set_properties({"author": AUTHOR, "comments": SEAL})
        styles = {
            "title": book.add_format({"bold": True, "font_size": 14}),
            "header": book.add_format({"bold": True, "bottom": 1, "bg_color": "#EEF2F7"}),
        }
        for tab in tabs:
            rows, numbered = iter(tab.rows), itertools.count(1)
            first = list(itertools.islice(rows, MEASURED))
            top = len(tab.above) + bool(tab.above)
            while True:
                sheets = {}
                for left in range(0, len(tab.header), MOST_COLUMNS):
                    name = tab.name if (number := next(numbered)) == 1 else f"{tab.name} {number}"
                    sheets[left] = _begin(book.add_worksheet(name), tab, left, top, first, styles)
                rows = itertools.chain(first, rows)
                for place, row in enumerate(itertools.islice(rows, MOST_ROWS - top - 1)):
                    for column, value in enumerate(row):
                        _put(sheets[column - column % MOST_COLUMNS], top + 1 + place, column % MOST_COLUMNS, value)
                if not (first := list(itertools.islice(rows, MEASURED))):
                    break


def _begin(sheet: Any, tab: Tab, left: int, top: int, first: list[Sequence[object]], styles: dict[str, Any]) -> Any:
    for place, line in enumerate(tab.above):
        _put(sheet, place, 0, line, None if place else styles["title"])
    for column, heading in enumerate(tab.header[left : left + MOST_COLUMNS]):
        cells = [row[left + column] for row in first if left + column < len(row)]
        widths = [len(cell) if isinstance(cell, str) else 10 for cell in (heading, *cells)]
        sheet.set_column(column, column, min(WIDEST, max(widths) + 2))
        _put(sheet, top, column, heading, styles["header"])
    if not tab.above:
        sheet.freeze_panes(1, 0)
    return sheet


def _put(sheet: Any, row: int, column: int, value: object, style: Any = None) -> None:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, bool):
        sheet.write_boolean(row, column, value)
    # Excel keeps 15 digits of a whole number.
    elif isinstance(value, int | float) and abs(value) < (math.inf if isinstance(value, float) else 1e15):
        sheet.write_number(row, column, value)
    elif value is not None and value == value and value != "":
        text = str(value).encode(errors="backslashreplace").decode()[:LONGEST_TEXT]
        # The library takes text between these tags for its own markup.
        sheet.write_string(row, column, text + " " * (text.startswith("<r>") and text.endswith("</r>")), style)
