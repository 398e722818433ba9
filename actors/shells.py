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

from twinopt.actors.joint import Runners
from twinopt.actors.lines import HungUpError, Outlet
from twinopt.actors.messages import Delivery, Job, Model, Order, Update
from twinopt.actors.optimiser import COLLECTION_THRESHOLD, Exchange, Optimiser
from twinopt.actors.shipping import Parcel
from twinopt.actors.shortcut import Shortcut
from twinopt.engine.store.model_runs import ModelRuns
from twinopt.engine.store.store import Store
from twinopt.models_adapters.hosting.notices import Waiting
from twinopt.models_adapters.hosting.own_process import Surroundings
from twinopt.models_adapters.hosting.runner import Batch
from twinopt.models_adapters.identity.seen import Seen

# Ray says through these which devices an actor has reserved.
_DEVICES = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")


class SimulatorActor:
    """It has two threads, so that `close` can cut a run short."""

    def __init__(self) -> None:
        gc.set_threshold(COLLECTION_THRESHOLD)
        self._runners = Runners([], [])
        self._unpacked: tempfile.TemporaryDirectory[str] | None = None
        self._outlet: Outlet | None = None
        self._homeward: list[Callable[[Seen], Seen]] = []

    def load(self, packed: list[Any], surroundings: Surroundings, home: str, parcels: list[Any], number: int) -> None:
        """Load the first model: in place on the driver's node `home`, and from its parcel on any other."""
        simulations = list(map(pickle.loads, ray.get(packed)))
        surroundings = dataclasses.replace(surroundings, number=number)
        if ray.get_runtime_context().get_node_id() == home:
            devices = {name: os.environ[name] for name in _DEVICES if name in os.environ and simulations[0].gpus}
            around = [dataclasses.replace(surroundings, environment={**surroundings.environment, **devices})] * len(
                packed
            )
        else:
            self._unpacked = tempfile.TemporaryDirectory(prefix="twinopt-study-", ignore_cleanup_errors=True)
            shipped: list[Parcel] = ray.get(parcels)
            around = []
            for index, (parcel, simulation) in enumerate(zip(shipped, list(simulations), strict=True)):
                (place := Path(self._unpacked.name, str(index)).resolve()).mkdir()
                self._homeward.append(functools.partial(parcel.homeward, place, simulation.folder))
                simulations[index], paths = parcel.unpack(simulation, surroundings.paths, place)
                around.append(dataclasses.replace(surroundings, paths=[*paths, *sys.path], owners=(), abroad=True))
        self._runners = Runners(simulations, around)
        self._runners[0].load()

    def outlet(self) -> str | None:
        """On the cache's node, where it can call `run` over a line."""
        if self._unpacked:
            return None
        outlet = self._outlet = Outlet()

        def serve() -> None:
            with suppress(HungUpError):
                outlet.accept().serve(self.run)

        if outlet.path:
            threading.Thread(target=serve, daemon=True).start()
        return outlet.path

    def run(self, keys: list[bytes], seconds: float, model: int = 0) -> Batch:
        batch = self._runners[model].run(keys, seconds)
        if batch.seen and self._homeward:
            batch.seen = self._homeward[model](batch.seen)
        return batch

    def waiting(self) -> Waiting:
        return self._runners.waiting()

    def close(self) -> list[Seen]:
        seen = self._runners.close()
        if self._unpacked:
            self._unpacked.cleanup()
        if self._outlet:
            self._outlet.close()
        return [] if self._homeward else seen


class OptimiserActor:
    def __init__(self, cache: Any, crew: str, name: str) -> None:
        self._cache, self._crew, self._name = cache, crew, name
        self._optimiser: Optimiser
        self._stack = ExitStack()

    def prepare(self, packed: bytes, paths: list[str], home: str, folder: Path, models: list[Model]) -> None:
        """`home` is the node that holds the cache's `folder`."""
        # A method of the user's own may import its neighbours.
        sys.path += [path for path in paths if path not in sys.path]
        exchange: Exchange = self._exchange
        if ray.get_runtime_context().get_node_id() == home:
            with closing(Outlet()) as outlet:
                if ray.get(self._cache.connect.remote(self._crew, self._name, outlet.path)):
                    exchange = outlet.accept().call
            # Only the cache puts joint runs together.
            for model in models if len(models) == 1 else ():
                model_runs = ModelRuns(self._stack.enter_context(Store(folder)), model.identity, model.layout)
                exchange = Shortcut(model_runs, model.patience, exchange)
        self._optimiser = Optimiser(pickle.loads(packed), exchange)

    def close(self) -> None:
        self._stack.close()

    def advance(self, jobs: bytes, seconds: float) -> Update:
        unpacked: list[Job] = pickle.loads(jobs)
        return self._optimiser.advance(unpacked, seconds)

    def halt(self) -> Update:
        return self._optimiser.halt()

    def _exchange(self, order: Order, wait: float) -> Delivery:
        delivery: Delivery = ray.get(self._cache.exchange.remote(self._crew, self._name, order, wait))
        return delivery
