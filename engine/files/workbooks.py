"""Workbooks (.xlsx, .xls, .ods): the cells of a sheet as text, from the values that the spreadsheet stored."""

import csv
import datetime
import io
import itertools
import os
import posixpath
import re
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from xml.etree import ElementTree

from twinopt.engine.errors import InputError, at, shorten, suggest
from twinopt.engine.files.delimited import HEADER_ROWS, Line, Sheet, arrange, header_among
from twinopt.engine.files.text import PathLike, fold, size_of

MOST_CELLS = 20_000_000
LARGEST_UNPACKED = 1 << 30
# Stands for a formula that no spreadsheet has worked out yet, as in a file that a script wrote.
UNCALCULATED = "#UNCALCULATED"

_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_NAMED = re.compile(r"(.*?\.(?:xls[xmb]?|ods))#(.+)", re.I | re.S)
_CELL = re.compile(rb'<(?:\w+:)?c\b([^>]*?)\br="([A-Z]+)(\d+)"([^>]*)(?<!/)>(.*?)</(?:\w+:)?c>', re.S)
_VALUE = re.compile(rb"<(?:\w+:)?v\b[^>/]*>([^<]+)")
_FORMULA = re.compile(rb"<(?:\w+:)?f\b")
_ARRAY = re.compile(rb'<(?:\w+:)?f\b(?=[^>]*\bt="array")[^>]*\bref="[A-Z]+\d+:([A-Z]+)(\d+)"')
# How a library marks a workbook whose formulas it has not worked out. XlsxWriter stores 0 for each of them.
_NOT_CALCULATED = re.compile(rb'<(?:\w+:)?calcPr\b[^>]*\b(fullCalcOnLoad="(1|true)"|calcOnSave="(0|false)")')


class Worksheet(NamedTuple):
    """`numbers` are the texts that stand for a stored number, whose point is certainly the decimal mark."""

    name: str
    rows: list[Line]
    numbers: frozenset[str]
    merged: list[tuple[tuple[int, int], tuple[int, int]]]


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLE))


def file_and_sheet(path: PathLike) -> tuple[PathLike, str | None]:
    """Takes "plans.xlsx#Options" apart, unless a file has that very name."""
    named = _NAMED.fullmatch(os.fspath(path))
    return (named[1], named[2]) if named and not os.path.exists(path) else (path, None)


def read_sheet(data: bytes, name: str | None, expected: Collection[str] = ()) -> tuple[str, Sheet]:
    """The name and the table of a sheet. If none is named, it is the one whose header holds most `expected` names."""
    names = {fold(name) for name in expected} - {""}
    found = [(worksheet, *header_among(worksheet.rows[:HEADER_ROWS], names)) for worksheet in _worksheets(data, name)]
    if not (found := [entry for entry in found if entry[2] is not None]):
        raise InputError("no row of column names was found; put one above the values")
    most = max(matches for _, matches, _ in found)
    (worksheet, _, place), *others = (entry for entry in found if entry[1] == most)
    if others:
        sheets = shorten(", ".join(repr(other.name) for other in (worksheet, *(entry[0] for entry in others))))
        raise InputError(f"any of the sheets {sheets} may be meant; add one to the file's name, as #{worksheet.name}")
    assert place is not None
    with at(f"sheet {worksheet.name!r}"):
        return worksheet.name, arrange(worksheet.rows[place], _unmerged(worksheet, place), "")._replace(
            numbers=worksheet.numbers
        )


def as_csv(data: bytes) -> str:
    """All the sheets that are not hidden, one below the other, with an empty line wherever a sheet has a gap."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for worksheet in _worksheets(data):
        last = -1
        for row in worksheet.rows:
            filled = [place for place, cell in enumerate(row.cells) if cell.strip()]
            writer.writerows(
                [[]] * (row.line > last + 1) + [row.cells[: filled[-1] + 1] if len(filled) < 3 else row.cells]
            )
            last = row.line
    return text.getvalue()


def _worksheets(data: bytes, name: str | None = None) -> list[Worksheet]:
    """The named sheet, or all that are not hidden."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with _reading():
        parts = _parts(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        wanted = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        if name is not None:
            every = [sheet.name for sheet in sheets]
            wanted = [name] if name in every else [other for other in every if fold(other) == fold(name)]
            if len(wanted) != 1:
                raise InputError(f"there is no sheet {shorten(name)!r}; {suggest(name, every)}")
        found = []
        for title in wanted:
            with at(f"sheet {title!r}"):
                faults = _faults(zipfile.ZipFile(io.BytesIO(data)), parts[title]) if title in parts else {}
            found.append(_worksheet(title, book.get_sheet_by_name(title), faults))
        return found


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt):
        raise
    # A panic in the reader, which is written in Rust, is no Exception.
    except BaseException as error:
        if "password" in f"{type(error).__name__} {error}".lower():
            raise InputError("the workbook has a password; save a copy without one") from None
        cause = f"this is no workbook, or a damaged one ({shorten(error, 60)})"
        raise InputError(f"{cause}; save it again as .xlsx or CSV") from None


