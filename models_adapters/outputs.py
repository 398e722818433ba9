"""The outputs of a run, from whatever its model returned."""

import dataclasses
import datetime
import math
import re
import sys
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from twinopt.engine.errors import shorten
from twinopt.engine.records import Outputs, with_metadata
from twinopt.engine.series import Series
from twinopt.engine.units import is_unit
from twinopt.models_adapters.protocol import RunError
from twinopt.models_adapters.series import MOST_ELEMENTS, columns_of, is_listed, series_from

MOST_OUTPUTS = 10_000
DEEPEST = 8
_CURE = "return a number or a dict of numbers"
_PLAIN = frozenset({float, int, bool, np.float64, np.int64})
_UNIT_OF = re.compile(r"(?:(.+)_)?units?|units?_(.+)", re.I)


class ParsedOutputs(dict[str, float]):
    """Outputs that were read from text, with the metadata and the series that `engine/records.py` describes."""

    def __init__(self) -> None:
        self.metadata: dict[str, str | None] = {}
        self.series: dict[str, Series] | None = None


def outputs_of(returned: object) -> Outputs:
    number: Any = returned
    # A NaN fails the comparison, and so does a whole number that is too large for a float.
    if type(number) in _PLAIN and -sys.float_info.max <= number <= sys.float_info.max:
        return {"value": float(number)}
    if isinstance(returned, ParsedOutputs):
        outputs, metadata, series = dict(returned), returned.metadata, returned.series
    elif type(returned) is dict and _PLAIN.issuperset(map(type, returned.values())):
        outputs, metadata, series = {str(name): float(value) for name, value in returned.items()}, {}, None
    else:
        outputs, metadata, series = _flattened(returned)
    if len(outputs) > MOST_OUTPUTS:
        raise RunError(f"the model returned more than {MOST_OUTPUTS:,} outputs, which is the limit; return fewer")
    # One output that is NaN may be one that this objective does not use.
    if not any(map(math.isfinite, outputs.values())) and not any(map(_holds_a_number, (series or {}).values())):
        kind = f"{'an' if type(returned).__name__[0] in 'aeiou' else 'a'} {type(returned).__name__}, "
        shown = f"{'' if isinstance(returned, Mapping | float | None) else kind}{shorten(repr(returned))}"
        raise RunError(f"the model returned {shown}; {_CURE}, and a finite one")
    return with_metadata(outputs, metadata, series)


def numbers_in(returned: Mapping[str, Any]) -> ParsedOutputs:
    """The numbers in a dict that may hold arrays, for an adapter to add its series to."""
    found = ParsedOutputs()
    numbers, found.metadata, _ = _flattened(returned)
    found.update(numbers)
    return found


def _holds_a_number(series: Series) -> bool:
    return bool(series.dropped or np.isfinite(series.values).any())


def series_within(item: object) -> dict[str, Series] | None:
    """What is to be packed of a JSON object."""
    nested = isinstance(item, dict) and any(isinstance(part, dict | list) for part in item.values())
    return _flattened(item)[2] if nested else None


def stated_units(texts: Mapping[str, str], outputs: Iterable[str]) -> dict[str, str]:
    """The units that stand in entries of their own: "wait_unit" for "wait", or just "unit" for all beside it."""
    units: dict[str, str] = {}
    for key, unit in texts.items():
        if (match := _UNIT_OF.fullmatch(key)) and is_unit(unit):
            stem = match[1] or match[2]
            units |= {name: unit for name in outputs if not stem or name in (stem, f"{stem}_value")}
    return units


def _flattened(returned: object) -> tuple[Outputs, dict[str, str | None], dict[str, Series] | None]:
    """Level by level, so that where two names meet or room runs out, the plainer output is the one that is kept."""
    outputs: Outputs = {}
    metadata: dict[str, str | None] = {}
    texts: dict[str, str] = {}
    series: dict[str, Series] | None = None
    waiting: deque[tuple[str, Any, int]] = deque([("", returned, 0)])
    room = MOST_OUTPUTS
    while waiting:
        name, value, depth = waiting.popleft()
        if hasattr(value, "magnitude") and hasattr(value, "units") and _number(value) is None:
            # A quantity of Pint's, whose unit may change like a program's.
            metadata[name or "value"], value = str(value.units).replace(" ", ""), value.magnitude
        # An output that is a number stays one, whatever else it can be turned into.
        number = _number(value)
        if number is None and depth < DEEPEST and not isinstance(value, str | dict):
            found, tabular = series_from(name, value), columns_of(value) is not None
            if found or tabular:
                series = series or {}
                series.update({own: each for own, each in found.items() if own not in series})
            if found and not (len(value) <= MOST_ELEMENTS if tabular else is_listed(value, *found.values())):
                continue
        parts = None if depth and number is not None else _named_parts(value)
        if parts is None and number is not None:
            outputs.setdefault(name or "value", number)
            continue
        if parts is None:
            parts, name = _elements(value, top=not depth), name or "value"
        if parts is not None and (not depth or (depth < DEEPEST and len(parts) <= room)):
            room -= len(parts)
            waiting += (("_".join(filter(None, (name, str(key)))), part, depth + 1) for key, part in parts.items())
        else:
            metadata[name] = None
            if isinstance(value, str):
                texts[name] = value
    kept = {name: unit for name, unit in metadata.items() if unit or name not in outputs}
    return outputs, kept | stated_units(texts, outputs), series


def _named_parts(value: Any) -> Mapping[Any, Any] | None:
    if type(value) in (float, int, str, list) or isinstance(value, type):
        return None
    if isinstance(value, Mapping):
        return value
    if hasattr(value, "columns") and hasattr(value, "shape"):
        # A DataFrame: each column is a series, or a number if there is one row.
        return {column: np.asarray(value[column]) for column in value.columns}
    for converter in ("_asdict", "to_dict", "model_dump"):
        if hasattr(value, converter) and isinstance(parts := getattr(value, converter)(), Mapping):
            return parts
    if dataclasses.is_dataclass(value) and not hasattr(value, "__float__"):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return vars(value) if isinstance(value, SimpleNamespace) else None


def _elements(value: Any, top: bool) -> Mapping[Any, Any] | None:
    """The elements of a series by their places. That of an array of one has no name of its own."""
    if hasattr(value, "tolist") and getattr(value, "shape", None):
        if math.prod(value.shape) == 1:
            return {"": value.reshape(-1)[0]}
        # The rows of a large array may each be a long series.
        if math.prod(value.shape) > MOST_OUTPUTS and (value.ndim != 2 or value.shape[1] <= MOST_ELEMENTS):
            return None
    elif isinstance(value, str | bytes | bytearray) or not isinstance(value, Sequence):
        return None
    if top and len(value) == 1:
        return {"": value[0]}
    return dict(enumerate(value)) if 0 < len(value) <= MOST_ELEMENTS else None


def _number(value: Any) -> float | None:
    if type(value) is float:
        return value
    try:
        if isinstance(value, datetime.timedelta):
            return value.total_seconds()
        if isinstance(value, np.timedelta64):
            return float(value / np.timedelta64(1, "s"))
        if not isinstance(value, str | bytes | complex | np.datetime64) and not getattr(value, "ndim", 0):
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    return None
