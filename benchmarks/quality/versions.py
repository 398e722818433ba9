"""Copies of twinopt's source at any commit, each ready to be imported by a process of its own."""

import functools
import hashlib
import io
import shutil
import subprocess
import tarfile
import tempfile
from pathlib import Path

from benchmarks import UsageError

ROOT = Path(__file__).parents[2]
COPIES = ROOT / "build" / "benchmarks" / "versions"
RELEASES = {"0.1.0": "efbd3c5", "0.2.0": "3819df3"}
# The version in the working tree. Its published results go by this name.
CURRENT = "0.3.0"
WORKING_TREE = "."
LAYERS = ("actors", "engine", "models_adapters")


def folder_of(version: str) -> Path:
    """The folder that holds this version's package, once `prepare` has made it."""
    return COPIES / version


@functools.cache
def prepare(revision: str) -> str:
    """Copy the source of a release, a commit or the working tree, and return the name of that version.

    Anything but a release is named by a digest of its source. So results that were measured before a commit are found
    after it, and editing the working tree disturbs no measurement that has begun.
    """
    if revision in RELEASES and folder_of(revision).exists():
        return revision
    COPIES.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=COPIES) as scratch:
        source = ROOT if revision == WORKING_TREE else _export(RELEASES.get(revision, revision), Path(scratch))
        package, ignored = Path(scratch, "copy", "twinopt"), shutil.ignore_patterns("__pycache__")
        shutil.copytree(source / "twinopt", package, ignore=ignored)
        for layer in LAYERS:
            shutil.copytree(source / layer, package / layer, ignore=ignored)
        version = revision if revision in RELEASES else f"source-{_digest(package)}"
        if not folder_of(version).exists():
            package.parent.rename(folder_of(version))
    return version


def _export(revision: str, folder: Path) -> Path:
    command = ["git", "-C", ROOT, "archive", "--end-of-options", revision, "twinopt", *LAYERS]
    done = subprocess.run(command, capture_output=True)
    if done.returncode:
        raise UsageError(f"{revision!r} is no peer, release or commit; `python -m benchmarks list` shows the peers")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return folder


def _digest(package: Path) -> str:
    digest = hashlib.sha256()
    for file in sorted(package.rglob("*.py")):
        digest.update(f"{file.relative_to(package).as_posix()}\n{file.read_text('utf-8')}".encode())
    return digest.hexdigest()[:10]
