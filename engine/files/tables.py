"""Tables: CSV files and workbooks, read as people save them."""

import itertools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from decimal import Decimal
from typing import TypeVar

import numpy as np

from twinopt.engine.errors import InputError, at, shorten, suggest
from twinopt.engine.files.delimited import Sheet, split
from twinopt.engine.files.numerals import marks_shown, parse_number
from twinopt.engine.files.text import (
    CODE_PAGES,
    PathLike,
    decode_verbatim,
    encoding_of,
    encoding_warning,
    fold,
    read_bytes,
    with_line_feeds,
)
from twinopt.engine.files.workbooks import UNCALCULATED, file_and_sheet, is_workbook, read_sheet
from twinopt.engine.files.writing import unguard
from twinopt.engine.space.axes import Axis, Choices, Floats, Indices, Mask
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space
from twinopt.engine.space.variable import Variable

LARGEST_TABLE = 256 << 20

T = TypeVar("T")

NO_VALUE = {"", "-", "na", "n/a", "#n/a", "nan", "none", "null", "--", "n.a.", "#nv", "<na>", "missing"}
# Excel saves these two words in the language of its menus.
TRUTH = {
    **dict.fromkeys(("true", "yes", "wahr", "vrai", "vero", "verdadero", "waar", "pravda", "prawda"), True),
    **dict.fromkeys(("false", "no", "falsch", "faux", "falso", "onwaar", "nepravda", "fałsz"), False),
}

UNIT = re.compile(r"[(\[](?:1/)?[^\d()\[\]]{1,20}\d?[)\]]$")
_LABELLED = re.compile(r"(.+?)\[(?!\d+\])(.+)\]")


