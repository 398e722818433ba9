"""A model's parameters as people change them: with --set, in a scenario, or in a column of options."""

import difflib
import math
import tomllib
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from datetime import date, time
from decimal import Decimal
from pathlib import PurePath
from typing import Any

import numpy as np

from twinopt.engine.errors import InputError, at, shorten, warn
from twinopt.engine.files.numerals import parse_number
from twinopt.engine.files.tables import TRUTH
from twinopt.engine.space.variables import plain
from twinopt.models_adapters.identity.hashes import digest

LONGEST_STATED = 1000


def changed(parameters: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`parameters` with the `changes`. A name such as costs.wage reaches into a table, and so does a table."""
    merged = dict(parameters)
    for name, value in changes.items():
        head, _, rest = name.partition(".")
        if name not in merged and rest and isinstance(merged.get(head), Mapping):
            name, value = head, {rest: value}
        old = merged.get(name)
        both = isinstance(old, Mapping) and isinstance(value, Mapping)
        merged[name] = changed(merged[name], value) if both else _like(value, old)
    return merged


def _like(value: Any, old: object) -> Any:
    """12 and 12.0 are one value to a person and to a spreadsheet, and should be one to the cache."""
    value = plain(value) if hasattr(value, "dtype") and not getattr(value, "ndim", 0) else value
    if type(old) is float and type(value) is int and abs(value) < 2**53:
        return float(value)
    return int(value) if type(old) is int and type(value) is float and value.is_integer() else value


def flattened(parameters: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Every parameter, and every entry of one that is a table, by the name that reaches it."""
    found = {}
    for name, value in parameters.items():
        found[f"{prefix}{name}"] = value
        if isinstance(value, Mapping):
            found |= flattened(value, f"{prefix}{name}.")
    return found


def key_of(parameters: Mapping[str, Any]) -> object:
    """The same for parameters that are the same to the cache."""
    try:
        return digest(sorted(parameters.items()))
    except TypeError:
        return tuple((name, id(value)) for name, value in sorted(parameters.items()))


def stated(value: Any) -> Any:
    """A parameter for a result: as it is if JSON can hold it and it is not bulky, and otherwise a short description."""
    if isinstance(value, bool | int | str | None) or (isinstance(value, float) and math.isfinite(value)):
        return plain(value)
    if isinstance(value, Mapping) and len(value) <= LONGEST_STATED:
        return {str(name): stated(each) for name, each in value.items()}
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.size <= LONGEST_STATED):
        return stated(value.tolist())
    if isinstance(value, list | tuple) and len(value) <= LONGEST_STATED:
        return list(map(stated, value))
    return str(value) if isinstance(value, float | PurePath | date | time) else f"<{type(value).__name__}>"


def check_names(changes: Mapping[str, Any], known: Collection[str]) -> None:
    """For a model that takes any name without complaint: a misspelt one would change nothing, in silence."""
    for name in (name for name in flattened(changes) if name not in known):
        if nearest := difflib.get_close_matches(name, list(known), n=1, cutoff=0.75):
            cure = f"did you mean {nearest[0]!r}? If not, give it a value under model.parameters first"
            raise InputError(f"the model has no parameter {shorten(name)!r}; {cure}")
        warn(f"{shorten(name)} is not under model.parameters, so twinopt cannot tell whether the model uses it.")


def value_of(text: str, old: object, number: Callable[[], Decimal] | None = None) -> Any:
    """What `text` says for a parameter that is now `old`. `number` reads it by its file's decimal mark."""
    text, literal = text.strip(), None
    with suppress(tomllib.TOMLDecodeError, RecursionError):
        literal = tomllib.loads(f"value = {text}")["value"]
    if isinstance(old, str):
        return literal if isinstance(literal, str) else text
    if isinstance(old, bool):
        if (truth := {**TRUTH, "1": True, "0": False}.get(text.lower())) is None:
            raise InputError(f"{shorten(text)!r} is neither true nor false, as the parameter is; give one of them")
        return truth
    if found := parse_number(text):
        if not number and "." not in found and "," in found and len(text.split(",")[-1]) != 3:
            raise InputError(f"{text!r} has a comma; write a decimal point, or put a list in brackets")
        if not number and "," in text:
            raise InputError(f"{text!r} is ambiguous; write it without a comma")
        value = number() if number else found["."]
        whole = value == value.to_integral_value() and (number is not None or type(literal) is not float)
        return int(value) if whole else float(value)
    if isinstance(old, int | float) and not isinstance(literal, int | float):
        raise InputError(f"{shorten(text)!r} is not a number, as the parameter is; give one without a unit or a % sign")
    if (isinstance(old, list | Mapping) or text.startswith(("[", "{"))) and not isinstance(literal, list | dict):
        raise InputError(f"{shorten(text)!r} is no list or table; write it as in a study file, such as [1, 2]")
    if isinstance(literal, str | int | float | list | dict):
        return literal
    return text.lower() == "true" if text.lower() in ("true", "false") else text


def read_settings(settings: Iterable[str], known: Mapping[str, Any]) -> dict[str, Any]:
    """The changes that some texts such as "demand=1.2" ask for. `known` has the present values."""
    changes = {}
    for setting in settings:
        name, sign, text = (part.strip() for part in setting.partition("="))
        if not (name and sign and text):
            raise InputError(f"{shorten(setting)!r} sets nothing; write NAME=VALUE, as in demand=1.2")
        if name in changes:
            raise InputError(f"{name} is set twice; keep one")
        with at(name):
            changes[name] = value_of(text, known.get(name))
    return changes