def _worksheet(name: str, sheet: Any, faults: dict[tuple[int, int], str]) -> Worksheet:
    values, numbers = sheet.to_python(skip_empty_area=False) if sheet.end else [], set[str]()
    rows = [list(map(_text, row)) for row in values]
    for row, texts in zip(values, rows, strict=True):
        numbers.update(text for value, text in zip(row, texts, strict=True) if type(value) in (int, float))
    for (place, column), text in faults.items():
        rows += [[] for _ in range(place + 1 - len(rows))]
        rows[place] += [""] * (column + 1 - len(rows[place]))
        rows[place][column] = text
    filled = [Line(line, cells) for line, cells in enumerate(rows, start=1) if any(map(str.strip, cells))]
    return Worksheet(name, filled, frozenset(numbers), sheet.merged_cell_ranges or [])


def _text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        # A spreadsheet shows 15 digits, and so hides that its 0.1 + 0.2 is not quite 0.3.
        shown = float(f"{value:.15g}")
        return repr(shown if shown == float(f"{value:.12g}") else value).removesuffix(".0")
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else str(value)


def _unmerged(worksheet: Worksheet, header: int) -> list[Line]:
    """The rows under the header, in which merged cells all have the value that they show together."""
    rows = {row.line - 1: row for row in worksheet.rows[header + 1 :]}
    for (top, left), (bottom, right) in worksheet.merged:
        if top in rows and left < len(rows[top].cells):
            # A row that is one merged cell is a caption.
            across = right + 1 if len(rows[top].filled) > 1 else left + 1
            for cells in (row.cells for place in range(top, bottom + 1) if (row := rows.get(place))):
                cells[left:across] = [rows[top].cells[left]] * len(cells[left:across])
    return list(rows.values())


def _parts(data: bytes) -> dict[str, str]:
    """Where an .xlsx file keeps each sheet. Empty for the other formats."""
    if not data.startswith(_ZIP):
        return {}
    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(entry.file_size for entry in archive.infolist()) > LARGEST_UNPACKED:
        raise InputError(f"it unpacks to more than {size_of(LARGEST_UNPACKED)}, which is the limit; make it smaller")
    files = ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
    if not set(files) <= set(archive.namelist()):
        return {}
    book, links = (ElementTree.fromstring(archive.read(file)) for file in files)
    targets = {link.get("Id"): posixpath.join("/xl", link.get("Target", "")).lstrip("/") for link in links}
    return {
        sheet.attrib["name"]: targets[link]
        for sheet in book.iterfind(".//{*}sheet")
        for key, link in sheet.items()
        if key.endswith("}id") and targets.get(link) in archive.namelist()
    }


def _faults(archive: zipfile.ZipFile, part: str) -> dict[tuple[int, int], str]:
    """The cells that the reader would pass off as empty or as 0: errors such as #DIV/0!, and uncalculated formulas."""
    calculated = not _NOT_CALCULATED.search(archive.read("xl/workbook.xml"))
    faults, height, widest = {}, 0, b""
    # The last row and column that an uncalculated array formula fills, by its first. Only that cell holds the formula.
    arrays: dict[tuple[int, int], tuple[int, int]] = {}
    for before, letters, digits, after, content in map(re.Match.groups, _CELL.finditer(archive.read(part))):
        height = max(height, int(digits))
        widest = max(widest, letters.rjust(3))
        value, kind = _VALUE.search(content), before + after
        missing = (not value and b't="str"' not in kind) if calculated else (not value or value[1] == b"0")
        if b't="e"' in kind:
            faults[int(digits) - 1, _column(letters)] = value[1].decode() if value else UNCALCULATED
        elif missing and _FORMULA.search(content):
            faults[place := (int(digits) - 1, _column(letters))] = UNCALCULATED
            arrays |= {place: (int(end[2]) - 1, _column(end[1]))} if (end := _ARRAY.search(content)) else {}
    # The reader lays out the whole rectangle, and ends the process if that does not fit in memory.
    if height * (_column(widest.strip()) + 1) > MOST_CELLS:
        reach = f"its cells reach row {height:,} and column {widest.strip().decode()}"
        raise InputError(f"{reach}, which spans more than {MOST_CELLS:,}; clear the stray ones, or name another sheet")
    for (top, left), (bottom, right) in arrays.items():
        rows, columns = range(top, min(bottom + 1, height)), range(left, min(right, _column(widest.strip())) + 1)
        faults |= dict.fromkeys(itertools.product(rows, columns), UNCALCULATED)
    return faults


def _column(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters))) - 1
