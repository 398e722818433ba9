"""The series among what a model returned: tables, indexed columns, and lists that are long or hold dates."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from twinopt.engine.files.times import TIME_NAMES, is_time_name, name_and_unit, rises, times_of, with_clock
from twinopt.engine.series import CLOCK, DATE, DAY, LONGEST_SERIES, Series, Times, left_out
from twinopt.engine.space.axes import Floats
from twinopt.engine.units import seconds_in

# Up to this length, each value of a series is also an output of its own, such as level_0.
MOST_ELEMENTS = 1_000


def series_from(name: str, value: Any) -> dict[str, Series]:
    """What is to be packed of this part of a model's answer. A short list of numbers needs nothing."""
    if (columns := columns_of(value)) is not None:
        found = table_series(columns, _index_of(value))
        return {"_".join(filter(None, (name, column))): each for column, each in found.items()}
    if not (isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1) or len(value) < 2:
        return {}
    name = name or "value"
    # A tensor may refuse to become an array.
    value = value.tolist() if hasattr(value, "detach") else value
    if len(value) > LONGEST_SERIES:
        return {name: left_out(len(value))}
    if own := times_of(name, value):
        return {name: Series(own.numbers, own)}
    index = _index_of(value)
    values = _numbers(value) if index or len(value) > MOST_ELEMENTS else None
    return {} if values is None else {name: Series(values, index)}


def is_listed(value: Any, series: Series) -> bool:
    """Whether the elements of a packed series are outputs too."""
    dated = series.times and series.times.unit in (DATE, CLOCK) and np.array_equal(series.values, series.times.numbers)
    return len(value) <= MOST_ELEMENTS and not dated


def columns_of(value: Any) -> Mapping[Any, Any] | None:
    """The columns of a DataFrame, a structured array, or a list with a dict for each row."""
    if hasattr(value, "columns") and hasattr(value, "shape"):
        return {column: value[column] for column in value.columns}
    if isinstance(value, np.ndarray) and value.dtype.names and value.ndim == 1:
        return {column: value[column] for column in value.dtype.names}
    if type(value) is list and value and all(type(row) is dict for row in value):
        return {column: [row.get(column) for row in value] for column in value[0]}
    return None


def table_series(
    columns: Mapping[Any, Any], index: Times | None = None, units: Mapping[str, str] | None = None
) -> dict[str, Series]:
    """Each column of numbers or of times, with the table's times. A table of one row has no series."""
    values: dict[str, Floats] = {}
    stamped, dropped = [], {}
    for name, column in ((str(name), column) for name, column in columns.items() if len(column) > 1):
        if len(column) > LONGEST_SERIES:
            dropped[name] = left_out(len(column))
        elif own := times_of(name, column):
            values[name] = own.numbers
            stamped.append(own)
        elif (numbers := _numbers(column)) is not None:
            values[name] = numbers
    days, clocks = ([each for each in stamped if each.unit == unit] for unit in (DATE, CLOCK))
    if days and clocks and is_time_name(clocks[0].name) and not (days[0].values % DAY).any():
        stamped.insert(0, with_clock(days[0], clocks[0]))
    named = sorted(filter(is_time_name, values), key=lambda name: name_and_unit(name)[0] not in TIME_NAMES)
    axes: list[Times | None] = [each for each in stamped if each.unit == DATE or is_time_name(each.name)]
    stated = {name: unit for name, unit in (units or {}).items() if seconds_in(unit)}
    axes += [Times(name, values[name], name_and_unit(name)[1] or stated.get(name, "")) for name in named]
    # An index of whole numbers without a name may be what is left of the row numbers of a larger table.
    axes.insert(0 if index and (index.unit or index.name != "time") else len(axes), index)
    times = next((each for each in axes if each and rises(each.values)), None)
    return {name: Series(numbers, times) for name, numbers in values.items()} | dropped


def _index_of(value: Any) -> Times | None:
    """The times in the index of one of pandas' objects, unless that only counts the rows."""
    index = getattr(value, "index", None)
    if index is None or not hasattr(index, "dtype") or len(index) > LONGEST_SERIES:
        return None
    name = str(index.name or "time")
    times = times_of(name, index)
    if not times and index.dtype.kind in "iuf" and (index.name or not np.array_equal(index, np.arange(len(index)))):
        times = Times(name, np.asarray(index, dtype=float), name_and_unit(name)[1])
    return times if times and (rises(times.values) or rises(times.values[::-1])) else None


def _numbers(column: Any) -> Floats | None:
    """With NaN for whatever is no number. None if nothing is one."""
    # NumPy would unfold whatever a list holds, however large that is.
    if hasattr(column, "dtype") or {float, int}.issuperset(map(type, column)):
        array = np.asarray(column)
        if array.ndim == 1 and array.dtype.kind in "biuf":
            return array.astype(float)
    plain = (int, float, np.integer, np.floating, np.bool_)
    try:
        values = np.array([float(each) if isinstance(each, plain) else math.nan for each in column])
    except OverflowError:
        return None
    return None if np.isnan(values).all() else values
