"""The key under which the cache keeps notes on the experiments of one plan."""

import functools
import hashlib
from pathlib import Path

from twinopt import engine
from twinopt.engine.experiment.plan import Plan
from twinopt.models_adapters.identity.digests import digest
from twinopt.models_adapters.simulation import SimulationSpec


def note_key(simulation: SimulationSpec, kind: str, plan: Plan) -> bytes:
    """Where notes on experiments with this plan are kept. A note's key goes on with its search seed."""
    space, method, objective = plan.objective.space, plan.method, plan.objective
    problem = [space.describe(), objective.text, objective.maximise, objective.constraints, objective.describe()]
    limits = [plan.budget, plan.confirm, plan.replications, plan.deterministic, plan.target, plan.tolerance]
    limits += [plan.time_limit, simulation.timeout, simulation.retries]
    way = [_code_of(type(method)), repr(method), repr(plan.filter), plan.in_flight, plan.order, plan.precision]
    return f"{simulation.identity.hash}:{kind}:{digest([problem, limits, way, _engine_digest()])}:".encode()


@functools.cache
def _code_of(method: type) -> object:
    from twinopt.models_adapters.identity.object_hash import ObjectGraph

    reachable = ObjectGraph(method)
    return digest([reachable.facts, [file.read_bytes() for file in sorted(reachable.files)]])


@functools.cache
def _engine_digest() -> str:
    """Any change to the engine may change a search, so it makes notes stale. Runs it leaves alone."""
    files = sorted(Path(engine.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
