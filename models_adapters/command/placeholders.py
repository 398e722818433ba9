"""`{name}` in a program's arguments and templates. Braces that hold no name, as in JSON, are left alone."""

import difflib
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from twinopt.engine.errors import InputError, shorten, suggest
from twinopt.engine.space.values import NamedList
from twinopt.models_adapters.protocol import Placeholder
from twinopt.models_adapters.worker_env import WORKER_VARIABLES, worker_value

# Stands for a variable whose condition is false. Its placeholders give no text.
ABSENT = object()

_LABEL = r"|(?P<label>[^][{}\n]{1,62})"
_FORMAT = r"(?::(?P<format>[<>]?\+?\d{0,3}(?:\.\d\d?)?[deEfgs]))?"
_FIELD = rf"(?P<name>[^\W\d]\w*)(?:\[(?:(?P<index>-?\d{{1,9}}){_LABEL})\])?{_FORMAT}"
_BARE_FIELD = re.sub(r"\?P<\w+>", "?:", _FIELD.replace(_LABEL, ""))
_PLACEHOLDER = re.compile(rf"\{{(?P<literal>\{{{_BARE_FIELD}\}})\}}|\{{{_FIELD}\}}")
# {{" opens nothing in JSON or in code, so its writer is doubling every brace, as for Python's format().
_DOUBLING = re.compile(r"""\{\{\s*["']""")
_DOUBLED = re.compile(rf"(?P<literal>[{{}}])(?P=literal)|\{{{_FIELD}\}}")


def spell(value: object) -> str:
    """A value as a program receives it. A list has commas between its elements."""
    if isinstance(value, list | tuple):
        return ",".join(map(spell, value))
    return json.dumps(value, default=str) if isinstance(value, bool | dict | None) else str(value)


def fill(text: str, values: Mapping[str, Any], code: bool = False) -> str:
    """`text` with its placeholders filled, in one pass so that a value is never itself read as one.

    In `code`, a name in braces that is like no known one belongs to the code, and stays.
    """

    def replace(match: re.Match[str]) -> str:
        if match["literal"]:
            return match["literal"]
        name, escaped = match["name"], f"{{{match[0]}}}"
        after_dollar = text[match.start() - 1 : match.start()] == "$"
        if values.get(name) is ABSENT:
            return ""
        if match["label"] and not isinstance(values.get(name), NamedList):
            return match[0]
        if name in WORKER_VARIABLES and name not in values and not after_dollar:
            return fill(match[0], {name: worker_value(name)})
        if name not in values:
            if after_dollar or (code and not difflib.get_close_matches(name, list(values), cutoff=0.8)):
                return match[0]
            cure = suggest(name, values)
            raise InputError(f"unknown placeholder {shorten(match[0])}; {cure} (write {escaped} for the text itself)")
        if after_dollar:
            raise InputError(f"${match[0]} is ambiguous; write {match[0]} for the value, or ${escaped} for the text")
        value = _select(match, values[name])
        try:
            elements = value if isinstance(value, list | tuple) else [value]
            return spell([format(element, match["format"]) for element in elements] if match["format"] else value)
        except (ValueError, TypeError):
            raise InputError(f"{match[0]} cannot format {shorten(repr(value))}; change or remove the format") from None

    return _pattern(text).sub(replace, text)


def fill_argument(argument: str, values: Mapping[str, Any]) -> list[str]:
    """One argument, or one for each element if it is nothing but the placeholder of a list."""
    match = _PLACEHOLDER.fullmatch(argument)
    if match and not match["index"] and not match["label"] and isinstance(values.get(match["name"]), list | tuple):
        return [fill(argument, {match["name"]: element}) for element in values[match["name"]]]
    return [fill(argument, values, code=bool(re.search(r"[\s;(]", argument)))]


def names_in(text: str) -> set[str]:
    return {match["name"] for match in _PLACEHOLDER.finditer(text) if match["name"]}


def placeholders_in(text: str, place: str, fixed: Mapping[str, Any], in_file: bool) -> Iterator[Placeholder]:
    """`fixed` are the values of the inputs that are no variables."""
    matches = [match for match in _pattern(text).finditer(text) if match["name"]]
    starts, ends = {match.start() for match in matches}, {match.end() for match in matches}
    for match in matches:
        label = match["label"] and match["label"].strip("\"'")
        element = label if match["index"] is None else int(match["index"])
        value = fixed.get(match["name"], ())
        values = list(value) if isinstance(value, list | tuple) else [value]
        values = values[element:][:1] if isinstance(element, int) else values
        packed = match.start() in ends or match.end() in starts or text[match.end() : match.end() + 1].isdigit()
        yield Placeholder(match[0], place, match["name"], element, match["format"] or "", values, in_file, packed)


def _pattern(text: str) -> re.Pattern[str]:
    return _DOUBLED if _DOUBLING.search(text) else _PLACEHOLDER


def _select(match: re.Match[str], value: Any) -> Any:
    if match["label"]:
        try:
            return value[match["label"].strip("\"'")]
        except KeyError as error:
            raise InputError(f"{match[0]}: {error.args[0]}") from None
    if match["index"] is None:
        return value
    if not isinstance(value, list | tuple):
        raise InputError(f"{match[0]}: {match['name']} is not a list; write {{{match['name']}}}")
    if not -len(value) <= int(match["index"]) < len(value):
        raise InputError(f"{match[0]} is past the end of the list; use an index from 0 to {len(value) - 1}")
    return value[int(match["index"])]
