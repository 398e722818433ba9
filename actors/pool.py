"""The simulator actors: as many as the work can use and the cluster can hold, replaced when they die."""

import math
import os
import re
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import ray

from twinopt.actors.cluster import Cluster
from twinopt.actors.ray_actors import PoolStatus, SimulatorActor
from twinopt.actors.shipping import Bundle
from twinopt.engine.errors import InputError, TwinoptError, shorten, warn
from twinopt.models_adapters.identity.dependencies import Dependencies
from twinopt.models_adapters.python.as_object import PythonObject
from twinopt.models_adapters.python.packing import pack
from twinopt.models_adapters.simulation import SimulationSpec
from twinopt.models_adapters.worker.runner import Batch
from twinopt.models_adapters.worker.startup import StartupNotices
from twinopt.models_adapters.worker.subprocess_host import GRACE_SECONDS, WorkerConfig

# How long to wait for a node that could hold a simulator, before saying so and before giving up. Ray does not tell
# what its autoscaler may add, so a cluster that is scaled to zero looks like one that is too small.
SILENT_SECONDS, NODE_SECONDS = 5, 900
# The autoscaler is asked for a simulator only if the work in hand would keep it busy this long.
WORTHWHILE_SECONDS = 1.0
# Simulators that wait for a node are what the autoscaler sees. It is shown this many, or as many again as there are.
LEAST_PENDING = 8
# Ray would otherwise report each of our many calls to its head node.
QUIET = {"enable_task_events": False}

MOST_DEATHS = 3
_CANNOT_START = (ray.exceptions.RuntimeEnvSetupError, ray.exceptions.ActorUnschedulableError)
LOST = "a simulator was lost while it checked a stored run; run the command again"


class WorkerPool:
    """Each simulator serves all the `simulations`, which differ only in their parameters."""

    def __init__(self, simulations: Sequence[SimulationSpec], cluster: Cluster, workers: int | None) -> None:
        self._simulations, self._cluster = simulations, cluster
        self._simulation = simulation = simulations[0]
        self._most = min(workers or math.inf, simulation.licences or math.inf)
        # A study that is written for a cluster should run on a laptop too, which has no custom resources.
        custom = {kind: own for kind, own in simulation.resources.items() if kind == "memory" or not cluster.embedded}
        self._needs = {"CPU": simulation.cpus, "GPU": simulation.gpus, **custom}
        self._actors: dict[str, Any] = {}
        self._loading: dict[Any, str] = {}
        self._arguments: tuple[Any, ...] | None = None
        self._capacity, self._counted = 0, -math.inf
        self._no_node_since: float | None = None
        self._has_worked = False
        self._numbers: dict[str, int] = {}
        self._notices, self._startup_poll = StartupNotices(), list[Any]()
        self.deaths, self.cause_of_death = 0, ""
        self._said_waiting = False

    @property
    def loading(self) -> list[Any]:
        """Futures that are ready when a simulator is."""
        return list(self._loading)

    @property
    def possible(self) -> int:
        return int(min(self._most, self._capacity))

    def ready(self) -> list[tuple[str, Any]]:
        """The simulators that have loaded the model since the last call. Raises the error of one that could not."""
        loaded = []
        for future in ray.wait(self.loading, num_returns=len(self._loading), timeout=0)[0] if self._loading else ():
            name = self._loading.pop(future)
            try:
                ray.get(future)
                loaded.append((name, self._actors[name]))
                self._has_worked = True
            except (*_CANNOT_START, ray.exceptions.RayActorError, ray.exceptions.OutOfMemoryError) as error:
                self.cause_of_death = cause_of(error)
                self._remove_dead(name)
        return loaded

    def adjust(self, status: PoolStatus) -> None:
        for name in self._actors.keys() - status.attached - set(self._loading.values()):
            self._remove_dead(name)
        load = status.load
        if load.outstanding:
            lasting = load.outstanding * (load.run_seconds or WORTHWHILE_SECONDS) / WORTHWHILE_SECONDS
            self.grow(load.outstanding, math.ceil(lasting))

    def grow(self, usable: int, worthwhile: int = 1) -> None:
        """Start up to `usable` simulators on the nodes that there are, and ask for nodes for `worthwhile`."""
        capacity = self._current_capacity()
        beyond = 0 if self._cluster.embedded else min(worthwhile, capacity + max(LEAST_PENDING, capacity))
        while len(self._actors) < min(self._most, usable, max(capacity, beyond)):
            self._start()

    def poll_startup(self) -> None:
        """Ask a simulator whether it is still waiting for its model, and pass on its answer to the last such call."""
        if self._startup_poll and ray.wait(self._startup_poll, timeout=0)[0]:
            with suppress(ray.exceptions.RayError):
                self._notices.consider(ray.get(self._startup_poll.pop()))
        if not self._startup_poll and self._actors:
            self._startup_poll.append(next(iter(self._actors.values())).waiting.remote())

    def close(self) -> list[Dependencies]:
        """Let each model close itself, then end the actors. Returns what else the models wrote."""
        # On a cluster, one that is not ready may be waiting for a node.
        waiting = set() if self._cluster.embedded else set(self._loading.values())
        closing = [actor.close.remote() for name, actor in self._actors.items() if name not in waiting]
        dependencies = [Dependencies() for _ in self._simulations]
        for closed in ray.wait(closing, num_returns=len(closing), timeout=GRACE_SECONDS + 5)[0] if closing else ():
            with suppress(ray.exceptions.RayError):
                for own, more in zip(dependencies, ray.get(closed), strict=False):
                    own.include(more)
        # Ray prints the error of any call whose result nobody took.
        for loaded in ray.wait(self.loading, num_returns=len(self._loading), timeout=0.2)[0] if self._loading else ():
            with suppress(ray.exceptions.RayError):
                ray.get(loaded)
        for actor in self._actors.values():
            ray.kill(actor)
        self._actors.clear()
        self._loading.clear()
        self._startup_poll.clear()
        return dependencies

    def _start(self) -> None:
        simulation = self._simulation
        if self._arguments is None:
            whole_folder = not isinstance(simulation.adapter, PythonObject)
            bundle = [] if self._cluster.embedded else [ray.put(Bundle.of(self._simulations, whole_folder))]
            packed = [ray.put(pack(each, None, "the model")) for each in self._simulations]
            config = WorkerConfig(owners=[os.getpid()] if self._cluster.embedded else [], has_peers=self._most > 1)
            driver_node = ray.get_runtime_context().get_node_id()
            self._arguments = (packed, config, driver_node, bundle)
        custom = {kind: amount for kind, amount in self._needs.items() if kind not in ("CPU", "GPU", "memory")}
        options: dict[str, Any] = {"num_cpus": simulation.cpus, "num_gpus": simulation.gpus, "max_concurrency": 2}
        options |= {"memory": self._needs.get("memory"), "resources": custom}
        name = uuid.uuid4().hex
        taken = {self._numbers[other] for other in self._actors}
        self._numbers[name] = min(set(range(len(taken) + 1)) - taken)
        actor = self._actors[name] = _SIMULATOR.options(**QUIET, **options).remote()
        self._loading[actor.load.remote(*self._arguments, self._numbers[name])] = name

    def _remove_dead(self, name: str) -> None:
        ray.kill(self._actors.pop(name))
        self.deaths += 1

    def _current_capacity(self) -> int:
        """How many simulators the nodes of the moment could hold. Fails if there will never be room for one."""
        now = time.monotonic()
        if now - self._counted >= 1:
            self._capacity, self._counted = capacity_for(self._needs), now
            self._no_node_since = None if self._capacity else self._no_node_since or now
        if self._no_node_since is not None:
            self._wait_for_a_node(now - self._no_node_since)
        return self._capacity

    def _wait_for_a_node(self, waited: float) -> None:
        needs = " and ".join(_in_words(kind, amount) for kind, amount in self._needs.items() if amount)
        if self._cluster.embedded or waited >= NODE_SECONDS:
            if self._has_worked:
                raise TwinoptError(f"the cluster has no node with {needs} left; add one and run the command again")
            where = "this machine has less" if self._cluster.embedded else "no node of the cluster has that much"
            raise InputError(f"model: a run needs {needs}, and {where}; lower model.cpus, gpus, memory or resources")
        if waited >= SILENT_SECONDS and not self._said_waiting:
            self._said_waiting = True
            warn(f"No node has {needs} for a run. Waiting up to {NODE_SECONDS // 60} minutes for one to join.")


