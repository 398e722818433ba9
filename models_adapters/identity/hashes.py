"""Hashes of files and of data. Asking again about an unchanged file costs one look at its size and times."""

import ast
import glob
import hashlib
import itertools
import os
import stat
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path, PurePath
from typing import TypeAlias

import numpy as np

from twinopt.engine.files.ownership import CACHE_MARK, is_written_by_twinopt
from twinopt.engine.syntax import parse
from twinopt.models_adapters.generators import dumps
from twinopt.models_adapters.identity.listings import STRAY_FILES

ABSENT, UNREADABLE = "absent", "unreadable"
# Above these sizes a file is known by its size and time alone: as an input, and as part of the surroundings.
LARGEST_HASHED, LARGEST_QUICK_HASHED = 256 << 20, 1 << 20
# A file system's clock ticks slowly, so a file that is changed twice in this time may keep its times.
TICK_SECONDS = 0.02
# No more than this many entries of a large folder are looked at.
MOST_WALKED = 50_000

Stamp: TypeAlias = tuple[int, int, int, int]

_known: dict[tuple[Callable[[Path], str], str], tuple[Stamp, str]] = {}

_NOT_CONTENT = {"__pycache__", ".git", ".twinopt"}
# Folders that belong to tools, by their names and by a file in them.
_OF_TOOLS = {*_NOT_CONTENT, "node_modules", ".hg", ".svn", ".idea", ".vs", ".vscode", ".ipynb_checkpoints"}
_MARKS_OF_TOOLS = (CACHE_MARK, "pyvenv.cfg", "conda-meta", "CACHEDIR.TAG")


def stamp_of(status: os.stat_result) -> Stamp:
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino


def changed_at(status: os.stat_result) -> float:
    """When a file was last written. Only on Windows is ctime no such time, and mtime may have been set at will."""
    return max(status.st_mtime, status.st_ctime) if os.name == "nt" else status.st_ctime


def content_hash(file: Path) -> str:
    """For an input. Of Python code, comments and formatting do not count."""
    state = _cached_hash(file, _code_hash if file.suffix == ".py" else _byte_hash, LARGEST_HASHED)
    # While any program has an SQLite database open, its latest changes may be in a second file.
    with suppress(OSError):
        if os.path.getsize(journal := f"{file}-wal"):
            return f"{state}+{_cached_hash(Path(journal), _byte_hash, LARGEST_HASHED)}"
    return state


def size_in(state: str) -> int | None:
    """The size of a file that is known only by its size and time."""
    size, timed, _ = state.partition(" at ")
    return int(size) if timed and size.isdigit() else None


def whole_hash(file: Path) -> str:
    """Of all its bytes, however long that takes."""
    return _cached_hash(file, _byte_hash, sys.maxsize)


def quick_hash(file: Path, hashed: bool = True) -> str:
    """For the surroundings, where it must be cheap."""
    return _cached_hash(file, _byte_hash, LARGEST_QUICK_HASHED if hashed else -1)


def listing_hash(folder: Path) -> str:
    try:
        names = [
            name for name in os.listdir(folder) if name != "__pycache__" and not is_written_by_twinopt(folder / name)
        ]
    except OSError:
        return ABSENT
    return short_hash(os.fsencode("\0".join(sorted(names))))


def tree_hash(folder: Path) -> str:
    """Of the names, sizes and times of the files under a folder that is too large to be listed with the study's."""
    files = [
        f"{name} {status.st_size} {status.st_mtime_ns}"
        for name, status in itertools.islice(walk(folder, [""]), MOST_WALKED)
        if stat.S_ISREG(status.st_mode) and not STRAY_FILES.fullmatch(name) and not is_written_by_twinopt(folder / name)
    ]
    return short_hash(os.fsencode("\0".join(sorted(files))))


def walk(folder: Path, names: Iterable[str]) -> Iterator[tuple[str, os.stat_result]]:
    """These entries of a folder and all that lies under them, the nearest first, but for the folders of tools."""
    waiting, visited = deque(names), set()
    while waiting:
        path = os.path.join(folder, name := waiting.popleft())
        with suppress(OSError):
            status = os.stat(path)
            if stat.S_ISDIR(status.st_mode):
                if (place := os.path.realpath(path)) in visited or belongs_to_a_tool(Path(path)):
                    continue
                visited.add(place)
                waiting += (f"{name}/{inner}".lstrip("/") for inner in sorted(os.listdir(path)))
            yield name, status


def belongs_to_a_tool(folder: Path) -> bool:
    return folder.name in _OF_TOOLS or any(os.path.exists(folder / mark) for mark in _MARKS_OF_TOOLS)


def short_hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]


def _cached_hash(file: Path, hasher: Callable[[Path], str], largest: int) -> str:
    try:
        status = os.stat(file)
        if not stat.S_ISREG(status.st_mode):
            return ABSENT
        if status.st_size > largest:
            # An archive keeps only whole seconds for sure, and a large input may have been shipped in one.
            return f"{status.st_size} at {int(status.st_mtime) if largest == LARGEST_HASHED else status.st_mtime_ns}"
        stamp, known = _known.get((hasher, str(file)), (None, ""))
        if stamp != stamp_of(status):
            settled = time.time() - changed_at(status) > (TICK_SECONDS if status.st_mtime % 1 else 2)
            known = hasher(file)
            if settled:
                _known[hasher, str(file)] = stamp_of(status), known
        return known
    except (FileNotFoundError, NotADirectoryError):
        return ABSENT
    except OSError:
        return UNREADABLE


def _byte_hash(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:24]


def _code_hash(file: Path) -> str:
    source = file.read_bytes()
    try:
        tree = parse(source)
        # A docstring is a comment, unless the code reads it.
        for node in () if b"__doc__" in source or b"getdoc" in source else ast.walk(tree):
            documented = isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef)
            if documented and ast.get_docstring(node) is not None:  # type: ignore[arg-type]
                del node.body[0]  # type: ignore[attr-defined]
        interpreter = source.splitlines()[0] if source.startswith(b"#!") else b""
        return short_hash(interpreter + ast.unparse(tree).encode(errors="backslashreplace"))
    except (SyntaxError, ValueError, RecursionError):
        return short_hash(source)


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
