"""Hashes of data, and the files that a study names."""

import glob
import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path, PurePath

import numpy as np

from twinopt.engine.files.ownership import is_written_by_twinopt
from twinopt.models_adapters.generators import dumps

_NOT_CONTENT = {"__pycache__", ".git", ".twinopt"}


def digest(value: object) -> str:
    """A hash of data that is the same in every process. Raises TypeError for what has no stable form."""
    hasher = hashlib.sha256()
    try:
        for part in _parts(value):
            hasher.update(len(part).to_bytes(8) + part)
    except RecursionError:
        raise TypeError("it contains itself") from None
    return hasher.hexdigest()[:32]


def _parts(value: object) -> Iterator[bytes]:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or type(value) in (bool, int, float, complex, str, bytes, range) or isinstance(value, PurePath):
        yield repr(value).encode()
    elif isinstance(value, Mapping):
        # The order counts, since a model may loop over it.
        yield b"{%d" % len(value)
        for item in value.items():
            yield from _parts(item)
    elif isinstance(value, list | tuple):
        yield b"[%d" % len(value)
        for item in value:
            yield from _parts(item)
    elif isinstance(value, set | frozenset):
        yield from _parts(["set", *sorted(map(digest, value))])
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield from (f"{value.dtype}{value.shape}".encode(), value.tobytes())
    else:
        try:
            yield dumps(value)
        except Exception as error:
            raise TypeError(str(error)) from None


def matching(pattern: str, folder: Path) -> list[str]:
    """The names that an entry of `model.files` stands for. A file's own name may look like a pattern."""
    return [pattern] if os.path.exists(folder / pattern) else glob.glob(pattern, root_dir=folder, recursive=True)


def files_in(paths: Iterable[Path]) -> list[Path]:
    """The files among `paths`, and those under the folders among them."""
    files = set()
    for path in paths:
        if not path.is_dir():
            files.add(path)
        for folder, folders, names in os.walk(path):
            folders[:] = [
                name for name in folders if name not in _NOT_CONTENT and not is_written_by_twinopt(Path(folder, name))
            ]
            files.update(Path(folder, name) for name in names)
    return sorted(files)
