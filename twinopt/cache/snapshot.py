"""A snapshot of a model's files and environment, and the model versions in the cache that may match it."""

import dataclasses
import os
import time
from dataclasses import dataclass, field
from pathlib import Path

from twinopt.engine.errors import InputError
from twinopt.engine.store.store import Store
from twinopt.models_adapters.identity import versions
from twinopt.models_adapters.identity.changes import Changes, changes_around
from twinopt.models_adapters.identity.dependencies import FILE, LEAKS, state_of
from twinopt.models_adapters.identity.fingerprint import Fingerprint, FolderListing
from twinopt.models_adapters.identity.hashes import content_hash
from twinopt.models_adapters.identity.paths import name_of, path_of
from twinopt.models_adapters.identity.versions import ModelVersion
from twinopt.models_adapters.simulation import ModelTraits, SimulationSpec


@dataclass(frozen=True)
class Snapshot:
    simulation: SimulationSpec
    environment: dict[str, str]
    listing: FolderListing
    fingerprint: Fingerprint
    traced: dict[str, str | None] = field(default_factory=dict)

    @classmethod
    def of(cls, simulation: SimulationSpec, environment: dict[str, str] | None = None) -> "Snapshot":
        environment = dict(os.environ) if environment is None else environment
        listing = None if simulation.adapter.tidy else FolderListing.of(simulation.folder)
        fingerprint = Fingerprint.take(simulation.folder, listing, environment)
        return cls(simulation, environment, listing or FolderListing(), fingerprint)

    def refreshed(self, version: ModelVersion) -> "Snapshot":
        """A new snapshot of the same model. The environment is the one that its workers were given."""
        return dataclasses.replace(Snapshot.of(self.simulation, self.environment), traced=self.traced_now(version))

    def traced_now(self, version: ModelVersion) -> dict[str, str | None]:
        return {key: state_of(key, self.simulation.folder, self.environment) for key in version.traces}

    def changed_input(self, version: ModelVersion) -> str | None:
        return version.changed_input(self.simulation.identity.declared, self.simulation.folder, self.environment)

    def changes(self, version: ModelVersion) -> Changes:
        # Release 0.1.0 kept no fingerprint, but the identity of a built-in model covers all that it uses.
        if version.fingerprint is None and self.simulation.adapter.tidy:
            return Changes()
        return changes_around(version, self.fingerprint, self.simulation.folder, self.environment)

    def update_fingerprint(self, version: ModelVersion) -> None:
        version.update_fingerprint(self.fingerprint, self.simulation.folder, self.environment)

    def candidates(self, store: Store) -> list[ModelVersion]:
        """The model versions whose inputs are unchanged, the last used first, and then that of release 0.1.0."""
        identity, known = self.simulation.identity, versions.versions_of(store, self.simulation.identity.config_hash)
        found = [version for version in known if not version.spoilt and self.changed_input(version) is None]
        unclaimed = {table.model for table in store.tables()} - versions.known_ids(store)
        if unclaimed and identity.legacy_hash and (earlier := identity.legacy_hash()) in unclaimed:
            found.append(ModelVersion(identity.config_hash, earlier, self.likely_inputs()))
        return found

    def likely_inputs(self) -> dict[str, str]:
        """For runs that were not watched."""
        identity, folder = self.simulation.identity, self.simulation.folder
        return {f"{FILE}:{name}": content_hash(path_of(name, folder)) for name in identity.likely} | identity.declared

    def create_version(self, store: Store) -> ModelVersion:
        """A new model version, which knows only what the study declares."""
        identity = self.simulation.identity
        last = next((e for e in versions.versions_of(store, identity.config_hash) if not self.changed_input(e)), None)
        afresh = bool(last and (last.leaked or last.afresh))
        return versions.create(store, identity.config_hash, identity.declared, self.fingerprint, afresh)

    def register_use(self, store: Store, version: ModelVersion, study: Path | None) -> ModelVersion:
        """Note that a study uses this model version, whose runs are taken to hold for this snapshot."""
        user = study and name_of(study.resolve(), store.folder)

        def note(version: ModelVersion) -> None:
            version.used, version.firm = time.time(), sorted({*version.firm, *self.simulation.identity.firm})
            version.settings = self.simulation.identity.settings
            version.studies = sorted({*version.studies, user or ""})
            self.update_fingerprint(version)

        return versions.amend(store, version, note)

    def under(self, version: ModelVersion, cache: Path | None = None) -> SimulationSpec:
        """The simulation, with its runs kept under this model version."""
        identity = dataclasses.replace(self.simulation.identity, hash=version.id, legacy_hash=None)
        traits = ModelTraits(
            self.listing, version.written, cache, version.habits.get(LEAKS), version.afresh, version.files
        )
        return dataclasses.replace(self.simulation, identity=identity, traits=traits)


def likeliest_version(store: Store, snapshot: Snapshot) -> ModelVersion | None:
    """The model version that a study would use, as far as that can be told with no run."""
    holding = {table.model for table in store.tables() if table.runs}
    ranked = sorted(snapshot.candidates(store), key=lambda e: (e.id not in holding, bool(snapshot.changes(e).noticed)))
    return ranked[0] if ranked else None


def with_likeliest_version(store: Store, simulation: SimulationSpec) -> SimulationSpec:
    """For the commands that only read a cache."""
    snapshot = Snapshot.of(simulation)
    version = likeliest_version(store, snapshot)
    return snapshot.under(version) if version else simulation


def refuse_input(file: Path, study: Path | None, simulation: SimulationSpec | None) -> None:
    """Fail if writing this file would destroy the study, or something that its model reads."""
    name = simulation and name_of(file.resolve(), simulation.folder)
    read = simulation and (f"{FILE}:{name}" in simulation.identity.declared or name in simulation.traits.inputs)
    if read or (study and file.resolve() == study.resolve()):
        raise InputError(f"{file} is an input of the study, and would be replaced; name another file")
