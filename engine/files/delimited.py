"""Where the header and the cells of a CSV text are, whatever separates them and whatever stands above them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

from twinopt.engine.errors import InputError, shorten
from twinopt.engine.files.numerals import parse_number
from twinopt.engine.files.text import fold, without_unit
from twinopt.engine.units import is_unit

# The header is looked for among this many rows.
HEADER_ROWS = 200
_SEP_LINE = re.compile(r'\s*"?sep=(.)"?[,;\t ]*(?=[\r\n])', re.I)
_UNIT = re.compile(
    r"[(\[][^\d,]+\d?[)\]]|[-%$€£]|EUR|USD|(k|m|c)?[mg]|m?s|sec|min|h|pcs|days?|[\w²³^]{1,4}/\w{1,3}|°[CF]?|deg ?[CF]"
)
_COMMENT = re.compile(r"#+(\s|$)")


class Line(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell.strip() for cell in self.cells if cell.strip()]


class Sheet(NamedTuple):
    """Named columns only: each row has one cell for each of `header`.

    `numbers` are those of a workbook's `Worksheet`.
    units: the row of units under the header, if there is one.
    gaps: by the line of a row, the number of empty rows just above it.
    margin: by the line of a row, its cell in an unnamed first column, where pandas writes its index.
    """

    delimiter: str
    header: list[str]
    rows: list[Line]
    numbers: frozenset[str] = frozenset()
    units: Sequence[str] = ()
    gaps: Mapping[int, int] = {}
    margin: Mapping[int, str] = {}


def split(text: str, expected: Collection[str] = ()) -> Sheet:
    """The table in `text`. Its header is the row that holds most of the `expected` names."""
    text = text.replace("\r\r\n", "\r\n") if re.match(r"[^\r\n]*\r\r\n", text) else text
    delimiters = ",;\t| "
    if declared := _SEP_LINE.match(text):
        delimiters, text = declared[1], "\n" * declared[0].count("\n") + text[declared.end() :]
    if not text.strip():
        raise InputError("the file is empty; give a header row, with the values under it")
    names = {fold(name) for name in expected} - {""}
    trials = {delimiter: _trial(text, delimiter, names) for delimiter in delimiters}
    delimiter = max(trials, key=lambda delimiter: trials[delimiter][0])
    header = trials[delimiter][1]
    if header is None:
        raise InputError("no row of column names was found; put one above the values")
    return arrange(header, _rows(text, delimiter, header.line), delimiter)


def arrange(header: Line, body: Iterable[Line], delimiter: str) -> Sheet:
    """The cells that stand under a name, without the rows that hold no values. A workbook has no `delimiter`."""
    places = [place for place, cell in enumerate(header.cells) if cell.strip()]
    rows: list[Line] = []
    gaps, margin, empty, previous = {}, {}, 0, header
    for row in body:
        empty += row.line - previous.line - 1 - ("".join(previous.cells).count("\n") if delimiter else 0)
        previous = row
        if (len(places) > 1 and row.cells == header.cells) or _is_comment(row, len(places), delimiter):
            continue
        if places[0] and len(row.cells) >= places[0]:
            margin[row.line] = row.cells[places[0] - 1].strip()
        if not len(row.cells) == len(places) == len(header.cells):
            row = _fit(row, places, delimiter)
        if delimiter or row.filled:
            rows.append(row)
            gaps[row.line], empty = empty, 0
        else:
            empty += 1
    # Choices may look like units, but not in a column that goes on with numbers.
    stated = len(rows) > 1 and are_units(rows[0].filled) and any(map(parse_number, rows[1].filled))
    units = [cell.strip() for cell in rows.pop(0).cells] if stated else []
    return Sheet(delimiter, [header.cells[place] for place in places], rows, units=units, gaps=gaps, margin=margin)


def _is_comment(row: Line, columns: int, delimiter: str) -> bool:
    """A value may begin with #, as #N/A, a colour and a number in a list do."""
    if not row.cells[0].startswith("#") or not (delimiter or row.cells[0].startswith("# ")):
        return False
    if columns == 1:
        return bool(_COMMENT.match(row.cells[0]))
    if len(row.cells if delimiter else row.filled) == 1:
        return True
    if len(row.cells) != columns:
        return bool(delimiter) and " " in row.cells[0].strip()
    return bool(delimiter and _COMMENT.match(row.cells[0])) and not any(map(parse_number, row.filled))


def is_unit_like(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell)) or is_unit(cell)


def are_units(cells: Sequence[str]) -> bool:
    """Whether these cells, straight under a header, give its units."""
    return len(cells) > 1 and all(map(_UNIT.fullmatch, cells))


