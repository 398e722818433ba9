"""The order in which experiments were told their results, kept for a replay when it goes by arrival."""

from twinopt.actors.executor import Events
from twinopt.actors.messages import Job
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.store.store import Store
from twinopt.models_adapters.simulation import SimulationSpec
from twinopt.running.plan_key import note_key


class Journals:
    def __init__(self, store: Store, simulation: SimulationSpec) -> None:
        self._store, self._simulation = store, simulation
        self._keys: dict[int, bytes] = {}

    def attach(self, job: Job, plan: Plan) -> Job:
        """Give a job the journal that an earlier attempt at its plan left."""
        if plan.order == "arrival":
            key = self._keys[job.number] = note_key(self._simulation, "order", plan) + plan.seed.to_bytes(8)
            job.journal = self._store.notes(key).get(key, [])
        return job

    def write(self, events: Events) -> None:
        if events.journals:
            self._store.add(notes={self._keys[job.number]: job.journal for job in events.journals})
        for report in events.reports:
            self._keys.pop(report.number, None)
