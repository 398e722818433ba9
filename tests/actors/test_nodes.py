"""A cluster of several nodes on loopback, whose head has no CPU."""

import json

import pytest

import twinopt
from twinopt.actors.cluster import confined, without_services

ELSEWHERE = """
import os, time
from parts import bowl

def simulate(x, seed, log, pause, noise):
    time.sleep(pause)
    with open(log, "a") as file:
        file.write(os.getcwd() + "\\n")
    return {"cost": bowl.height(x) + float(open("data/offset.txt").read()) + seed % 3}
"""


@pytest.fixture
def cluster(tmp_path):
    from ray.cluster_utils import Cluster

    with confined(tmp_path), without_services():
        head = {"num_cpus": 0, "include_dashboard": False, "object_store_memory": 10**8}
        cluster = Cluster(initialize_head=True, head_node_args=head, shutdown_at_exit=False)
        try:
            yield cluster
        finally:
            cluster.shutdown()


@pytest.mark.slow
def test_a_sweep_follows_nodes_that_join_and_leave_and_its_cache_actor_stays(bench, cluster, tmp_path):
    import ray

    bench.write("model.py", ELSEWHERE)
    bench.write("parts/bowl.py", "def height(x):\n    return (x['a'] - 3) ** 2 + (x['b'] - 7) ** 2\n")
    bench.write("data/offset.txt", "5")
    bench.write(".gitignore", "data/\nparts/\n")
    more = "[sweep]\nrepeats = 2\noptimisers = 2\nmethods = ['de', 'random']"
    study = bench.study("budget = 50", model='files = ["data/*.txt"]', more=more, pause=0.03)
    nodes = [cluster.add_node(num_cpus=1, object_store_memory=10**8)]
    statuses = []

    def reshape(progress):
        if progress.simulated >= 30 and len(nodes) == 1:
            statuses.extend(json.loads(bench.command("status", "--json").stdout))
            nodes.append(cluster.add_node(num_cpus=1, object_store_memory=10**8))
            cluster.remove_node(nodes[0], allow_graceful=False)

    result = twinopt.sweep(study, address=cluster.address, progress=reshape)
    assert len(set(bench.calls())) == 2
    assert str(bench.folder) not in bench.calls()
    assert len(bench.calls()) <= result.runs
    assert [post["of"] for post in statuses[0]["optimisers"]] == [2, 2]

    ray.init(cluster.address, log_to_driver=False)
    try:
        (name,) = ray.util.list_named_actors(all_namespaces=True)
        before = ray.get_actor(**name)._actor_id
        assert twinopt.run(study, method="random").simulated == 0
        assert ray.get_actor(**name)._actor_id == before
    finally:
        ray.shutdown()
    alone = bench.study("budget = 50", model='files = ["data/*.txt"]', more=more)
    assert result.series == twinopt.sweep(alone, workers=0, cache=tmp_path / "alone").series


@pytest.mark.slow
def test_a_node_runs_all_scenarios_in_one_process_each_with_its_own_file(bench, cluster):
    model = """
        import os, pathlib
        def simulate(x, file):
            pathlib.Path("trace.txt").write_text("done")
            return {"cost": x["a"] * int(open(file).read()), "process": os.getpid()}
    """
    bench.write("model.py", model)
    bench.write("usual.txt", "2")
    bench.write("peak.txt", "5")
    cluster.add_node(num_cpus=1, object_store_memory=10**8)
    keys = {"parameters": {"file": "usual.txt"}, "scenarios": {"peak": {"parameters": {"file": "peak.txt"}}}}
    keys |= {"minimise": "cost", "robust": "worst", "method": "grid", "deterministic": True, "folder": bench.folder}
    result = twinopt.optimise("model.py", {"a": (1, 3)}, address=cluster.address, **keys)
    assert (result.objective, result.repeatable, len({row["process"] for row in result.history})) == (5, True, 1)
    assert any("on other nodes, such as trace.txt, are deleted" in note for note in result.notes)
    bench.write("peak.txt", "7")
    again = twinopt.optimise("model.py", {"a": (1, 3)}, workers=0, **keys)
    assert (again.objective, again.simulated) == (7, 3)
