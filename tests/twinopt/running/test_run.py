import json
import os
import sys

import pytest

import twinopt

GRID = 'method = "grid"\nbudget = 1000'
SMALL = "a = { low = 1, high = 4 }\nb = { low = 6, high = 8 }"
EXACT = {"model": "deterministic = true", "noise": 0}


def test_a_second_identical_run_simulates_nothing(bench):
    first, second = (twinopt.run(bench.study(), workers=0) for _ in range(2))
    assert (first.simulated, second.simulated, second.cache_hits, len(bench.calls())) == (60, 0, 60, 61)
    assert (first.checked, first.repeatable, second.checked, second.repeatable) == (1, True, 0, True)
    assert (first.best, first.objective, first.interval, first.history) == (
        second.best,
        second.objective,
        second.interval,
        second.history,
    )


def test_another_objective_bound_or_order_reuses_the_runs_and_another_model_does_not(bench):
    def simulated(**keys):
        return twinopt.run(bench.study(GRID, **{"variables": SMALL, **EXACT, **keys}), workers=0).simulated

    assert simulated() == 12
    assert simulated(objective='maximize = "load - cost"\nconstraints = ["load <= 11"]') == 0
    assert simulated(variables="b = { low = 6, high = 8 }\na = { low = 1, high = 4 }") == 0
    assert simulated(variables="b = { low = 6, high = 8 }\na = { low = -1, high = 4 }") == 6
    bench.write("model.py", (bench.folder / "model.py").read_text().replace("- 3", "- 2"))
    assert simulated() == 12


def test_all_methods_and_search_seeds_share_the_simulations_seeds(bench):
    twinopt.run(bench.study(GRID, variables=SMALL, more="[simulation]\nconfirm = 0"), workers=0)
    result = twinopt.run(bench.folder / "study.toml", method="de", seed=9, workers=0)
    assert (result.runs, result.simulated, result.stopped, result.interval) == (12, 0, "exhausted", None)
    assert "every point has been tried" in str(result)


def test_the_model_receives_exact_decimals(tmp_path):
    seen = []
    keys = {"method": "grid", "deterministic": True, "version": 1, "workers": 0, "cache": tmp_path}
    twinopt.optimise(lambda x: seen.append(x["speed"]) or 1, {"speed": (0.1, 0.7, 0.1)}, **keys)
    assert sorted(set(seen)) == [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]


def test_the_result_gives_the_gain_and_how_constraints_stand(bench):
    variables = "a = { low = 1, high = 4, start = 1 }\nb = { low = 6, high = 8, start = 8 }"
    study = bench.study(
        GRID, variables=variables, objective='minimise = "cost + a / 2"\nconstraints = ["load <= 9"]', noise=0
    )
    result = twinopt.run(study, workers=0)
    assert (result.best, result.objective, result.feasible) == ({"a": 2, "b": 7}, 2, True)
    assert (result.start["gain"], result.constraints[0]["slack"]) == (3.5, 0)
    assert result.constraints[0]["confidence"] is None


@pytest.mark.parametrize(("noise", "advised"), [(0, True), (1, False)])
def test_only_a_model_without_noise_is_advised_to_say_so(bench, noise, advised):
    study = bench.study(objective='minimise = "a"\nconstraints = ["cost <= 90"]', noise=noise)
    assert any("deterministic = true" in note for note in twinopt.run(study, workers=0).notes) == advised


def test_nothing_feasible_is_said_so(bench):
    result = twinopt.run(
        bench.study(GRID, variables=SMALL, objective='minimise = "cost"\nconstraints = ["load <= 2"]'), workers=0
    )
    assert (result.best, result.feasible) == ({"a": 1, "b": 6}, False)
    assert "Nothing feasible was found" in str(result)
    assert "Relax a constraint, widen a range or raise the budget" in str(result)


def test_failed_runs_are_replayed_until_a_study_retries_them(bench, monkeypatch):
    text = "import os\ndef simulate(x, **_):\n    assert x['a'] != 3 or 'TMUX_MENDED' in dict(os.environ)\n"
    text += "    return {'cost': -x['a'] % 3}\n"
    bench.write("model.py", text)
    study = bench.study(GRID, variables="a = { low = 1, high = 4 }", **EXACT)
    assert twinopt.run(study, workers=0).best == {"a": 2}
    monkeypatch.setenv("TMUX_MENDED", "in a way that is not seen")
    again, retried = twinopt.run(study, workers=0), twinopt.run(study, workers=0, retry_failed=True)
    assert (again.failed, again.simulated, retried.failed, retried.simulated, retried.best) == (1, 0, 0, 1, {"a": 3})


def test_a_model_that_never_worked_is_tried_again_unasked(bench):
    bench.write("model.py", "def simulate(x, **_):\n    return {'cost': float(open('licence').read())}\n")
    with pytest.raises(twinopt.ModelError, match="FileNotFoundError"):
        twinopt.run(bench.study(), workers=0)
    bench.write("licence", "1")
    assert twinopt.run(bench.study(), workers=0).failed == 0


