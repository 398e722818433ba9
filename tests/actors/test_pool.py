from unittest import mock

import pytest

import twinopt
from twinopt.actors import pool
from twinopt.actors.cluster import Cluster
from twinopt.actors.messages import Load
from twinopt.actors.ray_actors import PoolStatus


@pytest.mark.parametrize(
    ("load", "workers", "started"),
    [
        (Load(0), None, 0),
        (Load(3, run_seconds=60), None, 3),
        (Load(5000, run_seconds=1e-5), None, 4),
        (Load(6, run_seconds=60), None, 6),
        (Load(5000, run_seconds=60), None, 12),
        (Load(5000, run_seconds=60), 5, 5),
    ],
)
def test_on_four_cpus_the_autoscaler_is_asked_only_for_what_the_work_can_use(
    bench, monkeypatch, load, workers, started
):
    monkeypatch.setattr(pool, "capacity_for", lambda needs: 4)
    for name in ("put", "get_runtime_context"):
        monkeypatch.setattr(f"ray.{name}", mock.Mock())
    monkeypatch.setattr("ray.actor.ActorClass.options", actor_class := mock.Mock())
    simulators = pool.WorkerPool([twinopt.load(bench.study()).simulation()], Cluster(embedded=False), workers)
    simulators.adjust(PoolStatus(load, set(), None))
    assert actor_class.return_value.remote.call_count == started
