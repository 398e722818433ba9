"""The names that a model finds when it lists a folder or expands a pattern, and which changes to them matter."""

import glob
import os
import posixpath
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple, Self

from twinopt.engine.files.ownership import is_written_by_twinopt
from twinopt.models_adapters.identity.paths import path_of

# What file managers, editors and schedulers leave lying about.
STRAY_FILES = re.compile(
    r"(.*/)?(\.DS_Store|\._.*|Thumbs\.db|desktop\.ini|~\$.*|\.~lock.*|\.#.*|.*~|.*\.sw[op]|slurm-.*\.out)"
)
# No name holds this.
SEPARATOR = "\0"


class Listing(NamedTuple):
    """`pattern` is empty if the model lists the folder whole. What it finds is kept as one text."""

    folder: str
    pattern: str = ""

    @classmethod
    def of(cls, key: str) -> Self:
        return cls(*key.split(SEPARATOR))

    @property
    def key(self) -> str:
        return SEPARATOR.join(self)

    @property
    def is_selective(self) -> bool:
        """Whether the pattern says what the model is after. Otherwise it may sift the names in its own code."""
        return bool(self.pattern.rpartition("/")[2].strip("*."))

    def found_in(self, place: Path) -> str:
        """What it gives if the folder lies at `place`."""
        names: list[str] = []
        with suppress(OSError):
            names = glob.glob(self.pattern, root_dir=place, recursive=True) if self.pattern else os.listdir(place)
        names = [name for name in names if "__pycache__" not in name and not is_written_by_twinopt(place / name)]
        return SEPARATOR.join(sorted(name.replace(os.sep, "/") for name in names))

    def found_now(self, study_folder: Path) -> str:
        return self.found_in(path_of(self.folder, study_folder))

    def names(self, found: str) -> set[str]:
        """From the study's folder."""
        return {posixpath.normpath(posixpath.join(self.folder, name)) for name in found.split(SEPARATOR) if name}

    def changes(self, then: str, now: str, read: Collection[str], own: Collection[str]) -> Iterator[tuple[str, bool]]:
        """Each name that has come or gone, and whether it is of the kind that the model takes as input.

        `read` are the files that the model reads, and `own` those that it writes, each with the folders above them.
        """
        if then == now:
            return
        earlier = self.names(then)
        for name in sorted(earlier.symmetric_difference(self.names(now)).difference(own)):
            alike = {other for other in earlier if self.is_selective or _suffix(other) == _suffix(name)}
            wanted = not alike.isdisjoint(read) or (alike.isdisjoint(own) and bool(alike or self.is_selective))
            yield name, wanted and not STRAY_FILES.fullmatch(name)

    def newest(self, study_folder: Path, read: Collection[str], own: Collection[str]) -> str:
        """The last changed of the names that are like an input. A model may choose its input by the files' times."""
        suffixes, times = set(map(_suffix, read)) - {".py"}, {}
        for name in self.names(self.found_now(study_folder)).difference(own):
            path = path_of(name, study_folder)
            with suppress(OSError):
                if _suffix(name) in suffixes and (self.folder != "." or path.is_file()):
                    times[name] = path.stat().st_mtime_ns
        return max(sorted(times), key=times.__getitem__, default="")


def with_folders(names: Collection[str]) -> set[str]:
    return {*names, *(parent.as_posix() for name in names for parent in PurePosixPath(name).parents)}


def _suffix(name: str) -> str:
    return posixpath.splitext(name)[1].lower()
