"""Reading what the cache holds for a study."""

import functools
import hashlib
from pathlib import Path

from twinopt import engine
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.files.writing import Place
from twinopt.engine.methods.base import Prior
from twinopt.engine.records import Record
from twinopt.engine.space.keys import replications_of
from twinopt.engine.store.model_runs import Patience, Shelf
from twinopt.engine.store.store import Store
from twinopt.models_adapters.identity.digests import digest
from twinopt.models_adapters.simulation import Simulation
from twinopt.study import Study
from twinopt.venue import cache_folder


def stored_runs(study: Study, cache: Place | None = None) -> Prior:
    """The runs of the study's model that lie on its grid."""
    folder = cache_folder(study, cache)
    simulation = study.simulation()
    if not (folder / "data.mdb").exists():
        return prior_of(simulation, {})
    with Store(folder) as store:
        return prior_of(simulation, shelf_of(store, simulation).everything(Patience()))


def shelf_of(store: Store, simulation: Simulation) -> Shelf:
    return Shelf(store, simulation.identity.hash, simulation.space.layout)


def prior_of(simulation: Simulation, records: dict[bytes, Record]) -> Prior:
    keys = list(records)
    return Prior(simulation.space.layout.unpack(keys), replications_of(keys), list(records.values()))


def note_key(simulation: Simulation, kind: str, plan: Plan) -> bytes:
    """Where notes on experiments with this plan are kept. A note's key goes on with its search seed."""
    space, method, goal = plan.objective.space, plan.method, plan.objective
    problem = [space.names, space.layout.describe(), space.start, goal.text, goal.maximise, goal.constraints]
    limits = [plan.budget, plan.confirm, plan.replications, plan.deterministic, plan.target, plan.tolerance]
    limits += [plan.time_limit, simulation.timeout, simulation.retries]
    way = [_code_of(type(method)), repr(method), repr(plan.filter), plan.in_flight, plan.order]
    return f"{simulation.identity.hash}:{kind}:{digest([problem, limits, way, _engine_digest()])}:".encode()


@functools.cache
def _code_of(method: type) -> object:
    from twinopt.models_adapters.identity.reach import Reach

    reach = Reach(method)
    return digest([reach.facts, [file.read_bytes() for file in sorted(reach.files)]])


@functools.cache
def _engine_digest() -> str:
    """Any change to the engine may change a search, so it makes notes stale. Runs it leaves alone."""
    files = sorted(Path(engine.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
