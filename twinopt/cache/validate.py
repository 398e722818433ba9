"""Keeping a study's runs under the right model version, from before it begins until it has ended."""

import dataclasses
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from twinopt.cache.choose import RESIMULATE, SLOW_RUN_SECONDS, VersionChooser, kept_despite, listed, run_seconds
from twinopt.cache.reproduce import (
    Reproducibility,
    ReproducibilityCheck,
    Rerunner,
    RunComparer,
    Simulator,
    check_reproducibility,
)
from twinopt.cache.snapshot import Snapshot
from twinopt.cache.spot_checks import SpotChecker, SpotCheckResult
from twinopt.cache.stored_runs import imported_in, model_runs_of
from twinopt.engine.errors import ModelError, TwinoptError
from twinopt.engine.experiment.history import History
from twinopt.engine.records import Record
from twinopt.engine.space.points import Points
from twinopt.engine.store.model_runs import RetryPolicy
from twinopt.engine.store.store import Store
from twinopt.models_adapters.identity import versions
from twinopt.models_adapters.identity.dependencies import (
    LISTS,
    SHARES,
    TREE,
    VARIABLE,
    Dependencies,
    describe_key,
    state_of,
)
from twinopt.models_adapters.identity.hashes import digest
from twinopt.models_adapters.identity.listings import with_folders
from twinopt.models_adapters.identity.versions import ModelVersion
from twinopt.models_adapters.simulation import SimulationSpec
from twinopt.studies.study import Study

MOST_STORED_CHECKS = 200
# A run this early may have been the first in its process, and so have met no state left by others.
EARLY_RUNS = 8
_SET_ASIDE = "Its runs are set aside, and its values have no intervals"


