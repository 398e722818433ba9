"""The simulator and optimiser actors: thin shells round their plain classes."""

import dataclasses
import functools
import gc
import os
import pickle
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

import ray

from twinopt.actors.groups import RunnerGroup
from twinopt.actors.ipc import DisconnectedError, Listener
from twinopt.actors.messages import CachedModel, Delivery, Job, OptimiserUpdate, RunRequest
from twinopt.actors.optimiser import COLLECTION_THRESHOLD, Exchange, Optimiser
from twinopt.actors.shipping import Bundle
from twinopt.actors.shortcut import LocalReader
from twinopt.engine.store.model_runs import ModelRuns
from twinopt.engine.store.store import Store
from twinopt.models_adapters.identity.dependencies import Dependencies
from twinopt.models_adapters.worker.runner import Batch
from twinopt.models_adapters.worker.startup import StartupStatus
from twinopt.models_adapters.worker.subprocess_host import WorkerConfig

# Ray says through these which devices an actor has reserved.
_DEVICES = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")


class SimulatorActor:
    """It has two threads, so that `close` can cut a run short."""

    def __init__(self) -> None:
        gc.set_threshold(COLLECTION_THRESHOLD)
        self._runners = RunnerGroup([], [])
        self._unpacked: tempfile.TemporaryDirectory[str] | None = None
        self._listener: Listener | None = None
        self._to_driver_paths: list[Callable[[Dependencies], Dependencies]] = []

    def load(self, packed: list[Any], config: WorkerConfig, driver_node: str, bundles: list[Any], number: int) -> None:
        """Load the first model: in place on the driver's node `driver_node`, and from its parcel on any other."""
        simulations = list(map(pickle.loads, ray.get(packed)))
        config = dataclasses.replace(config, number=number)
        if ray.get_runtime_context().get_node_id() == driver_node:
            devices = {name: os.environ[name] for name in _DEVICES if name in os.environ and simulations[0].gpus}
            configs = [dataclasses.replace(config, environment={**config.environment, **devices})] * len(packed)
        else:
            self._unpacked = tempfile.TemporaryDirectory(prefix="twinopt-study-", ignore_cleanup_errors=True)
            shipped: list[Bundle] = ray.get(bundles)
            configs = []
            for index, (bundle, simulation) in enumerate(zip(shipped, list(simulations), strict=True)):
                (place := Path(self._unpacked.name, str(index)).resolve()).mkdir()
                self._to_driver_paths.append(functools.partial(bundle.to_driver_paths, place, simulation.folder))
                simulations[index], paths = bundle.unpack(simulation, config.paths, place)
                configs.append(dataclasses.replace(config, paths=[*paths, *sys.path], owners=(), on_other_node=True))
        self._runners = RunnerGroup(simulations, configs)
        self._runners[0].load()

    def listener(self) -> str | None:
        """On the cache's node, where it can call `run` over a line."""
        if self._unpacked:
            return None
        listener = self._listener = Listener()

        def serve() -> None:
            with suppress(DisconnectedError):
                listener.accept().serve(self.run)

        if listener.path:
            threading.Thread(target=serve, daemon=True).start()
        return listener.path

    def run(self, keys: list[bytes], seconds: float, model: int = 0) -> Batch:
        batch = self._runners[model].run(keys, seconds)
        if batch.dependencies and self._to_driver_paths:
            batch.dependencies = self._to_driver_paths[model](batch.dependencies)
        return batch

    def waiting(self) -> StartupStatus:
        return self._runners.waiting()

    def close(self) -> list[Dependencies]:
        dependencies = self._runners.close()
        if self._unpacked:
            self._unpacked.cleanup()
        if self._listener:
            self._listener.close()
        return [] if self._to_driver_paths else dependencies


class OptimiserActor:
    def __init__(self, cache: Any, client_id: str, name: str) -> None:
        self._cache, self._client_id, self._name = cache, client_id, name
        self._optimiser: Optimiser
        self._stack = ExitStack()

    def prepare(
        self, packed: bytes, paths: list[str], driver_node: str, folder: Path, models: list[CachedModel]
    ) -> None:
        """`driver_node` is the node that holds the cache's `folder`."""
        # A method of the user's own may import its neighbours.
        sys.path += [path for path in paths if path not in sys.path]
        exchange: Exchange = self._exchange
        if ray.get_runtime_context().get_node_id() == driver_node:
            with closing(Listener()) as listener:
                if ray.get(self._cache.connect.remote(self._client_id, self._name, listener.path)):
                    exchange = listener.accept().call
            # Only the cache puts joint runs together.
            for model in models if len(models) == 1 else ():
                model_runs = ModelRuns(self._stack.enter_context(Store(folder)), model.identity, model.layout)
                exchange = LocalReader(model_runs, model.retry_policy, exchange)
        self._optimiser = Optimiser(pickle.loads(packed), exchange)

    def close(self) -> None:
        self._stack.close()

    def advance(self, jobs: bytes, seconds: float) -> OptimiserUpdate:
        unpacked: list[Job] = pickle.loads(jobs)
        return self._optimiser.advance(unpacked, seconds)

    def halt(self) -> OptimiserUpdate:
        return self._optimiser.halt()

    def _exchange(self, request: RunRequest, wait: float) -> Delivery:
        delivery: Delivery = ray.get(self._cache.exchange.remote(self._client_id, self._name, request, wait))
        return delivery