class CsvTable:
    """The rows under a header.

    columns: the names, in the caller's spelling where it expected them.
    lines: the line of the file, or the row of the sheet, on which each row starts.
    units: what a row of units under the header says of each column.
    notes: what the user should be told about the reading. `points` adds to it.
    """

    def __init__(
        self, source: object, sheet: Sheet, expected: Collection[str] = (), decimal: str | None = None
    ) -> None:
        if decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark is {shorten(decimal)!r}; give '.' or ','")
        self.source = source
        self.columns = respell([unguard(cell) for cell in sheet.header], expected)
        self._written = dict(zip(self.columns, map(unguard, sheet.header), strict=True))
        self.lines = [row.line for row in sheet.rows]
        self.notes: list[str] = []
        self.encoding = "utf-8"
        for name, count in Counter(self.columns).items():
            if count > 1:
                raise InputError(f"{source}: two columns are named {shorten(name)!r}; rename or remove one")
        self._cells = {name: [unguard(row.cells[i]) for row in sheet.rows] for i, name in enumerate(self.columns)}
        self._delimiter, self._decimal = sheet.delimiter, decimal
        self._numbers, self._gaps, self._margin = sheet.numbers, sheet.gaps, sheet.margin
        self.units = dict(zip(self.columns, sheet.units, strict=False))
        self._read: set[str] = set()
        self._outside: dict[int, str] | None = None
        self._shown: dict[str, set[str]] = {}

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def unread(self) -> list[str]:
        """The columns from which no values have been taken."""
        return [column for column in self.columns if column not in self._read]

    @property
    def gaps(self) -> list[int]:
        """For each row, the number of empty rows just above it."""
        return [self._gaps.get(line, 0) for line in self.lines]

    def as_written(self, margin: str) -> None:
        """Give the columns their headings again, and this name to an unnamed first column that holds anything."""
        self._cells = {self._written[name]: cells for name, cells in self._cells.items()}
        self.units = {self._written[name]: unit for name, unit in self.units.items()}
        if any(self._margin.values()) and margin not in self._cells:
            self._cells = {margin: [self._margin.get(line, "") for line in self.lines], **self._cells}
        self.columns = list(self._cells)

    def keep(self, rows: Sequence[bool]) -> int:
        """Drop the other rows, and count them."""
        self.lines = list(itertools.compress(self.lines, rows))
        self._cells = {name: list(itertools.compress(cells, rows)) for name, cells in self._cells.items()}
        return len(rows) - len(self.lines)

    def place(self, row: int) -> str:
        """The place in its file of a row, counted from 0, for a message."""
        return f"line {self.lines[row]} (row {row + 1})" if self._delimiter else f"row {self.lines[row]}"

    def where(self, row: int) -> str:
        return f"{self.source}: {self.place(row)}"

    def text(self, column: str) -> list[str]:
        if column not in self._cells:
            found = shorten(", ".join(self.columns))
            cause = f"{self.source}: there is no column {column!r} among {found}; add it"
            garbled = not self.encoding.startswith("utf") and not column.isascii()
            raise InputError(cause + (", or save the file as UTF-8" if garbled else ", or rename one"))
        return self._cells[column]

    def numbers(self, column: str, allow_empty: bool = False, gaps: Collection[str] = NO_VALUE) -> Floats:
        """A column of finite numbers. With `allow_empty`, a cell among `gaps`, such as NA, gives NaN."""

        def read(cell: str) -> float:
            if allow_empty and cell.lower() in gaps:
                return math.nan
            if math.isinf(number := float(self._number(cell, column))):
                raise InputError(f"{shorten(cell)} is too large; give a finite number")
            return number

        return np.array(self._each(column, read), dtype=np.float64)

    def each(self, column: str, read: Callable[[str, Callable[[], Decimal]], T]) -> list[T]:
        """What `read` makes of each cell, given its text and a way to read that as a number."""
        return self._each(column, lambda cell: read(cell, lambda: self._number(cell, column)))

    def points_within(self, space: Space) -> Points:
        """As `points`, but rows with a number outside its bounds are dropped, with a note, if others remain."""
        notes, outside = list(self.notes), dict[int, str]()
        self._outside = outside
        try:
            self.points(space)
        finally:
            self._outside, self.notes[:] = None, notes
        if outside and len(outside) < len(self):
            more = f", as are {len(outside) - 1:,} more like it" * (len(outside) > 1)
            self.notes.append(f"{self.where(min(outside))}: {outside[min(outside)]}, so the row is left out{more}")
            self.keep([row not in outside for row in range(len(self))])
        return self.points(space)

    def points(self, space: Space) -> Points:
        """A point for each row. A list variable has a column for each element, or one that holds the whole list."""
        names = dict(zip(respell(self.columns, space.known_names), self.columns, strict=True))
        found = {space.columns_by_name[name]: names[name] for name in names if name in space.columns_by_name}

        self._read.update(found.values(), (names[name] for name in space.variables if name in names))

        def read(variable: Variable, rows: Mask) -> Indices:
            indices = np.zeros((np.count_nonzero(rows), len(variable.axes)), dtype=np.int64)
            whole, first = names.get(variable.name), space.places[variable.name].start
            for element, (name, axis) in enumerate(zip(variable.names, variable.axes, strict=True)):
                own = found.get(first + element)
                if own or whole or axis.levels > 1:
                    self._check_unit(column := own or whole or name, variable)
                    count = variable.count if whole and not own else None
                    indices[:, element] = self._indices(column, axis, rows, element, count)
            for place, row in enumerate(np.flatnonzero(rows).tolist() if variable.arrangement else ()):
                with at(f"{self.where(row)}, {variable.name}"):
                    indices[place] = variable.checked(indices[place].tolist())
            return indices

        return space.assemble(read, len(self))

    def _check_unit(self, column: str, variable: Variable) -> None:
        written = self._written.get(column, column)
        unit = UNIT.search(written) if variable.unit and written not in variable.headings else None
        if unit and _loose(unit[0][1:-1]) not in map(_loose, (str(variable.unit), *variable.labels)):
            cause = f"column {shorten(written)} is in {unit[0][1:-1]}, and {variable.name} in {variable.unit}"
            raise InputError(f"{self.source}: {cause}; convert the numbers, or correct the heading")

    def _indices(self, column: str, axis: Axis, rows: Mask, element: int, count: int | None) -> list[int]:
        rounded: dict[str, object] = {}
        beyond: dict[str, str] = {}

        def read(cell: str) -> int:
            text = cell if count is None else _elements(cell, count)[element]
            if isinstance(axis, Choices):
                return self._choice(text, column, axis)
            number = self._number(text, column, axis)
            if self._outside is not None and not axis.bounds[0] <= float(number) <= axis.bounds[1]:
                beyond[cell] = f"{column} = {text} is outside {axis.bounds[0]} to {axis.bounds[1]}"
                return 0
            index = axis.index(number)
            if axis.continuous and (value := axis.values(np.array([index]))[0]) != float(number):
                rounded[cell] = value
            return index

        indices = self._each(column, read, rows)
        if beyond and self._outside is not None:
            cells = enumerate(self.text(column))
            self._outside |= {row: beyond[cell] for row, cell in cells if cell in beyond and rows[row]}
        if rounded:
            first, value = next(iter(rounded.items()))
            others = sum(cell in rounded for cell in self.text(column)) - 1
            cause = f"{shorten(first)} has more digits than the variable keeps, and was read as {value}"
            self.notes.append(f"{self._place(column, first)}: {cause}" + (f" ({others} more like it)" * (others > 0)))
        return indices

    def _each(self, column: str, read: Callable[[str], T], rows: Mask | None = None) -> list[T]:
        cells = self.text(column) if rows is None else list(itertools.compress(self.text(column), rows))
        self._read.add(column)
        values = {}
        for cell in dict.fromkeys(cells):
            try:
                if cell == UNCALCULATED:
                    raise InputError("its formula has no stored value; open the workbook in a spreadsheet, and save it")
                values[cell] = read(cell)
            except InputError as error:
                raise InputError(f"{self._place(column, cell, rows)}: {error}") from None
        return [values[cell] for cell in cells]

    def _place(self, column: str, cell: str, rows: Mask | None = None) -> str:
        row = next(row for row, text in enumerate(self.text(column)) if text == cell and (rows is None or rows[row]))
        return f"{self.where(row)}, column {shorten(column)}"

    def _number(self, cell: str, column: str, axis: Axis | None = None) -> Decimal:
        if cell in self._numbers:
            return Decimal(cell)
        found = parse_number(cell)
        if not found:
            cause = f"{shorten(cell)!r} is not a number" if cell else "the cell is empty"
            raise InputError(f"{cause}; give a plain number, without a unit or a % sign")
        if self._decimal:
            if self._decimal not in found:
                raise InputError(f"{cell!r} does not have the decimal mark {self._decimal!r}; change one of the two")
            return found[self._decimal]
        if len(set(found.values())) == 1:
            return next(iter(found.values()))
        if mark := self._mark(cell, column):
            return found[mark]
        inside = [v for v in found.values() if axis and 0 <= (axis.position(v) or 0) <= axis.levels - 1]
        if len(inside) == 1:
            return inside[0]
        small, large = sorted(found.values(), key=abs)
        raise InputError(f"{cell!r} is ambiguous: it may be {small} or {large}; write {cell}0 or {large}")

    def _mark(self, cell: str, column: str) -> str | None:
        """The decimal mark by which to read the likes of 1,234, if the rest of the file settles it."""
        if not self._shown:
            for name, cells in self._cells.items():
                self._shown[name] = marks_shown(
                    text for text in set(cells) - self._numbers if text.lower() not in NO_VALUE
                )
        shown = self._shown[column] or set().union(*self._shown.values())
        # A spreadsheet separates cells with semicolons just where the comma is the decimal mark.
        usual = {",": ".", ";": ","}.get(self._delimiter, "")
        if len(self.columns) == 1 and self._delimiter:
            usual = "."
        if len(shown) == 1:
            return next(iter(shown))
        return usual if usual and usual in cell and not shown else None

    def _choice(self, cell: str, column: str, axis: Choices) -> int:
        words = {index: option for index, option in enumerate(axis.options) if isinstance(option, str)}
        matches = [index for index, word in words.items() if word == cell]
        numbers = any(not isinstance(option, str | bool) for option in axis.options)
        if (truth := TRUTH.get(cell.lower())) is not None and (not matches or cell in ("true", "false")):
            matches += [place for place in [axis.position(truth)] if place is not None]
        if numbers and parse_number(cell):
            number = self._number(cell, column)
            place = axis.position(int(number) if number == int(number) else float(number))
            matches += [] if place is None else [place]
        if not matches and not numbers and cell in ("0", "1"):
            matches = [place for place in [axis.position(cell == "1")] if place is not None]
        if not matches:
            spellings = {_loose(text) for text in self._spellings(cell)}
            matches = [index for index, word in words.items() if _loose(word) in spellings]
        if len(matches) > 1:
            both = " or ".join(repr(axis.options[index]) for index in matches)
            raise InputError(f"{shorten(cell)!r} may be the choice {shorten(both)}; spell it exactly, or rename one")
        if not matches:
            garbled = not self.encoding.startswith("utf") and not cell.isascii()
            cure = "its encoding may be misread, so save the file as UTF-8" if garbled else suggest(cell, axis.options)
            raise InputError(f"{shorten(cell)!r} is not among the choices; {cure}")
        return matches[0]

    def _spellings(self, cell: str) -> list[str]:
        """What `cell` says in each code page, if the file's own is not known."""
        if self.encoding.startswith("utf") or cell.isascii():
            return [cell]
        return [cell, *(cell.encode(self.encoding).decode(page, "replace") for page in CODE_PAGES)]


