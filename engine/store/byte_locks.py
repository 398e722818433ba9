"""Shared and exclusive locks on single bytes of a file, as each system offers them."""

import ctypes
import sys
import time
from typing import Any, Protocol

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl


class ByteLocks(Protocol):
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
