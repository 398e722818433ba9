"""The executor on Ray.

The driver hands out jobs, and replaces any actor that dies: a job then replays from the cache.
"""

import hashlib
import time
import uuid
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from twinopt.actors.cluster import Cluster
from twinopt.actors.executor import ROUND_SECONDS, Events, Executor, OptimiserState
from twinopt.actors.ipc import DisconnectedError
from twinopt.actors.messages import CachedModel, Job, JobReport, JobSetup
from twinopt.actors.pool import QUIET, WorkerPool, capacity_for, cause_of, unwrap_error
from twinopt.actors.ray_actors import CacheActor, OptimiserActor, UnknownClientError
from twinopt.engine.errors import InputError, TwinoptError
from twinopt.models_adapters.python.packing import pack
from twinopt.models_adapters.simulation import SimulationSpec
from twinopt.models_adapters.worker.subprocess_host import WorkerConfig

# The number in the name is that of the messages it understands, so that two releases can share a cluster.
CACHE_NAME = "cache-4-{}"
GPU_SHARE = 0.25
# Actors may die this many times with no run finished in between.
MOST_DEATHS = 8
HALT_SECONDS = 20
HEAD_START = 4

_CACHE: Any = ray.remote(CacheActor)
_OPTIMISER: Any = ray.remote(OptimiserActor)
_ACTOR_FAILURES = (
    ray.exceptions.RayActorError,
    ray.exceptions.OutOfMemoryError,
    ray.exceptions.ObjectLostError,
    ray.exceptions.RuntimeEnvSetupError,
    UnknownClientError,
    DisconnectedError,
)


@dataclass
class OptimiserHandle:
    """An optimiser's actor, and the call to it that is out."""

    name: str
    actor: Any
    prepared: Any
    call: Any = None


