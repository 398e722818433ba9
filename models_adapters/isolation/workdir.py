"""A worker's own copy of the study's folder, so that no two workers write one file.

Small files are copied. Large files and folders are linked until the model turns out to write to them. All that lies
above the folder is linked too, for names such as ../data.
What the model writes in the copy is brought back to the study's folder.
"""

import itertools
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
from twinopt.engine.files.ownership import is_written_by_twinopt
from twinopt.models_adapters.identity.hashes import MOST_WALKED, Stamp, belongs_to_a_tool, changed_at, stamp_of, walk
from twinopt.models_adapters.identity.listings import with_folders
from twinopt.models_adapters.identity.paths import path_of
from twinopt.models_adapters.isolation.sync import Sync

if TYPE_CHECKING:
    from twinopt.models_adapters.simulation import ModelTraits

LARGEST_COPY, MOST_COPIED = 8 << 20, 32 << 20
MOST_NEIGHBOURS = 2000
TAIL_BYTES, BLOCK_BYTES = 1024, 4096
# Bringing files back takes no more than this share of the time.
SHARE = 0.03
# Linked places are looked at after each of the first batches, and from then on for no more than this share of the time.
FIRST_LOOKS, LOOKING_SHARE = 3, 0.1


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
        self._links: set[str] = set()
        self._linked_folders: set[str] = set()
        self._room, self._due, self._looks, self._look_due = MOST_COPIED, 0.0, 0, 0.0
        self._written = dict.fromkeys(earlier, True) | traits.written
        self.folder.mkdir(parents=True)
        for above, copy in zip(original.parents, self.folder.parents, strict=False):
            with suppress(OSError):
                self._link_neighbours(above, copy)
        for name in traits.listing.folders:
            (self.folder / name).mkdir()
        for name in traits.listing.files:
            self._bring(name)
        holding = with_folders(self._written)
        for name in traits.listing.unopened if traits.listing.whole else sorted(os.listdir(original)):
            self._bring_unlisted(name, holding)
        for name in earlier:
            if not os.path.isabs(name) and path_of(name, original).is_file():
                self._bring(name)
        self._since = time.time()

    def shared(self, in_folders: bool) -> list[str]:
        """The linked files that have changed, and if asked those in linked folders. Recent runs may have shared them.

        A folder is named if a file has come or gone there.
        """
        began, self._looks = time.monotonic(), self._looks + 1
        if began < self._look_due and self._looks > FIRST_LOOKS:
            return []
        names = [*self._links, *sorted(self._linked_folders if in_folders else ())]
        changed = [
            name
            for name, status in itertools.islice(walk(self._original, names), len(self._links) + MOST_WALKED)
            if changed_at(status) > self._since and not is_written_by_twinopt(self._original / name)
        ]
        self._look_due = time.monotonic() + (time.monotonic() - began) / LOOKING_SHARE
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

    def _bring_unlisted(self, name: str, holding: Collection[str]) -> None:
        """A folder is linked, unless it is among those `holding` a file that the model writes."""
        source, own = self._original / name, self.folder / name
        if os.path.lexists(own):
            return
        if source.is_file():
            if not is_written_by_twinopt(source):
                self._bring(name)
        elif source.is_dir() and name in holding and not belongs_to_a_tool(source):
            own.mkdir()
            for inner in sorted(os.listdir(source)):
                self._bring_unlisted(f"{name}/{inner}", holding)
        else:
            _link(source, own)
            # These change all the time: the hidden folders of a home, and the one that holds the working folders.
            if not ((name.startswith(".") and self._original == Path.home()) or self.root.is_relative_to(source)):
                self._linked_folders.add(name)

    def _bring(self, name: str) -> None:
        with suppress(FileNotFoundError, FileExistsError):
            size, consulted = (self._original / name).stat().st_size, self._written.get(name)
            large = max(size, BLOCK_BYTES) > min(self._room, LARGEST_COPY)
            if os.path.lexists(self.folder / name) or (large and consulted is False):
                self._sync.mark_published(name)
            elif large and not consulted:
                _link(self._original / name, self.folder / name)
                self._links.add(name)
            else:
                # Each file takes at least a block of the disk.
                self._room = max(0, self._room - max(size, BLOCK_BYTES))
                with suppress(PermissionError):
                    self._copy(name)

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
