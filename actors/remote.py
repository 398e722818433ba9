"""The crew on Ray. The driver hands out jobs, and replaces any actor that dies: a job then replays from the cache."""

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

from twinopt.actors.cache_actor import CacheActor, ForgottenError
from twinopt.actors.cluster import Cluster
from twinopt.actors.crew import ROUND_SECONDS, Crew, Post, Round
from twinopt.actors.fleet import QUIET, Fleet, could_grow, room_for, unwrapped
from twinopt.actors.lines import HungUpError
from twinopt.actors.messages import Job, Model, Report, Setup
from twinopt.actors.shells import OptimiserActor
from twinopt.engine.errors import InputError, TwinoptError
from twinopt.models_adapters.hosting.own_process import Surroundings
from twinopt.models_adapters.python.packing import pack
from twinopt.models_adapters.simulation import Simulation

# The number in the name is that of the messages it understands, so that two releases can share a cluster.
CACHE_NAME = "cache-2-{}"
GPU_SHARE = 0.25
# Actors may die this many times with no run finished in between.
MOST_DEATHS = 8
HALT_SECONDS = 20
HEAD_START = 4

_CACHE: Any = ray.remote(CacheActor)
_OPTIMISER: Any = ray.remote(OptimiserActor)
_LOSSES = (
    ray.exceptions.RayActorError,
    ray.exceptions.OutOfMemoryError,
    ray.exceptions.ObjectLostError,
    ForgottenError,
    HungUpError,
)


@dataclass
class Hire:
    """The actor at a post, and the call to it that is out."""

    name: str
    actor: Any
    prepared: Any
    call: Any = None


