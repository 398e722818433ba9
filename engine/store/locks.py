"""Locks between the processes that share a cache folder. The system frees them when their holder dies."""

import hashlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl


class Locks:
    """Single bytes of one empty file. Byte 0 is shared by all who have the store open; any other is a run's claim."""

    def __init__(self, path: Path) -> None:
        self._file = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        self._share()

    def claim(self, key: bytes) -> bool:
        """Take `key`, unless another process holds it."""
        return self._set(_offset(key), held=True)

    def drop(self, key: bytes) -> None:
        self._set(_offset(key), held=False)

    @contextmanager
    def holding(self, key: bytes, shared: bool = False) -> Iterator[None]:
        """Wait for `key`, and hold it. Several processes can hold it at once if all say `shared`."""
        if sys.platform != "win32":
            fcntl.lockf(self._file, fcntl.LOCK_SH if shared else fcntl.LOCK_EX, 1, _offset(key))
        try:
            yield
        finally:
            if sys.platform != "win32":
                self.drop(key)

    @contextmanager
    def alone(self) -> Iterator[bool]:
        """Whether no other process has the store open. None can open it meanwhile."""
        try:
            # Windows has no shared locks here, but refuses by itself to replace a file that is open.
            yield sys.platform == "win32" or self._set(0, held=True)
        finally:
            self._share()

    def close(self) -> None:
        os.close(self._file)

    def _share(self) -> None:
        if sys.platform != "win32":
            fcntl.lockf(self._file, fcntl.LOCK_SH, 1, 0)

    def _set(self, offset: int, held: bool) -> bool:
        try:
            if sys.platform == "win32":
                os.lseek(self._file, offset, os.SEEK_SET)
                msvcrt.locking(self._file, msvcrt.LK_NBLCK if held else msvcrt.LK_UNLCK, 1)
            else:
                fcntl.lockf(self._file, (fcntl.LOCK_EX | fcntl.LOCK_NB) if held else fcntl.LOCK_UN, 1, offset)
        except (BlockingIOError, PermissionError):
            return False
        return True


def _offset(key: bytes) -> int:
    return 1 + int.from_bytes(hashlib.blake2b(key, digest_size=4).digest()) // 4
