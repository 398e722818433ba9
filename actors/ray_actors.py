"""The cache, simulator and optimiser actors: thin shells round their plain classes.

Commands that share a cluster and a cache folder share one cache actor.
"""

import asyncio
import dataclasses
import functools
import gc
import math
import os
import pickle
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from contextlib import ExitStack, closing, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import ray

from twinopt.actors.cache import COMMIT_SECONDS, Cache, RunQueue, Subscriber
from twinopt.actors.groups import SubscriberGroup
from twinopt.actors.ipc import AsyncChannel, DisconnectedError, Listener
from twinopt.actors.messages import CachedModel, Delivery, Job, Load, OptimiserUpdate, RunRequest
from twinopt.actors.optimiser import COLLECTION_THRESHOLD, Exchange, LocalReader, Optimiser
from twinopt.actors.shipping import Bundle, note_on_lost_files
from twinopt.engine.errors import StoreError, TwinoptError
from twinopt.engine.store.model_runs import ModelRuns
from twinopt.engine.store.store import Store
from twinopt.models_adapters.identity.dependencies import Dependencies
from twinopt.models_adapters.worker.runner import Batch, Runner
from twinopt.models_adapters.worker.startup import StartupStatus
from twinopt.models_adapters.worker.subprocess_host import WorkerConfig

# An executor whose driver has been silent this long is taken for dead, and an actor with no executor for this long
# ends.
LEASE_SECONDS, IDLE_SECONDS = 60, 600
# If the rest of what an optimiser asked for takes no longer than this, its delivery waits for that too.
LINGER_SECONDS = 0.02
# While the simulators have this much work in the queue, nothing is gained by delivering each run at once.
AMPLE_SECONDS = 0.6

# Ray says through these which devices an actor has reserved.
_DEVICES = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")


class UnknownClientError(Exception):
    """The cache does not know this executor or optimiser, or no longer."""


@dataclass(eq=False)
class CacheClient:
    """An executor's connection to the cache. Its own subscribers keep the queues open while optimisers come and go."""

    models: list[CachedModel]
    own: SubscriberGroup
    dependencies: list[Dependencies]
    last_heard: float = field(default_factory=time.monotonic)
    groups: dict[str, SubscriberGroup] = field(default_factory=dict)
    feeders: dict[str, asyncio.Task[None]] = field(default_factory=dict)
    error: TwinoptError | None = None


@dataclass(frozen=True)
class PoolStatus:
    """`attached` names the simulators that are still being fed."""

    load: Load
    attached: set[str]
    error: TwinoptError | None


