"""Versions of a model. All the runs of one version were made with the same state of all that it was seen to use.

A study's tables give a model's config hash. The cache keeps, with each, the versions that have been met.
"""

import copy
import dataclasses
import os
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from twinopt.engine.errors import ModelError
from twinopt.engine.store.store import Store
from twinopt.models_adapters.identity.dependencies import (
    CHILDREN,
    EXISTS,
    FILE,
    INSTALLED,
    LISTING,
    LISTS,
    OPAQUE,
    SHARES,
    STAMP,
    UNSTEADY,
    Dependencies,
    describe_key,
    state_of,
)
from twinopt.models_adapters.identity.fingerprint import Fingerprint
from twinopt.models_adapters.identity.hashes import ABSENT, content_hash, digest, size_in, whole_hash
from twinopt.models_adapters.identity.listings import Listing, with_folders
from twinopt.models_adapters.identity.paths import path_of

PREFIX = "edition:"
# A model may give each run's files names of their own.
MOST_WRITTEN = 5000
MOST_DOUBTS = 100
# A larger input is never read through, so a copy of it counts as a change.
LARGEST_COMPARED = 16 << 30


class ChangedError(ModelError):
    """Something that the model uses is no longer what the stored runs of its version rest on."""

    key = ""

    @classmethod
    def of(cls, key: str) -> "ChangedError":
        error = cls(f"{describe_key(key)} changed while the study ran; undo that to go on, or run again to start anew")
        error.key = key
        return error


