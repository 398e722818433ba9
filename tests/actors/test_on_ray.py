"""Studies on one real Ray, started here as a caller would start their own."""

import json
import os

import psutil
import pytest

import twinopt
from twinopt.actors import pool
from twinopt.actors.cluster import embedded

FAULTY = """
import ctypes, os, subprocess, sys, time

def simulate(x, seed, log, pause, noise):
    with open(log, "a") as file:
        file.write(f"{x['a']}\\n")
    print("working on", x["a"])
    if x["a"] == 1: raise ValueError("no such machine")
    if x["a"] == 2: return float("nan")
    if x["a"] == 3: return None
    if x["a"] == 4: return "two"
    if x["a"] == 5: os._exit(3)
    if x["a"] == 6: ctypes.string_at(0)
    if x["a"] == 7:
        child = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(600)"], start_new_session=True)
        with open("pids", "a") as file:
            file.write(f"{os.getpid()} {child.pid}\\n")
        time.sleep(600)
    return abs(x["a"] - 4.2)
"""


@pytest.fixture(scope="module", autouse=True)
def ray():
    import ray

    with embedded(cpus=2, gpus=1):
        yield ray
        assert ray.is_initialized()


def actors(kind):
    found = []
    for process in psutil.Process().children(recursive=True):
        try:
            found += [process] if "".join(process.cmdline()[:1]).startswith(f"ray::{kind}") else []
        except psutil.Error:
            continue
    return found


def test_0_1_and_2_workers_give_the_same_history_and_a_rerun_starts_no_simulator(bench, tmp_path, monkeypatch):
    study = bench.study("budget = 60")
    results = [twinopt.run(study, workers=workers, cache=tmp_path / str(workers)) for workers in (0, 1, 2)]
    assert results[0].history == results[1].history == results[2].history
    assert [result.simulated for result in results] == [60] * 3
    monkeypatch.setattr(pool.WorkerPool, "grow", lambda _, usable, *more: asked.append(usable))
    asked = []
    again = twinopt.run(study, workers=2, cache=tmp_path / "0")
    assert not any(asked)
    assert (again.simulated, again.history, again.checked) == (0, results[0].history, 0)
    assert len(bench.calls()) == 180 + sum(result.checked for result in results) <= 186


@pytest.mark.skipif(not hasattr(os, "nice"), reason="priorities are of POSIX")
def test_a_worker_has_the_priority_of_the_program_that_started_it(ray):
    assert ray.get(ray.remote(lambda: os.nice(0)).remote()) == os.nice(0)


@pytest.mark.slow
def test_every_kind_of_fault_is_retried_recorded_and_survived(bench, alive):
    bench.write("model.py", FAULTY)
    keys = {"model": "timeout = 2\nretries = 1\ndeterministic = true\nspot_checks = false"}
    keys["variables"] = "a = { low = 0, high = 29 }"
    result = twinopt.run(bench.study('method = "grid"', objective="", **keys), workers=2)
    errors = {row["a"]: row["error"] for row in result.history if row["error"]}
    words = ["ValueError: no such machine", "nan", "None", "two", "exit code 3", "SIGSEGV", "timeout"]
    assert [word in errors[a] for a, word in enumerate(words, start=1)] == [True] * 7
    assert (result.best, result.runs, result.failed) == ({"a": 8}, 30, 7)
    assert sorted(map(int, bench.calls())) == sorted([*range(30), *range(1, 8)])
    assert all(f"working on {failure['point']['a']}" in failure["log"] for failure in result.failures)
    assert not alive(bench.folder / "pids")


@pytest.mark.slow
def test_a_program_that_exits_non_zero_or_hangs_is_survived_and_leaves_no_child(bench, alive):
    script = """
        case $1 in
            1) echo "no licence" >&2; exit 4 ;;
            2) sleep 600 & echo $! $$ >"$PIDS"; wait ;;
        esac
        echo "Total Cost = $1"
    """
    bench.write("sim.sh", script.replace("$PIDS", str(bench.folder / "pids")))
    model = {"command": ["sh", "sim.sh", "{a}"], "timeout": 2, "retries": 0, "deterministic": True}
    result = twinopt.run(twinopt.Study(model, {"a": (1, 5)}, minimise="total_cost", folder=bench.folder), workers=1)
    assert (result.best, result.failed, alive(bench.folder / "pids")) == ({"a": 3}, 2, [])
    assert "no licence" in "".join(failure["log"] for failure in result.failures)


