"""Taking a study's files to the nodes of a cluster that cannot see its folder."""

import dataclasses
import io
import itertools
import os
import stat
import sys
import tarfile
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

from twinopt.engine.errors import InputError
from twinopt.engine.files.ownership import CACHE_MARK, is_written_by_twinopt
from twinopt.models_adapters.identity.dependencies import MODULE, VARIABLE, Dependencies
from twinopt.models_adapters.identity.fingerprint import FolderListing
from twinopt.models_adapters.identity.hashes import MOST_WALKED, changed_at, walk
from twinopt.models_adapters.identity.listings import Listing
from twinopt.models_adapters.identity.paths import is_local, name_of, path_of
from twinopt.models_adapters.simulation import SimulationSpec

MOST_BYTES = 2**30
# Files that the model does not declare go along too, as long as the folder holds no more than this.
EXTRA_BYTES, EXTRA_FILES = 50 * 2**20, 5000


@dataclass(frozen=True)
class Bundle:
    """An archive of files under `root`, and which of them it holds."""

    root: PurePath
    files: frozenset[Path]
    archive: bytes

    @classmethod
    def of(cls, simulations: Sequence[SimulationSpec], whole_folder: bool) -> "Bundle":
        """The files of all the cases of one model."""
        folder = simulations[0].folder
        files = _extras(folder, whole_folder).union(*map(_needed, simulations))
        root = Path(os.path.commonpath([folder, *(file.parent for file in files)]))
        stream = io.BytesIO()
        with tarfile.open(fileobj=stream, mode="w:gz", compresslevel=1, dereference=True) as archive:
            for file in sorted(files):
                archive.add(file, file.relative_to(root).as_posix())
        return cls(root, frozenset(files), stream.getvalue())

    def unpack(self, paths: Sequence[str], place: Path) -> list[str]:
        """Put the files under `place`. Returns the new places of the import `paths` that have come along."""
        with tarfile.open(fileobj=io.BytesIO(self.archive)) as archive:
            archive.extractall(place, filter="data")
        return [str(place / path.relative_to(self.root)) for path in map(Path, paths) if path.is_relative_to(self.root)]

    def relocate(self, simulation: SimulationSpec, place: Path) -> SimulationSpec:
        """The simulation as it is once the files lie under `place`."""
        folder = place / simulation.folder.relative_to(self.root)
        folder.mkdir(parents=True, exist_ok=True)
        declared = {
            key: state
            for key, state in simulation.identity.declared.items()
            if not os.path.isabs(name := key.partition(":")[2]) and path_of(name, simulation.folder) in self.files
        }
        identity = dataclasses.replace(simulation.identity, declared=declared)
        # The copy is this worker's own already.
        traits = dataclasses.replace(simulation.traits, listing=FolderListing(), locks=Path(tempfile.gettempdir()))
        return dataclasses.replace(simulation, folder=folder, identity=identity, traits=traits)

    def to_driver_paths(self, place: Path, home: Path, dependencies: Dependencies) -> Dependencies:
        """What a model under `place` was seen to use, by the names that it has from the study's folder at `home`."""
        folder = place / home.relative_to(self.root)

        def renamed(name: str) -> str:
            path = path_of(name, folder)
            return name_of(Path(self.root, path.relative_to(place)) if path.is_relative_to(place) else path, home)

        inputs = {}
        for key, state in dependencies.inputs.items():
            kind, _, name = key.partition(":")
            # A node's modules may be installed in places of its own.
            if kind != MODULE:
                inputs[key if kind == VARIABLE else f"{kind}:{renamed(name)}"] = state
        parts: dict[str, Any] = {
            part: {renamed(name): item for name, item in getattr(dependencies, part).items()}
            for part in ("written", "rewritten", "file_kinds")
        }
        listings = {Listing.of(key): found for key, found in dependencies.listed.items()}
        listed = {Listing(renamed(each.folder), each.pattern).key: found for each, found in listings.items()}
        return dataclasses.replace(dependencies, inputs=inputs, listed=listed, **parts)


def note_on_lost_files(place: Path, folder: Path, unpacked: float) -> list[str]:
    """What to tell of the files that a model wrote under `place` since `unpacked`. The study's `folder` lies there."""
    names = [
        Path(os.path.relpath(place / name, folder)).as_posix()
        for name, status in itertools.islice(walk(place, [""]), MOST_WALKED)
        if stat.S_ISREG(status.st_mode) and changed_at(status) > unpacked
    ]
    cause = f"Files that the model wrote on other nodes, such as {min(names, default='')}, are deleted there"
    return [f"{cause}; to keep them, give them a path on a disk that the nodes share."] if names else []


def _needed(simulation: SimulationSpec) -> set[Path]:
    folder, identity = simulation.folder, simulation.identity
    names = {key.partition(":")[2] for key in identity.declared} | identity.likely
    # What was only seen to be read far from the study is taken to lie on a disk that the nodes share.
    names |= {name for name in simulation.traits.inputs if not os.path.isabs(name)}
    known = filter(Path.is_file, (path_of(name, folder) for name in names))
    # A program outside the study's folder is installed software, and each node has its own.
    files = {file for file in known if file.is_relative_to(folder) or (is_local(file) and not _is_program(file))}
    if (size := sum(file.stat().st_size for file in files)) > MOST_BYTES:
        cure = "put the large ones on a shared disk, and give the model a version in place of listing them"
        raise InputError(f"model.files: {size / 2**30:.1f} GB is too much to ship to a cluster; {cure}")
    return {file for file in files if file.anchor == folder.anchor}


def _is_program(file: Path) -> bool:
    return file.suffix != ".py" and (file.suffix == ".exe" if sys.platform == "win32" else os.access(file, os.X_OK))


def _extras(folder: Path, wanted: bool) -> set[Path]:
    files: set[Path] = set()
    size = 0
    for place, folders, names in os.walk(folder) if wanted else ():
        folders[:] = _worth_shipping(Path(place), folders)
        for file in (
            file for name in names if (file := Path(place, name)).is_file() and not is_written_by_twinopt(file)
        ):
            files.add(file)
            size += file.stat().st_size
            if size > EXTRA_BYTES or len(files) > EXTRA_FILES:
                return set()
    return files


def _worth_shipping(place: Path, names: Iterable[str]) -> list[str]:
    """Not hidden folders, caches or virtual environments."""
    visible = (name for name in names if not name.startswith((".", "__pycache__")))
    return [name for name in visible if not any((place / name / mark).exists() for mark in (CACHE_MARK, "pyvenv.cfg"))]
