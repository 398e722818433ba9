"""Versions of a model. All the runs of one version were made with the same state of all that it was seen to use.

A study's tables give a model's config hash. The cache keeps, with each, the versions that have been met.
"""

import copy
import os
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path, PurePosixPath
from typing import Any

from twinopt.engine.errors import ModelError
from twinopt.engine.store.store import Store
from twinopt.models_adapters.identity.dependencies import (
    EXISTS,
    FILE,
    LISTING,
    LISTS,
    MODULE,
    OPAQUE,
    VARIABLE,
    Dependencies,
    describe_key,
    state_of,
)
from twinopt.models_adapters.identity.fingerprint import OWN, Fingerprint
from twinopt.models_adapters.identity.hashes import ABSENT, digest
from twinopt.models_adapters.identity.paths import path_of

PREFIX = "edition:"
# A model may give each run's files names of their own.
MOST_WRITTEN = 5000


class ChangedError(ModelError):
    """Something that the model uses is no longer what the stored runs of its version rest on."""

    @classmethod
    def of(cls, key: str) -> "ChangedError":
        return cls(f"{describe_key(key)} changed while the study ran; undo that to go on, or run again to start anew")


@dataclass
class ModelVersion:
    """Its fields are part of the cache's format. The first four after `id` are those of `Dependencies`.

    recipe: the config hash.
    id: the identity under which its runs are stored.
    habits: what kind of things the model does, as OPAQUE, LISTS and LEAKS name them.
    firm: the files that the study names one by one. They are inputs even if the model writes them.
    fingerprint: the surroundings in which its runs were last found to hold; None for those of version 0.1.0.
    studies: the study files that have used it.
    retry_since: failures before this time no longer hold.
    verdicts: what came of repeating a winner, by a hash of its run.
    unrepeatable: whether its runs are known to differ on one seed, so that a spot check can tell nothing.
    spoilt: whether some of its runs are known to be wrong.
    leaked: whether that is because one run changed the result of a later one.
    afresh: whether each run has a process of its own, as in the model version after one that leaked.
    """

    recipe: str
    id: str
    inputs: dict[str, str] = field(default_factory=dict)
    traces: dict[str, str] = field(default_factory=dict)
    written: dict[str, bool] = field(default_factory=dict)
    habits: dict[str, bool] = field(default_factory=dict)
    firm: list[str] = field(default_factory=list)
    fingerprint: dict[str, Any] | None = None
    used: float = 0.0
    studies: list[str] = field(default_factory=list)
    retry_since: float = 0.0
    verdicts: dict[str, list[str]] = field(default_factory=dict)
    unrepeatable: bool = False
    spoilt: bool = False
    leaked: bool = False
    afresh: bool = False

    @property
    def key(self) -> bytes:
        return f"{PREFIX}{self.recipe}:{self.id}".encode()

    @property
    def files(self) -> frozenset[str]:
        return frozenset(key.partition(":")[2] for key in self.inputs if key.startswith(f"{FILE}:"))

    def changed_input(self, declared: Mapping[str, str], folder: Path, environment: Mapping[str, str]) -> str | None:
        """An input that is not as it was, if there is one. `declared` are the files that the study has now."""
        for key, state in declared.items():
            if self.inputs.get(key) != state and key.partition(":")[2] not in self.written:
                return key
        for key, state in self.inputs.items():
            if key not in declared and state_of(key, folder, environment) not in (None, state):
                return key
        return None

    def differences(self, now: Fingerprint, folder: Path, environment: Mapping[str, str]) -> list[str]:
        """What has changed around the model that could matter to it."""
        if self.fingerprint is None:
            return ["twinopt's version"]
        then = Fingerprint(**self.fingerprint)
        found = [name for name, state in now.system.items() if then.system.get(name) != state]
        found += self._files(then.files, now.files)
        for key, state in self.traces.items():
            name = key.partition(":")[2]
            if (
                name not in self.written
                and f"{FILE}:{name}" not in self.inputs
                and state_of(key, folder, environment) != state
            ):
                found.append(describe_key(key))
        for name in sorted(then.variables.keys() | now.variables.keys()):
            counts = self.habits.get(OPAQUE) or name.startswith(("LD_", "DYLD_"))
            if counts and then.variables.get(name) != now.variables.get(name):
                found.append(describe_key(f"{VARIABLE}:{name}"))
        if then.roots != now.roots and self._holding(then.roots, folder) != self._holding(now.roots, folder):
            found.append("the import path")
        return list(dict.fromkeys(found))

    def add_dependencies(self, dependencies: Dependencies) -> None:
        """Take in what more runs used. Raises a ChangedError if an input differs from that of the earlier runs."""
        for name, consulted in dependencies.written.items():
            if name not in self.firm and (name in self.written or len(self.written) < MOST_WRITTEN):
                self.written[name] = consulted or self.written.get(name, False)
        for name, habit in dependencies.habits.items():
            self.habits[name] = habit or self.habits.get(name, False)
        opaque = self.habits.get(OPAQUE)
        written = self.written.keys() | dependencies.written.keys() - self.firm
        holding = {parent.as_posix() for name in written for parent in PurePosixPath(name).parents}
        for key, state in [*self.inputs.items(), *dependencies.inputs.items()]:
            kind, _, name = key.partition(":")
            differs = self.inputs.setdefault(key, state) != state
            if kind in (FILE, EXISTS, LISTING) and (name in written or (kind != FILE and name in holding)):
                del self.inputs[key]
                if kind == LISTING:
                    self.habits[LISTS] = True
                elif name in self.written:
                    self.written[name] = True
            elif differs and (
                dependencies.file_kinds.get(name) == "database" or (kind in (EXISTS, LISTING) and opaque)
            ):
                # A child program or a database may have done this, unseen.
                del self.inputs[key]
                self.written[name] = self.habits[LISTS] = True
            elif differs:
                raise ChangedError.of(key)
        self.traces = dependencies.traces | self.traces

    def update_fingerprint(self, now: Fingerprint, folder: Path, environment: Mapping[str, str]) -> None:
        """Note that the runs hold in the surroundings of this moment."""
        self.fingerprint = vars(now)
        self.traces = {key: state_of(key, folder, environment) or "" for key in self.traces}

    def _files(self, then: Mapping[str, str], now: Mapping[str, str]) -> Iterator[str]:
        opaque = self.habits.get(OPAQUE)
        for name in sorted(then.keys() | now.keys()):
            if then.get(name) == now.get(name) or OWN in (then.get(name), now.get(name)):
                continue
            if f"{FILE}:{name}" in self.inputs or self.written.get(name) is False:
                continue
            # Python's own look for a file is seen, and so are its imports. What native code reads is not.
            if opaque or (not name.endswith((".py", ".ipynb")) and (name in then or self.habits.get(LISTS))):
                yield name

    def _holding(self, roots: list[str], folder: Path) -> list[str]:
        """Those of the folders in which one of the model's modules could be found."""
        modules = [key.partition(":")[2] for key in self.inputs if key.startswith(f"{MODULE}:")]
        names = [module + suffix for module in modules for suffix in ("", ".py")]
        return [root for root in roots if any(os.path.exists(path_of(root, folder) / name) for name in names)]