def test_a_model_that_always_fails_shows_its_own_traceback(bench):
    bench.write("model.py", "def simulate(x, seed, **parameters):\n    return x['typo']\n")
    with pytest.raises(twinopt.ModelError, match=r"(?s)^the first \d+ runs all failed.*model.py\", line 2.*KeyError"):
        twinopt.run(bench.study('method = "de"\nbudget = 5000'), workers=1)


@pytest.mark.slow
def test_killing_each_kind_of_actor_changes_nothing(bench, tmp_path, alive, until):
    bench.add_child()
    study = bench.study('method = "de"\nbudget = 160', pause=0.04)
    victims = {20: "SimulatorActor", 60: "OptimiserActor", 100: "CacheActor"}
    earlier = set(actors(""))

    def kill(progress):
        for runs in [runs for runs in victims if runs <= progress.runs][:1]:
            next(actor for actor in actors(victims.pop(runs)) if actor not in earlier).kill()

    disturbed = twinopt.run(study, workers=2, progress=kill)
    assert not victims
    until(lambda: not alive(bench.folder / "pids"), 30)
    assert len(bench.calls()) <= 160 + 3 * 4
    calm = twinopt.run(bench.study('method = "de"\nbudget = 160'), workers=0, cache=tmp_path / "calm")
    assert (disturbed.history, disturbed.interval) == (calm.history, calm.interval)


@pytest.mark.slow
def test_optimisers_in_a_sweep_share_runs_and_agree_with_one_process(bench, tmp_path):
    more = "[sweep]\nrepeats = 4\noptimisers = 2\nmemory = 'none'\nmethods = ['de', 'random', 'grid']"
    study = bench.study("budget = 50", more=more, pause=0.002)
    result = twinopt.sweep(study, workers=2)
    assert len(set(bench.calls())) == len(bench.calls()) == result.simulated < result.runs
    assert result.series == twinopt.sweep(study, workers=0, cache=tmp_path / "alone").series


@pytest.mark.slow
def test_licences_cap_the_simulators_and_a_lambda_travels(tmp_path):
    with pytest.warns(UserWarning, match="closure"):
        rows = twinopt.evaluate(
            twinopt.Study(lambda x: len(tmp_path.name) * 0 + os.getpid(), {"a": (1, 300)}, licences=1),
            [{"a": a} for a in range(1, 301)],
            cache=tmp_path,
        )
    assert len({row["objective"] for row in rows}) == 1
    assert rows[0]["objective"] != os.getpid()


@pytest.mark.slow
def test_an_optimiser_reserves_a_share_of_the_gpu(bench, ray):
    class OnGpu(twinopt.Method):
        def wants_gpu(self):
            return True

        def search(self, space, rng):
            assert os.environ["CUDA_VISIBLE_DEVICES"] == "0"
            yield space.sample(4, rng)

    free = []
    study = bench.study("budget = 12", pause=0.1)
    twinopt.run(study, method=OnGpu, workers=1, progress=lambda _: free.append(ray.available_resources()["GPU"]))
    assert min(free) == 0.75


def test_ann_asks_for_a_gpu_by_its_device(bench):
    wishes = [
        twinopt.load(bench.study(), method="ann", settings={"device": d}).plan.method.wants_gpu()
        for d in ("cpu", "auto", "cuda")
    ]
    assert json.dumps(wishes) == "[false, null, true]"


def test_a_request_that_no_node_can_meet_is_an_error(bench, monkeypatch):
    monkeypatch.setattr(pool, "NODE_SECONDS", 0)
    with pytest.raises(twinopt.InputError, match="needs 64 CPUs, and no node"):
        twinopt.run(bench.study(model="cpus = 64"))
