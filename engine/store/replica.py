"""A cache on a network or synced folder. The store works in a local copy, and only whole files go to and fro:
the data file when a command begins and ends, and a small file of changes about once a minute.

Two copies are never merged, since the same identity may stand for different files on two machines. A copy replaces
another only if it is known to hold all that the other does.
"""

import atexit
import functools
import getpass
import hashlib
import json
import os
import re
import shutil
import tempfile
import time
import uuid
import warnings
import zlib
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path, PurePath
from typing import ClassVar

import platformdirs
import psutil

from twinopt.engine.errors import StoreError, warn
from twinopt.engine.store.changes import (
    OUTBOX,
    Entries,
    apply_changes,
    change_files,
    drop_from_outbox,
    note_changes,
    outbox_size,
    remove_changes,
    send_changes,
)
from twinopt.engine.store.lmdb_file import DATA, LmdbFile

_NETWORK = re.compile(
    r"nfs\d?|cifs|smb\w*|afp?fs|afs|webdav|(fuse\.)?(davfs|sshfs|rclone|s3fs|gcsfuse|gvfsd-fuse|glusterfs|ceph(-fuse)?)"
    r"|lustre|gpfs|beegfs|panfs|vboxsf|drvfs|prl_fs|fuse\.vmhgfs-fuse"
)
_SYNCED = re.compile(
    r"(OneDrive|Dropbox)( ?- ?.+| \(.+\))?|Google ?Drive|My Drive|Shared drives|iCloud ?Drive|Mobile Documents"
    r"|CloudStorage|Nextcloud|ownCloud|Box Sync"
)
_SYNC_MARKS = (".dropbox.cache", ".stfolder", ".nextcloudsync.log", ".owncloudsync.log")

STATE = "copied.json"
# A process that opens the store again and again, as an ask-and-tell loop does, copies it back only this often.
QUIET_SECONDS = 10.0
_TURN = b"copying"


@functools.lru_cache(maxsize=64)
def unsafe_location(folder: PurePath) -> str | None:
    """Where a resolved folder lies, if other machines or a syncing program may touch its files."""
    # On Windows, a mapped drive resolves to its share.
    if re.match(r"\\\\(?![?.]\\[A-Za-z]:)", folder.drive):
        return "on a network share"
    mounts = [mount for mount in psutil.disk_partitions(all=True) if folder.is_relative_to(mount.mountpoint)]
    mount = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    # The options are those of a drive on Windows, and of a Windows drive under WSL.
    if mount and (_NETWORK.fullmatch(mount.fstype) or re.search(r"\bremote\b|aname=drvfs", mount.opts)):
        return f"on a network file system ({mount.fstype})"
    roots = [os.environ.get(name) for name in ("OneDrive", "OneDriveCommercial", "OneDriveConsumer")]
    for parent in folder.parents:
        marked = any(os.path.exists(parent / mark) for mark in _SYNC_MARKS)
        if marked or str(parent) in roots or _SYNCED.fullmatch(parent.name):
            return f"in a synced folder ({parent.name})"
    return None


def working_folder(folder: Path) -> Path:
    """Where the store of this cache folder is opened: in the folder itself, unless that is a hazard."""
    folder = folder.resolve()
    if unsafe_location(folder) is None:
        return folder
    root = platformdirs.user_cache_path("twinopt", appauthor=False).resolve()
    if unsafe_location(root):
        # A home folder on the network, as on many clusters.
        root = Path(tempfile.gettempdir(), f"twinopt-{getpass.getuser()}").resolve()
    if unsafe_location(root) or folder.is_relative_to(root):
        return folder
    return root / hashlib.sha256(os.fsencode(folder)).hexdigest()[:16]


@dataclass
class SyncState:
    """When the two files were last the same: the shared one's stamp, and the local one's version.

    mark: a note in the last copy that was sent. A shared file that has it descends from that copy.
    """

    stamp: str | None = None
    version: str | None = None
    mark: str | None = None


