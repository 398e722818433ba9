"""The cache as a Ray actor. Commands that share a cluster and a cache folder share this actor."""

import asyncio
import functools
import gc
import math
import os
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import ray

from twinopt.actors.cache import COMMIT_SECONDS, Cache, Client, Lane
from twinopt.actors.joint import Party
from twinopt.actors.lines import AsyncLine, HungUpError
from twinopt.actors.messages import Delivery, Load, Model, Order
from twinopt.actors.optimiser import COLLECTION_THRESHOLD
from twinopt.engine.errors import StoreError, TwinoptError
from twinopt.engine.store.store import Store
from twinopt.models_adapters.hosting.runner import Batch
from twinopt.models_adapters.identity.seen import Seen

# A crew whose driver has been silent this long is taken for dead, and an actor with no crew for this long ends.
LEASE_SECONDS, IDLE_SECONDS = 60, 600
# If the rest of what an optimiser asked for takes no longer than this, its delivery waits for that too.
LINGER_SECONDS = 0.02
# While the simulators have this much work in the queue, nothing is gained by delivering each run at once.
AMPLE_SECONDS = 0.6


class ForgottenError(Exception):
    """The cache does not know this crew or optimiser, or no longer."""


@dataclass(eq=False)
class Seat:
    """A crew's place at the cache. Its own party keeps the lanes open while optimisers come and go."""

    models: list[Model]
    own: Party
    seen: list[Seen]
    heard: float = field(default_factory=time.monotonic)
    parties: dict[str, Party] = field(default_factory=dict)
    feeders: dict[str, asyncio.Task[None]] = field(default_factory=dict)
    error: TwinoptError | None = None