class RayExecutor(Executor):
    """`cold` says that the store has no run of this model, so that simulators need not wait to be wanted."""

    def __init__(
        self,
        cluster: Cluster,
        folder: Path,
        simulations: Sequence[SimulationSpec],
        models: list[CachedModel],
        setup: JobSetup,
        jobs: Iterable[Job],
        workers: int | None,
        optimisers: int,
        cold: bool,
    ) -> None:
        super().__init__(jobs, optimisers, len(models))
        self._cluster, self._folder, self._simulation, self._models = cluster, folder, simulations[0], models
        self._setup = ray.put(pack(setup, type(setup.plan.method), "the method"))
        self._gpus = self._gpu_share(setup.gpu)
        self._pool = WorkerPool(simulations, cluster, workers)
        self._node = ray.get_runtime_context().get_node_id()
        self._cache: Any = None
        self._name = ""
        self._handles: dict[int, OptimiserHandle] = {}
        self._last_status = 0.0
        self._deaths = self._progress = 0
        self._head_start = min(workers or 1, setup.plan.budget, setup.plan.in_flight or HEAD_START) if cold else 0

    @property
    def most_workers(self) -> int:
        return self._pool.possible

    def work(self) -> Events:
        events = Events([], [])
        try:
            self._work(events)
        except _ACTOR_FAILURES as error:
            self._note_death(error)
            self._stop_actors()
            time.sleep(0.2)
        except TwinoptError as error:
            raise unwrap_error(error) from None
        if (progress := self.sources.total()) > self._progress:
            self._progress, self._deaths, self._pool.deaths = progress, 0, 0
        if max(self._deaths, self._pool.deaths // max(1, self.load.workers)) > MOST_DEATHS:
            cure = "check that the nodes have free memory and the same twinopt installed, and run the command again"
            cause = self._pool.cause_of_death or "Ray gave no reason"
            raise TwinoptError(f"Ray's actors cannot start, or keep dying ({cause}); {cure}")
        return events

    def _note_death(self, error: BaseException) -> None:
        self._deaths += 1
        if isinstance(error, ray.exceptions.RayError):
            self._pool.cause_of_death = cause_of(error)

    def halt(self) -> list[JobReport]:
        reports = []
        for handle in self._handles.values():
            with suppress(ray.exceptions.RayError):
                for call in filter(None, (handle.call, handle.actor.halt.remote())):
                    reports += ray.get(call, timeout=HALT_SECONDS).reports
        return reports

    def close(self) -> None:
        try:
            # Ray reports the error of any call whose result nobody took, and these would end in one.
            for call in filter(None, (handle.call for handle in self._handles.values())):
                with suppress(ray.exceptions.RayError):
                    ray.get(call, timeout=4 * ROUND_SECONDS)
            if self._cache is not None:
                with suppress(*_ACTOR_FAILURES, ray.exceptions.GetTimeoutError):
                    self._include(ray.get(self._cache.close.remote(self._name), timeout=HALT_SECONDS))
        except TwinoptError as error:
            raise unwrap_error(error) from None
        finally:
            self._cache = None
            self._stop_actors()

    def _work(self, events: Events) -> None:
        if self._cache is None:
            self._start_cache()
        for place, optimiser in enumerate(self.optimisers):
            handle = self._handles.get(place) or self._handle(place)
            if handle.call is None and ((jobs := self._assign(optimiser)) or optimiser.jobs):
                method = next((type(job.changes["method"]) for job in jobs if "method" in job.changes), None)
                handle.call = handle.actor.advance.remote(pack(jobs, method, "the method"), ROUND_SECONDS)
        calls = [handle.call for handle in self._handles.values() if handle.call]
        ready = ray.wait([*calls, *self._pool.loading], timeout=ROUND_SECONDS / 2)[0] if calls else []
        for place, handle in list(self._handles.items()):
            if handle.call and (handle.call in ready or ray.wait([handle.call], timeout=0)[0]):
                self._receive(place, handle, self.optimisers[place], events)
        loaded = self._pool.ready()
        ray.get([self._cache.attach.remote(self._name, name, actor) for name, actor in loaded])
        # Until there is a simulator, the first one may be wanted at any moment.
        if loaded or time.monotonic() - self._last_status > ROUND_SECONDS * (2 if self.load.workers else 0.5):
            status = ray.get(self._cache.status.remote(self._name))
            self._last_status, self.load = time.monotonic(), status.load
            self.peak_workers = max(self.peak_workers, status.load.workers)
            if status.error:
                raise status.error
            self._pool.adjust(status)
            if status.load.run_seconds is None:
                self._pool.poll_startup()

    def _receive(self, place: int, handle: OptimiserHandle, optimiser: OptimiserState, events: Events) -> None:
        call, handle.call = handle.call, None
        try:
            ray.get(handle.prepared)
            self._record(optimiser, ray.get(call), events)
        except _ACTOR_FAILURES as error:
            self._note_death(error)
            self._kill_optimiser(place)
            # This fails in turn if it was the cache that died.
            ray.get(self._cache.remove_optimiser.remote(self._name, handle.name))

    def _start_cache(self) -> None:
        """Find or start the cache actor on this node, which holds the folder. On a cluster it outlives this command."""
        options: dict[str, Any] = {"scheduling_strategy": NodeAffinitySchedulingStrategy(self._node, soft=False)}
        if not self._cluster.embedded:
            name = CACHE_NAME.format(hashlib.sha256(f"{self._node}{self._folder}".encode()).hexdigest()[:16])
            options |= {"name": name, "namespace": "twinopt", "lifetime": "detached", "get_if_exists": True}
        self._cache = _CACHE.options(num_cpus=0, max_concurrency=10_000, **QUIET, **options).remote(self._folder)
        self._name = uuid.uuid4().hex
        opened = self._cache.open.remote(self._name, self._models)
        # All the actors' processes start at once.
        for place in range(len(self.optimisers)):
            self._handle(place)
        self._pool.grow(self._head_start)
        ray.get(opened)

    def _handle(self, place: int) -> OptimiserHandle:
        beside_cache = NodeAffinitySchedulingStrategy(self._node, soft=False)
        strategy = beside_cache if len(self.optimisers) == 1 and not self._gpus else "SPREAD"
        name = uuid.uuid4().hex
        options = {"num_cpus": 0, "num_gpus": self._gpus, "scheduling_strategy": strategy}
        actor = _OPTIMISER.options(**QUIET, **options).remote(self._cache, self._name, name)
        prepared = actor.prepare.remote(self._setup, list(WorkerConfig().paths), self._node, self._folder, self._models)
        handle = self._handles[place] = OptimiserHandle(name, actor, prepared)
        return handle

    def _kill_optimiser(self, place: int) -> None:
        ray.kill(self._handles.pop(place).actor)
        self._requeue(self.optimisers[place])
        self._progress = self.sources.total()

    def _stop_actors(self) -> None:
        if self._cache is not None:
            self._cache.close.remote(self._name)
        # Whoever closes the store last notes that it is whole, so the optimisers must let go of it.
        if closing := [handle.actor.close.remote() for handle in self._handles.values()]:
            ray.wait(closing, num_returns=len(closing), timeout=4 * ROUND_SECONDS)
        for place in list(self._handles):
            self._kill_optimiser(place)
        self._include(self._pool.close())
        self._cache = None

    def _gpu_share(self, wanted: bool | None) -> float:
        """Left to itself, an optimiser takes no GPU from a model that needs them."""
        if wanted is False or (wanted is None and self._simulation.gpus):
            return 0
        share = min(GPU_SHARE, int(100 / len(self.optimisers)) / 100)
        spare = ray.cluster_resources().get("GPU", 0) - self._simulation.gpus
        if capacity_for({"GPU": share}) and spare >= share * len(self.optimisers):
            return share
        if wanted:
            raise InputError('search.settings.device: there is no GPU to spare for the method; use "cpu" or "auto"')
        return 0