def versions_of(store: Store, config_hash: str | None = None) -> list[ModelVersion]:
    """Those of one config hash or of all, the last used first."""
    notes = store.notes(f"{PREFIX}{config_hash or ''}".encode())
    return sorted(map(_read, notes.values()), key=lambda version: -version.used)


def known_ids(store: Store) -> set[str]:
    """The ids of all model versions."""
    return {key.rpartition(b":")[2].decode() for key in store.notes(PREFIX.encode())}


def forget(store: Store, gone: Collection[ModelVersion]) -> None:
    store.amend(PREFIX.encode(), lambda _: dict.fromkeys(version.key for version in gone))


def amend(store: Store, version: ModelVersion, change: Callable[[ModelVersion], object]) -> ModelVersion:
    """Change a model version as it stands in the store, which other commands may be adding to. Returns it changed."""
    changed = version

    def write(notes: dict[bytes, Any]) -> dict[bytes, object]:
        nonlocal changed
        changed = _read(copy.deepcopy(notes.get(version.key, vars(version))))
        change(changed)
        return {} if vars(changed) == notes.get(version.key) else {version.key: vars(changed)}

    store.amend(version.key, write)
    return changed


def record_dependencies(store: Store, config_hash: str, identity: str, dependencies: Dependencies) -> None:
    """Keep what a batch used. This must come before its runs are stored."""
    if dependencies.inputs or dependencies.traces or dependencies.written or dependencies.habits:
        # A model version that was pruned meanwhile has lost its inputs, so its runs could not be validated.
        amend(
            store,
            ModelVersion(config_hash, identity, spoilt=True),
            lambda version: version.add_dependencies(dependencies),
        )


def compare_with_driver(dependencies: Dependencies, folder: Path) -> None:
    """Fail if a model on another node has read a file that is not the one here. What only that node has is dropped."""
    for key, state in list(dependencies.inputs.items()):
        kind, _, name = key.partition(":")
        here = (
            state_of(key, folder, {}) if kind in (FILE, EXISTS, LISTING) and name not in dependencies.written else state
        )
        if here != state and (kind == LISTING or (here == ABSENT and (os.path.isabs(name) or name.startswith("../")))):
            del dependencies.inputs[key]
        elif here != state:
            cure = "list it in model.files, so that it is shipped, and do not edit it while the study runs"
            raise ModelError(f"{name} is {'missing' if state == ABSENT else 'different'} on a node; {cure}")


def create(store: Store, config_hash: str, inputs: dict[str, str], now: Fingerprint, afresh: bool) -> ModelVersion:
    """A new model version. Two commands that create one at once, with the same inputs and fingerprint, get the same."""
    taken = {table.model for table in store.tables() if table.runs}
    version = ModelVersion(config_hash, "", dict(inputs), fingerprint=vars(now), used=time.time(), afresh=afresh)

    def write(notes: dict[bytes, Any]) -> dict[bytes, object]:
        for number in range(len(taken) + len(notes) + 1):
            version.id = digest([config_hash, sorted(inputs.items()), sorted(now.variables.items()), number])
            twin = _read(notes[version.key]) if version.key in notes else version
            if version.id not in taken and not twin.spoilt and (twin.inputs, twin.fingerprint) == (inputs, vars(now)):
                break
        return {} if version.key in notes else {version.key: vars(version)}

    store.amend(f"{PREFIX}{config_hash}".encode(), write)
    return version


def _read(note: dict[str, Any]) -> ModelVersion:
    return ModelVersion(**{entry.name: note[entry.name] for entry in fields(ModelVersion) if entry.name in note})
