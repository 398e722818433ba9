"""A simulation as a study uses it: an adapter with its folder, identity, limits and variables."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from twinopt.engine.errors import InputError, ModelError, at
from twinopt.engine.space.space import Space
from twinopt.models_adapters.identity.digests import digest, file_digest, files_in, matching, relative
from twinopt.models_adapters.protocol import Adapter


@dataclass(frozen=True)
class Identity:
    """`doubt` says why it could not be established; the hash is then one that no other study will have."""

    hash: str
    files: dict[Path, str] = field(default_factory=dict)
    doubt: str | None = None


@dataclass(frozen=True)
class Simulation:
    adapter: Adapter
    folder: Path
    space: Space
    label: str
    identity: Identity
    seed: int = 0
    timeout: float | None = None
    retries: int = 1
    cpus: float = 1
    gpus: float = 0
    licences: int | None = None


def identify(adapter: Adapter, folder: Path, patterns: Sequence[str], version: object, seed: int) -> Identity:
    """Hash a model's sources, listed files, parameters and version, and the simulation seed."""
    sources, listed = adapter.sources(folder), []
    for pattern in patterns:
        if not (matches := matching(pattern, folder)):
            raise InputError(f"model.files: nothing in {folder} matches {pattern!r}; correct or remove it")
        listed += [(folder / match).resolve() for match in matches]
    with at("model"):
        files = {file: file_digest(file) for file in files_in([*sources.files, *listed])}
    doubt = sources.doubt
    try:
        parameters = digest(sorted(adapter.parameters.items()))
    except TypeError:
        parameters, doubt = "", "one of its parameters has no form that can be compared"
    contents = sorted((relative(file, folder), content) for file, content in files.items())
    if doubt and version is None:
        return Identity(uuid.uuid4().hex, files, doubt)
    return Identity(digest([sources.facts, contents, parameters, version, seed]), files)


class Watch:
    """Notices when one of a model's files changes, so that no run is stored under an identity that it has lost."""

    def __init__(self, files: dict[Path, str]) -> None:
        self._files = files
        self._stamps: dict[Path, tuple[int, int]] = {}

    def check(self, skipping: str | None = None) -> None:
        """Raise a ModelError if a file differs. Those with the suffix `skipping` are not looked at."""
        for file, content in self._files.items():
            if file.suffix == skipping:
                continue
            try:
                status = file.stat()
                stamp = (status.st_mtime_ns, status.st_size)
                same = self._stamps.get(file) == stamp or file_digest(file) == content
            except (OSError, InputError):
                same = False
            if not same:
                raise ModelError(f"{file} changed while the study ran; undo that to go on, or run again to start anew")
            self._stamps[file] = stamp
