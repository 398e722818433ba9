"""Reading a store through to see that it is whole. LMDB aborts on some damage, so a process of its own does it."""

import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import lmdb
import msgpack

_DAMAGED = 3
# The last two are Windows' codes for a kill and for Ctrl-C.
_NO_VERDICT = (0, 1, -2, -9, -15, 15, 0xC000013A)


def damage_in(folder: Path, sections: Sequence[str]) -> str | None:
    done = subprocess.run([sys.executable, "-P", "-m", __name__, folder, *sections], capture_output=True, text=True)
    if done.returncode == _DAMAGED:
        return done.stdout.strip()
    # The check did not run, or was interrupted or killed from outside, which says nothing of the store.
    return None if done.returncode in _NO_VERDICT else "a page is unreadable"


def _read_through(folder: str, sections: list[bytes]) -> None:
    # The caller sees to it that nobody else has the store open.
    with lmdb.open(folder, readonly=True, lock=False, max_dbs=16) as env:
        for section in [env.open_db(name, create=False) for name in sections]:
            with env.begin(section) as transaction:
                entries, last = 0, b""
                for key, value in transaction.cursor():
                    msgpack.unpackb(value)
                    entries, last = entries + (key > last), key
                if entries != transaction.stat(section)["entries"]:
                    raise ValueError("entries are missing or out of order")


if __name__ == "__main__":
    try:
        _read_through(sys.argv[1], [name.encode() for name in sys.argv[2:]])
    except (lmdb.Error, ValueError, msgpack.UnpackException) as error:
        print(str(error).rpartition(": ")[2] if isinstance(error, lmdb.Error) else "an entry cannot be read")
        sys.exit(_DAMAGED)
