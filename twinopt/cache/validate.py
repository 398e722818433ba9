"""Deciding which stored runs hold for a study, before it begins and once it has ended.

Where something around the model has changed, a few stored runs are repeated to see whether the change has reached it.
"""

import dataclasses
import enum
import itertools
import math
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from twinopt.cache.reproduce import (
    Reproducibility,
    ReproducibilityCheck,
    Rerunner,
    RunComparer,
    Simulator,
    check_reproducibility,
)
from twinopt.cache.snapshot import Snapshot
from twinopt.cache.stored_runs import imported_in, model_runs_of
from twinopt.engine.errors import InputError, ModelError, TwinoptError, shorten
from twinopt.engine.experiment.history import History
from twinopt.engine.experiment.run_log import score_runs
from twinopt.engine.problem.problem import Problem
from twinopt.engine.records import Failure, Record
from twinopt.engine.space.keys import REPLICATION_BYTES
from twinopt.engine.space.points import Points
from twinopt.engine.store.model_runs import RetryPolicy
from twinopt.engine.store.store import Store
from twinopt.models_adapters.identity import versions
from twinopt.models_adapters.identity.dependencies import LISTS, OPAQUE, VARIABLE, Dependencies, describe_key
from twinopt.models_adapters.identity.hashes import digest
from twinopt.models_adapters.identity.versions import ChangedError, ModelVersion
from twinopt.models_adapters.simulation import SimulationSpec
from twinopt.studies.study import Study

SPOT_CHECKS = 4
# The sample is drawn from no more than this many stored runs.
MOST_READ = 100_000

# The model versions that are spot-checked before a new one is begun.
MOST_CANDIDATES = 3
MOST_STORED_CHECKS = 200
# A run this early may have been the first in its process, and so have met no state left by others.
EARLY_RUNS = 8


class SpotCheckResult(enum.Enum):
    SAME = enum.auto()
    DIFFERENT = enum.auto()
    # The model differs from itself on one seed.
    INCONCLUSIVE = enum.auto()


@dataclass(frozen=True)
class SpotCheckSample:
    """Stored runs with outputs, the best first, and one that failed."""

    runs: dict[bytes, Record]
    failed: bytes | None


