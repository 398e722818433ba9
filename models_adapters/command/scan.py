"""Finding what may be results in a program's output: JSON, name = value lines, CSV and lone numbers."""

import csv
import json
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from twinopt.engine.files.delimited import are_units
from twinopt.engine.files.numerals import parse_number
from twinopt.engine.files.times import is_stamp
from twinopt.engine.problem.metadata import SHORT_SERIES
from twinopt.models_adapters.command.quantities import unit_after
from twinopt.models_adapters.outputs import DEEPEST, MOST_OUTPUTS
from twinopt.models_adapters.series import MOST_ELEMENTS

# A number from JSON, or text whose decimal mark is still to be settled.
Raw: TypeAlias = float | str
# The lines that hold anything, by their number.
Lines: TypeAlias = dict[int, str]

LONGEST_LINE = 1 << 17
# Of the lines that differ only in their numbers, as in a trace, this many of the last are read.
MOST_ALIKE = 500
NOT_FINITE = re.compile(r"[-+]?(nan(\(ind\))?|inf|infinity)", re.I)

_LEVELS = {"trace", "debug", "info", "notice", "warn", "warning", "error", "critical"}
_NUMBER = (
    r"[-+\u2212]?(?:(?:\d{1,3}(?:[ \u00a0\u202f']\d{3})+(?:[.,]\d+)?"
    r"|\d{1,400}+(?:[.,]\d+){0,9}\.?|[.,]\d+)(?:[eEdD][-+]?\d+)?"
    r"|(?i:nan|inf(?:inity)?))"
)
_NAME = r"[^\W\d][\w.\[\]/-]{0,80}"
_UNIT = r"%|[€$£]|[^\W\d][\w/^]{0,15}|[(\[][^()\[\]]{1,20}[)\]]"
# The rest of a duration such as 1 h 5 min 30 s.
_SMALLER = r"(?: \d{1,3}(?:[.,]\d+)? ?(?:m|ms|s|h|(?:min|sec|minute|second|hour)s?)){0,3}"
_STAMP = re.compile(r"(?:(?:\[[^\]]{0,60}\]|\d[-\d/T]*[-:][-\d:.,TZ+]+|INFO\b(?::\w+:)?)[ :|-]*){0,4}")
_PAIR = re.compile(
    rf"\"?(?P<name>{_NAME}(?: +(?:\w{{1,40}}|\([^()]{{1,20}}\))){{0,5}})\"?\s*(?P<sign>[=:])\s*"
    rf"(?:\"?(?P<number>{_NUMBER})\"?\s*(?P<unit>{_UNIT})?{_SMALLER}"
    r"\s*[;,]?(?:\s+#.*)?|(?P<other>(?i:not? \w+)|[^\s=]*))"
)
_INLINE = re.compile(rf"(?<![\w.\[/-])(?P<name>{_NAME})\s?(?P<sign>[=:])\s?(?P<number>{_NUMBER})(?=$|[\s;]|,(?!\d))")
_INLINE_GAP = re.compile(rf"(?<![\w.\[/-])({_NAME})\s?[=:]\s?(?i:#?n/?a|none|null|-+|\*+|\?+)(?=$|[\s;,])")
_DIGITS = re.compile(r"(?<![\w\[])\d+")
_OBJECT = re.compile(r"""\{\s*["']""")
_PATH = re.compile(r"[^\W\d][^=:;\t!]{0,80}(?::[^\s=:;!][^=:;\t!]{0,120}){1,4}")
_VALUE_HEADINGS = {"value", "values", "result", "val", "mean"}


@dataclass(frozen=True)
class Fragment:
    """Values found together on `line`. A `weak` finding looks like part of the log.

    item: the JSON object that they come from.
    header, header_line: those of the table whose last row they are.
    """

    kind: str
    line: int
    values: dict[str, Raw]
    weak: bool = False
    delimiter: str = ""
    units: dict[str, str] = field(default_factory=dict)
    item: Any = None
    header: tuple[str, ...] = ()
    header_line: int = 0


def is_number(text: str) -> bool:
    return bool(parse_number(text) or NOT_FINITE.fullmatch(text))


def is_log_record(item: dict[str, Any]) -> bool:
    return any(str(item.get(key)).lower() in _LEVELS for key in ("level", "levelname", "severity", "lvl"))


def flatten(item: object) -> dict[str, Raw]:
    """The values in a JSON object. Those of an inner one are named outer_inner, and those of a list name_0."""
    values = _flatten(item, "", 0, MOST_ELEMENTS)
    return values if len(values) <= MOST_OUTPUTS else _flatten(item, "", 0, SHORT_SERIES)


