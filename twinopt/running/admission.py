"""Vouching for the runs that a study uses: before it begins, and once it has ended."""

import dataclasses
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from twinopt.engine.errors import ModelError, TwinoptError, shorten
from twinopt.engine.experiment.ledger import History
from twinopt.engine.records import Failure, Record
from twinopt.engine.space.points import Points
from twinopt.engine.store.model_runs import Patience
from twinopt.engine.store.store import Store
from twinopt.models_adapters.identity import editions
from twinopt.models_adapters.identity.digests import digest
from twinopt.models_adapters.identity.editions import ChangedError, Edition
from twinopt.models_adapters.identity.seen import LISTS, OPAQUE, VARIABLE, Seen, spoken
from twinopt.models_adapters.simulation import Simulation
from twinopt.running.past_runs import imported_in, runs_of
from twinopt.running.repeats import Comparison, Hire, Repeats
from twinopt.running.spot_checks import Finding, Sample, sample_of, spot_check
from twinopt.running.verdict import Kind, Verdict, judge
from twinopt.running.world import World
from twinopt.studies.study import Study

# The editions that are spot-checked before a new one is begun.
MOST_CANDIDATES = 3
MOST_VERDICTS = 200
# A run this early may have been the first in its process, and so have met no state left by others.
EARLY_RUNS = 8


