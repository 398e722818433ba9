"""What a cache holds, model by model."""

import itertools
import time
from pathlib import Path
from typing import Any

from twinopt.engine.errors import InputError
from twinopt.engine.store.lmdb_file import DATA, FORMAT
from twinopt.engine.store.store import Store
from twinopt.models_adapters.identity.versions import versions_of


def existing(folder: Path) -> Store:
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