class CacheActor:
    def __init__(self, folder: Path) -> None:
        gc.set_threshold(COLLECTION_THRESHOLD)
        self._folder = folder
        self._cache: Cache
        self._store: Store | None = None
        self._clients: dict[str, CacheClient] = {}
        self._events: dict[Subscriber, asyncio.Event] = {}
        self._idle: dict[RunQueue, deque[asyncio.Future[None]]] = {}
        self._ticker: asyncio.Task[None] | None = None
        # The event loop holds its tasks only weakly.
        self._serving: set[asyncio.Task[None]] = set()

    async def open(self, client_id: str, models: list[CachedModel]) -> None:
        if self._store is None:
            self._store = Store(self._folder)
            self._cache = Cache(self._store)
        self._ticker = self._ticker or asyncio.create_task(self._tick_forever())
        self._clients[client_id] = CacheClient(
            models, SubscriberGroup(self._cache, models), [Dependencies() for _ in models]
        )

    async def close(self, client_id: str) -> list[Dependencies]:
        """Returns what the executor's runs reported for the driver."""
        if (client := self._clients.get(client_id)) is None:
            return []
        for feeder in client.feeders.values():
            feeder.cancel()
        await asyncio.gather(*client.feeders.values(), return_exceptions=True)
        if self._clients.pop(client_id, None) is None:
            return []
        for group in (client.own, *client.groups.values()):
            group.leave()
        try:
            self._cache.save()
        finally:
            # Between commands the folder may be pruned, moved or deleted.
            if not self._clients and self._store:
                self._store.file.release()
                self._store = None
                self._idle.clear()
        return client.dependencies

    async def remove_optimiser(self, client_id: str, optimiser: str) -> None:
        if group := self._client(client_id).groups.pop(optimiser, None):
            group.leave()

    async def attach(self, client_id: str, name: str, simulator: Any) -> None:
        client = self._client(client_id)
        client.feeders[name] = asyncio.create_task(self._feed(client, simulator))

    async def connect(self, client_id: str, optimiser: str, listener: str | None) -> bool:
        """Take an optimiser's exchanges over a channel from now on, if its listener can be reached."""
        if channel := await AsyncChannel.connect(listener):
            task = asyncio.create_task(channel.serve(functools.partial(self.exchange, client_id, optimiser)))
            self._serving.add(task)
            task.add_done_callback(self._serving.remove)
        return channel is not None

    async def status(self, client_id: str) -> PoolStatus:
        client = self._client(client_id)
        client.last_heard = time.monotonic()
        client.feeders = {name: feeder for name, feeder in client.feeders.items() if not feeder.done()}
        return PoolStatus(client.own.load, set(client.feeders), client.error)

    async def exchange(self, client_id: str, optimiser: str, request: RunRequest, wait: float) -> Delivery:
        client = self._client(client_id)
        if (group := client.groups.get(optimiser)) is None:
            group = client.groups[optimiser] = SubscriberGroup(self._cache, client.models)
        group.request(request)
        self._wake(group)
        if wait and not group.has_records:
            await self._wait_for_records(group, wait)
        return group.collect()

    def _client(self, client_id: str) -> CacheClient:
        if client_id not in self._clients:
            raise UnknownClientError
        return self._clients[client_id]

    async def _wait_for_records(self, group: SubscriberGroup, seconds: float) -> None:
        event = asyncio.Event()
        self._events.update(dict.fromkeys(group.subscribers, event))
        alarm = asyncio.get_running_loop().call_later(seconds, event.set)
        await event.wait()
        alarm.cancel()
        for subscriber in group.subscribers:
            del self._events[subscriber]

    def _wake(self, group: SubscriberGroup) -> None:
        """Wake one idle simulator for each run queue that has work.

        If it leaves some in the queue, it wakes the next.
        """
        for run_queue in group.run_queues:
            idle = self._idle.get(run_queue)
            while idle and run_queue.queue:
                if not (waiter := idle.popleft()).done():
                    waiter.set_result(None)
                    break

    async def _feed(self, client: CacheClient, simulator: Any) -> None:
        """Keep one simulator busy until it dies. Whatever it had not finished goes back in the queue."""
        place = 0
        for run_queue in client.own.run_queues:
            run_queue.workers += 1
        try:
            channel = await AsyncChannel.connect(await simulator.listener.remote())
            run = channel.call if channel else simulator.run.remote
            with closing(channel) if channel else nullcontext():
                while True:
                    place, keys = await self._next_batch(client.own, place)
                    await self._simulate(client, place, keys, run)
        except TwinoptError as error:
            client.error = getattr(error, "cause", error)
        except Exception as error:
            died = isinstance(error, DisconnectedError | ray.exceptions.RayError)
            if not died or isinstance(error, ray.exceptions.RayTaskError):
                client.error = TwinoptError(f"a simulator stopped: {type(error).__name__}: {error}")
        finally:
            for run_queue in client.own.run_queues:
                run_queue.workers -= 1
            self._wake(client.own)

    async def _next_batch(self, group: SubscriberGroup, last: int) -> tuple[int, list[bytes]]:
        while not (taken := group.take(last))[1]:
            waiter = asyncio.get_running_loop().create_future()
            for run_queue in group.run_queues:
                self._idle.setdefault(run_queue, deque()).append(waiter)
            await waiter
        self._wake(group)
        return taken

    async def _simulate(
        self, client: CacheClient, place: int, keys: list[bytes], run: Callable[..., Awaitable[Batch]]
    ) -> None:
        run_queue, batch = client.own.run_queues[place], Batch()
        try:
            batch = await run(keys, 2 * run_queue.batch_seconds, place)
            if batch.dependencies:
                client.dependencies[place].include(self._cache.record_dependencies(client.models[place], batch))
        finally:
            done = self._cache.stage(run_queue, keys, batch)
            try:
                # Let other batches that are back be staged too.
                await asyncio.sleep(0)
            finally:
                self._notify(self._cache.complete(run_queue, keys, done))

    def _notify(self, subscribers: Iterable[Subscriber]) -> None:
        for subscriber in subscribers:
            if subscriber.undelivered and _is_due(subscriber) and (event := self._events.get(subscriber)):
                event.set()

    async def _tick_forever(self) -> None:
        wanted = time.monotonic()
        while time.monotonic() - wanted < IDLE_SECONDS:
            await asyncio.sleep(COMMIT_SECONDS)
            for client_id, client in list(self._clients.items()):
                wanted = time.monotonic()
                try:
                    self._cache.tick()
                except StoreError as error:
                    client.error = error
                self._wake(client.own)
                if wanted - client.last_heard > LEASE_SECONDS:
                    with suppress(StoreError):
                        await self.close(client_id)
                    break
            self._notify(self._events)
        os._exit(0)