def test_a_misspelt_output_is_found_after_a_few_runs(bench):
    bench.write("model.py", "def simulate(x, **_):\n    return dict(throughput=1.0)\n")
    with pytest.raises(
        twinopt.InputError, match=r"objective\.maximise: unknown name 'thruput'; did you mean 'throughput'"
    ):
        twinopt.run(bench.study(objective='maximise = "thruput"'), workers=0)


def test_the_progress_callback_can_stop_a_study(bench):
    seen = []
    study = bench.study('method = "de"\nbudget = 400', pause=0.005)
    result = twinopt.run(study, workers=0, progress=lambda progress: seen.append(progress) or progress.runs >= 40)
    assert (result.stopped, result.runs, result.best) == ("callback", seen[-1].runs, result.best or "a point")
    assert 40 <= result.runs < 400
    assert seen[-1].remaining > 0


def test_ctrl_c_carries_the_best_so_far(bench):
    def interrupt(progress):
        if progress.runs:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as raised:
        twinopt.run(bench.study(pause=0.005), workers=0, progress=interrupt)
    assert raised.value.result.objective == min(row["objective"] for row in raised.value.result.history)


def test_a_warm_start_learns_from_the_cache(bench):
    twinopt.run(bench.study('method = "random"\nbudget = 150', **EXACT), workers=0)
    assert twinopt.run(bench.study("budget = 6\nwarm_start = true", **EXACT), workers=0).objective <= 1


def test_two_commands_share_one_cache_and_simulate_nothing_twice(bench):
    study = bench.study('method = "de"\nbudget = 80', pause=0.03)
    commands = [bench.start("run", study, "--workers", 0, "--json", "--out", name) for name in ("one", "two")]
    first, second = (json.loads(command.communicate()[0]) for command in commands)
    assert (first["best"], first["interval"]) == (second["best"], second["interval"])
    assert first["simulated"] + second["simulated"] == len(bench.calls()) - first["checked"] - second["checked"] == 80


@pytest.mark.skipif(sys.platform == "win32", reason="it limits the size of files")
def test_a_full_disk_is_a_clear_error_and_the_store_still_opens(bench):
    import resource

    study = bench.study(
        'method = "random"\nbudget = 20000', variables="a = { low = 0.0, high = 9.0 }\nb = { low = 0, high = 9 }"
    )
    bench.write("model.py", "import time\ndef simulate(x, **_):\n    time.sleep(1e-4)\n    return {'cost': x['a']}\n")
    limit = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (300 * 1024, 300 * 1024))  # noqa: E731
    done = bench.command(
        "run", study, "--workers", 0, preexec_fn=limit, env={**os.environ, "PYTHONDONTWRITEBYTECODE": "1"}
    )
    assert (done.returncode, "the disk is full" in done.stderr, "Traceback" in done.stderr) == (1, True, False)
    assert twinopt.run(study, workers=0, budget=100, confirm=0).cache_hits == 100


def test_evaluate_gives_a_row_for_each_point_in_order(bench):
    study = bench.study(objective='minimise = "cost"\nconstraints = ["a <= 10"]')
    rows = twinopt.evaluate(study, [{"a": 3, "b": 7}, {"a": 11, "b": 0}, {"a": 3, "b": 7}], replications=40, workers=0)
    assert rows[0] == rows[2]
    assert rows[0]["interval"][0] < 0 < rows[0]["interval"][1] < 0.7
    assert (rows[1]["objective"], rows[1]["feasible"], len(bench.calls())) == (None, False, 40)
    with pytest.raises(twinopt.InputError, match=r"points\[0\]: a: 3.5 is off the grid"):
        twinopt.evaluate(study, [{"a": 3.5, "b": 7}], workers=0)


def test_ask_and_tell_is_the_same_search_and_resumes_by_name(bench, tmp_path):
    expected = twinopt.run(bench.study(), workers=0)
    outputs = {
        (row["a"], row["b"], row["seed"]): {"cost": row["cost"], "load": row["load"]} for row in expected.history
    }

    def begin():
        keys = {"minimise": "cost", "method": "de", "budget": 60, "name": "line", "cache": tmp_path / "told"}
        return twinopt.Experiment({"a": (0, 20), "b": (0, 20)}, **keys)

    experiment = begin()
    for run in (runs := experiment.ask(5)):
        experiment.tell(run, outputs[*run.x.values(), run.seed])
    with pytest.raises(twinopt.InputError, match="not pending"):
        experiment.tell(runs[0], 1.0)
    assert experiment.result().stopped == "unfinished"
    experiment = begin()
    while runs := experiment.ask():
        for run in reversed(runs):
            experiment.tell(run, outputs[*run.x.values(), run.seed])
    assert (experiment.done, experiment.result().history, experiment.result().cache_hits) == (True, expected.history, 5)
