"""A model's world at one moment, and the editions in the cache that it may be."""

import dataclasses
import os
import time
from dataclasses import dataclass, field
from pathlib import Path

from twinopt.engine.errors import InputError
from twinopt.engine.store.store import Store
from twinopt.models_adapters.identity import editions
from twinopt.models_adapters.identity.contents import content_of
from twinopt.models_adapters.identity.editions import Edition
from twinopt.models_adapters.identity.fingerprint import Fingerprint
from twinopt.models_adapters.identity.inventory import Inventory
from twinopt.models_adapters.identity.places import name_of, path_of
from twinopt.models_adapters.identity.seen import FILE, LEAKS, state_of
from twinopt.models_adapters.simulation import Lore, Simulation


@dataclass(frozen=True)
class World:
    simulation: Simulation
    environment: dict[str, str]
    inventory: Inventory
    fingerprint: Fingerprint
    traced: dict[str, str | None] = field(default_factory=dict)

    @classmethod
    def of(cls, simulation: Simulation, environment: dict[str, str] | None = None) -> "World":
        environment = dict(os.environ) if environment is None else environment
        inventory = None if simulation.adapter.tidy else Inventory.of(simulation.folder)
        fingerprint = Fingerprint.take(simulation.folder, inventory, environment)
        return cls(simulation, environment, inventory or Inventory(), fingerprint)

    def again(self, edition: Edition) -> "World":
        """The same model's world as it is now. The environment is the one that its workers were given."""
        return dataclasses.replace(World.of(self.simulation, self.environment), traced=self.traced_now(edition))

    def traced_now(self, edition: Edition) -> dict[str, str | None]:
        return {key: state_of(key, self.simulation.folder, self.environment) for key in edition.traces}

    def changed_input(self, edition: Edition) -> str | None:
        return edition.changed_input(self.simulation.identity.declared, self.simulation.folder, self.environment)

    def differences(self, edition: Edition) -> list[str]:
        return edition.differences(self.fingerprint, self.simulation.folder, self.environment)

    def seal(self, edition: Edition) -> None:
        edition.seal(self.fingerprint, self.simulation.folder, self.environment)

    def candidates(self, store: Store) -> list[Edition]:
        """The editions whose inputs are all as they are now, the last used first, and then that of version 0.1.0."""
        identity, known = self.simulation.identity, editions.editions_of(store, self.simulation.identity.recipe)
        found = [edition for edition in known if not edition.spoilt and self.changed_input(edition) is None]
        unclaimed = {table.model for table in store.tables()} - editions.claimed(store)
        if unclaimed and identity.released and (earlier := identity.released()) in unclaimed:
            found.append(Edition(identity.recipe, earlier, self.likely_inputs()))
        return found

    def likely_inputs(self) -> dict[str, str]:
        """For runs that were not watched."""
        identity, folder = self.simulation.identity, self.simulation.folder
        return {f"{FILE}:{name}": content_of(path_of(name, folder)) for name in identity.likely} | identity.declared

    def begin(self, store: Store) -> Edition:
        """A new edition, which knows only what the study declares."""
        identity = self.simulation.identity
        last = next((e for e in editions.editions_of(store, identity.recipe) if not self.changed_input(e)), None)
        afresh = bool(last and (last.leaked or last.afresh))
        return editions.begin(store, identity.recipe, identity.declared, self.fingerprint, afresh)

    def enter(self, store: Store, edition: Edition, study: Path | None) -> Edition:
        """Note that a study uses this edition, whose runs are taken to hold in this world."""
        user = study and name_of(study.resolve(), store.folder)

        def note(edition: Edition) -> None:
            edition.used, edition.firm = time.time(), sorted({*edition.firm, *self.simulation.identity.firm})
            edition.studies = sorted({*edition.studies, user or ""})
            self.seal(edition)

        return editions.amend(store, edition, note)

    def under(self, edition: Edition, cache: Path | None = None) -> Simulation:
        """The simulation, with its runs kept under this edition."""
        identity = dataclasses.replace(self.simulation.identity, hash=edition.id, released=None)
        lore = Lore(self.inventory, edition.written, cache, edition.habits.get(LEAKS), edition.afresh, edition.files)
        return dataclasses.replace(self.simulation, identity=identity, lore=lore)


def likeliest(store: Store, world: World) -> Edition | None:
    """The edition that a study would use, as far as that can be told with no run."""
    holding = {table.model for table in store.tables() if table.runs}
    ranked = sorted(world.candidates(store), key=lambda e: (e.id not in holding, bool(world.differences(e))))
    return ranked[0] if ranked else None


def presumed(store: Store, simulation: Simulation) -> Simulation:
    """For the commands that only read a cache."""
    world = World.of(simulation)
    edition = likeliest(store, world)
    return world.under(edition) if edition else simulation


def refuse_input(file: Path, study: Path | None, simulation: Simulation | None) -> None:
    """Fail if writing this file would destroy the study, or something that its model reads."""
    name = simulation and name_of(file.resolve(), simulation.folder)
    read = simulation and (f"{FILE}:{name}" in simulation.identity.declared or name in simulation.lore.inputs)
    if read or (study and file.resolve() == study.resolve()):
        raise InputError(f"{file} is an input of the study, and would be replaced; name another file")
