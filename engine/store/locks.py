"""Locks between the processes that share a cache folder. The system frees them when their holder dies."""

import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from twinopt.engine.store.byte_locks import byte_locks

# The first is shared by all who have the store open. The second is held while asking whether anyone else has.
_PRESENT, _ASKING = 0, 2**30 + 1


class Locks:
    """Single bytes of one empty file. Those between the two above stand for keys, such as a run's."""

    def __init__(self, path: Path) -> None:
        self._file = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        self._bytes = byte_locks(self._file)
        self._bytes.lock(_PRESENT, shared=True, wait=True)

    def claim(self, key: bytes) -> bool:
        """Take `key`, unless another process holds it."""
        return self._bytes.lock(_offset(key), shared=False, wait=False)

    def drop(self, key: bytes) -> None:
        self._bytes.unlock(_offset(key))

    @contextmanager
    def holding(
        self, key: bytes, shared: bool = False, waiting: Callable[[], AbstractContextManager[None]] = nullcontext
    ) -> Iterator[None]:
        """Hold `key`, as several processes can at once if all say `shared`. Any wait is spent inside `waiting`."""
        if not self._bytes.lock(_offset(key), shared, wait=False):
            with waiting():
                self._bytes.lock(_offset(key), shared, wait=True)
        try:
            yield
        finally:
            self.drop(key)

    @contextmanager
    def alone(self) -> Iterator[bool]:
        """Whether no other process has the store open. None can open it meanwhile."""
        # On Windows the asker is absent for a moment, so two that asked at once could each miss the other.
        self._bytes.lock(_ASKING, shared=False, wait=True)
        try:
            yield self._bytes.lock(_PRESENT, shared=False, wait=False)
        finally:
            self._bytes.lock(_PRESENT, shared=True, wait=True)
            self._bytes.unlock(_ASKING)

    def close(self) -> None:
        # Windows frees the locks of a closed file only when it gets round to it.
        self._bytes.unlock(_PRESENT)
        os.close(self._file)


def _offset(key: bytes) -> int:
    return 1 + int.from_bytes(hashlib.blake2b(key, digest_size=4).digest()) // 4
