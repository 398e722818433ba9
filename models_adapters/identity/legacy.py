"""The identity that version 0.1.0 gave a model, under which its stored runs are found. It must never change."""

import hashlib
import os
from collections.abc import Iterable
from pathlib import Path

from twinopt.models_adapters.identity.hashes import digest


def legacy_hash(facts: object, paths: Iterable[Path], folder: Path, rest: list[object]) -> str:
    """`rest` is the hash of the parameters, the version and the simulation's seed."""
    contents = sorted((_name(file, folder), _content(file)) for file in _files_in(paths))
    return digest([facts, contents, *rest])


def _files_in(paths: Iterable[Path]) -> set[Path]:
    files = set()
    for path in paths:
        if not path.is_dir():
            files.add(path)
        for folder, folders, names in os.walk(path):
            folders[:] = [name for name in folders if not _was_skipped(Path(folder, name))]
            files.update(Path(folder, name) for name in names)
    return files


def _was_skipped(folder: Path) -> bool:
    results = all((folder / name).exists() for name in ("result.json", "report.html"))
    return results or folder.name in ("__pycache__", ".git", ".twinopt") or (folder / "claims.lock").exists()


def _content(file: Path) -> str:
    if file.suffix == ".py":
        return hashlib.sha256(file.read_bytes().replace(b"\r\n", b"\n")).hexdigest()
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _name(file: Path, folder: Path) -> str:
    return file.relative_to(folder).as_posix() if file.is_relative_to(folder) else file.name