def _is_due(subscriber: Subscriber) -> bool:
    """Whether to deliver now.

    A message is costly, and the optimiser gets its records when its wait ends in any case.
    """
    rest = subscriber.outstanding * (subscriber.run_queue.run_seconds or math.inf)
    return not subscriber.outstanding or (
        rest > LINGER_SECONDS and subscriber.run_queue.backlog_seconds < AMPLE_SECONDS
    )


class SimulatorActor:
    """It has two threads, so that `close` can cut a run short."""

    def __init__(self) -> None:
        gc.set_threshold(COLLECTION_THRESHOLD)
        self._runner = Runner([])
        self._unpacked: tempfile.TemporaryDirectory[str] | None = None
        self._listener: Listener | None = None
        self._to_driver_paths: Callable[[Dependencies], Dependencies] | None = None
        self._lost_files: Callable[[], list[str]] = list

    def load(self, packed: list[Any], config: WorkerConfig, driver_node: str, bundle: list[Any], number: int) -> None:
        """Load the first case: in place on the driver's node `driver_node`, and from the bundle on any other.

        `bundle` is a reference in a list, so that Ray fetches it only where it is needed.
        """
        simulations = list(map(pickle.loads, ray.get(packed)))
        config = dataclasses.replace(config, number=number)
        if ray.get_runtime_context().get_node_id() == driver_node:
            devices = {name: os.environ[name] for name in _DEVICES if name in os.environ and simulations[0].gpus}
            config = dataclasses.replace(config, environment={**config.environment, **devices})
        else:
            self._unpacked = tempfile.TemporaryDirectory(prefix="twinopt-study-", ignore_cleanup_errors=True)
            shipped: Bundle = ray.get(bundle[0])
            place = Path(self._unpacked.name, "study").resolve()
            self._to_driver_paths = functools.partial(shipped.to_driver_paths, place, simulations[0].folder)
            paths = shipped.unpack(config.paths, place)
            simulations = [shipped.relocate(simulation, place) for simulation in simulations]
            self._lost_files = functools.partial(note_on_lost_files, place, simulations[0].folder, time.time())
            config = dataclasses.replace(config, paths=[*paths, *sys.path], owners=(), on_other_node=True)
        self._runner = Runner(simulations, config)
        self._runner.load()

    def listener(self) -> str | None:
        """On the cache's node, where it can call `run` over a channel."""
        if self._unpacked:
            return None
        listener = self._listener = Listener()

        def serve() -> None:
            with suppress(DisconnectedError):
                listener.accept().serve(self.run)

        if listener.path:
            threading.Thread(target=serve, daemon=True).start()
        return listener.path

    def run(self, keys: list[bytes], seconds: float, case: int = 0) -> Batch:
        batch = self._runner.run(keys, seconds, case)
        if batch.dependencies and self._to_driver_paths:
            batch.dependencies = self._to_driver_paths(batch.dependencies)
        return batch

    def waiting(self) -> StartupStatus:
        return self._runner.waiting()

    def close(self) -> list[Dependencies]:
        dependencies = self._runner.close()
        if self._unpacked:
            dependencies = [Dependencies(notes=dict.fromkeys(self._lost_files()))]
            self._unpacked.cleanup()
        if self._listener:
            self._listener.close()
        return dependencies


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
            # Only the cache tells the cases of a problem apart.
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
