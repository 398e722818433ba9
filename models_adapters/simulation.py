"""A simulation as a study uses it: an adapter with its folder, identity, limits and variables."""

import os
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from twinopt.engine.errors import InputError
from twinopt.engine.files.ownership import is_written_by_twinopt
from twinopt.engine.space.space import Space
from twinopt.models_adapters.identity.dependencies import FILE, INSTALLED
from twinopt.models_adapters.identity.fingerprint import FolderListing
from twinopt.models_adapters.identity.hashes import ABSENT, UNREADABLE, content_hash, digest, files_in, matching
from twinopt.models_adapters.identity.legacy import legacy_hash
from twinopt.models_adapters.identity.paths import name_of
from twinopt.models_adapters.protocol import Adapter


@dataclass(frozen=True)
class Identity:
    """What a study says of its model, before any run has shown more. Files are known as in `Dependencies.inputs`.

    config_hash: a hash of the adapter's facts, the parameters, the version and the simulation's seed.
    hash: the model version under which its runs are stored, once the cache has been consulted.
    declared: the state of each file that the adapter or the study names.
    firm: the names of those that are named one by one, and not by a pattern or a folder.
    code: the names of those that are read only when the model is loaded.
    likely: further files that it will probably use, which go along to a cluster.
    doubt: why it could not be established. The config hash is then one that no other study will have.
    legacy_hash: works out the identity that version 0.1.0 gave it.
    settings: a hash of the parameters, the version and the simulation's seed alone.
    """

    config_hash: str
    hash: str
    declared: dict[str, str] = field(default_factory=dict)
    firm: frozenset[str] = frozenset()
    code: frozenset[str] = frozenset()
    likely: frozenset[str] = frozenset()
    doubt: str | None = None
    legacy_hash: Callable[[], str] | None = None
    settings: str = ""


@dataclass(frozen=True)
class ModelTraits:
    """What is known of a model from its stored version and its folder, for those who host it.

    locks: the cache's folder, where workers on this machine take turns.
    leaks: whether its runs depend on what earlier ones left in its modules; None if that is not known.
    afresh: whether each run needs a process of its own.
    inputs: the files that it has been seen to read.
    """

    listing: FolderListing = field(default_factory=FolderListing)
    written: dict[str, bool] = field(default_factory=dict)
    locks: Path | None = None
    leaks: bool | None = None
    afresh: bool = False
    inputs: frozenset[str] = frozenset()


@dataclass(frozen=True)
class SimulationSpec:
    adapter: Adapter
    folder: Path
    space: Space
    label: str
    identity: Identity
    seed: int = 0
    timeout: float | None = None
    start_timeout: float | None = None
    retries: int = 1
    cpus: float = 1
    gpus: float = 0
    licences: int | None = None
    # What else a run reserves on Ray: custom resources, and "memory" in bytes.
    resources: dict[str, float] = field(default_factory=dict)
    traits: ModelTraits = field(default_factory=ModelTraits)


def identify(adapter: Adapter, folder: Path, patterns: Sequence[str], version: object, seed: int) -> Identity:
    sources, listed, named = adapter.sources(folder), [], []
    for pattern in patterns:
        if not (matches := matching(pattern, folder)):
            raise InputError(f"model.files: nothing in {folder} matches {pattern!r}; correct or remove it")
        listed += [(folder / match).resolve() for match in matches]
        named += listed[-1:] if os.path.isfile(folder / pattern) else []
    firm = {*named, *sources.files, *sources.code}
    declared = {f"{INSTALLED}:{module}": content_hash(file) for module, file in sources.installed.items()}
    for file in files_in([*firm, *listed]):
        if file in firm or not is_written_by_twinopt(file):
            declared[f"{FILE}:{name_of(file, folder)}"] = content = content_hash(file)
            if content in (ABSENT, UNREADABLE):
                raise InputError(f"model: {file} cannot be read; check its name and permissions")
    doubt = sources.doubt
    try:
        rest = [digest(sorted(adapter.parameters.items())), version, seed]
    except TypeError:
        rest, doubt = ["", version, seed], "one of its parameters has no form that can be compared"
    rest += [sorted(adapter.uncertain.describe().items())] if adapter.uncertain else []
    doubt = doubt if version is None else None
    config_hash = uuid.uuid4().hex if doubt else digest([sources.facts, sources.more, *rest])

    def names(files: set[Path]) -> frozenset[str]:
        return frozenset(name_of(file, folder) for file in files)

    def legacy() -> str:
        then = sources.released or sources
        return legacy_hash(then.facts, [*then.files, *then.code, *then.likely, *listed], folder, rest)

    code, likely = names(set(sources.code) - set(named)), names(set(sources.likely))
    provisional = digest([config_hash, sorted(declared.items())])
    released = None if doubt else legacy
    return Identity(config_hash, provisional, declared, names(firm), code, likely, doubt, released, digest(rest))