class Replica:
    """Opens the store of `folder` wherever that is safe."""

    _sent: ClassVar[dict[Path, float]] = {}

    def __init__(self, folder: Path) -> None:
        self._shared = folder.resolve()
        local, self._why = working_folder(self._shared), unsafe_location(self._shared)
        self._apart = local != self._shared
        if self._apart:
            with suppress(OSError):
                local.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            warn(f"The cache {self._shared} is {self._why}, so twinopt works in {local} and copies it back as it goes.")
        elif self._why:
            warn(f"The cache {self._shared} is {self._why}, which may damage it; give --cache a local folder.")
        # A folder may be reached as a local one too, or have been copied, while a killed job's changes lay in it.
        left = [] if self._apart else change_files(self._shared)
        self.file = LmdbFile.acquire(local)
        try:
            if left:
                apply_changes(self.file, left)
                remove_changes(self._shared)
            if self._apart:
                self._fetch()
                if self._stamp() is None:
                    self._send()
        except BaseException:
            self.file.release()
            raise

    def note(self, section: str, entries: Entries) -> None:
        """Take note of what a transaction writes."""
        if self._apart:
            note_changes(self.file, section, entries)

    def send_changes(self) -> None:
        """Copy back what is new, unless the shared file has been changed from elsewhere or cannot be reached."""
        if not self._apart:
            return
        with suppress(OSError), self.file.locks.holding(_TURN):
            state, version = self._sync_state(), self.file.version
            if state.version != version and state.stamp and self._stamp() == state.stamp:
                send_changes(self.file, self._shared)
                self._keep(SyncState(self._stamp(), version, state.mark))

    def close(self, at_once: bool = False) -> None:
        try:
            if not self._apart:
                return
            if self._shared not in self._sent:
                atexit.register(_send_at_exit, self._shared)
            if at_once or time.monotonic() - self._sent.get(self._shared, -QUIET_SECONDS) >= QUIET_SECONDS:
                self._sent[self._shared] = time.monotonic()
                self._send()
        finally:
            self.file.release()

    def _fetch(self) -> None:
        """Take the shared file if it has changed and nothing would be lost. One that was deleted empties this one."""
        file = self.file
        with file.locks.holding(_TURN), tempfile.TemporaryDirectory(dir=file.folder) as scratch:
            state, stamp = self._sync_state(), self._stamp()
            empty = not file.read(lambda transaction: transaction.stat(file.runs)["entries"])
            if stamp == state.stamp or not (empty or state.version == file.version):
                return
            try:
                if stamp:
                    shutil.copyfile(self._shared / DATA, Path(scratch, DATA))
                other = LmdbFile.acquire(Path(scratch))
            except (OSError, StoreError) as error:
                if empty:
                    raise StoreError(f"{self._shared}: {str(error).removeprefix(f'{scratch}: ')}") from None
                return
            mark = (state.mark or "").encode()
            try:
                apply_changes(other, change_files(self._shared) if stamp else [])
                whole = empty or not stamp or not mark or other.read(lambda t: t.get(mark, db=other.notes))
            finally:
                other.release()
            if whole and file.replace_with(Path(scratch, DATA)):
                (file.folder / OUTBOX).unlink(missing_ok=True)
                self._keep(SyncState(stamp, file.version, state.mark if stamp and not empty else None))

    def _send(self) -> None:
        file = self.file
        with file.locks.holding(_TURN), tempfile.TemporaryDirectory(dir=file.folder) as scratch:
            state, stamp = self._sync_state(), self._stamp()
            if stamp and state.version == file.version and not (stamp == state.stamp and change_files(self._shared)):
                return
            kept = f"This machine's runs stay in {file.folder}, and are found there"
            if stamp not in (None, state.stamp):
                cure = f"To share them instead, delete {self._shared / DATA}"
                warn(f"The cache {self._shared} was changed from elsewhere, and is left as it is. {kept}. {cure}.")
                return
            mark, arriving = f"copy:{uuid.uuid4().hex}", self._shared / f"{DATA}.{os.getpid()}.tmp"
            file.write(lambda transaction: transaction.put(mark.encode(), b"\xc3", db=file.notes))
            unsent, version = outbox_size(file), file.version
            try:
                file.copy_to(Path(scratch))
                self._shared.mkdir(parents=True, exist_ok=True)
                if not any(self._shared.iterdir()):
                    (self._shared / ".gitignore").write_text("*\n")
                shutil.copyfile(Path(scratch, DATA), arriving)
                with open(arriving, "rb+") as written:
                    os.fsync(written.fileno())
                arriving.replace(self._shared / DATA)
                remove_changes(self._shared)
                drop_from_outbox(file, unsent)
            except (OSError, StoreError) as error:
                with suppress(OSError):
                    arriving.unlink()
                warn(f"The cache {self._shared} cannot be written ({getattr(error, 'strerror', error)}). {kept}.")
                return
            self._keep(SyncState(self._stamp(), version, mark))

    def _stamp(self) -> str | None:
        try:
            status = (self._shared / DATA).stat()
        except OSError as error:
            # A share that is out of reach is not one that was emptied.
            return (
                None
                if isinstance(error, FileNotFoundError) and self._shared.parent.is_dir()
                else self._sync_state().stamp
            )
        # Some syncing programs keep only whole seconds, and then a small change could pass unseen without the header.
        with suppress(OSError), (self._shared / DATA).open("rb") as data:
            changes = [path.name for path in change_files(self._shared)[-1:]]
            return " ".join(map(str, [status.st_size, int(status.st_mtime), zlib.crc32(data.read(2**16)), *changes]))
        return self._sync_state().stamp

    def _sync_state(self) -> SyncState:
        with suppress(OSError, ValueError, TypeError):
            return SyncState(**json.loads((self.file.folder / STATE).read_text()))
        return SyncState()

    def _keep(self, state: SyncState) -> None:
        (self.file.folder / STATE).write_text(json.dumps(asdict(state)))


def _send_at_exit(folder: Path) -> None:
    with suppress(StoreError, OSError), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*copies it back")
        if folder.is_dir():
            Replica(folder).close(at_once=True)
