"""Reading what the cache holds for a study."""

from twinopt.engine.files.writing import Place
from twinopt.engine.methods.base import Prior
from twinopt.engine.records import Record, numbers_of
from twinopt.engine.space.keys import replications_of
from twinopt.engine.store.model_runs import ModelRuns, Patience
from twinopt.engine.store.store import Store
from twinopt.models_adapters.simulation import Simulation
from twinopt.running.venue import cache_folder
from twinopt.studies.study import Study


def stored_runs(study: Study, cache: Place | None = None) -> Prior:
    """The runs of the study's model that lie on its grid."""
    folder = cache_folder(study, cache)
    simulation = study.simulation()
    if not (folder / "data.mdb").exists():
        return prior_of(simulation, {})
    with Store(folder) as store:
        records = runs_of(store, simulation).everything(Patience())
    return prior_of(simulation, dict(zip(records, study.goal.remarks.heed(list(records.values())), strict=True)))


def runs_of(store: Store, simulation: Simulation) -> ModelRuns:
    return ModelRuns(store, simulation.identity.hash, simulation.space.layout)


def prior_of(simulation: Simulation, records: dict[bytes, Record]) -> Prior:
    keys = list(records)
    return Prior(simulation.space.layout.unpack(keys), replications_of(keys), list(map(numbers_of, records.values())))