def _rows(text: str, delimiter: str, after: int = 0, lenient: bool = False) -> Iterator[Line]:
    """The rows that hold anything, from the line that follows `after`."""
    stream = io.StringIO(text, newline="")
    # The reader takes an open quote to run to the end of the file, which would swallow rows in silence.
    ended: list[bool] = []

    def lines() -> Iterator[str]:
        yield from islice(stream, after, None)
        ended.append(True)

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    line = after + 1
    try:
        for cells in reader:
            if ended and not lenient:
                raise InputError(f"line {line}: a quote is never closed; close or remove it")
            if any(map(str.strip, cells)):
                yield Line(line, cells)
            line = after + reader.line_num + 1
    except csv.Error as error:
        if not lenient:
            raise InputError(f"line {line}: {error}; look for a quote that is never closed") from None


def _trial(text: str, delimiter: str, names: set[str]) -> tuple[tuple[float, ...], Line | None]:
    """How well `delimiter` explains the start of the text, and the header that it gives."""
    rows = list(islice(_rows(text[: 1 << 20], delimiter, lenient=True), HEADER_ROWS))
    matches, place = header_among(rows, names)
    if place is None:
        return (-1,), None
    header, body = rows[place], rows[place + 1 :]
    # A mark such as # or Data: may stand in front of the names.
    if delimiter == " " and body and len(header.cells) == len(body[0].cells) + 1 and header.cells[0][-1:] in "#:":
        header = Line(header.line, header.cells[1:])
    # A space may be part of a name or of a number, so it separates only what is plainly several columns.
    plain = all(len(row.filled) > 1 and not parse_number(" ".join(row.filled)) for row in body[:20])
    if delimiter == " " and matches < 2 and not (body and plain and all(map(parse_number, body[0].filled))):
        return (-1,), None
    fitting = sum(len(row.cells) == len(header.cells) for row in body) / len(body) if body else 1
    # A header that this delimiter leaves whole, though it holds another, is not truly one column.
    whole = not any(re.search(r"[,;\t]", cell) for cell in header.filled)
    return (matches, fitting > 0.5 and (whole or len(header.cells) > 1), whole, len(header.filled), fitting), header


def header_among(rows: Sequence[Line], names: set[str]) -> tuple[int, int | None]:
    """How many of the folded `names` the header holds, and its place."""
    if not rows:
        return 0, None

    def score(row: Line, below: Sequence[Line]) -> tuple[int, bool, bool, bool, int]:
        """Of two rows with as many names, the header has no value such as a date, is no comment, and is no prose."""
        found = {fold(cell) if fold(cell) in names else fold(without_unit(cell)) for cell in row.filled} & names
        valued = any(cell[0].isdecimal() for cell in row.filled)
        alike = (other for other in below if found and abs(len(other.cells) - len(row.cells)) <= 1)
        heads = any(parse_number(cell) for other in alike for cell in other.filled[:1] + other.filled[-1:])
        return len(found), not valued, not row.filled[0].startswith("#"), heads, len(row.filled)

    scores = [
        score(row, rows[place + 1 : place + 3]) if names and row.filled else (0,) for place, row in enumerate(rows)
    ]
    matches = max(scores)[0]
    return matches, scores.index(max(scores)) if matches else _first_heading(rows)


def _first_heading(rows: Sequence[Line]) -> int | None:
    """With no name to go by: the last full row of words before the first row with a number."""
    widths = Counter(len(row.filled) for row in rows)
    width = max(widths, key=lambda width: (widths[width], width))
    heading = first = None
    for place, row in enumerate(rows):
        # The column in which pandas writes its index has no name.
        indexed = len(row.cells) == width and not row.cells[0].strip()
        if len(row.filled) < width - 1 or len(row.filled) + indexed < min(width, 2):
            continue
        if any(map(parse_number, row.filled)):
            if heading is not None:
                return heading
        # By itself, a word such as h may be the only heading under a title.
        elif heading is None or not all(map(is_unit_like, row.filled)) or ",".join(row.cells).isalnum():
            if heading is not None and row.cells[0].startswith("#") and not rows[heading].cells[0].startswith("#"):
                continue
            first = place if first is None else first
            heading = place
    return first


def _fit(row: Line, places: list[int], delimiter: str) -> Line:
    """The cells under a name. A margin of row numbers or remarks is left out, but a stray number may be a split one."""
    named = set(places)
    for place, cell in enumerate(row.cells):
        # Nothing splits a number in a workbook, and people do sums beside a table.
        aside = not delimiter and place > places[-1] + 1
        if place > places[0] and place not in named and not aside and parse_number(cell.strip()):
            cure = "name it, or put quotes round a value that holds a comma" if delimiter == "," else "name it"
            where = f"{'line' if delimiter else 'row'} {row.line}"
            raise InputError(f"{where}: {shorten(cell)!r} stands in a column with no name; {cure}")
    return Line(row.line, [row.cells[place] if place < len(row.cells) else "" for place in places])
