"""A run's outputs, from what a program printed or wrote."""

import json
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from twinopt.engine.errors import shorten
from twinopt.engine.files.numerals import marks_shown, parse_number
from twinopt.engine.files.tables import NO_VALUE
from twinopt.engine.files.text import decode_verbatim, encoding_of, fold, identifier, with_line_feeds
from twinopt.engine.files.workbooks import as_csv, is_workbook
from twinopt.engine.series import Series
from twinopt.models_adapters.command import scan
from twinopt.models_adapters.command.quantities import convert_units, unit_after
from twinopt.models_adapters.command.scan import Fragment, Raw
from twinopt.models_adapters.outputs import MOST_OUTPUTS, ParsedOutputs, series_within, stated_units
from twinopt.models_adapters.protocol import RunError
from twinopt.models_adapters.series import table_series

Format: TypeAlias = Literal["auto", "json", "pairs", "csv", "number"]

# A value named with one of these words tells how the program is getting on, not how the system did.
LOG_WORDS = frozenset(
    {
        "debug",
        "elapsed",
        "info",
        "iteration",
        "log",
        "pid",
        "progress",
        "seed",
        "starting",
        "took",
        "version",
        "warning",
    }
)
# So may one of these, but among other name = value lines it is as likely to be a result.
DOUBTFUL_WORDS = LOG_WORDS | {
    *("cpu", "done", "eta", "finished", "loaded", "loading", "ready", "running", "runtime", "started", "step"),
    *("threads", "wall"),
}
_AMOUNT = re.compile(r"([-+]?\d[\d.,]*+(?:[eE][-+]?\d+)?+) ?(?:%|[^\W\d])")
_COLOURS = re.compile(r"\x1b\[[0-9;?]{0,20}[A-Za-z]")
_WANTED = {
    "auto": "no outputs; print a JSON object, name = value lines, CSV or one number, or set model.pattern",
    "json": "no JSON object with a number; print one, or change model.output_format",
    "pairs": "no line of the form name = number; print one, or change model.output_format",
    "csv": "no header with a row of numbers under it; print them, or change model.output_format",
    "number": "no line that is just a number; print one, or change model.output_format",
}

# Two characters in a row, or one in quotes, from where Shift JIS keeps its kana and common kanji. In a Western code
# page these bytes are rare punctuation.
_PAIR = rb"[\x81-\x9f][\x40-\x7e\x80-\xfc]"
_JAPANESE = re.compile(rb'(?:%b){2}|"%b"' % (_PAIR, _PAIR))
# In these too a character may end in the byte of a backslash.
_DOUBLE_BYTE = ("cp932", "gbk", "cp950")


class NoOutputsError(RunError):
    """Nothing that was read looks like a result."""


