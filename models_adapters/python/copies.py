"""Copies of a model's parameters, so that a run that changes them disturbs no other."""

import gc
import inspect
import io
import mmap
import pickle
import tempfile
import weakref
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from twinopt.models_adapters.generators import name_of_global

# From this size, data is mapped copy-on-write, so that a run pays only for the pages that it touches.
MAPPED_BYTES = 4 << 20
# Each mapping holds a file descriptor until the run's objects are collected.
MOST_MAPPINGS = 64
_ATOMS = frozenset({int, float, complex, bool, str, bytes, range, type(None)})


class Copier:
    """Gives a deep copy of the parameters on each call. What is immutable, or cannot be copied, is shared."""

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        self._parameters = dict(parameters)
        self._shared: list[object] = []
        self._mapped: list[tuple[int, int]] = []
        self._file: IO[bytes] | None = None
        self._mappings: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
        changeable = {key: value for key, value in parameters.items() if not _is_constant(value)}
        self._flat = all(map(_is_flat, changeable.values()))
        if not self._flat and not self._can_copy(changeable):
            changeable = {key: value for key, value in changeable.items() if self._can_copy({key: value})}
            changeable = changeable if self._can_copy(changeable) else {}
        self._changeable = changeable

    def __call__(self) -> dict[str, Any]:
        if not self._changeable:
            return self._parameters
        if self._flat:
            return self._parameters | {key: value.copy() for key, value in self._changeable.items()}
        return self._parameters | self._load()

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._file, self._mapped = None, []

    def _can_copy(self, values: dict[str, Any]) -> bool:
        """Pickle `values` for the copies to come: loading a pickle is many times quicker than `deepcopy`."""
        self.close()
        shared, stream = self._shared, io.BytesIO()

        class Pickler(pickle.Pickler):
            def persistent_id(self, part: Any) -> int | None:
                if not _is_shared(part):
                    return None
                shared.append(part)
                return len(shared) - 1

        try:
            Pickler(stream, 5, buffer_callback=self._stays_in_pickle).dump(values)
            self._pickle = stream.getvalue()
            self._load()
        except Exception:  # A lock or a connection, whose class may raise anything.
            return False
        return True

    def _stays_in_pickle(self, buffer: pickle.PickleBuffer) -> bool:
        if (data := buffer.raw()).nbytes < MAPPED_BYTES:
            return True
        try:
            self._file = file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            begin = file.seek(-file.tell() % 64, io.SEEK_CUR)
            if file.write(data) != data.nbytes:
                return True
        except OSError:
            return True
        self._mapped.append((begin, begin + data.nbytes))
        return False

    def _load(self) -> dict[str, Any]:
        shared, buffers = self._shared, []
        if self._file and self._mapped:
            if len(self._mappings) >= MOST_MAPPINGS:
                gc.collect()
            self._mappings.add(mapping := mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_COPY))
            buffers = [memoryview(mapping)[begin:end] for begin, end in self._mapped]
        values: dict[str, Any] = _Unpickler(self._pickle, shared, buffers).load()
        return values


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, shared: list[object], buffers: list[memoryview]) -> None:
        super().__init__(io.BytesIO(data), buffers=buffers)
        self._shared = shared

    def persistent_load(self, place: int) -> object:
        return self._shared[place]


def _is_constant(value: Any) -> bool:
    return type(value) in _ATOMS or (type(value) in (tuple, frozenset) and all(map(_is_constant, value)))


def _is_flat(value: Any) -> bool:
    parts = value.values() if type(value) is dict else value
    return type(value) in (list, dict, set) and _ATOMS.issuperset(map(type, parts))


def _is_shared(part: Any) -> bool:
    if type(part) in _ATOMS:
        return type(part) in (str, bytes) and len(part) > 1000
    if type(part) in (list, dict, tuple):
        return False
    if isinstance(part, np.ndarray):
        return not part.flags.writeable and not part.dtype.hasobject
    code = inspect.isclass(part) or inspect.isfunction(part) or inspect.isbuiltin(part) or inspect.ismodule(part)
    # A bare object() is a marker, known by its identity. A copy of a global generator would escape the seeding.
    return code or type(part) is object or name_of_global(part) is not None