class RayCrew(Crew):
    """`cold` says that the store has no run of this model, so that simulators need not wait to be wanted."""

    def __init__(
        self,
        cluster: Cluster,
        folder: Path,
        simulations: Sequence[Simulation],
        models: list[Model],
        setup: Setup,
        jobs: Iterable[Job],
        workers: int | None,
        optimisers: int,
        cold: bool,
    ) -> None:
        super().__init__(jobs, optimisers, len(models))
        self._cluster, self._folder, self._simulation, self._models = cluster, folder, simulations[0], models
        self._setup = ray.put(pack(setup, type(setup.plan.method), "the method"))
        self._gpus = self._gpu_share(setup.gpu)
        self._fleet = Fleet(simulations, cluster, workers)
        self._node = ray.get_runtime_context().get_node_id()
        self._cache: Any = None
        self._name = ""
        self._hires: dict[int, Hire] = {}
        self._surveyed = 0.0
        self._deaths = self._progress = 0
        self._head_start = min(workers or 1, setup.plan.budget, HEAD_START) if cold else 0

    @property
    def most_workers(self) -> int:
        return self._fleet.possible

    def work(self) -> Round:
        news = Round([], [])
        try:
            self._work(news)
        except _LOSSES:
            self._deaths += 1
            self._disband()
            time.sleep(0.2)
        except TwinoptError as error:
            raise unwrapped(error) from None
        if (progress := self.tiers.total()) > self._progress:
            self._progress, self._deaths, self._fleet.deaths = progress, 0, 0
        if max(self._deaths, self._fleet.deaths // max(1, self.load.workers)) > MOST_DEATHS:
            cure = "check that the nodes have free memory and the same twinopt installed, and run the command again"
            raise TwinoptError(f"Ray actors keep dying; {cure}")
        return news

    def halt(self) -> list[Report]:
        reports = []
        for hire in self._hires.values():
            with suppress(ray.exceptions.RayError):
                for call in filter(None, (hire.call, hire.actor.halt.remote())):
                    reports += ray.get(call, timeout=HALT_SECONDS).reports
        return reports

    def close(self) -> None:
        try:
            # Ray reports the error of any call whose result nobody took, and these would end in one.
            for call in filter(None, (hire.call for hire in self._hires.values())):
                with suppress(ray.exceptions.RayError):
                    ray.get(call, timeout=4 * ROUND_SECONDS)
            if self._cache is not None:
                with suppress(*_LOSSES, ray.exceptions.GetTimeoutError):
                    self._include(ray.get(self._cache.close.remote(self._name), timeout=HALT_SECONDS))
        except TwinoptError as error:
            raise unwrapped(error) from None
        finally:
            self._cache = None
            self._disband()

    def _work(self, news: Round) -> None:
        if self._cache is None:
            self._assemble()
        for place, post in enumerate(self.posts):
            hire = self._hires.get(place) or self._hire(place)
            if hire.call is None and ((jobs := self._assign(post)) or post.jobs):
                method = next((type(job.changes["method"]) for job in jobs if "method" in job.changes), None)
                hire.call = hire.actor.advance.remote(pack(jobs, method, "the method"), ROUND_SECONDS)
        calls = [hire.call for hire in self._hires.values() if hire.call]
        ready = ray.wait([*calls, *self._fleet.loading], timeout=ROUND_SECONDS / 2)[0] if calls else []
        for place, hire in list(self._hires.items()):
            if hire.call and (hire.call in ready or ray.wait([hire.call], timeout=0)[0]):
                self._hear(place, hire, self.posts[place], news)
        loaded = self._fleet.ready()
        ray.get([self._cache.attach.remote(self._name, name, actor) for name, actor in loaded])
        # Until there is a simulator, the first one may be wanted at any moment.
        if loaded or time.monotonic() - self._surveyed > ROUND_SECONDS * (2 if self.load.workers else 0.5):
            survey = ray.get(self._cache.survey.remote(self._name))
            self._surveyed, self.load = time.monotonic(), survey.load
            self.peak_workers = max(self.peak_workers, survey.load.workers)
            if survey.error:
                raise survey.error
            self._fleet.adjust(survey)
            if survey.load.run_seconds is None:
                self._fleet.inquire()

    def _hear(self, place: int, hire: Hire, post: Post, news: Round) -> None:
        call, hire.call = hire.call, None
        try:
            ray.get(hire.prepared)
            self._record(post, ray.get(call), news)
        except _LOSSES:
            self._deaths += 1
            self._release(place)
            # This fails in turn if it was the cache that died.
            ray.get(self._cache.dismiss.remote(self._name, hire.name))

    def _assemble(self) -> None:
        """Find or start the cache actor on this node, which holds the folder. On a cluster it outlives this command."""
        options: dict[str, Any] = {"scheduling_strategy": NodeAffinitySchedulingStrategy(self._node, soft=False)}
        if not self._cluster.embedded:
            name = CACHE_NAME.format(hashlib.sha256(f"{self._node}{self._folder}".encode()).hexdigest()[:16])
            options |= {"name": name, "namespace": "twinopt", "lifetime": "detached", "get_if_exists": True}
        self._cache = _CACHE.options(num_cpus=0, max_concurrency=10_000, **QUIET, **options).remote(self._folder)
        self._name = uuid.uuid4().hex
        opened = self._cache.open.remote(self._name, self._models)
        # All the actors' processes start at once.
        for place in range(len(self.posts)):
            self._hire(place)
        self._fleet.grow(self._head_start)
        ray.get(opened)

    def _hire(self, place: int) -> Hire:
        beside_cache = NodeAffinitySchedulingStrategy(self._node, soft=False)
        strategy = beside_cache if len(self.posts) == 1 and not self._gpus else "SPREAD"
        name = uuid.uuid4().hex
        options = {"num_cpus": 0, "num_gpus": self._gpus, "scheduling_strategy": strategy}
        actor = _OPTIMISER.options(**QUIET, **options).remote(self._cache, self._name, name)
        prepared = actor.prepare.remote(self._setup, list(Surroundings().paths), self._node, self._folder, self._models)
        hire = self._hires[place] = Hire(name, actor, prepared)
        return hire

    def _release(self, place: int) -> None:
        ray.kill(self._hires.pop(place).actor)
        self._take_back(self.posts[place])
        self._progress = self.tiers.total()

    def _disband(self) -> None:
        if self._cache is not None:
            self._cache.close.remote(self._name)
        # Whoever closes the store last notes that it is whole, so the optimisers must let go of it.
        if closing := [hire.actor.close.remote() for hire in self._hires.values()]:
            ray.wait(closing, num_returns=len(closing), timeout=4 * ROUND_SECONDS)
        for place in list(self._hires):
            self._release(place)
        self._include(self._fleet.close())
        self._cache = None

    def _gpu_share(self, wanted: bool | None) -> float:
        """Left to itself, an optimiser takes no GPU from a model that needs them."""
        if wanted is False or (wanted is None and self._simulation.gpus):
            return 0
        share = min(GPU_SHARE, int(100 / len(self.posts)) / 100)
        spare = ray.cluster_resources().get("GPU", 0) - self._simulation.gpus
        if room_for({"GPU": share}) and spare >= share * len(self.posts):
            return share
        if wanted and not could_grow({"GPU": share}):
            raise InputError('search.settings.device: there is no GPU to spare for the method; use "cpu" or "auto"')
        return share if wanted else 0