def _flatten(item: object, name: str, depth: int, longest: int) -> dict[str, Raw]:
    if isinstance(item, dict | list):
        if depth > DEEPEST or (isinstance(item, list) and len(item) > longest):
            return {}
        parts = item.items() if isinstance(item, dict) else enumerate(item)
        inner = (_flatten(part, f"{name}_{key}" if name else str(key), depth + 1, longest) for key, part in parts)
        return {key: value for values in inner for key, value in values.items()}
    if isinstance(item, int | float):
        return {name: float(item)}
    return {name: "nan" if item is None else str(item).strip()}


def decode_json(text: str, start: int = 0) -> tuple[Any, int] | None:
    """The JSON value at `start` and where it ends."""
    try:
        return json.JSONDecoder(parse_int=float).raw_decode(text, start)
    except (ValueError, RecursionError):
        return None


def thinned(lines: Lines) -> Lines:
    """The lines, less those that many later ones repeat with other numbers. The last value counts in any case."""
    if len(lines) <= MOST_ALIKE:
        return lines
    shapes = _DIGITS.sub("", "\n".join(lines.values())).split("\n")
    left = Counter(shapes)
    kept = {}
    for number, shape in zip(lines, shapes, strict=True):
        left[shape] -= 1
        if left[shape] < MOST_ALIKE:
            kept[number] = lines[number]
    return kept


def other_lines(text: str) -> Lines:
    numbered = enumerate(text.split("\n"))
    return thinned({number: line.strip(" \u00a0") for number, line in numbered if 0 < len(line) <= LONGEST_LINE})


def json_objects(text: str) -> tuple[list[Fragment], str]:
    """The JSON objects that end a line, and the text with their lines left blank."""
    lines = text.split("\n")
    whole = {number: line for number, line in enumerate(lines) if line.startswith("{") and line.endswith("}")}
    for number in whole.keys() - thinned(whole).keys():
        lines[number] = ""
    text = "\n".join(lines)
    fragments, rest = [], []
    position = kept = line = misses = 0
    while match := _OBJECT.search(text, position):
        begin, stop = match.start(), text.find("\n", match.start())
        position = len(text) if stop < 0 else stop
        single = text[begin:position].rstrip()
        found = (decode_json(single) or decode_json(_repaired(single))) if "}" in single else None
        if found and not re.fullmatch(r"\}?[\s,\]]*", single[single.rfind("}") :]):
            continue
        # A failed decoding costs time in proportion to its offset, so only so many are risked.
        if not found and misses < 200:
            found = decode_json(text, begin)
            misses += not found
            position = found[1] if found else position
        if found:
            first = max(text.rfind("\n", kept, begin) + 1, kept)
            line += text.count("\n", kept, position)
            rest += [text[kept:first], "\n" * text.count("\n", first, position)]
            kept = position
            fragments.append(Fragment("json", line, flatten(found[0]), is_log_record(found[0]), item=found[0]))
    return fragments, "".join([*rest, text[kept:]])


def _repaired(text: str) -> str:
    """JSON from what comes near it: Python's print() of a dict, or a comma before the closing brace."""
    text = re.sub(r",\s?\}$", "}", text)
    words = {"True": "true", "False": "false", "None": "null", "nan": "NaN", "inf": "Infinity"}
    text = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", text[:LONGEST_LINE]).replace("'", '"')
    return re.sub(r"\b(True|False|None|nan|inf)\b(?!\")", lambda match: words[match[0]], text)


def pairs(lines: Lines) -> Iterator[Fragment]:
    for number, whole in lines.items():
        if "=" not in whole and ":" not in whole:
            continue
        whole = " ".join(whole.split())
        stamp = _STAMP.match(whole)
        line = whole[stamp.end() if stamp else 0 :]
        if match := _PAIR.fullmatch(line) if len(line) < 500 else None:
            name = match["name"]
            # "Loading model: 3 machines" and "starting with n=3" are sentences.
            sentence = " " in name and (
                len(match["unit"] or "") > 7 or line[match.end("sign")] != " " if match["number"] else True
            )
            units = {name: unit_after(line, match.end("number"), any_word=True)} if match["number"] else {}
            yield Fragment("pairs", number, {name: match["number"] or match["other"]}, sentence, units=units)
        elif found := list(_INLINE.finditer(line)):
            values: dict[str, Raw] = {match[1]: "N/A" for match in _INLINE_GAP.finditer(line)}
            values |= {match["name"]: match["number"] for match in found}
            units = {match["name"]: unit_after(line, match.end()) for match in found}
            words = re.sub(r"[,;|]", " ", _INLINE.sub("", line)).split()
            labelled = len(words) == 1 and words[0].lower().strip(":") in ("result", "results", "final", "output")
            yield Fragment("pairs", number, values, weak=bool(words) and not labelled, units=units)


