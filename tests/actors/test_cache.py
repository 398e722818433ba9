import numpy as np
import pytest

from twinopt.actors.cache import Cache
from twinopt.actors.messages import CachedModel, RunRequest
from twinopt.engine.space.keys import suffix
from twinopt.engine.space.space import Space
from twinopt.engine.store.model_runs import RetryPolicy
from twinopt.engine.store.store import Store
from twinopt.models_adapters.worker.runner import Batch

SPACE = Space.read({"a": (0, 9999)})
KEYS = [point + suffix(0) for point in SPACE.layout.pack(np.arange(10_000)[:, None])]
OUTPUTS = {"value": 1.0}


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path) as store:
        yield store


def join(cache):
    return cache.join(CachedModel("model", "label", SPACE.layout, RetryPolicy()))


def test_two_optimisers_asking_for_one_run_cause_one_simulation(store):
    cache = Cache(store)
    first, second = join(cache), join(cache)
    cache.request(first, RunRequest(KEYS[:1]))
    assert cache.take(first.run_queue) == KEYS[:1]
    cache.request(second, RunRequest(KEYS[:1]))
    assert cache.take(first.run_queue) == []
    assert cache.finish(first.run_queue, KEYS[:1], Batch([OUTPUTS], 1.0)) == {first, second}
    assert cache.collect(first).records == {"simulated": {KEYS[0]: OUTPUTS}}
    assert cache.collect(second).records == {"flight": {KEYS[0]: OUTPUTS}}
    assert store.get(store.tables()[0], KEYS[:1]) == {KEYS[0]: OUTPUTS}


@pytest.mark.parametrize(("seconds", "workers", "size"), [(10, 2, 1), (1e-4, 2, 500), (0.1, 1000, 10)])
def test_slow_runs_go_out_singly_and_quick_ones_in_batches(store, seconds, workers, size):
    cache = Cache(store)
    client = join(cache)
    client.run_queue.workers = workers
    cache.request(client, RunRequest(KEYS))
    cache.finish(client.run_queue, cache.take(client.run_queue), Batch([OUTPUTS], seconds))
    assert len(cache.take(client.run_queue)) == pytest.approx(size, abs=1)


def test_what_a_simulator_did_not_reach_goes_out_again_first(store):
    cache = Cache(store)
    client = join(cache)
    client.run_queue.run_seconds = 1e-4
    cache.request(client, RunRequest(KEYS[:1000]))
    keys = cache.take(client.run_queue)
    cache.finish(client.run_queue, keys, Batch([OUTPUTS] * 3, 3e-4))
    assert cache.take(client.run_queue)[: len(keys) - 3] == keys[3:]


def test_runs_that_nobody_waits_for_are_dropped(store):
    cache = Cache(store)
    first, second = join(cache), join(cache)
    cache.request(first, RunRequest(KEYS[:5]))
    cache.request(second, RunRequest(KEYS[4:5]))
    cache.leave(first)
    assert [cache.take(second.run_queue), cache.take(second.run_queue)] == [KEYS[4:5], []]
