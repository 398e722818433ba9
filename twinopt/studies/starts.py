"""`search.starts`: known designs in a list, a DataFrame or a CSV file."""

import contextlib
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from twinopt.engine.errors import InputError, at, shorten, warn
from twinopt.engine.files.tables import read_table
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space


def _points_of(given: Any, space: Space, place: str, folder: Path = Path()) -> Points:
    """`place` is what a message calls them."""
    if isinstance(given, str | os.PathLike):
        table = read_table(folder / given, space.known_names)
        points = table.points(space)
        for note in table.notes:
            warn(note)
        return points
    rows = [given] if isinstance(given, Mapping) else given.to_dict("records") if hasattr(given, "columns") else given
    if not isinstance(rows, Iterable):
        raise InputError(f"{place}: {shorten(repr(given))} is no list of points; give one, or the name of a CSV file")
    encoded = []
    for number, row in enumerate(rows):
        with at(f"{place}[{number}]"):
            if not isinstance(row, Mapping):
                raise InputError(f"{shorten(repr(row))} is no point; give a dict with a value for each variable")
            encoded.append(space.encode(row))
    return np.array(encoded, dtype=np.int64).reshape(-1, space.n)


def with_starts(space: Space, given: object, folder: Path) -> Space:
    """The space with `search.starts`."""
    if given is None:
        return space
    with at("search.starts") if isinstance(given, str | os.PathLike) else contextlib.nullcontext():
        points = _points_of(given, space, "search.starts", folder)
    for row in np.flatnonzero(~space.allows(points)).tolist():
        raise InputError(f"search.starts: point {row + 1} breaks a constraint on variables; change or remove it")
    return space.starting_at(space.start, points)
