"""What the workers tell each other of the files that they bring back to the study's folder.

It lies in `workers/` in the cache folder, beside a folder for each worker with its versions that were replaced.
"""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from twinopt.engine.store.locks import Locks
from twinopt.models_adapters.identity.hashes import Stamp

FOLDER = "workers"
# A line for each file that a worker has brought back, so that no other takes that for an input.
PUBLISHED = "published.txt"
# A line for each worker that has closed, with the stamps of the files that were then its own.
LEFT = "left.jsonl"
LOCK_FILE = "returns.lock"


class Sync:
    """One worker's part. `number` is None for a worker whose versions are not kept, and `cache` if there is none."""

    def __init__(self, cache: Path | None, number: int | None) -> None:
        self._folder, self._number = cache and cache / FOLDER, number
        self._announced: set[str] = set()
        self._left: dict[str, tuple[int, Stamp]] = {}
        self._read = 0
        # What earlier studies left is no worker's any more.
        with suppress(OSError):
            self._read = (self._folder / LEFT).stat().st_size if self._folder else 0

    def mark_published(self, name: str) -> None:
        if self._folder and name not in self._announced:
            self._announced.add(name)
            self._folder.mkdir(exist_ok=True)
            with (self._folder / PUBLISHED).open("ab") as file:
                file.write(os.fsencode(f"{name}\n"))

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Meanwhile no other worker brings a file back, or closes."""
        with ExitStack() as stack:
            if self._folder and self._number is not None:
                with suppress(OSError):
                    self._folder.mkdir(exist_ok=True)
                    locks = stack.enter_context(closing(Locks(self._folder / LOCK_FILE)))
                    stack.enter_context(locks.holding(b""))
                    self._catch_up(self._folder / LEFT)
            yield

    def keep(self, name: str, version: Path) -> None:
        """Save this worker's own version of a file."""
        self._save(name, version, self._number)

    def save_if_replaced(self, name: str, present: Path, stamp: Stamp | None) -> None:
        """Save a file that is about to be written, if it is the last version of a worker that has closed."""
        number, left = self._left.get(name, (self._number, None))
        if number != self._number and left == stamp:
            self._save(name, present, number)

    def record_exit(self, standing: dict[str, Stamp]) -> None:
        """Close, and leave it to the others to save these files before they replace them."""
        if self._folder and self._number is not None:
            with suppress(OSError), (self._folder / LEFT).open("a", encoding="ascii") as file:
                file.write(f"{json.dumps([self._number, standing])}\n")

    def _catch_up(self, file: Path) -> None:
        with file.open("rb") as lines:
            lines.seek(self._read)
            for line in lines:
                self._read += len(line)
                # A worker may have been killed as it wrote.
                with suppress(ValueError):
                    number, standing = json.loads(line)
                    self._left |= {name: (number, tuple(stamp)) for name, stamp in standing.items()}

    def _save(self, name: str, version: Path, number: int | None) -> None:
        if self._folder and number is not None and ".." not in name:
            with suppress(OSError):
                (place := self._folder / str(number) / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(version, place)


def was_published(cache: Path | None, name: str) -> bool:
    """Whether a worker may have brought this file back to the study's folder."""
    try:
        return cache is None or os.fsencode(name) in (cache / FOLDER / PUBLISHED).read_bytes().split(b"\n")
    except FileNotFoundError:
        return False