def lone_numbers(lines: Lines) -> Iterator[Fragment]:
    for number, line in lines.items():
        # In a log, (3) counts something; it is not an accountant's -3.
        if line and not line.startswith("(") and is_number(text := line.strip('"\t')):
            yield Fragment("number", number, {"value": text})


def tables(lines: Lines, single_column: bool, certain: bool = False) -> list[tuple[Fragment, set[int]]]:
    """Each table's last row, or all its rows if each is a name and a number; with the lines that the table takes.

    If it is `certain` that the text is a table, a heading may be any text.
    """
    found = [table for delimiter in ",;\t" for table in _tables(lines, delimiter, certain)]
    # Semicolons and tabs may separate numbers with decimal commas, which would also pass for a table.
    taken = {line for fragment, rows in found if fragment.delimiter != "," for line in rows}
    found = [(fragment, rows) for fragment, rows in found if fragment.delimiter != "," or not rows & taken]
    if single_column and not found:
        cells = [(number, line.strip('",;\t')) for number, line in lines.items() if line.strip('",;\t')]
        first = next((place for place, (_, cell) in enumerate(cells) if is_number(cell)), 0)
        rows = [(number, cell) for number, cell in cells if is_number(cell)]
        if first and (_is_heading(heading := cells[first - 1][1]) or (certain and first == 1 and "=" not in heading)):
            last = Fragment(
                "csv", rows[-1][0], {heading: rows[-1][1]}, header=(heading,), header_line=cells[first - 1][0]
            )
            return [(last, {number for number, _ in rows})]
    return found


def _is_heading(cell: str) -> bool:
    return len(cell.split()) <= 5 and not is_number(cell) and not re.search(r"[=:;\t!]|\.\.", cell)


def _is_column(cell: str) -> bool:
    """A heading may also be a path with a unit, as in Zone 1:Air Temperature [C](Hourly)."""
    return _is_heading(cell) or bool(_PATH.fullmatch(cell))


def cells_of(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _tables(lines: Lines, delimiter: str, certain: bool) -> Iterator[tuple[Fragment, set[int]]]:
    headers: dict[int, list[str]] = {}
    began: dict[int, int] = {}
    blocks: list[tuple[list[str], dict[int, list[str]]]] = []
    units: dict[int, list[str]] = {}
    previous, prose = -1, False
    for place, (number, line) in enumerate((number, line) for number, line in lines.items() if line.strip(",;\t")):
        if delimiter not in line:
            continue
        cells = cells_of(line, delimiter)
        if sum(map(bool, cells)) < 2 and len(cells) not in headers:
            continue
        if not any(map(is_number, cells)):
            if place == previous + 1 and len(cells) in headers and are_units([cell for cell in cells if cell]):
                units[len(cells)], previous = cells, place
            elif cells == headers.get(len(cells)):
                previous = place
            elif sum(map(bool, cells)) > 1 and not is_stamp(cells[0]):
                free = certain and not blocks and not re.search(r"[=;\t]", "".join(cells))
                if all(map(_is_column, cells)) or (free and (len(cells) not in headers or place > previous + 1)):
                    headers[len(cells)], previous, prose, began[id(cells)] = cells, place, ", " in line, number
            continue
        follows = place == previous + 1
        if "=" in cells[0] or ": " in cells[0]:
            continue
        # 12,5 is a row only under a header, and "Done, bye" is no header for it.
        if delimiter == "," and is_number(line) and (prose or not (follows or blocks)):
            continue
        if len(cells) == 2 and _is_heading(cells[0]) and (2 not in headers or not (follows or blocks)):
            headers[2], prose = ["", "value"], False
        elif len(cells) not in headers or not (follows or blocks or all(map(is_number, cells))):
            continue
        if not blocks or blocks[-1][0] is not headers[len(cells)]:
            blocks.append((headers[len(cells)], {}))
        blocks[-1][1][number], previous = cells, place
    for header, rows in blocks:
        last = max(rows)
        named = len(header) == 2 and all(row[0] and _is_heading(row[0]) for row in rows.values())
        named = named and not (header[0] and is_stamp(rows[last][0]))
        values: dict[str, Raw]
        whole: tuple[str, ...]
        if named and (len(rows) > 1 or header[1].lower() in _VALUE_HEADINGS):
            values, whole = {row[0]: row[1] for row in rows.values()}, ()
        else:
            values = {name: cell for name, cell in zip(header, rows[last], strict=True) if name}
            whole = tuple(header)
        stated = {name: unit.strip("()[]") for name, unit in zip(header, units.get(len(header), ()), strict=False)}
        first = began.get(id(header), min(rows) - 1)
        yield Fragment("csv", last, values, False, delimiter, stated, header=whole, header_line=first), set(rows)
