"""Deleting runs that are no longer wanted, and none that another study or a running command still uses."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from twinopt.cache.snapshot import Snapshot, likeliest_version
from twinopt.cache.stored_runs import IMPORTED, use_key
from twinopt.engine.errors import TwinoptError
from twinopt.engine.store.store import Store, Table
from twinopt.models_adapters.identity import versions
from twinopt.models_adapters.identity.paths import name_of, path_of
from twinopt.studies.study import Study, load


def stale(store: Store, study: Study) -> list[Table]:
    """The runs that the study has used, and that neither it nor any other known user of them would use now."""
    assert study.file
    own = name_of(study.file.resolve(), store.folder)
    users = {version.id: version.studies for version in versions.versions_of(store)}
    # Version 0.1.0 kept no users, so its runs are taken for the study's if they bear the name of its model.
    used = [t for t in store.tables() if (own in users[t.model] if users.get(t.model) else t.label == study.label)]
    # A script cannot be asked what it would use now.
    used = [table for table in used if "" not in users.get(table.model, ())]
    files = {study.file, *study.folder.glob("*.toml"), *store.folder.parent.glob("*.toml")}
    files |= {path_of(name, store.folder) for table in used for name in users.get(table.model, ())}
    current = {identity for file in files for identity in _current(store, file)}
    return [table for table in used if table.model not in current]


def in_use(store: Store, tables: Sequence[Table]) -> set[str]:
    """The models among these that a running command is using."""
    locks, busy = store.file.locks, set()
    for model in {table.model for table in tables}:
        locks.drop(use_key(model)) if locks.claim(use_key(model)) else busy.add(model)
    return busy


def remove(store: Store, tables: Sequence[Table], only_failed: bool) -> None:
    for table in tables:
        if table.failed or not only_failed:
            store.remove(table, only_failed=only_failed)
        if not only_failed:
            store.amend(IMPORTED + table.prefix, dict.fromkeys)
    emptied = {table.model for table in tables} - {table.model for table in store.tables()}
    versions.forget(store, [version for version in versions.versions_of(store) if version.id in emptied])


def _current(store: Store, file: Path) -> list[str]:
    """The editions that a study file would use, if it is one."""
    found = []
    with suppress(TwinoptError), warnings.catch_warnings(action="ignore"):
        study = load(file)
        members = study.tables["sweep"].get("models")
        others = [*map(study.member, members if isinstance(members, list) else ()), *(s for _, s in study.scenarios)]
        for member in [study, *others]:
            if version := likeliest_version(store, Snapshot.of(member.simulation())):
                found.append(version.id)
    return found
