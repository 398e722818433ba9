"""Noticing a folder that LMDB must not work in, and choosing a local one to stand in for it."""

import functools
import getpass
import hashlib
import os
import re
import tempfile
from pathlib import Path, PurePath

import platformdirs
import psutil

_NETWORK = re.compile(
    r"nfs\d?|cifs|smb\w*|afp?fs|afs|webdav|(fuse\.)?(davfs|sshfs|rclone|s3fs|gcsfuse|gvfsd-fuse|glusterfs|ceph(-fuse)?)"
    r"|lustre|gpfs|beegfs|panfs|vboxsf|drvfs|prl_fs|fuse\.vmhgfs-fuse"
)
_SYNCED = re.compile(
    r"(OneDrive|Dropbox)( ?- ?.+| \(.+\))?|Google ?Drive|My Drive|Shared drives|iCloud ?Drive|Mobile Documents"
    r"|CloudStorage|Nextcloud|ownCloud|Box Sync"
)
_SYNC_MARKS = (".dropbox.cache", ".stfolder", ".nextcloudsync.log", ".owncloudsync.log")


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
