"""`search.starts`: points to begin from, given in the study, in a table, or by the result folder of an earlier one."""

import contextlib
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from twinopt.engine.errors import InputError, at, shorten, warn
from twinopt.engine.files.tables import read_table
from twinopt.engine.space.points import Points, distinct
from twinopt.engine.space.space import Space

PLACE, RESULT = "search.starts", "result.json"
MOST_FROM_A_RESULT = 12


def with_starts(space: Space, given: object, folder: Path) -> Space:
    if given is None:
        return space
    with at(PLACE) if isinstance(given, str | os.PathLike) else contextlib.nullcontext():
        points = _from_path(folder / given, space) if isinstance(given, str | os.PathLike) else _from_rows(given, space)
    for row in np.flatnonzero(~space.allows(points)).tolist():
        raise InputError(f"{PLACE}: point {row + 1} breaks a constraint on variables; change or remove it")
    return space.starting_at(space.start, points)


def _from_path(path: Path, space: Space) -> Points:
    if path.is_dir() or path.name == RESULT:
        return _from_result(path / RESULT if path.is_dir() else path, space)
    table = read_table(path, space.known_names)
    points = table.points_within(space)
    for note in table.notes:
        warn(note)
    return points


def _from_rows(given: Any, space: Space) -> Points:
    rows = [given] if isinstance(given, Mapping) else given.to_dict("records") if hasattr(given, "columns") else given
    if not isinstance(rows, Iterable):
        cure = "give one, or the name of a CSV file or of a result folder"
        raise InputError(f"{PLACE}: {shorten(repr(given))} is no list of points; {cure}")
    encoded = []
    for number, row in enumerate(rows):
        with at(f"{PLACE}[{number}]"):
            if not isinstance(row, Mapping):
                raise InputError(f"{shorten(repr(row))} is no point; give a dict with a value for each variable")
            encoded.append(space.encode(row))
    return np.array(encoded, dtype=np.int64).reshape(-1, space.n)


def _from_result(file: Path, space: Space) -> Points:
    """Its answer and its finalists, or some designs of its front, as far as today's variables allow them."""
    designs, points, causes = _designs_in(file), [], []
    for design in designs:
        try:
            if not space.allows((point := space.encode(design))[None])[0]:
                raise InputError("it breaks a constraint on variables")
            points.append(point)
        except InputError as error:
            causes.append(str(error))
    if not points:
        raise InputError(f"no design in {file} suits this study: {causes[0]}")
    if causes:
        warn(f"{PLACE}: {len(causes)} of the {len(designs)} designs in {file} are left out: {causes[0]}")
    return distinct(np.array(points))


def _designs_in(file: Path) -> list[dict[str, Any]]:
    if not file.is_file():
        raise InputError(f"{file.parent} has no {RESULT}; name the result folder of a study that has ended")
    try:
        result = json.loads(file.read_bytes())
        front = sorted(result.get("front") or (), key=lambda design: not design["confirmed"])
        designs = [result["best"], *(each["point"] for each in (*result["finalists"], *front))]
        return [dict(design) for design in designs][:MOST_FROM_A_RESULT]
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise InputError(f"{file} holds no answer; name the result folder of `twinopt run`") from None
