"""Locks between the processes that share a cache folder. The system frees them when their holder dies."""

import ctypes
import hashlib
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, Protocol

# The first is shared by all who have the store open. The second is held while asking whether anyone else has.
_PRESENT, _ASKING = 0, 2**30 + 1


if sys.platform == "win32":
    import msvcrt
else:
    import fcntl


class ByteLocks(Protocol):
    """Shared and exclusive locks on single bytes of a file, as each system offers them."""

    def lock(self, offset: int, shared: bool, wait: bool) -> bool:
        """Take a byte, or change how it is held. False if another process has it, and `wait` is false."""

    def unlock(self, offset: int) -> None: ...


class _Overlapped(ctypes.Structure):
    _fields_ = (
        ("internal", ctypes.c_size_t),
        ("internal_high", ctypes.c_size_t),
        ("offset", ctypes.c_uint32),
        ("offset_high", ctypes.c_uint32),
        ("event", ctypes.c_void_p),
    )


class WindowsLocks:
    """LockFileEx, since `msvcrt.locking` has no shared locks. `kernel` is kernel32, and `handle` the file's.

    Windows does not change a lock from shared to exclusive, so a byte is free for a moment in between.
    """

    FAIL_IMMEDIATELY, EXCLUSIVE = 1, 2

    def __init__(self, kernel: Any, handle: int) -> None:
        self._kernel, self._handle = kernel, ctypes.c_void_p(handle)
        self._shared: dict[int, bool] = {}

    def lock(self, offset: int, shared: bool, wait: bool) -> bool:
        earlier, pause = self._shared.get(offset), 0.001
        if earlier == shared:
            return True
        self.unlock(offset)
        # Waiting inside the call would block every other thread's use of the handle, and Ctrl-C.
        while not (taken := self._try(offset, shared)) and wait:
            time.sleep(pause := min(2 * pause, 0.05))
        if not taken and earlier is not None:
            self.lock(offset, earlier, wait=True)
        return taken

    def unlock(self, offset: int) -> None:
        if self._shared.pop(offset, None) is not None:
            self._kernel.UnlockFileEx(self._handle, 0, 1, 0, ctypes.pointer(_Overlapped(offset=offset)))

    def _try(self, offset: int, shared: bool) -> bool:
        flags = self.FAIL_IMMEDIATELY | (0 if shared else self.EXCLUSIVE)
        if taken := self._kernel.LockFileEx(self._handle, flags, 0, 1, 0, ctypes.pointer(_Overlapped(offset=offset))):
            self._shared[offset] = shared
        return bool(taken)


if sys.platform == "win32":

    def byte_locks(file: int) -> ByteLocks:
        return WindowsLocks(ctypes.WinDLL("kernel32"), msvcrt.get_osfhandle(file))

else:

    class PosixLocks:
        def __init__(self, file: int) -> None:
            self._file = file

        def lock(self, offset: int, shared: bool, wait: bool) -> bool:
            how = (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | (0 if wait else fcntl.LOCK_NB)
            try:
                fcntl.lockf(self._file, how, 1, offset)
            except (BlockingIOError, PermissionError):
                return False
            return True

        def unlock(self, offset: int) -> None:
            fcntl.lockf(self._file, fcntl.LOCK_UN, 1, offset)

    def byte_locks(file: int) -> ByteLocks:
        return PosixLocks(file)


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