def spot_check_sample(store: Store, simulation: SimulationSpec, problem: Problem) -> SpotCheckSample:
    """The best point's run, and others from there to the worst. Imported runs cannot be made again."""
    stored = dict(itertools.islice(_simulated(store, simulation), MOST_READ))
    failed = next((key for key, run in stored.items() if isinstance(run, Failure) and run.timeout is None), None)
    stored = {key: run for key, run in stored.items() if not isinstance(run, Failure)}
    costs = dict.fromkeys(stored, math.inf)
    # A wrong objective is for the search to report.
    with suppress(InputError):
        costs = {key: cost for key, (_, cost) in score_runs(problem, stored).items()} if stored else {}
    points: dict[bytes, list[bytes]] = {}
    for key in stored:
        points.setdefault(key[:-REPLICATION_BYTES], []).append(key)
    ranked = sorted(points.values(), key=lambda keys: sum(costs[key] for key in keys) / len(keys))
    places = [(len(ranked) - 1) * step // (SPOT_CHECKS - 1) for step in range(SPOT_CHECKS)] if ranked else []
    keys = [ranked[place][step % len(ranked[place])] for step, place in enumerate(places)]
    return SpotCheckSample({key: stored[key] for key in keys}, failed)


def spot_check(sample: SpotCheckSample, rerunner: Rerunner, compare: RunComparer) -> SpotCheckResult:
    waiting, unsteady = dict(sample.runs), set[str]()

    def differences(stored: Record, repeated: Record) -> set[str]:
        return compare.any(stored, repeated) - unsteady

    while waiting and (found := rerunner.first_difference(waiting, differences)):
        key, record = found
        waiting = dict(list(waiting.items())[list(waiting).index(key) + 1 :])
        # An output such as the time taken differs anyway.
        again = rerunner.alone(key)
        unsteady |= compare.any(record, again)
        if differences(sample.runs[key], record):
            return SpotCheckResult.DIFFERENT
        if compare.used(record, again):
            return SpotCheckResult.INCONCLUSIVE
    return SpotCheckResult.SAME


def _simulated(store: Store, simulation: SimulationSpec) -> Iterator[tuple[bytes, Record]]:
    imported = {}
    for table, there, records in model_runs_of(store, simulation).scan(RetryPolicy()):
        if table.id not in imported:
            imported[table.id] = imported_in(store, table)
        yield from ((key, record) for key, record in records.items() if not imported[table.id](there[key]))


class CacheValidator:
    """One study's use of one model. `simulation` has its runs under the model version that was found or begun.

    dependencies: what the study's own runs reported. The caller adds to it.
    notes: what the user should be told. It grows.
    """

    def __init__(self, study: Study, store: Store, simulator: Simulator) -> None:
        self.dependencies, self._repeated, self._finished = Dependencies(), 0, False
        self.notes: list[str] = []
        self._study, self._store, self._simulator = study, store, simulator
        self.compare = RunComparer(study.problem, study.adapter.batched)
        self._checking = study.model.spot_checks
        self._snapshot = Snapshot.of(study.simulation())
        if doubt := self._snapshot.simulation.identity.doubt:
            cure = 'give it a version (version="1"), and change that whenever you change the model'
            self.notes.append(f"Runs of {study.label} will not be reused later, because {doubt}; {cure}.")
        with study.blamed():
            self.version = self._snapshot.register_use(store, self._choose_version(), study.file)
        self.simulation = self._under(self.version)

    @property
    def checked(self) -> int:
        """The runs made so far only to be sure of others."""
        return self._repeated + self.dependencies.checked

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
        before, checked = (
            self._snapshot.refreshed(version) if simulated or self.checked else self._snapshot,
            self.checked,
        )
        check = self._repeat_winner(version, *winner, workers) if winner and self._checking else None
        if not (simulated or self.checked):
            return check
        after = before.refreshed(version) if self.checked > checked else before
        version = self._attribute_changes(before, after)
        changes = self._since_start(version, before)
        if changes and simulated and self._checking and not version.unrepeatable and not version.spoilt:
            outcome = self._check(version, spot_check_sample(self._store, self.simulation, self._study.problem))
            version = self._attribute_changes(after, after := after.refreshed(version))
            if outcome is SpotCheckResult.DIFFERENT:
                self._amend(spoilt=True)
                cure = "Its runs are set aside, and its values have no intervals: run it again."
                return ReproducibilityCheck(
                    Reproducibility.DOUBTFUL,
                    f"{_list_changes(changes)} changed while the study ran, and so did the model. {cure}",
                )
        versions.amend(self._store, version, after.update_fingerprint)
        return check

    def abandon(self) -> None:
        """For a study that ends unsettled. What the model wrote must not pass for a change when it is resumed."""
        if self._finished:
            return
        with suppress(TwinoptError):
            version = self._keep(Dependencies(written=self.dependencies.written))
            now = self._snapshot.refreshed(version)
            if not self._since_start(self._attribute_changes(now, now), now) and not self._changed_input(version):
                versions.amend(self._store, version, now.update_fingerprint)

    def _choose_version(self) -> ModelVersion:
        snapshot, store = self._snapshot, self._store
        with_runs, without = list[ModelVersion](), list[ModelVersion]()
        for version in snapshot.candidates(store):
            tables = model_runs_of(store, snapshot.under(version)).tables
            (with_runs if any(table.runs > table.failed for table in tables) else without).append(version)
        changes = {version.id: snapshot.differences(version) for version in (*with_runs, *without)}
        for version in (version for version in with_runs if not changes[version.id]):
            return version
        refuted = None
        for version in with_runs[:MOST_CANDIDATES]:
            if holds := self._is_still_valid(version, changes[version.id]):
                return version
            refuted = refuted or (version if holds is False else None)
        if refuted:
            versions.amend(store, refuted, lambda _: None)
            cause = f"{_list_changes(changes[refuted.id])} changed, and a stored run of {self._study.label} now differs"
            self.notes.append(f"{cause}. Its stored runs are set aside (as {refuted.id[:8]}), and new ones are made.")
        holding = {table.model for table in store.tables() if table.runs}
        for version in without:
            # Until it has run, nobody knows which environment variables a model reads.
            known = version.id in holding or (version.fingerprint or {})["variables"] == snapshot.fingerprint.variables
            if not changes[version.id] and known:
                return version
        return snapshot.create_version(store)

    def _is_still_valid(self, version: ModelVersion, changes: list[str]) -> bool | None:
        """Whether a model version's runs hold in changed surroundings; None if none of them is of use to this study."""
        simulation, label = self._under(version), self._study.label
        if simulation.adapter.tidy and version.fingerprint is None:
            return True
        sample = spot_check_sample(self._store, simulation, self._study.problem)
        if not sample.runs:
            tables = model_runs_of(self._store, simulation).tables
            return True if all(imported_in(self._store, table)(None) for table in tables) else None
        cure = "if that bears on its results, give the model a new version"
        if not self._checking:
            self.notes.append(
                f"{_list_changes(changes)} changed, and the stored runs of {label} are used unchecked; {cure}."
            )
            return True
        outcome = SpotCheckResult.INCONCLUSIVE if version.unrepeatable else self._check(version, sample)
        if outcome is SpotCheckResult.INCONCLUSIVE:
            cause = f"the stored runs of {label} cannot be checked, as it does not repeat itself on a seed"
            self.notes.append(f"{_list_changes(changes)} changed, and {cause}. They are used; {cure}.")
        elif outcome is SpotCheckResult.SAME and version.habits.get(OPAQUE) and version.fingerprint:
            checked = f"Spot checks of {label} came out as stored, so its runs are kept"
            self.notes.append(
                f"{_list_changes(changes)} changed. {checked}; if that bears on other points, give it a new version."
            )
        return outcome is not SpotCheckResult.DIFFERENT

    def _check(self, version: ModelVersion, sample: SpotCheckSample) -> SpotCheckResult:
        rerunner = Rerunner(self._under(version), self._simulator)
        try:
            outcome = spot_check(sample, rerunner, self.compare)
            mended = (
                outcome is SpotCheckResult.SAME
                and sample.failed
                and not isinstance(rerunner.alone(sample.failed), Failure)
            )

            def note(version: ModelVersion) -> None:
                version.add_dependencies(rerunner.dependencies)
                version.unrepeatable |= outcome is SpotCheckResult.INCONCLUSIVE
                version.retry_since = time.time() if mended else version.retry_since

            if outcome is not SpotCheckResult.DIFFERENT:
                versions.amend(self._store, version, note)
            return outcome
        except ChangedError:
            return SpotCheckResult.DIFFERENT
        finally:
            self._repeated += rerunner.dependencies.checked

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
        return self._keep(Dependencies(written=dict.fromkeys(names - version.written.keys(), True)))

    def _since_start(self, version: ModelVersion, now: Snapshot) -> list[str]:
        """What has changed since the study began, other than by the model's own doing."""
        started = dataclasses.replace(version, fingerprint=vars(self._snapshot.fingerprint))
        return [name for name in now.differences(started) if name not in version.written]

    def _changed_input(self, version: ModelVersion) -> str | None:
        folder, environment = self.simulation.folder, self._snapshot.environment
        return version.changed_input({}, folder, environment)

    def _keep(self, dependencies: Dependencies) -> ModelVersion:
        return versions.amend(self._store, self.version, lambda version: version.add_dependencies(dependencies))

    def _amend(self, **values: object) -> None:
        versions.amend(self._store, self.version, lambda version: vars(version).update(values))

    def _under(self, version: ModelVersion) -> SimulationSpec:
        return self._snapshot.under(version, self._store.folder)


def _list_changes(changes: list[str]) -> str:
    more = f" and {len(changes) - 3} more" if len(changes) > 3 else ""
    text = shorten(", ".join(changes[:3]), 200) + more
    return "The" + text[3:] if text.startswith("the ") else text
