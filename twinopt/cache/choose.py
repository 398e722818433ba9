"""Choosing the model version whose stored runs hold for a study, and telling the user what that rests on.

Stored runs are never used in spite of a change, nor set aside because of one, without a note that names it.
"""

import os
from collections.abc import Sequence
from typing import NamedTuple

from twinopt.cache.snapshot import Snapshot
from twinopt.cache.spot_checks import SpotChecker, SpotCheckResult
from twinopt.cache.stored_runs import model_runs_of
from twinopt.engine.errors import ModelError, shorten
from twinopt.engine.store.store import Store
from twinopt.models_adapters.identity import versions
from twinopt.models_adapters.identity.changes import Changes
from twinopt.models_adapters.identity.dependencies import EXISTS, describe_key
from twinopt.models_adapters.identity.paths import path_of
from twinopt.models_adapters.identity.versions import ModelVersion
from twinopt.report.wording import counted

# The model versions that are spot-checked before a new one is begun.
MOST_CANDIDATES = 3
# A slower run is not repeated unless a change has been noticed.
SLOW_RUN_SECONDS = 60
RESIMULATE = "run with --resimulate (resimulate=True)"
_UNREPEATABLE = "it does not repeat itself on a seed"


class _Finding(NamedTuple):
    """objection: why a version's runs cannot be used. unchecked: why no spot check vouches for them."""

    objection: str = ""
    unchecked: str = ""