class CacheValidator:
    """One study's use of one model. `simulation` has its runs under the model version that was found or begun.

    `earlier` are the validators that the same command has made. With `resimulate`, no stored run is used.

    dependencies: what the study's own runs reported. The caller adds to it.
    notes: what the user should be told. It grows.
    """

    def __init__(
        self, study: Study, store: Store, simulator: Simulator, earlier: Sequence["CacheValidator"], resimulate: bool
    ) -> None:
        self.dependencies, self._repeated, self._finished = Dependencies(), 0, False
        self.notes: list[str] = []
        self._study, self._store, self._simulator = study, store, simulator
        self.compare = RunComparer(study.problem, study.adapter.batched)
        self._checking = study.model.spot_checks
        snapshot = self._snapshot = Snapshot.of(study.simulation())
        self._checker = SpotChecker(store, snapshot, simulator, self.compare)
        if doubt := snapshot.simulation.identity.doubt:
            cure = 'give it a version (version="1"), and change that whenever you change the model'
            self.notes.append(f"Runs of {study.label} will not be reused later, because {doubt}; {cure}.")
        keys = {key for version in self._namesakes() for key in version.left}
        self._found = {key: state_of(key, snapshot.simulation.folder, {}) for key in keys}
        with study.blamed():
            self.version: ModelVersion = snapshot.register_use(store, self._choose(earlier, resimulate), study.file)
        self._record_own_files(running=True)
        self.simulation = self._under(self.version)

    @property
    def checked(self) -> int:
        """The runs made so far only to be sure of others."""
        return self._repeated + self._checker.repeated + self.dependencies.checked

    def finish(
        self, simulated: bool, winner: tuple[History, Points] | None, workers: int
    ) -> ReproducibilityCheck | None:
        """Look at what has changed meanwhile, and repeat the winner. None means that nothing was repeated."""
        self._finished = True
        self.notes += self.dependencies.notes
        if not (simulated or self.checked or winner):
            return None
        version = self._keep(Dependencies(written=self.dependencies.written))
        if changed := self._changed_input(version):
            if changed.startswith(VARIABLE):
                variable = describe_key(changed)
                cause = f"another command has used this cache at the same time, with another value of {variable}"
                raise ModelError(f"{cause}; run this one again")
            self.notes.append(
                f"{describe_key(changed)} changed while the study ran. This answer is for the model as it was."
            )
            return None
        try:
            return self._verify(version, simulated, winner, workers)
        finally:
            self._record_own_files(running=True)

    def close(self) -> None:
        """What the model wrote must not pass for a change in the next command, even if this one was cut short."""
        with suppress(TwinoptError):
            if not self._finished:
                version = self._keep(Dependencies(written=self.dependencies.written))
                now = self._snapshot.refreshed(version)
                version = self._attribute_changes(now, now)
                if not self._since_start(version, now) and not self._changed_input(version):
                    versions.amend(self._store, version, now.update_fingerprint)
            self._record_own_files(running=False)

    def _choose(self, earlier: Sequence["CacheValidator"], resimulate: bool) -> ModelVersion:
        config_hash = self._snapshot.simulation.identity.config_hash
        for version in (other._keep(Dependencies()) for other in earlier if other.version.recipe == config_hash):
            if not version.spoilt and not self._snapshot.changed_input(version):
                return version
            resimulate = False
        for version in versions.versions_of(self._store, config_hash):
            self._record_large_inputs(version)
        chooser = VersionChooser(self._store, self._snapshot, self._checker if self._checking else None)
        if resimulate:
            chooser.set_all_aside()
        version = chooser.choose()
        self.notes += chooser.notes
        return version

    def _verify(
        self, version: ModelVersion, simulated: bool, winner: tuple[History, Points] | None, workers: int
    ) -> ReproducibilityCheck | None:
        if simulated:
            version = self._record_large_inputs(self._keep(self._unlisted_folders(version)))
        checked = self.checked
        before = self._snapshot.refreshed(version) if simulated or checked else self._snapshot
        check = self._repeat_winner(version, *winner, workers) if winner and self._checking else None
        if not (simulated or self.checked):
            return check
        after = before.refreshed(version) if self.checked > checked else before
        version = self._attribute_changes(before, after)
        changes = self._since_start(version, before) if simulated else []
        # What cannot be watched may be using one file or port for all the workers.
        crowded = simulated and workers > 1 and bool(version.blind_spots) and not version.side_by_side
        crowded &= SHARES in version.habits or run_seconds(self._store, version) <= SLOW_RUN_SECONDS
        outcome = None
        if (changes or crowded) and self._checking and not version.unrepeatable and not version.spoilt:
            outcome = self._checker.check(version, self._checker.sample(version))
            version = self._attribute_changes(after, after := after.refreshed(version))
            changes = [name for name in changes if name in self._since_start(version, before)]
        if outcome is SpotCheckResult.DIFFERENT:
            self._amend(spoilt=True)
            return ReproducibilityCheck(Reproducibility.DOUBTFUL, _spoilt_by(changes))
        if changes and outcome is SpotCheckResult.SAME:
            self.notes.append(kept_despite(changes, self._study.label))
        elif changes and not version.spoilt:
            cure = f"if that could change the results of {self._study.label}, {RESIMULATE}"
            self.notes.append(
                f"{listed(changes)} changed while the study ran, and its runs are used unchecked; {cure}."
            )

        def note(version: ModelVersion) -> None:
            after.update_fingerprint(version)
            version.add_doubts(changes)
            version.side_by_side |= crowded and outcome is SpotCheckResult.SAME

        versions.amend(self._store, version, note)
        return check

    def _repeat_winner(
        self, version: ModelVersion, history: History, best: Points, workers: int
    ) -> ReproducibilityCheck | None:
        simulation = self._under(version)
        good = np.flatnonzero(~np.isnan(history.scores[:, 0]))
        if not len(own := np.intersect1d(history.rows_of(best), good)):
            return None
        name = digest([simulation.space.decode(best[None]), int(history.replications[own[-1]])])
        if name in version.verdicts:
            return ReproducibilityCheck(Reproducibility(version.verdicts[name][0]), version.verdicts[name][1])
        if simulation.adapter.tidy:
            return ReproducibilityCheck()
        in_process, left = self._simulator.is_in_process(simulation), list(self.dependencies.state_leaks)
        rows = [own[-1]]
        # A leak shows between a run that met a clean model and one that did not.
        if in_process and left:
            rows.append(good[0])
        elif not in_process and own[-1] < max(EARLY_RUNS, workers):
            rows.insert(0, good[-1])
        runs = self._stored(history, rows)
        if not runs:
            return None
        rerunner = Rerunner(simulation, self._simulator)
        sets = in_process and getattr(simulation.adapter, "orders_sets", False)
        try:
            check = check_reproducibility(runs, rerunner, self.compare, [] if simulation.traits.leaks else left, sets)
            self._keep(rerunner.dependencies)
        except ModelError as error:
            self.notes.append(f"The best point could not be run again: {str(error).splitlines()[0]}.")
            return None
        finally:
            self._repeated += rerunner.dependencies.checked
        if check.kind is Reproducibility.LEAKS and not version.afresh:
            self._amend(spoilt=True, leaked=True)
            again = "These runs are set aside. If you run the study again, each run gets a process of its own."
            return ReproducibilityCheck(check.kind, f"{check.note} {again}")
        checks = dict([*version.verdicts.items()][-MOST_STORED_CHECKS:]) | {name: [check.kind.value, check.note]}
        self._amend(verdicts=checks, unrepeatable=version.unrepeatable or check.kind is not Reproducibility.REPEATS)
        return check

    def _stored(self, history: History, rows: list[int]) -> dict[bytes, Record]:
        """These runs as the store has them, less those that were imported."""
        keys = self.simulation.space.layout.keys(history.points[rows], history.replications[rows])
        model_runs = model_runs_of(self._store, self.simulation)
        found = model_runs.get(keys, RetryPolicy())
        if any(table.timed < table.runs for table in model_runs.tables):
            for table, there, _ in model_runs.scan(RetryPolicy()):
                imported = imported_in(self._store, table) if not there.keys().isdisjoint(found) else None
                found = {k: run for k, run in found.items() if not (imported and k in there and imported(there[k]))}
        return {key: found[key] for key in keys if key in found}

    def _attribute_changes(self, before: Snapshot, after: Snapshot) -> ModelVersion:
        """Take for the model's own doing the files that changed while it alone ran, and those that it may have made."""
        version = self._keep(Dependencies())
        names = {name for name, mark in after.fingerprint.files.items() if before.fingerprint.files.get(name) != mark}
        if after is not before:
            # A log that a child program keeps outside the study's folder.
            then, now = version.traces | before.traced, after.traced_now(version)
            names |= {key.partition(":")[2] for key, state in now.items() if then[key] != state}
        if not version.habits.get(LISTS):
            names |= after.fingerprint.files.keys() - self._snapshot.fingerprint.files.keys()
        names -= {key.partition(":")[2] for key in version.inputs}
        names -= {name for name, wanted in version.changed_names(self.simulation.folder) if wanted}
        # A model that can be watched has told of all that it wrote.
        names = set() if version.unseen == [] else names
        return self._keep(Dependencies(written=dict.fromkeys(names - version.written.keys(), True)))

    def _since_start(self, version: ModelVersion, now: Snapshot) -> list[str]:
        """What has changed since the study began, other than by the model's own doing."""
        started = dataclasses.replace(version, fingerprint=vars(self._snapshot.fingerprint), left={})
        return [name for name in now.changes(started).noticed if name not in version.written]

    def _changed_input(self, version: ModelVersion) -> str | None:
        folder, environment = self.simulation.folder, self._snapshot.environment
        return dataclasses.replace(version, running=True).changed_input({}, folder, environment)

    def _unlisted_folders(self, version: ModelVersion) -> Dependencies:
        """For a model that may read them unseen, a trace of each folder that is too large for the fingerprint."""
        listing, folder, own = self._snapshot.listing, self.simulation.folder, with_folders(version.written)
        names = [name for name in listing.unopened if "/." not in f"/{name}"] if listing.whole else ["."]
        keys = {f"{TREE}:{name}" for name in names if version.blind_spots and name not in own} - version.traces.keys()
        return Dependencies(traces={key: state_of(key, folder, {}) or "" for key in keys})

    def _record_large_inputs(self, version: ModelVersion) -> ModelVersion:
        # Reading them takes seconds, for which the store must not be locked.
        found = version.large_inputs_now(self._snapshot.simulation.folder)

        def note(version: ModelVersion) -> None:
            for key in found.keys() & version.inputs.keys():
                version.inputs[key], version.digests[key] = found[key]

        return versions.amend(self._store, version, note) if found else version

    def _record_own_files(self, running: bool) -> None:
        """Note how the model has left the files that it writes, also for its other versions and parameters."""
        if self._study.adapter.tidy:
            return
        now = self._keep(Dependencies()).own_files_now(self._snapshot.simulation.folder)
        found, self._found = self._found, self._found | now

        def follow(other: ModelVersion) -> None:
            other.left |= {key: state for key, state in now.items() if other.left.get(key, "") == found.get(key)}

        self._amend(left=now, running=running)
        for other in self._namesakes() if not now.items() <= found.items() else ():
            if not other.left.keys().isdisjoint(now):
                versions.amend(self._store, other, follow)

    def _namesakes(self) -> list[ModelVersion]:
        """The versions of this model, with any parameters."""
        if self._study.adapter.tidy:
            return []
        ids = {table.model for table in self._store.tables() if table.label == self._snapshot.simulation.label}
        return [version for version in versions.versions_of(self._store) if version.id in ids]

    def _keep(self, dependencies: Dependencies) -> ModelVersion:
        return versions.amend(self._store, self.version, lambda version: version.add_dependencies(dependencies))

    def _amend(self, **values: object) -> None:
        versions.amend(self._store, self.version, lambda version: vars(version).update(values))

    def _under(self, version: ModelVersion) -> SimulationSpec:
        return self._snapshot.under(version, self._store.folder)


def _spoilt_by(changes: list[str]) -> str:
    if changes:
        return f"{listed(changes)} changed while the study ran, and so did the model. {_SET_ASIDE}: run it again."
    cause = "A run came out differently when it was made again alone, so the model's workers probably share a file"
    cure = "put `worker` in the file's name, or set licences = 1, and run the study again"
    return f"{cause} outside the study's folder. {_SET_ASIDE}: {cure}."