@dataclass(frozen=True)
class Survey:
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
        self._seats: dict[str, Seat] = {}
        self._bells: dict[Client, asyncio.Event] = {}
        self._idle: dict[Lane, deque[asyncio.Future[None]]] = {}
        self._clock: asyncio.Task[None] | None = None
        # The event loop holds its tasks only weakly.
        self._serving: set[asyncio.Task[None]] = set()

    async def open(self, crew: str, models: list[Model]) -> None:
        if self._store is None:
            self._store = Store(self._folder)
            self._cache = Cache(self._store)
        self._clock = self._clock or asyncio.create_task(self._keep_time())
        self._seats[crew] = Seat(models, Party(self._cache, models), [Seen() for _ in models])

    async def close(self, crew: str) -> list[Seen]:
        """Returns what the crew's runs reported for the driver."""
        if (seat := self._seats.get(crew)) is None:
            return []
        for feeder in seat.feeders.values():
            feeder.cancel()
        await asyncio.gather(*seat.feeders.values(), return_exceptions=True)
        if self._seats.pop(crew, None) is None:
            return []
        for party in (seat.own, *seat.parties.values()):
            party.leave()
        try:
            self._cache.save()
        finally:
            # Between commands the folder may be pruned, moved or deleted.
            if not self._seats and self._store:
                self._store.file.release()
                self._store = None
                self._idle.clear()
        return seat.seen

    async def dismiss(self, crew: str, optimiser: str) -> None:
        if party := self._seat(crew).parties.pop(optimiser, None):
            party.leave()

    async def attach(self, crew: str, name: str, simulator: Any) -> None:
        seat = self._seat(crew)
        seat.feeders[name] = asyncio.create_task(self._feed(seat, simulator))

    async def connect(self, crew: str, optimiser: str, outlet: str | None) -> bool:
        """Take an optimiser's exchanges over a line from now on, if its outlet can be reached."""
        if line := await AsyncLine.dial(outlet):
            task = asyncio.create_task(line.serve(functools.partial(self.exchange, crew, optimiser)))
            self._serving.add(task)
            task.add_done_callback(self._serving.remove)
        return line is not None

    async def survey(self, crew: str) -> Survey:
        seat = self._seat(crew)
        seat.heard = time.monotonic()
        seat.feeders = {name: feeder for name, feeder in seat.feeders.items() if not feeder.done()}
        return Survey(seat.own.load, set(seat.feeders), seat.error)

    async def exchange(self, crew: str, optimiser: str, order: Order, wait: float) -> Delivery:
        seat = self._seat(crew)
        if (party := seat.parties.get(optimiser)) is None:
            party = seat.parties[optimiser] = Party(self._cache, seat.models)
        party.request(order)
        self._wake(party)
        if wait and not party.has_mail:
            await self._listen(party, wait)
        return party.collect()

    def _seat(self, crew: str) -> Seat:
        if crew not in self._seats:
            raise ForgottenError
        return self._seats[crew]

    async def _listen(self, party: Party, seconds: float) -> None:
        bell = asyncio.Event()
        self._bells.update(dict.fromkeys(party.clients, bell))
        alarm = asyncio.get_running_loop().call_later(seconds, bell.set)
        await bell.wait()
        alarm.cancel()
        for client in party.clients:
            del self._bells[client]

    def _wake(self, party: Party) -> None:
        """Wake one idle simulator for each lane that has work. If it leaves some in the queue, it wakes the next."""
        for lane in party.lanes:
            idle = self._idle.get(lane)
            while idle and lane.queue:
                if not (sleeper := idle.popleft()).done():
                    sleeper.set_result(None)
                    break

    async def _feed(self, seat: Seat, simulator: Any) -> None:
        """Keep one simulator busy until it dies. Whatever it had not finished goes back in the queue."""
        place = 0
        for lane in seat.own.lanes:
            lane.workers += 1
        try:
            line = await AsyncLine.dial(await simulator.outlet.remote())
            run = line.call if line else simulator.run.remote
            with closing(line) if line else nullcontext():
                while True:
                    place, keys = await self._next_batch(seat.own, place)
                    await self._simulate(seat, place, keys, run)
        except TwinoptError as error:
            seat.error = getattr(error, "cause", error)
        except Exception as error:
            died = isinstance(error, HungUpError | ray.exceptions.RayError)
            if not died or isinstance(error, ray.exceptions.RayTaskError):
                seat.error = TwinoptError(f"a simulator stopped: {type(error).__name__}: {error}")
        finally:
            for lane in seat.own.lanes:
                lane.workers -= 1
            self._wake(seat.own)

    async def _next_batch(self, party: Party, last: int) -> tuple[int, list[bytes]]:
        while not (taken := party.take(last))[1]:
            sleeper = asyncio.get_running_loop().create_future()
            for lane in party.lanes:
                self._idle.setdefault(lane, deque()).append(sleeper)
            await sleeper
        self._wake(party)
        return taken

    async def _simulate(self, seat: Seat, place: int, keys: list[bytes], run: Callable[..., Awaitable[Batch]]) -> None:
        lane, batch = seat.own.lanes[place], Batch()
        try:
            batch = await run(keys, 2 * lane.batch_seconds, place)
            if batch.seen:
                seat.seen[place].include(self._cache.heed(seat.models[place], batch))
        finally:
            done = self._cache.stage(lane, keys, batch)
            try:
                # Let other batches that are back be staged too.
                await asyncio.sleep(0)
            finally:
                self._ring(self._cache.settle(lane, keys, done))

    def _ring(self, clients: Iterable[Client]) -> None:
        for client in clients:
            if client.mailbox and _is_due(client) and (bell := self._bells.get(client)):
                bell.set()

    async def _keep_time(self) -> None:
        wanted = time.monotonic()
        while time.monotonic() - wanted < IDLE_SECONDS:
            await asyncio.sleep(COMMIT_SECONDS)
            for crew, seat in list(self._seats.items()):
                wanted = time.monotonic()
                try:
                    self._cache.tick()
                except StoreError as error:
                    seat.error = error
                self._wake(seat.own)
                if wanted - seat.heard > LEASE_SECONDS:
                    with suppress(StoreError):
                        await self.close(crew)
                    break
            self._ring(self._bells)
        os._exit(0)


def _is_due(client: Client) -> bool:
    """Whether to deliver now. A message is dear, and the optimiser gets its mail when its wait ends in any case."""
    rest = client.outstanding * (client.lane.run_seconds or math.inf)
    return not client.outstanding or (rest > LINGER_SECONDS and client.lane.backlog_seconds < AMPLE_SECONDS)
