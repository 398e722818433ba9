"""A cheap fingerprint of a model's surroundings: all that might reach it by a way that cannot be watched."""

import os
import platform
import re
import sys
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from twinopt.engine.files.ownership import is_written_by_twinopt
from twinopt.models_adapters.identity.environment import hash_of, is_incidental
from twinopt.models_adapters.identity.hashes import quick_hash, short_hash
from twinopt.models_adapters.identity.listings import STRAY_FILES
from twinopt.models_adapters.identity.paths import local_roots, name_of, package_folders

MOST_ENTRIES = 2000

# The files that lie beyond this many bytes are known by size and time.
MOST_HASHED = 16 << 20
# The mark of a file that belongs to the command and not to the model: its script, or where its output goes.
OWN = "own"
PACKAGES, PLACE = "the installed packages", "the place of the study's folder"
_STUDY = re.compile(rb"^\s*\[(model|sweep)\].*^\s*\[(variables|objective|search|sweep)", re.MULTILINE | re.DOTALL)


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


@dataclass(frozen=True)
class Fingerprint:
    """system: hashes of Python, its packages and the folder's place, by their names in a message.
    roots: the user's folders on the import path.
    variables, files: hashes of the environment, and of the files in the study's folder.
    """

    system: dict[str, str]
    roots: list[str]
    variables: dict[str, str]
    files: dict[str, str]

    @classmethod
    def take(cls, folder: Path, listing: FolderListing | None, environment: Mapping[str, str]) -> "Fingerprint":
        """Without a listing, it is that of a model which uses nothing but installed packages."""
        python = f"{platform.python_implementation()} {platform.python_version()} {sys.platform} {platform.machine()}"
        system = {"Python": python, PACKAGES: _packages()}
        if listing is None:
            return cls(system, [], {}, {})
        system[PLACE] = short_hash(os.fsencode(folder))
        variables = {name: hash_of(name, environment) for name in environment if not is_incidental(name)}
        roots = [name_of(root, folder) for root in local_roots() if root != folder]
        return cls(system, roots, variables, quick_hashes_in(folder, listing))


def quick_hashes_in(folder: Path, listing: FolderListing) -> dict[str, str]:
    hashes, room, own = {}, MOST_HASHED, _own_files()
    for name, size in listing.files.items():
        if not STRAY_FILES.fullmatch(name) and not (name.endswith(".toml") and _is_study(folder / name)):
            room -= min(size, MOST_HASHED // 16)
            hashes[name] = OWN if _inode(folder / name) in own else quick_hash(folder / name, hashed=room > 0)
    return hashes


def _own_files() -> set[tuple[int, int] | None]:
    return {_inode(file) for file in (1, 2, getattr(sys.modules.get("__main__"), "__file__", None) or "")} - {None}


def _inode(file: Path | str | int) -> tuple[int, int] | None:
    with suppress(OSError):
        status = os.stat(file)
        return status.st_dev, status.st_ino
    return None


def _is_study(file: Path) -> bool:
    with suppress(OSError), file.open("rb") as stream:
        return bool(_STUDY.search(stream.read(2**16)))
    return False


def _packages() -> str:
    """An installer makes a package's folder of metadata anew, with the version in its name."""
    found = set()
    # Ray and setuptools put folders of their own on the path when they are imported, which installs nothing.
    further = (entry for entry in sys.path if Path(entry).name in ("site-packages", "dist-packages"))
    for place in {*package_folders(), *further}:
        with suppress(OSError), os.scandir(place) as entries:
            for entry in entries:
                if entry.name.endswith((".dist-info", ".egg-info", ".egg-link", ".pth")):
                    # Where an editable package lies is in no name.
                    editable = entry.is_file() and quick_hash(Path(entry.path))
                    found.add(f"{entry.name} {editable}")
                elif entry.name.startswith("__editable__"):
                    found.add(quick_hash(Path(entry.path)))
    return short_hash(os.fsencode("\n".join(sorted(found))))
