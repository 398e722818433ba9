"""What a study's folder holds, as far as that is cheap to find out."""

import os
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from twinopt.engine.files.ownership import is_written_by_twinopt

MOST_ENTRIES = 2000


@dataclass(frozen=True)
class FolderListing:
    """Names are relative to the folder, and those nearest to it come first. twinopt's own files are left out.

    files: each one's size.
    unopened: folders that were not looked into, being hidden, installed software, or too much.
    whole: whether the folder's own entries are all here.
    """

    files: dict[str, int] = field(default_factory=dict)
    folders: list[str] = field(default_factory=list)
    unopened: list[str] = field(default_factory=list)
    whole: bool = False

    @classmethod
    def of(cls, folder: Path) -> "FolderListing":
        files: dict[str, int] = {}
        folders, unopened = list[str](), list[str]()
        waiting, visited, room, whole = deque([""]), set(), MOST_ENTRIES, True
        while waiting:
            name = waiting.popleft()
            place = os.path.realpath(folder / name)
            entries = _entries(place) if room and place not in visited else None
            visited.add(place)
            if entries is None or len(entries) > room or (name and any(e.name == "pyvenv.cfg" for e in entries)):
                if name:
                    unopened.append(name)
                    continue
                whole, entries = False, (entries or [])[:room]
            folders += [name] if name else []
            room -= len(entries)
            for entry in entries:
                inner = f"{name}/{entry.name}".lstrip("/")
                with suppress(OSError):
                    if is_written_by_twinopt(Path(entry.path)):
                        continue
                    if entry.is_file():
                        files[inner] = entry.stat().st_size
                    elif not entry.is_dir() or entry.name.startswith((".", "__pycache__", "node_modules")):
                        unopened.append(inner)
                    else:
                        waiting.append(inner)
        return cls(files, folders, unopened, whole)


def _entries(place: str) -> list[os.DirEntry[str]] | None:
    try:
        with os.scandir(place) as entries:
            return sorted(entries, key=lambda entry: entry.name)
    except OSError:
        return None