def read_table(
    path: PathLike, expected: Collection[str] = (), *, encoding: str | None = None, decimal: str | None = None
) -> CsvTable:
    """The table in a CSV file or a workbook, whose sheet may follow its name, as in "plans.xlsx#Options".

    The `expected` names help to find the header, and need not all be there.
    """
    path, title = file_and_sheet(path)
    data = read_bytes(path, limit=LARGEST_TABLE)
    if is_workbook(data):
        with at(path):
            title, sheet = read_sheet(data, title, expected)
        return CsvTable(f"{path}#{title}", sheet, expected, decimal)
    with at(path):
        chosen = encoding_of(data, encoding, expected)
        sheet = split(text := decode_verbatim(data, chosen), expected)
    table = CsvTable(path, sheet, expected, decimal)
    if encoding is None:
        table.encoding = chosen
        if doubt := encoding_warning(text, chosen):
            table.notes.append(f"{path}: {doubt}")
    return table


def _loose(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", with_line_feeds(text)).casefold().split())


def _elements(cell: str, count: int) -> list[str]:
    inner = cell.strip("[]()").strip().replace("→", ";")
    parts = inner.split(";") if ";" in inner else inner.split(",") if "," in inner else inner.split()
    if len(parts) != count:
        raise InputError(f"{shorten(cell)!r} is not a list of {count}; give one, or a column for each element")
    return [part.strip().strip("\"'") for part in parts]


def respell(header: Sequence[str], expected: Collection[str]) -> list[str]:
    """The header in the caller's spelling, wherever just one expected name can be meant."""
    exact = set(expected)
    meant: dict[str, list[str]] = {}
    for name in exact:
        meant.setdefault(fold(name), []).append(name)
    present = set(header)
    names = []
    for cell in header:
        options = meant.get(fold(cell), [])
        names.append(options[0] if cell not in exact and len(options) == 1 and options[0] not in present else cell)
    # "speed (m/s)" is speed, unless another column may be too.
    bare = [meant.get(fold(UNIT.sub("", name)), []) if UNIT.search(name) else [] for name in names]
    claims = Counter([*names, *(option for options in bare for option in options)])
    names = [
        options[0] if name not in exact and len(options) == 1 and claims[options[0]] == 1 else name
        for name, options in zip(names, bare, strict=True)
    ]
    return _by_label(names, exact)


def _by_label(header: list[str], expected: Collection[str]) -> list[str]:
    """A column "weld" is machines[weld], if no heading names that list and no other has such an element."""
    named = {name.partition("[")[0] for name in header}
    elements: dict[str, list[str]] = {}
    for match in filter(None, map(_LABELLED.fullmatch, expected)):
        if match[1] not in named:
            elements.setdefault(fold(match[2]), []).append(match[0])
    options = [[] if name in expected else elements.get(fold(name), []) for name in header]
    return [own[0] if len(own) == 1 else name for name, own in zip(header, options, strict=True)]