@dataclass(frozen=True)
class Reader:
    """patterns: regular expressions, each under the name that its unnamed group gets.
    units: the unit to which an output is converted, by its name.
    """

    format: Format = "auto"
    patterns: Mapping[str, str] | None = None
    encoding: str | None = None
    decimal: str | None = None
    units: Mapping[str, str] | None = None

    def text(self, data: bytes, encoding: str | None = None) -> str:
        """A log may hold anything, so bytes that are not text are passed over."""
        encoding = encoding or encoding_of(data, self.encoding)
        if self.encoding is None and not encoding.startswith("utf"):
            # One stray byte must not change how the names on other lines are read.
            lines, whole = data.replace(b"\0", b"").split(b"\n"), code_page(data.replace(b"\0", b""))
            pages = (page if (page := code_page(line)) == "utf-8" or whole != "cp932" else whole for line in lines)
            text = "\n".join(line.decode(page, "replace") for line, page in zip(lines, pages, strict=True))
        else:
            text = data.decode(encoding, "replace")
        return _COLOURS.sub("", with_line_feeds(re.sub("[\0\ufeff\x1a]", "", text)))

    def file_text(self, data: bytes) -> str:
        if is_workbook(data):
            return as_csv(data)
        return with_line_feeds(decode_verbatim(data, encoding_of(data, self.encoding or code_page(data))))

    def read(self, text: str, inputs: Mapping[str, Any], table: bool = False) -> ParsedOutputs:
        """The outputs in `text`, less the `inputs` that it only echoes. `table` says that it is a CSV file."""
        if self.patterns:
            return self.numbers(*_matches(self.patterns, text))
        given = input_names(inputs)
        fragments = [self._split(_without_echoes(fragment, given)) for fragment in self._fragments(text, table)]
        if not any(map(_has_number, fragments)) and (tabbed := _with_tabs(text)):
            text = tabbed
            fragments = [self._split(_without_echoes(fragment, given)) for fragment in self._fragments(text, table)]
        values: dict[str, Raw] = {}
        units: dict[str, str] = {}
        chosen = _choose([fragment for fragment in fragments if _has_number(fragment)], self.format == "auto")
        kinds = {fragment.kind for fragment in chosen}
        # A later "cost = ***" withdraws an earlier number.
        withdrawn = [fragment for fragment in fragments if fragment.kind in kinds and not _has_number(fragment)]
        for fragment in sorted([*chosen, *withdrawn], key=lambda fragment: fragment.line):
            values.update(fragment.values)
            for name in fragment.values.keys() & units.keys():
                del units[name]
            units.update(fragment.units)
        objects = [fragment for fragment in fragments if fragment.kind == "json" and not fragment.weak]
        refuse_error(objects[-1].values if objects else {})
        semicolons = any(fragment.delimiter == ";" for fragment in chosen)
        outputs = self.numbers(values, units, semicolons, self._series(chosen, text, given))
        if outputs or outputs.series:
            return outputs
        said = [f"{name} = {value}" for fragment in fragments[-1:] for name, value in fragment.values.items()]
        cause, _, cure = _WANTED[self.format].partition("; ")
        if self.encoding is None and re.search("[\x80-\xff]{2}|\ufffd", text):
            cure += ", or set model.encoding (such as cp932 or gbk) if it is neither Unicode nor Windows-1252"
        raise NoOutputsError(f"{cause}{f' (only {shorten(said[-1])})' if said else ''}; {cure}")

    def _series(self, fragments: Iterable[Fragment], text: str, given: set[str]) -> dict[str, Series] | None:
        """The columns of tables and the long lists of JSON objects. None if there is neither."""
        found: dict[str, Series] | None = None
        for fragment in sorted(fragments, key=lambda fragment: fragment.line):
            own = (
                table_series(self._columns(fragment, text), units=fragment.units)
                if fragment.header
                else series_within(fragment.item)
            )
            if own is not None:
                named = {identifier(name): each for name, each in own.items() if identifier(name) not in given}
                found = (found or {}) | named
        return found

    def _columns(self, table: Fragment, text: str) -> dict[str, Any]:
        """A table's columns, each as numbers with NaN for a gap, or as text if it has none."""
        lines = text.split("\n")[table.header_line + 1 : table.line + 1]
        if table.delimiter:
            rows = [scan.cells_of(line, table.delimiter) for line in lines if table.delimiter in line]
            rows = [row for row in rows if len(row) == len(table.header) and not row[0].startswith("#")]
            rows = [
                row for row in rows if any(cell[:1].isdecimal() or scan.is_number(cell) for cell in row) or not any(row)
            ]
        else:
            rows = [[line.strip('",;\t ')] for line in lines]
            rows = [row for row in rows if row[0].lower() in NO_VALUE or scan.is_number(row[0])]
        shown = marks_shown(cell for row in rows[:50] + rows[-50:] for cell in row if parse_number(cell))
        columns: dict[str, Any] = {}
        for name, cells in zip(table.header, zip(*rows, strict=True), strict=False):
            columns[name or "index"] = self._column(name, cells, shown, table.delimiter == ";")
        return columns

    def _column(self, name: str, cells: Sequence[str], shown: set[str], semicolons: bool) -> Any:
        if "," not in (self.decimal, *shown):
            with suppress(ValueError):
                return np.array(cells, dtype=float)
        numeric = {cell for cell in set(cells) if parse_number(cell)}
        shown = marks_shown(numeric) or shown
        with suppress(RunError):
            values = {cell: self._number(name, cell, shown, semicolons) for cell in numeric}
            if values:
                return np.array([values.get(cell, np.nan) for cell in cells])
        return list(cells)

    def numbers(
        self,
        values: Mapping[str, Raw],
        units: Mapping[str, str],
        semicolons: bool = False,
        series: dict[str, Series] | None = None,
    ) -> ParsedOutputs:
        """The values that are numbers, under names that an expression can use."""
        if len(values) > MOST_OUTPUTS:
            raise RunError(f"it gave more than {MOST_OUTPUTS:,} outputs, which is the limit; set model.pattern")
        shown = marks_shown(value for value in values.values() if isinstance(value, str) and parse_number(value))
        outputs, texts = ParsedOutputs(), {}
        units = {identifier(name): unit for name, unit in units.items()}
        for name, value in values.items():
            if isinstance(value, float):
                outputs[identifier(name)] = value
            elif scan.NOT_FINITE.fullmatch(value):
                outputs[identifier(name)] = float(value.lower().removesuffix("(ind)"))
            elif parse_number(value):
                outputs[identifier(name)] = self._number(name, value, shown, semicolons)
            else:
                texts[identifier(name)] = value
        outputs.metadata = {name: None for name in texts if name not in outputs}
        outputs.series = series
        if outputs:
            units |= {name: unit for name, unit in stated_units(texts, outputs).items() if not units.get(name)}
            convert_units(outputs, units, self.units or {})
        return outputs

    def answer(self, values: dict[str, Raw], item: object = None) -> ParsedOutputs:
        """The outputs in one JSON object, `item`, which has these values."""
        fragment = self._split(Fragment("json", 0, values))
        return self.numbers(fragment.values, fragment.units, series=series_within(item))

    def _split(self, fragment: Fragment) -> Fragment:
        """Text such as "400 ms" is a number and its unit, if the study says what to convert it to."""
        if not self.units:
            return fragment
        values, units, asked = dict(fragment.values), dict(fragment.units), set(map(fold, self.units))
        for name, value in fragment.values.items():
            if fold(name) in asked and isinstance(value, str) and (amount := _AMOUNT.match(value)):
                values[name], units[name] = amount[1], unit_after(value, amount.end(1))
        return replace(fragment, values=values, units=units)

    def _number(self, name: str, text: str, shown: set[str], semicolons: bool) -> float:
        found = parse_number(text)
        if len(set(found.values())) == 1:
            return float(next(iter(found.values())))
        if self.decimal or len(shown) == 1:
            return float(found[self.decimal or next(iter(shown))])
        if "." in text or semicolons:
            # A program that groups thousands with points is far rarer than one that prints three decimals.
            return float(found["." if "." in text else ","])
        cause = f"{shorten(name)} is {text}, which is ambiguous: it may be {found[',']} or {found['.']}"
        raise RunError(f'{cause}; set model.decimal to "," or "."')

    def _fragments(self, text: str, table: bool) -> list[Fragment]:
        fragments, rest = scan.json_objects(text)
        lines = scan.other_lines(rest)
        if self.format in ("auto", "csv"):
            filled = [line for line in lines.values() if line]
            headed = len(filled) == 2 and filled[0].isidentifier() and not _is_log(filled[:1], DOUBTFUL_WORDS)
            taken: set[int] = set()
            for fragment, rows in scan.tables(
                lines, table or headed or self.format == "csv", table or self.format == "csv"
            ):
                fragments.append(fragment)
                taken |= rows
            lines = {number: line for number, line in lines.items() if number not in taken}
        fragments += [*scan.pairs(lines), *scan.lone_numbers(lines)]
        wanted = [fragment for fragment in fragments if self.format in ("auto", fragment.kind)]
        return sorted(wanted, key=lambda fragment: fragment.line)