class Admission:
    """One study's use of one model. `simulation` has its runs under the edition that was found or begun.

    seen: what the study's own runs reported. The caller adds to it.
    """

    def __init__(self, study: Study, store: Store, hire: Hire, tell: Callable[[str], None]) -> None:
        self.seen, self._repeated, self._settled = Seen(), 0, False
        self._study, self._store, self._hire, self._tell = study, store, hire, tell
        self.compare = Comparison(study.goal, study.adapter.batched)
        self._checking = study.model.spot_checks
        self._world = World.of(study.simulation())
        if doubt := self._world.simulation.identity.doubt:
            cure = 'give it a version (version="1"), and change that whenever you change the model'
            tell(f"Runs of {study.label} will not be reused later, because {doubt}; {cure}.")
        with study.blamed():
            self.edition = self._world.enter(store, self._choose(), study.file)
        self.simulation = self._under(self.edition)

    @property
    def checked(self) -> int:
        """The runs made so far only to be sure of others."""
        return self._repeated + self.seen.checked

    def settle(self, simulated: bool, winner: tuple[History, Points] | None = None, workers: int = 1) -> Verdict | None:
        """Look at what has changed meanwhile, and repeat the winner. None means that nothing was repeated."""
        self._settled = True
        for remark in self.seen.remarks:
            self._tell(remark)
        if not (simulated or self.checked or winner):
            return None
        edition = self._keep(Seen(written=self.seen.written))
        if changed := self._changed_input(edition):
            if changed.startswith(VARIABLE):
                cause = f"another command has used this cache at the same time, with another value of {spoken(changed)}"
                raise ModelError(f"{cause}; run this one again")
            self._tell(f"{spoken(changed)} changed while the study ran. This answer is for the model as it was.")
            return None
        before, checked = self._world.again(edition) if simulated or self.checked else self._world, self.checked
        verdict = self._repeat_winner(edition, *winner, workers) if winner and self._checking else None
        if not (simulated or self.checked):
            return verdict
        after = before.again(edition) if self.checked > checked else before
        edition = self._explain(before, after)
        changes = self._since_start(edition, before)
        if changes and simulated and self._checking and not edition.unrepeatable and not edition.spoilt:
            finding = self._check(edition, sample_of(self._store, self.simulation, self._study.goal))
            edition = self._explain(after, after := after.again(edition))
            if finding is Finding.DIFFERENT:
                self._amend(spoilt=True)
                cure = "Its runs are set aside, and its values have no intervals: run it again."
                return Verdict(
                    Kind.DOUBTFUL, f"{_listed(changes)} changed while the study ran, and so did the model. {cure}"
                )
        editions.amend(self._store, edition, after.seal)
        return verdict

    def abandon(self) -> None:
        """For a study that ends unsettled. What the model wrote must not pass for a change when it is resumed."""
        if self._settled:
            return
        with suppress(TwinoptError):
            edition = self._keep(Seen(written=self.seen.written))
            now = self._world.again(edition)
            if not self._since_start(self._explain(now, now), now) and not self._changed_input(edition):
                editions.amend(self._store, edition, now.seal)

    def _choose(self) -> Edition:
        world, store = self._world, self._store
        with_runs, without = list[Edition](), list[Edition]()
        for edition in world.candidates(store):
            tables = runs_of(store, world.under(edition)).tables
            (with_runs if any(table.runs > table.failed for table in tables) else without).append(edition)
        changes = {edition.id: world.differences(edition) for edition in (*with_runs, *without)}
        for edition in (edition for edition in with_runs if not changes[edition.id]):
            return edition
        refuted = None
        for edition in with_runs[:MOST_CANDIDATES]:
            if holds := self._holds(edition, changes[edition.id]):
                return edition
            refuted = refuted or (edition if holds is False else None)
        if refuted:
            editions.amend(store, refuted, lambda _: None)
            cause = f"{_listed(changes[refuted.id])} changed, and a stored run of {self._study.label} now differs"
            self._tell(f"{cause}. Its stored runs are set aside (as {refuted.id[:8]}), and new ones are made.")
        holding = {table.model for table in store.tables() if table.runs}
        for edition in without:
            # Until it has run, nobody knows which environment variables a model reads.
            known = edition.id in holding or (edition.fingerprint or {})["variables"] == world.fingerprint.variables
            if not changes[edition.id] and known:
                return edition
        return world.begin(store)

    def _holds(self, edition: Edition, changes: list[str]) -> bool | None:
        """Whether an edition's runs hold in changed surroundings; None if none of them is of use to this study."""
        simulation, label = self._under(edition), self._study.label
        if simulation.adapter.tidy and edition.fingerprint is None:
            return True
        sample = sample_of(self._store, simulation, self._study.goal)
        if not sample.runs:
            tables = runs_of(self._store, simulation).tables
            return True if all(imported_in(self._store, table)(None) for table in tables) else None
        cure = "if that bears on its results, give the model a new version"
        if not self._checking:
            self._tell(f"{_listed(changes)} changed, and the stored runs of {label} are used unchecked; {cure}.")
            return True
        finding = Finding.UNTELLABLE if edition.unrepeatable else self._check(edition, sample)
        if finding is Finding.UNTELLABLE:
            cause = f"the stored runs of {label} cannot be checked, as it does not repeat itself on a seed"
            self._tell(f"{_listed(changes)} changed, and {cause}. They are used; {cure}.")
        elif finding is Finding.SAME and edition.habits.get(OPAQUE) and edition.fingerprint:
            checked = f"Spot checks of {label} came out as stored, so its runs are kept"
            self._tell(f"{_listed(changes)} changed. {checked}; if that bears on other points, give it a new version.")
        return finding is not Finding.DIFFERENT

    def _check(self, edition: Edition, sample: Sample) -> Finding:
        repeats = Repeats(self._under(edition), self._hire)
        try:
            finding = spot_check(sample, repeats, self.compare)
            mended = finding is Finding.SAME and sample.failed and not isinstance(repeats.alone(sample.failed), Failure)

            def note(edition: Edition) -> None:
                edition.absorb(repeats.seen)
                edition.unrepeatable |= finding is Finding.UNTELLABLE
                edition.retry_since = time.time() if mended else edition.retry_since

            if finding is not Finding.DIFFERENT:
                editions.amend(self._store, edition, note)
            return finding
        except ChangedError:
            return Finding.DIFFERENT
        finally:
            self._repeated += repeats.seen.checked

    def _repeat_winner(self, edition: Edition, history: History, best: Points, workers: int) -> Verdict | None:
        simulation = self._under(edition)
        good = np.flatnonzero(~np.isnan(history.scores[:, 0]))
        if not len(own := np.intersect1d(history.rows_of(best), good)):
            return None
        name = digest([simulation.space.decode(best[None]), int(history.replications[own[-1]])])
        if name in edition.verdicts:
            return Verdict(Kind(edition.verdicts[name][0]), edition.verdicts[name][1])
        if simulation.adapter.tidy:
            return Verdict()
        in_process, left = self._hire(simulation, False).in_process, list(self.seen.leftovers)
        rows = [own[-1]]
        # A leak shows between a run that met a clean model and one that did not.
        if in_process and left:
            rows.append(good[0])
        elif not in_process and own[-1] < max(EARLY_RUNS, workers):
            rows.insert(0, good[-1])
        runs = self._stored(history, rows)
        if not runs:
            return None
        repeats = Repeats(simulation, self._hire)
        sets = in_process and getattr(simulation.adapter, "orders_sets", False)
        try:
            verdict = judge(runs, repeats, self.compare, [] if simulation.lore.leaks else left, sets)
            self._keep(repeats.seen)
        except ModelError as error:
            self._tell(f"The best point could not be run again: {str(error).splitlines()[0]}.")
            return None
        finally:
            self._repeated += repeats.seen.checked
        if verdict.kind is Kind.LEAKS and not edition.afresh:
            self._amend(spoilt=True, leaked=True)
            again = "These runs are set aside. If you run the study again, each run gets a process of its own."
            return Verdict(verdict.kind, f"{verdict.note} {again}")
        verdicts = dict([*edition.verdicts.items()][-MOST_VERDICTS:]) | {name: [verdict.kind.value, verdict.note]}
        self._amend(verdicts=verdicts, unrepeatable=edition.unrepeatable or verdict.kind is not Kind.REPEATS)
        return verdict

    def _stored(self, history: History, rows: list[int]) -> dict[bytes, Record]:
        """These runs as the store has them, less those that were imported."""
        keys = self.simulation.space.layout.keys(history.points[rows], history.replications[rows])
        model_runs = runs_of(self._store, self.simulation)
        found = model_runs.get(keys, Patience())
        if any(table.timed < table.runs for table in model_runs.tables):
            for table, there, _ in model_runs.scan(Patience()):
                imported = imported_in(self._store, table) if not there.keys().isdisjoint(found) else None
                found = {k: run for k, run in found.items() if not (imported and k in there and imported(there[k]))}
        return {key: found[key] for key in keys if key in found}

    def _explain(self, before: World, after: World) -> Edition:
        """Take for the model's own doing the files that changed while it alone ran, and those that it may have made."""
        edition = self._keep(Seen())
        names = {name for name, mark in after.fingerprint.files.items() if before.fingerprint.files.get(name) != mark}
        if after is not before:
            # A log that a child program keeps outside the study's folder.
            then, now = edition.traces | before.traced, after.traced_now(edition)
            names |= {key.partition(":")[2] for key, state in now.items() if then[key] != state}
        if not edition.habits.get(LISTS):
            names |= after.fingerprint.files.keys() - self._world.fingerprint.files.keys()
        names -= {key.partition(":")[2] for key in edition.inputs}
        return self._keep(Seen(written=dict.fromkeys(names - edition.written.keys(), True)))

    def _since_start(self, edition: Edition, now: World) -> list[str]:
        """What has changed since the study began, other than by the model's own doing."""
        started = dataclasses.replace(edition, fingerprint=vars(self._world.fingerprint))
        return [name for name in now.differences(started) if name not in edition.written]

    def _changed_input(self, edition: Edition) -> str | None:
        folder, environment = self.simulation.folder, self._world.environment
        return edition.changed_input({}, folder, environment)

    def _keep(self, seen: Seen) -> Edition:
        return editions.amend(self._store, self.edition, lambda edition: edition.absorb(seen))

    def _amend(self, **values: object) -> None:
        editions.amend(self._store, self.edition, lambda edition: vars(edition).update(values))

    def _under(self, edition: Edition) -> Simulation:
        return self._world.under(edition, self._store.folder)


def _listed(changes: list[str]) -> str:
    more = f" and {len(changes) - 3} more" if len(changes) > 3 else ""
    text = shorten(", ".join(changes[:3]), 200) + more
    return "The" + text[3:] if text.startswith("the ") else text
