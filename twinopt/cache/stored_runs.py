"""Reading what the cache holds for a study."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from twinopt.cache.snapshot import with_likeliest_version
from twinopt.engine.files.text import PathLike
from twinopt.engine.records import Record, without_metadata
from twinopt.engine.space.axes import Indices
from twinopt.engine.space.keys import replications_of
from twinopt.engine.space.points import Points
from twinopt.engine.store.lmdb_file import DATA
from twinopt.engine.store.model_runs import ModelRuns, RetryPolicy
from twinopt.engine.store.store import Store, Table
from twinopt.models_adapters.simulation import SimulationSpec
from twinopt.studies.study import Study

CACHE_FOLDER = ".twinopt"
# With a table's id and a time, the key of a note that lists imported runs.
IMPORTED = b"imported:"


class StoredRuns(NamedTuple):
    points: Points
    replications: Indices
    records: list[Record]


def stored_runs(study: Study, cache: PathLike | None = None) -> StoredRuns:
    """The runs of the study's model that lie on its grid."""
    folder = cache_folder(study, cache)
    simulation = study.simulation()
    if not (folder / DATA).exists():
        return on_grid(simulation, {})
    with Store(folder) as store:
        records = model_runs_of(store, with_likeliest_version(store, simulation)).everything(RetryPolicy())
    return on_grid(
        simulation,
        dict(zip(records, study.problem.outputs.metadata_checker.apply(list(records.values())), strict=True)),
    )


def model_runs_of(store: Store, simulation: SimulationSpec) -> ModelRuns:
    return ModelRuns(store, simulation.identity.hash, simulation.space.layout)


def cache_folder(study: Study, cache: PathLike | None) -> Path:
    return study.folder / CACHE_FOLDER if cache is None else Path(cache).expanduser()


def use_key(model: str) -> bytes:
    """The lock that every command shares while it uses a model's runs."""
    return f"using {model}".encode()


def imported_in(store: Store, table: Table) -> Callable[[bytes | None], bool]:
    """Tells of a key whether its run may have been imported, and of None whether all of them may."""
    if table.timed >= table.runs:
        return lambda _: False
    marked = {key for keys in store.notes(IMPORTED + table.prefix).values() for key in keys}
    # Version 0.1.0 did not mark them.
    unknown = table.timed + len(marked) < table.runs or not table.timed
    return lambda key: unknown or key in marked


def on_grid(simulation: SimulationSpec, records: dict[bytes, Record]) -> StoredRuns:
    keys = list(records)
    return StoredRuns(
        simulation.space.layout.unpack(keys), replications_of(keys), list(map(without_metadata, records.values()))
    )
