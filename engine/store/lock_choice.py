"""Choosing between LMDB's own locks and file locks for transactions. All who have a store open must use the same kind.

LMDB's let readers go on beside a writer, but fail in two places. On macOS they are POSIX semaphores, so a killed
writer blocks all others. And they know a reader by its process id, which two containers may both have given out.
"""

import os
import sys
from contextlib import suppress
from pathlib import Path

from twinopt.engine.store.locks import byte_locks

# Linux gives this number to the process ids of the machine itself.
_HOST_NAMESPACE = "pid:[4026531836]"


def _is_in_container() -> bool:
    with suppress(OSError):
        return os.readlink("/proc/self/ns/pid") != _HOST_NAMESPACE
    return sys.platform == "linux"


PREFERS_FILE_LOCKS = sys.platform == "darwin" or _is_in_container()


def choose_file_locks(folder: Path) -> int | None:
    """None if LMDB is to lock. Otherwise a file that must stay open as long as the store does.

    The first to open the store chooses. As in LMDB, all share a lock on the first byte of lock.mdb, so the first is the
    one who can have it alone. For file locks it empties that file, which also keeps out any program that relies on it.
    """
    if sys.platform == "win32":
        return None
    file, chosen = os.open(folder / "lock.mdb", os.O_RDWR | os.O_CREAT, 0o666), False
    try:
        locks = byte_locks(file)
        if (first := locks.lock(0, shared=False, wait=False)) and PREFERS_FILE_LOCKS:
            os.ftruncate(file, 0)
        locks.lock(0, shared=True, wait=True)
        chosen = PREFERS_FILE_LOCKS if first else not os.fstat(file).st_size
    finally:
        if not chosen:
            os.close(file)
    return file if chosen else None
