"""What the cache keeps for a resume besides runs: notes under the key of a plan, such as the order of its results."""

import dataclasses
import functools
import hashlib
from pathlib import Path

from twinopt import engine
from twinopt.actors.executor import Events
from twinopt.actors.messages import Job
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.store.store import Store
from twinopt.models_adapters.identity.hashes import digest
from twinopt.models_adapters.simulation import SimulationSpec


def note_key(simulation: SimulationSpec, kind: str, plan: Plan) -> bytes:
    """Where notes on experiments with this plan are kept. A note's key goes on with its search seed."""
    method = plan.method
    problem = [plan.problem.space.describe(), plan.problem.describe(), plan.problem.run_costs]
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


class Journals:
    """The order in which experiments were told their results, kept for a replay when it goes by arrival."""

    def __init__(self, store: Store, simulation: SimulationSpec) -> None:
        self._store, self._simulation = store, simulation
        self._keys: dict[int, bytes] = {}

    def attach(self, job: Job, plan: Plan) -> Job:
        """Give a job the journal that an earlier attempt at its plan left."""
        if plan.order == "arrival":
            # Each batch job has another time limit, and goes on where the last one stopped.
            timeless = dataclasses.replace(plan, time_limit=None)
            key = self._keys[job.number] = note_key(self._simulation, "order", timeless) + plan.seed.to_bytes(8)
            job.journal = self._store.notes(key).get(key, [])
        return job

    def write(self, events: Events) -> None:
        if events.journals:
            self._store.add(notes={self._keys[job.number]: job.journal for job in events.journals})
        for report in events.reports:
            self._keys.pop(report.number, None)