@dataclass
class ModelVersion:
    """Its fields are part of the cache's format. Those that are not explained here are as in `Dependencies`.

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
    unseen: None if an earlier release made all its runs, since that did not record it.
    initial: the state in which it first found each file that it went on to write.
    left: the state in which the model left the files that it writes and looks at.
    running: whether a command is using it, or was killed, so that `left` may be out of date.
    newest: for each listing, the input that was changed last.
    digests: a hash of each input that is otherwise known by its size and time, by which a copy is recognised.
    doubts: changes in spite of which its runs were kept.
    settings: as in `Identity`.
    side_by_side: whether runs that several workers made at once were found to repeat alone.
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
    listed: dict[str, str] = field(default_factory=dict)
    rewritten: dict[str, str] = field(default_factory=dict)
    unseen: list[str] | None = None
    initial: dict[str, str] = field(default_factory=dict)
    left: dict[str, str] = field(default_factory=dict)
    running: bool = False
    newest: dict[str, str] = field(default_factory=dict)
    digests: dict[str, str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    settings: str = ""
    side_by_side: bool = False

    @property
    def key(self) -> bytes:
        return f"{PREFIX}{self.recipe}:{self.id}".encode()

    @property
    def files(self) -> frozenset[str]:
        return frozenset(key.partition(":")[2] for key in self.inputs if key.startswith(f"{FILE}:"))

    @property
    def blind_spots(self) -> list[str]:
        """The parts of the model that are known to be beyond watching."""
        return [CHILDREN] if self.unseen is None and self.habits.get(OPAQUE) else self.unseen or []

    def reads(self, name: str) -> bool:
        return f"{FILE}:{name}" in self.inputs or name in self.rewritten

    def changed_input(self, declared: Mapping[str, str], folder: Path, environment: Mapping[str, str]) -> str | None:
        """An input that is not as it was, if there is one. `declared` are the files that the study has now."""
        for key, state in declared.items():
            kind, _, name = key.partition(":")
            # Release 0.2.0 has an installed module among the inputs by its file's path.
            known = name not in self.written and (kind != INSTALLED or key in self.inputs)
            if known and not self._is_unchanged(key, state, folder):
                return key
        for key in self.inputs:
            if key not in declared and not self._is_unchanged(key, state_of(key, folder, environment), folder):
                return key
        for name in self.changed_rewritten(folder):
            if not self.running or self.rewritten[name] != UNSTEADY:
                return f"{FILE}:{name}"
        return next((f"{EXISTS}:{name}" for name, wanted in self.changed_names(folder) if wanted), None)

    def changed_rewritten(self, folder: Path) -> Iterator[str]:
        """The files that the model reads and also writes, and that are neither as it found them nor as it left them."""
        for name, state in self.rewritten.items():
            last = self.left.get(f"{FILE}:{name}") if state == UNSTEADY else state
            if content_hash(path_of(name, folder)) not in (self.initial.get(name), last):
                yield name

    def changed_names(self, folder: Path) -> Iterator[tuple[str, bool]]:
        """As `Listing.changes`, for all that the model lists."""
        for key, then in self.listed.items():
            yield from self._changed_names(key, then, Listing.of(key).found_now(folder))

    def newest_now(self, folder: Path) -> dict[str, str]:
        keys = [*self.listed, *[Listing(".").key] * self.habits.get(LISTS, False)]
        read, own = (with_folders(names if keys else ()) for names in (self.files, self.written))
        return {key: Listing.of(key).newest(folder, read, own) for key in keys}

    def add_dependencies(self, dependencies: Dependencies) -> None:
        """Take in what more runs used. Raises a ChangedError if an input differs from that of the earlier runs."""
        for name, consulted in dependencies.written.items():
            if name not in self.firm and (name in self.written or len(self.written) < MOST_WRITTEN):
                self.written[name] = consulted or self.written.get(name, False)
        for name, habit in dependencies.habits.items():
            self.habits[name] = habit or self.habits.get(name, False)
        self.side_by_side &= SHARES not in dependencies.habits
        if dependencies.unseen:
            self.unseen = sorted({*self.blind_spots, *dependencies.unseen})
        for name, state in dependencies.rewritten.items():
            self._note_rewritten(name, state)
        written = self.written.keys() | dependencies.written.keys() - self.firm
        holding = with_folders(written)
        for key, state in [*self.inputs.items(), *dependencies.inputs.items()]:
            kind, _, name = key.partition(":")
            first = self.inputs.setdefault(key, state)
            # A child program or a database may have changed it, unseen.
            unseen = dependencies.file_kinds.get(name) == "database" or (kind == EXISTS and self.habits.get(OPAQUE))
            if kind in (FILE, EXISTS, LISTING) and name in (written if kind == FILE else holding):
                self._make_own(key, state)
            elif first != state and unseen:
                self.written[name] = True
                self._make_own(key, state)
            elif first != state:
                raise ChangedError.of(key)
        for key, found in dependencies.listed.items():
            then = self.listed.setdefault(key, found)
            # Among the model's own files, a new one is most likely another worker's.
            if holding.isdisjoint(Listing.of(key).names(then) | Listing.of(key).names(found)):
                for name in (name for name, wanted in self._changed_names(key, then, found) if wanted):
                    raise ChangedError.of(f"{EXISTS}:{name}")
        self.traces = dependencies.traces | self.traces

    def add_doubts(self, changes: Collection[str]) -> None:
        self.doubts = list(dict.fromkeys([*changes, *self.doubts]))[:MOST_DOUBTS]

    def update_fingerprint(self, now: Fingerprint, folder: Path, environment: Mapping[str, str]) -> None:
        """Note that the runs hold in the surroundings of this moment."""
        self.fingerprint = vars(now)
        self.traces = {key: state_of(key, folder, environment) or "" for key in self.traces}
        if not any(wanted for _, wanted in self.changed_names(folder)):
            self.listed = {key: Listing.of(key).found_now(folder) for key in self.listed}
        self.newest = self.newest_now(folder)

    def own_files_now(self, folder: Path) -> dict[str, str]:
        """What `left` would be if the model stopped now."""
        looked_at = [name for name, consulted in self.written.items() if consulted and not os.path.isabs(name)]
        keys = [f"{FILE}:{name}" for name, state in self.rewritten.items() if state == UNSTEADY]
        keys += [f"{STAMP}:{name}" for name in looked_at if name not in self.rewritten]
        return {key: state_of(key, folder, {}) or "" for key in keys}

    def large_inputs_now(self, folder: Path) -> dict[str, tuple[str, str]]:
        """The state and the digest of each large input that has no digest yet, or that has been copied."""
        found = {}
        for key, state in self.inputs.items():
            if 0 < (size_in(state) or 0) <= LARGEST_COMPARED:
                now = content_hash(path := path_of(key.partition(":")[2], folder))
                if (key not in self.digests) if now == state else self._is_unchanged(key, now, folder):
                    found[key] = now, whole_hash(path)
        return found

    def _is_unchanged(self, key: str, state: str | None, folder: Path) -> bool:
        if state is None or self.inputs.get(key) == state:
            return True
        alike = key in self.digests and size_in(state) == size_in(self.inputs.get(key, ""))
        return alike and whole_hash(path_of(key.partition(":")[2], folder)) == self.digests[key]

    def _changed_names(self, key: str, then: str, now: str) -> Iterator[tuple[str, bool]]:
        if then != now:
            yield from Listing.of(key).changes(then, now, with_folders(self.files), with_folders(self.written))

    def _make_own(self, key: str, state: str) -> None:
        """An input turns out to be something that the model writes. `state` is how it was last seen."""
        kind, _, name = key.partition(":")
        first = self.inputs.pop(key)
        if kind == LISTING:
            self.habits[LISTS] = True
        elif name in self.written:
            self.written[name] = True
            if kind == FILE or first == ABSENT:
                self.initial.setdefault(name, first)
            if kind == FILE and state != ABSENT:
                self._note_rewritten(name, state if name in self.rewritten else UNSTEADY)

    def _note_rewritten(self, name: str, state: str) -> None:
        if name in self.written and "__pycache__" not in name:
            self.rewritten[name] = state if self.rewritten.get(name, state) == state else UNSTEADY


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
    if dataclasses.replace(dependencies, state_leaks={}, notes={}, checked=0):
        # A model version that was pruned meanwhile has lost its inputs, so its runs could not be validated.
        amend(
            store,
            ModelVersion(config_hash, identity, spoilt=True),
            lambda version: version.add_dependencies(dependencies),
        )


def compare_with_driver(dependencies: Dependencies, folder: Path) -> None:
    """Fail if a model on another node has read a file that is not the one here. What only that node has is dropped."""
    cure = "list it in model.files, so that it is shipped, and do not edit it while the study runs"
    for key, state in list(dependencies.inputs.items()):
        kind, _, name = key.partition(":")
        here = state_of(key, folder, {}) if kind in (FILE, EXISTS) and name not in dependencies.written else state
        if here != state and here == ABSENT and (os.path.isabs(name) or name.startswith("../")):
            del dependencies.inputs[key]
        elif here != state:
            raise ModelError(f"{name} is {'missing' if state == ABSENT else 'different'} on a node; {cure}")
    read = with_folders([key.partition(":")[2] for key in dependencies.inputs])
    for key, there in dependencies.listed.items():
        listing = Listing.of(key)
        dependencies.listed[key] = found = listing.found_now(folder)
        for name, wanted in listing.changes(there, found, read, with_folders(dependencies.written)):
            if wanted and name in listing.names(found):
                raise ModelError(f"{name} is missing on a node, where the model lists its folder; {cure}")


def create(store: Store, config_hash: str, inputs: dict[str, str], now: Fingerprint, afresh: bool) -> ModelVersion:
    """A new model version. Two commands that create one at once, with the same inputs and fingerprint, get the same."""
    taken = {table.model for table in store.tables() if table.runs}
    version = ModelVersion(config_hash, "", dict(inputs), fingerprint=vars(now), used=time.time(), afresh=afresh)
    version.unseen = []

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
