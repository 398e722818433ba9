"""The store as it grows, and the most that the one cache actor can do."""

import asyncio
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import psutil

from twinopt.actors.cache import Cache
from twinopt.actors.messages import CachedModel, RunRequest
from twinopt.engine.space.keys import suffix
from twinopt.engine.space.space import Space
from twinopt.engine.store.model_runs import RetryPolicy
from twinopt.engine.store.store import Additions, Store
from twinopt.models_adapters.worker.runner import Batch

# Its keys have 64 bits.
SPACE = Space.read({"x": {"low": 0, "high": 2**32 - 1, "count": 2}})
MODEL = CachedModel("benchmark", "benchmark", SPACE.layout, RetryPolicy())
OUTPUTS = {"throughput": 0.5}


def keys_of(numbers):
    """Distinct keys for distinct numbers, scattered as a search's are."""
    scattered = np.asarray(numbers, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return [number.to_bytes(8) + suffix(0) for number in scattered.tolist()]


def growth(folder, sizes):
    """Bytes for a run, look-ups a second and private memory, at each of some sizes of one store."""
    figures, filled = [], 0
    for size in sizes:
        with Store(folder) as store:
            table = store.table(MODEL.identity, MODEL.label, MODEL.layout)
            for begin in range(filled, size, 250_000):
                store.add([Additions(table, dict.fromkeys(keys_of(range(begin, min(size, begin + 250_000))), OUTPUTS))])
            pages = store.file.read(lambda transaction: transaction.stat(store.file.runs))
        live = (pages["leaf_pages"] + pages["branch_pages"] + pages["overflow_pages"]) * pages["psize"]
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            figures.append({"runs": size, "bytes": live / size, **pool.submit(_look_up, folder, size).result()})
        filled = size
    return figures


def _look_up(folder, size):
    """In a new process, through the class that the cache actor wraps."""
    rng, times = np.random.default_rng(0), []
    with Store(folder) as store:
        cache = Cache(store)
        client = cache.join(MODEL)
        for _ in range(500):
            keys, began = keys_of(rng.choice(size, 1000, replace=False)), time.perf_counter()
            cache.request(client, RunRequest(keys))
            times.append(time.perf_counter() - began)
            assert len(cache.collect(client).records["store"]) == 1000
        memory = psutil.Process().memory_info()
    return {"look_ups": 1000 / float(np.median(times)), "private_mb": (memory.rss - getattr(memory, "shared", 0)) / 1e6}


class Pretender:
    """One actor that stands in for any number of simulators, which take `seconds` for a run or only say so."""

    def __init__(self, seconds, sleeps):
        self.seconds, self.sleeps = seconds, sleeps

    async def listener(self):
        """Simulators by the thousand are on other nodes, and so are called through Ray."""

    async def run(self, keys, limit, model=0):
        await asyncio.sleep(self.sleeps * self.seconds * len(keys))
        return Batch([{"throughput": 0.5} for _ in keys], self.seconds * len(keys))


def cache_rate(folder, workers, run_seconds, sleeps, seconds):
    """Runs a second through a real cache actor, to the disk and back, with its queue kept full."""
    import ray

    from twinopt.actors.ray_actors import CacheActor

    cache = ray.remote(CacheActor).options(num_cpus=0, max_concurrency=10_000).remote(folder)
    pretender = ray.remote(Pretender).options(num_cpus=0, max_concurrency=10_000).remote(run_seconds, sleeps)
    ray.get([cache.open.remote("executor", [MODEL]), pretender.run.remote([], 0)])
    ray.get([cache.attach.remote("executor", str(worker), pretender) for worker in range(workers)])
    asked = done = 0
    spare, began, marks = workers, time.perf_counter(), []
    while len(marks) < 3 or time.perf_counter() - began < seconds:
        keys = keys_of(range(asked, asked := asked + min(max(spare, 0), 100_000)))
        cache.status.remote("executor")
        delivery = ray.get(cache.exchange.remote("executor", "optimiser", RunRequest(keys), 0))
        done, spare = done + sum(map(len, delivery.records.values())), delivery.spare_capacity
        # The first third is a warm-up, in which the queue fills.
        marks += [(now, done)] if (now := time.perf_counter() - began) > seconds / 3 else []
        time.sleep(0.1)
    for actor in (cache, pretender):
        ray.kill(actor)
    # The slope of a line, since the batches of many workers end in waves.
    return float(np.polyfit(*np.array(marks).T, 1)[0])