def refuse_error(values: Mapping[str, Raw]) -> None:
    """A program reports a failed run as {"error": "why"}."""
    if isinstance(why := values.get("error"), str) and why and not scan.is_number(why):
        raise RunError(f"the program reported an error: {shorten(why, 300)}")


def input_names(inputs: Mapping[str, Any]) -> set[str]:
    """An output cannot have the name of an input, so a value with one of these is that input, printed back."""
    return {*inputs, *scan.flatten({name: value for name, value in inputs.items() if isinstance(value, list)})}


def _without_echoes(fragment: Fragment, given: set[str]) -> Fragment:
    if fragment.kind == "number":
        return fragment
    values = {name: value for name, value in fragment.values.items() if identifier(name) not in given}
    # {"error": null} says that all went well, not that an output is missing.
    return replace(fragment, values={name: v for name, v in values.items() if (name, v) != ("error", "nan")})


def _has_number(fragment: Fragment) -> bool:
    numbered = any(isinstance(value, float) or scan.is_number(value) for value in fragment.values.values())
    return numbered or bool(fragment.item and series_within(fragment.item))


def _with_tabs(text: str) -> str | None:
    """A table whose columns are set apart by spaces, with tabs in their place. None if the text has no such table."""
    lines = [line.lstrip("# ").split() for line in text.split("\n")]
    numeric = [number for number, cells in enumerate(lines) if len(cells) > 1 and all(map(scan.is_number, cells))]
    if len(numeric) < 2 or not numeric[0]:
        return None
    return "\n".join(map("\t".join, lines))