def _in_words(kind: str, amount: float) -> str:
    if kind == "memory":
        return f"{amount / 1e9:.3g} GB of memory"
    return f"{amount:g} {kind}s" if kind in ("CPU", "GPU") else f"{amount:g} of the resource {kind!r}"


def cause_of(error: BaseException) -> str:
    """Why Ray says that an actor died. An error in its own process stands at the end of a long text."""
    lines = [line.strip() for line in re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines() if line.strip()]
    named = [line for line in lines if re.match(r"[\w.]*(Error|Exception)\b", line)]
    return shorten((named or lines or [type(error).__name__])[-1], 400)


def capacity_for(needs: dict[str, float]) -> int:
    """How many actors with these needs the living nodes could hold."""
    nodes: list[dict[str, Any]] = ray.nodes()  # type: ignore[no-untyped-call]
    return sum(_actors_fitting(needs, node["Resources"]) for node in nodes if node["Alive"])


def _actors_fitting(needs: dict[str, float], resources: dict[str, float]) -> int:
    return min(int(resources.get(kind, 0) / amount + 1e-9) for kind, amount in needs.items() if amount)


_SIMULATOR: Any = ray.remote(SimulatorActor)


def unwrap_error(error: BaseException) -> BaseException:
    """Our own error, without the tracebacks that Ray adds at each actor on its way."""
    while isinstance(error, ray.exceptions.RayTaskError):
        error = error.cause
    return error


@contextmanager
def _as_own_error() -> Iterator[None]:
    try:
        yield
    except TwinoptError as error:
        raise unwrap_error(error) from None
    except ray.exceptions.RayActorError:
        raise TwinoptError(LOST) from None


class ClusterRunner:
    """One simulator on a cluster, used as a `Runner` is, for runs apart from any search.

    The user's own node may lack a GPU.
    """

    in_process = False

    def __init__(self, simulation: SimulationSpec, cluster: Cluster) -> None:
        self._pool = WorkerPool([simulation], cluster, workers=1)
        self._simulator: Any = None

    def load(self) -> None:
        with _as_own_error():
            while self._simulator is None:
                if self._pool.deaths >= MOST_DEATHS:
                    raise TwinoptError(f"a simulator cannot start on the cluster: {self._pool.cause_of_death}")
                self._pool.grow(1)
                time.sleep(0.05)
                for _, simulator in self._pool.ready():
                    self._simulator = simulator

    def run(self, keys: Sequence[bytes], seconds: float) -> Batch:
        with _as_own_error():
            batch: Batch = ray.get(self._simulator.run.remote(list(keys), seconds))
        return batch

    def close(self) -> list[Dependencies]:
        return self._pool.close()
