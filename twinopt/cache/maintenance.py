"""Listing what a cache holds, and deleting the runs that no study and no running command still uses."""

import itertools
import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from twinopt.cache.snapshot import Snapshot, likeliest_version
from twinopt.cache.stored_runs import IMPORTED, use_key
from twinopt.engine.errors import InputError, TwinoptError
from twinopt.engine.store.lmdb_file import DATA, FORMAT
from twinopt.engine.store.store import Store, Table
from twinopt.models_adapters.identity import versions
from twinopt.models_adapters.identity.paths import name_of, path_of
from twinopt.models_adapters.identity.versions import versions_of
from twinopt.studies.study import Study, load


def open_existing(folder: Path) -> Store:
    if not (folder / DATA).exists():
        raise InputError(f"{folder}: there is no cache here; name a study, or a folder with --cache")
    return Store(folder)


def describe(store: Store, current: str | None) -> dict[str, Any]:
    """`current` is the identity of the model that a study has now."""
    models, spoilt = [], {version.id for version in versions_of(store) if version.spoilt}
    for identity, group in itertools.groupby(sorted(store.tables(), key=lambda table: table.model), lambda t: t.model):
        tables = list(group)
        totals = {key: sum(getattr(table, key) for table in tables) for key in ("runs", "failed", "seconds")}
        used = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(max(table.used for table in tables)))
        models.append({"id": identity[:8], "model": tables[-1].label, **totals, "grids": len(tables), "used": used})
        models[-1]["current"] = identity == current if current else None
        models[-1]["spoilt"] = identity in spoilt
    return {
        "folder": str(store.folder),
        "format": FORMAT,
        "bytes": (store.folder / DATA).stat().st_size,
        "runs": sum(model["runs"] for model in models),
        "models": sorted(models, key=lambda model: model["used"], reverse=True),
    }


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
    """The model versions that a study file would use, if it is one."""
    found = []
    with suppress(TwinoptError), warnings.catch_warnings(action="ignore"):
        study = load(file)
        members = study.tables["sweep"].get("models")
        others = [*map(study.member, members if isinstance(members, list) else ()), *(s for _, s in study.scenarios)]
        for member in (case for each in [study, *study.models, *others] for case in each.cases):
            if version := likeliest_version(store, Snapshot.of(member.simulation())):
                found.append(version.id)
    return found