def _is_log(names: Collection[str], words: frozenset[str]) -> bool:
    return bool(names) and all(not words.isdisjoint(name.lower().split()) for name in names)


def _choose(fragments: list[Fragment], guessing: bool) -> list[Fragment]:
    """The fragments that are results. Where that is in doubt all are kept, and the objective has to name its own."""
    if guessing:
        fragments = [fragment for fragment in fragments if not _is_log(fragment.values, LOG_WORDS)]
    # Nothing in a JSON log record says which of its numbers would be a result.
    sentences = [fragment for fragment in fragments if fragment.kind != "json" or not guessing]
    fragments = [fragment for fragment in fragments if not fragment.weak] or sentences
    if not guessing:
        return fragments
    sure = [fragment for fragment in fragments if not _is_log(fragment.values, DOUBTFUL_WORDS)]
    if any(fragment.kind != "pairs" for fragment in sure):
        fragments = sure
    structured = [fragment for fragment in fragments if fragment.kind == "json"]
    if structured:
        return structured + [fragment for fragment in fragments if fragment.line > structured[-1].line]
    return fragments


def _matches(patterns: Mapping[str, str], text: str) -> tuple[dict[str, Raw], dict[str, str]]:
    """The values that the patterns find, and the units that follow them."""
    values: dict[str, Raw] = {}
    units = {}
    for name, pattern in patterns.items():
        compiled = re.compile(pattern, re.MULTILINE)
        found: dict[str, str] = {}
        for match in compiled.finditer(text):
            for key, group in (compiled.groupindex or {name: min(compiled.groups, 1)}).items():
                if match[group] is not None:
                    found[key], units[key] = match[group].strip(), unit_after(text, match.end(group))
        for key in compiled.groupindex or [name]:
            if key not in found:
                raise NoOutputsError(f"nothing that matches {shorten(pattern)!r} for {key}; change model.pattern")
            if not scan.is_number(found[key]):
                raise RunError(f"the pattern found {shorten(found[key])!r} for {key}, not a number; change it")
        values |= found
    return values, units


def code_page(data: bytes) -> str:
    """Unicode if it is that, or else Japanese if it shows it, or else whichever makes its JSON whole, or Western."""
    page = encoding_of(data)
    if page.startswith("utf"):
        return page
    if _JAPANESE.search(data) and _decoded(data, "cp932"):
        return "cp932"
    if b"\\" in data and b"{" in data and not _holds_json(data, page):
        return next((other for other in _DOUBLE_BYTE if _holds_json(data, other)), page)
    return page


def _decoded(data: bytes, page: str) -> str | None:
    try:
        return data.decode(page)
    except UnicodeDecodeError:
        return None


def _holds_json(data: bytes, page: str) -> bool:
    text = _decoded(data, page) or ""
    try:
        json.loads(text[text.find("{") : text.rfind("}") + 1])
    except (ValueError, RecursionError):
        return False
    return True
