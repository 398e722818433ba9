"""A worker's own copy of the study's folder, so that no two workers write one file.

Small files are copied and the rest is linked, and so is all that lies above the folder, for names such as ../data.
What the model writes in the copy is brought back to the study's folder.
"""

import os
import shutil
import sys
import time
from collections.abc import Collection, Iterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from twinopt.engine.files.atomic import atomic_write
from twinopt.models_adapters.identity.hashes import Stamp, stamp_of
from twinopt.models_adapters.identity.paths import path_of
from twinopt.models_adapters.isolation.sync import Sync

if TYPE_CHECKING:
    from twinopt.models_adapters.simulation import ModelTraits

LARGEST_COPY, MOST_COPIED = 8 << 20, 32 << 20
MOST_NEIGHBOURS = 2000
TAIL_BYTES = 1024
# Bringing files back takes no more than this share of the time.
SHARE = 0.03


@dataclass
class _Copy:
    """A file as it was when the two folders last agreed on it. `sent` is the stamp that we left it with there."""

    stamp: Stamp | None
    size: int = 0
    tail: bytes = b""
    sent: Stamp | None = None
    new: bool = False


class Workdir:
    """`root` stands for the root of the file system, and `folder` for the study's."""

    def __init__(
        self, original: Path, root: Path, traits: "ModelTraits", earlier: Collection[str], number: int | None
    ) -> None:
        """`earlier` are files that this worker wrote before its process was replaced. `number` is as in `Sync`."""
        self.root, self.folder = root, root / original.relative_to(original.anchor)
        self._original, self._sync = original, Sync(traits.locks, number)
        self._copies: dict[str, _Copy] = {}
        self._links: dict[str, Stamp] = {}
        self._due = 0.0
        self.folder.mkdir(parents=True)
        for above, copy in zip(original.parents, self.folder.parents, strict=False):
            with suppress(OSError):
                self._link_neighbours(above, copy)
        for name in traits.listing.folders:
            (self.folder / name).mkdir()
        for name in traits.listing.unopened:
            _link(original / name, self.folder / name)
        room = MOST_COPIED
        own = [name for name in earlier if not os.path.isabs(name) and path_of(name, original).is_file()]
        for name in dict.fromkeys([*traits.listing.files, *own]):
            with suppress(FileNotFoundError, FileExistsError):
                room -= self._bring(name, min(room, LARGEST_COPY), traits.written.get(name))

    def unshare(self) -> list[str]:
        """Copy the linked files that have changed, and name them. Runs since the last call may have shared those."""
        changed = [name for name, stamp in self._links.items() if _stamp(self._original / name) != stamp]
        for name in changed:
            del self._links[name]
            with suppress(FileNotFoundError):
                if (self.folder / name).samefile(self._original / name):
                    (self.folder / name).unlink()
                    self._copy(name)
        return changed

    def publish(self, logs: Collection[str], only: Collection[str] | None = None, last: bool = False) -> list[str]:
        """Bring back what has been written, and name it. In mid-run, give `only` the files to look at.

        To `logs`, and to any file that has only grown, the new lines are added, so that all workers' lines arrive.
        """
        began = time.monotonic()
        if began < self._due and not last:
            return []
        present = dict(self._files()) if only is None else {name: _stamp(path_of(name, self.folder)) for name in only}
        changed = [name for name, stamp in present.items() if self._is_changed(name, stamp)]
        with self._sync.locked() if changed else nullcontext():
            for name in changed:
                # The study's folder may be read-only, which a run in the copy has not minded.
                with suppress(OSError):
                    self._send(name, name in logs, whole=only is None)
        for name in self._copies.keys() - present.keys() if only is None else ():
            gone = self._copies.pop(name)
            if gone.new and gone.sent == _stamp(path := path_of(name, self._original)):
                with suppress(OSError):
                    path.unlink()
        self._due = time.monotonic() + (time.monotonic() - began) / SHARE
        return changed

    def close(self, logs: Collection[str]) -> list[str]:
        """Bring back the rest, and name it. This worker's version of a file is kept, whenever another replaces it."""
        changed = self.publish(logs, last=True)
        if sent := {name: copy.sent for name, copy in self._copies.items() if copy.sent and name not in logs}:
            with self._sync.locked():
                standing = {name: own for name, own in sent.items() if own == _stamp(path_of(name, self._original))}
                for name in sent.keys() - standing.keys():
                    self._sync.keep(name, path_of(name, self.folder))
                self._sync.record_exit(standing)
        return changed

    def _link_neighbours(self, above: Path, own: Path) -> None:
        names = os.listdir(above)
        for name in names if len(names) <= MOST_NEIGHBOURS or above == self._original.parent else ():
            if not (own / name).exists():
                with suppress(OSError):
                    _link(above / name, own / name)

    def _bring(self, name: str, largest: int, consulted: bool | None) -> int:
        status = (self._original / name).stat()
        if os.path.lexists(self.folder / name) or (status.st_size > largest and consulted is False):
            self._sync.mark_published(name)
            return 0
        if status.st_size > largest and not consulted:
            _link(self._original / name, self.folder / name)
            self._links[name] = stamp_of((self._original / name).stat())
            return 0
        with suppress(PermissionError):
            self._copy(name)
        return status.st_size

    def _copy(self, name: str) -> None:
        path = path_of(name, self.folder)
        path.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(path_of(name, self._original), path, follow_symlinks=True)
        size = path.stat().st_size
        self._copies[name] = _Copy(_stamp(path), size, _tail(path, size))

    def _files(self) -> Iterator[tuple[str, Stamp | None]]:
        """The files that are this worker's own, in its folder and in the one above."""
        waiting = [(str(self.folder), ""), (str(self.folder.parent), "../")]
        while waiting:
            place, prefix = waiting.pop()
            with suppress(OSError), os.scandir(place) as entries:
                for entry in entries:
                    if entry.is_symlink() or entry.name == "__pycache__" or _is_junction(entry):
                        continue
                    if entry.is_file():
                        yield prefix + entry.name, _stamp(entry.path)
                    elif entry.is_dir() and entry.path != str(self.folder):
                        waiting.append((entry.path, f"{prefix}{entry.name}/"))

    def _is_changed(self, name: str, stamp: Stamp | None) -> bool:
        if stamp is None or name in self._links or (name in self._copies and self._copies[name].stamp == stamp):
            return False
        path, target = path_of(name, self.folder), path_of(name, self._original)
        with suppress(OSError):
            return path.is_file() and not (target.exists() and path.samefile(target))
        return False

    def _send(self, name: str, log: bool, whole: bool) -> None:
        path, target = path_of(name, self.folder), path_of(name, self._original)
        self._sync.mark_published(name)
        self._sync.save_if_replaced(name, target, _stamp(target))
        stamp, copy = _stamp(path), self._copies.setdefault(name, _Copy(None, new=not target.exists()))
        target.parent.mkdir(parents=True, exist_ok=True)
        size = path.stat().st_size
        grown = size > copy.size and _tail(path, copy.size) == copy.tail
        if grown and (log or (copy.tail.endswith(b"\n") and whole)):
            with path.open("rb") as source, target.open("ab") as sink:
                source.seek(copy.size)
                more = source.read(size - copy.size)
                more = more if whole else more[: more.rfind(b"\n") + 1]
                sink.write(more)
            size, copy.sent = copy.size + len(more), _stamp(target)
        elif size or not log:
            copy.sent = _replace(target, path)
        else:
            target.touch()
            copy.sent = _stamp(target)
        # What was caught in mid-run may be half written, so nothing is to be added to it.
        copy.size, copy.tail = size, _tail(path, size) if whole or log else b"\0"
        copy.stamp = stamp if whole or size == path.stat().st_size else None


def _replace(target: Path, source: Path) -> Stamp:
    """Put a copy in the target's place, and return that copy's stamp, even if another worker's has already followed."""
    with atomic_write(target) as draft:
        shutil.copy2(source, draft)
        own = draft.stat()
    present = target.stat()
    return stamp_of(present if os.path.samestat(own, present) else own)


def _stamp(path: Path | str) -> Stamp | None:
    try:
        return stamp_of(os.stat(path))
    except OSError:
        return None


def _tail(path: Path, size: int) -> bytes:
    with path.open("rb") as file:
        file.seek(max(0, size - TAIL_BYTES))
        return file.read(min(size, TAIL_BYTES))


def _link(source: Path, link: Path) -> None:
    try:
        link.symlink_to(source, source.is_dir())
    except OSError:
        # Windows allows symbolic links only to some users.
        if sys.platform != "win32":
            raise
        import _winapi

        _winapi.CreateJunction(str(source), str(link)) if source.is_dir() else os.link(source, link)


def _is_junction(entry: os.DirEntry[str]) -> bool:
    return bool(os.name == "nt" and getattr(entry.stat(follow_symlinks=False), "st_reparse_tag", 0))
