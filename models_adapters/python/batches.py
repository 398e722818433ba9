"""A vectorised model: arrays of many runs go in, and an array for each output comes out."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from twinopt.engine.errors import shorten
from twinopt.models_adapters.protocol import RunError


def stacked(points: Sequence[Mapping[str, Any]], variables: Sequence[str]) -> dict[str, Any]:
    """An array for each variable, with a row for each run. One that is left out is NaN, or None if it is text."""
    columns = {}
    for name in variables:
        values = [point.get(name) for point in points]
        present: Any = next((value for value in values if value is not None), None)
        if None in values:
            textual = present is not None and np.asarray(present).dtype.kind in "UO"
            gap = np.full(np.shape(present), None if textual else np.nan).tolist()
            values = [gap if value is None else value for value in values]
        column = np.array(values)
        # NumPy would turn the 1 of [1, "auto"] into text.
        columns[name] = np.array(values, dtype=object) if column.dtype.kind == "U" else column
    return columns


def rows_of(returned: Any, runs: int) -> list[object]:
    """What each run would have returned alone."""
    if hasattr(returned, "columns"):
        returned = {name: returned[name] for name in returned.columns}
    elif hasattr(returned, "_asdict"):
        returned = returned._asdict()
    if not isinstance(returned, Mapping):
        return _column(returned, "what it returned", runs)
    columns = [_column(values, f"the output {shorten(name)}", runs) for name, values in returned.items()]
    return [dict(zip(returned, row, strict=True)) for row in zip(*columns, strict=True)] or [{}] * runs


def _column(values: Any, subject: str, runs: int) -> list[object]:
    if isinstance(values, Mapping):
        return rows_of(values, runs)
    if isinstance(values, str | None):
        return [values] * runs
    # A tensor may be on a GPU, or part of a gradient. Either gives its numbers by tolist.
    items = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(items, Sequence) or len(items) != runs:
        size = f"has {len(items)} values" if isinstance(items, Sequence) else "is one value"
        raise RunError(f"with model.batch, each output needs a value for each run, but {subject} {size}")
    return list(items)