class VersionChooser:
    """`checker` is None if the study has turned spot checks off. `notes` are for the user."""

    def __init__(self, store: Store, snapshot: Snapshot, checker: SpotChecker | None) -> None:
        self.notes: list[str] = []
        self._store, self._snapshot, self._checker = store, snapshot, checker
        self._label, self._identity = snapshot.simulation.label, snapshot.simulation.identity

    def set_all_aside(self) -> None:
        known = [
            *versions.versions_of(self._store, self._identity.config_hash),
            *self._snapshot.candidates(self._store),
        ]
        runs = sum(map(self._runs, {version.id: version for version in known if not version.spoilt}.values()))
        for version in known:
            versions.amend(self._store, version, lambda version: setattr(version, "spoilt", True))
        if runs:
            self.notes.append(f"{_set_aside(runs)}, as asked, and {self._label} is simulated anew.")

    def choose(self) -> ModelVersion:
        snapshot, store = self._snapshot, self._store
        known = [each for each in versions.versions_of(store, self._identity.config_hash) if not each.spoilt]
        candidates = snapshot.candidates(store)
        changes = {version.id: snapshot.changes(version) for version in candidates}
        with_runs = sorted(filter(self._runs, candidates), key=lambda version: bool(changes[version.id].noticed))
        chosen, causes = None, dict[str, str]()
        for version in with_runs[:MOST_CANDIDATES]:
            finding = self._check(version, changes[version.id], thorough=bool(causes))
            if not finding.objection:
                self._accept(chosen := version, changes[version.id], finding.unchecked)
                break
            causes[version.id] = finding.objection
        last = next(filter(self._runs, [*known, *candidates]), None)
        if last and last.id != (chosen and chosen.id):
            self._tell_of_setting_aside(last, causes.get(last.id) or self._cause(last, changes.get(last.id)), chosen)
        elif not (known or candidates or self._identity.doubt):
            self._tell_of_other_definition()
        if chosen:
            return chosen
        for version in (version for version in candidates if not self._runs(version)):
            # Until it has run, nobody knows which environment variables a model reads.
            has_run = any(table.runs for table in store.tables(version.id))
            alike = has_run or (version.fingerprint or {}).get("variables") == snapshot.fingerprint.variables
            if alike and not changes[version.id].noticed:
                return version
        return snapshot.create_version(store)

    def _check(self, version: ModelVersion, changes: Changes, thorough: bool) -> _Finding:
        """Repeat as many of a version's runs as the changes call for. `thorough` asks for all the spot checks."""
        tidy = self._snapshot.simulation.adapter.tidy
        unwatched = not tidy and (version.unseen != [] or bool(changes.unread))
        if not (changes.noticed or unwatched):
            return _Finding()
        if self._checker is None:
            return _Finding(unchecked="spot checks are turned off")
        if version.unrepeatable:
            return _Finding(unchecked=_UNREPEATABLE)
        if (seconds := run_seconds(self._store, version)) > SLOW_RUN_SECONDS and not changes.noticed:
            return _Finding(unchecked=f"a run takes {seconds:.0f} s")
        if not (sample := self._checker.sample(version)).runs:
            if not seconds:
                return _Finding(unchecked="they were imported")
            return _Finding(self._cause(version, changes) if changes.noticed else "", "none is on this study's grid")
        try:
            sample = sample if changes.noticed or thorough else sample.best_only()
            outcome = self._checker.check(version, sample, changes.suspects if version.unseen is not None else ())
        except ModelError as error:
            if changes.noticed:
                raise
            return _Finding(unchecked=f"none could be made again ({str(error).splitlines()[0]})")
        if outcome is SpotCheckResult.DIFFERENT:
            return _Finding(self._refutation(version, changes, self._checker.culprit))
        return _Finding(unchecked="" if outcome is SpotCheckResult.SAME else _UNREPEATABLE)

    def _accept(self, version: ModelVersion, changes: Changes, unchecked: str) -> None:
        label, cure = self._label, f"if that could change its results, {RESIMULATE}"
        changed = list(dict.fromkeys([*changes.data, *changes.unread, *changes.software]))
        if earlier := [name for name in version.doubts if name not in changed]:
            cause = f"{listed(earlier)} changed after some of the stored runs of {label} were made"
            self.notes.append(f"{cause}. They are still used; {cure}.")
        if changed and unchecked:
            used = f"the stored runs of {label} are used unchecked, as {unchecked}"
            self.notes.append(f"{listed(changed)} changed, and {used}; {cure}.")
        elif changes.noticed:
            self.notes.append(kept_despite(changed, label))
        elif changed:
            used = f"{label} was not seen to read that, and a stored run came out the same, so all of them are used"
            self.notes.append(f"{listed(changed)} changed. {used}; {cure}.")
        if unchecked and not changed and version.blind_spots:
            cause = f"twinopt cannot see what {label} reads through {_joined(version.blind_spots)}"
            used = f"Its stored runs are used unchecked, as {unchecked}"
            self.notes.append(f"{cause}. {used}; if its data have changed, {RESIMULATE}.")
        # Copying a folder changes the times of its files, and a command that was killed could not say what it wrote.
        if changes.data and not changes.moved and not version.running:
            versions.amend(self._store, version, lambda version: version.add_doubts(changes.data))

    def _refutation(self, version: ModelVersion, changes: Changes, culprit: str) -> str:
        # The runs of release 0.1.0 have no stored version until now, and would be checked again in every study.
        versions.amend(self._store, version, lambda _: None)
        if culprit:
            return f"{listed([culprit])} changed or is new, and {self._label} now reads it"
        differs = f"stored run of {self._label} now comes out differently"
        if changes.suspects:
            return f"{listed(changes.suspects)} changed, and a {differs}"
        through = f", through {_joined(version.blind_spots)}," if version.blind_spots else " unseen"
        return f"A {differs}, so something that it reads{through} has changed"

    def _cause(self, version: ModelVersion, changes: Changes | None) -> str:
        if changes:
            return f"{listed(changes.suspects)} changed" if changes.suspects else ""
        if not (key := self._snapshot.changed_input(version)):
            return ""
        kind, _, name = key.partition(":")
        there = os.path.exists(path_of(name, self._snapshot.simulation.folder))
        verb = "changed" if kind != EXISTS else "has appeared" if there else "has gone"
        return f"{listed([describe_key(key)])} {verb}"

    def _tell_of_setting_aside(self, version: ModelVersion, cause: str, chosen: ModelVersion | None) -> None:
        instead = "earlier runs that match are used" if chosen else "new ones are made"
        if cause:
            self.notes.append(f"{cause}. {_set_aside(self._runs(version))} (as {version.id[:8]}), and {instead}.")

    def _tell_of_other_definition(self) -> None:
        """The parameters are the user's own choice. What a function reaches may have changed without their knowing."""
        same_name = {table.model for table in self._store.tables() if table.label == self._label and table.runs}
        for version in versions.versions_of(self._store) if same_name else ():
            if version.id in same_name and version.settings == self._identity.settings and not version.spoilt:
                cause = f"The definition of {self._label}, or a value that it refers to, changed"
                self._tell_of_setting_aside(version, cause, None)
                return

    def _runs(self, version: ModelVersion) -> int:
        """How many of its stored runs have outputs."""
        tables = model_runs_of(self._store, self._snapshot.under(version)).tables
        return sum(table.runs - table.failed for table in tables)


def run_seconds(store: Store, version: ModelVersion) -> float:
    """The mean time of a run, or 0 if all were imported."""
    tables = store.tables(version.id)
    return sum(table.seconds for table in tables) / max(1, sum(table.timed for table in tables))


def kept_despite(changes: Sequence[str], label: str) -> str:
    checked = f"A few stored runs of {label} were made again and came out the same, so all of them are used"
    return f"{listed(changes)} changed. {checked}; if the change could bear on other points, {RESIMULATE}."


def listed(changes: Sequence[str]) -> str:
    """As the subject of a sentence."""
    text = _joined(changes)
    return text[0].upper() + text[1:] if text.startswith(("the ", "a file in ")) else text


def _joined(names: Sequence[str]) -> str:
    *first, last = [shorten(name, 100) for name in names[:5]] + [f"{len(names) - 5} more"] * (len(names) > 5)
    return f"{', '.join(first)} and {last}" if first else last


def _set_aside(runs: int) -> str:
    return f"{counted(runs, 'stored run')} {'is' if runs == 1 else 'are'} set aside"
