"""`model.keep`: taking the files that a run has written, before its folder is used again or removed."""

from collections.abc import Sequence
from pathlib import Path

MOST_BYTES = 500 * 2**20
# Some file systems keep times only this exactly.
TIME_SLACK = 0.02


class Keeper:
    """`files` has the contents of each by its relative name, or None if it would pass the limit."""

    def __init__(self, patterns: Sequence[str] = ()) -> None:
        self.patterns, self.files = patterns, dict[str, bytes | None]()

    def collect(self, folder: Path, since: float = 0.0) -> None:
        """Take the matching files in a folder that were written `since` then."""
        matches = [path for pattern in self.patterns for path in (folder / pattern, *folder.glob(pattern))]
        for file in filter(Path.is_file, (own for path in matches for own in (path, *path.rglob("*")))):
            name, status = file.relative_to(folder).as_posix(), file.stat()
            if name not in self.files and max(status.st_mtime, status.st_ctime) >= since - TIME_SLACK:
                room = MOST_BYTES - sum(len(data or b"") for data in self.files.values())
                self.files[name] = file.read_bytes() if status.st_size <= room else None
