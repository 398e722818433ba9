import csv
import json
import tomllib
from collections import Counter

import numpy as np
import pytest

import twinopt

MODEL = """
import json, random

def simulate(x, seed, log, demand=4.0, noise=0.0, most=99):
    with open(log, "a") as file:
        file.write(json.dumps([x["size"], demand, seed]) + "\\n")
    if demand > most:
        raise ValueError("swamped")
    luck = random.Random(f"{seed} {demand}").gauss(0, noise)
    return {"miss": (x["size"] - demand) ** 2 + luck, "short": demand - x["size"] + luck}
"""
LOW, PEAK = "[scenarios.low]\nparameters = { demand = 2 }\n", "[scenarios.peak]\nparameters = { demand = 12 }\n"


@pytest.fixture
def study(bench, monkeypatch):
    # Starting a process for each what-if would take most of the time. Workers have one in any case.
    monkeypatch.setattr("twinopt.models_adapters.python.in_file.PythonFile.in_process", "always")
    bench.write("model.py", MODEL)

    def write(objective='minimise = "miss"', scenarios=LOW + PEAK, noise=0.0, search='method = "grid"\nbudget = 90'):
        parameters = f"{{ log = {json.dumps(str(bench.log))}, demand = 4.0, noise = {noise} }}"
        model = f'[model]\npython = "model.py:simulate"\nparameters = {parameters}\nspot_checks = false'
        model += f"\ndeterministic = {str(not noise).lower()}\n[variables]\nsize = {{ low = 0, high = 15, start = 13 }}"
        return bench.write("study.toml", f"{model}\n[objective]\n{objective}\n[search]\n{search}\n{scenarios}")

    return write


def exact(x, demand=4):
    return {"miss": (x["size"] - demand) ** 2, "short": demand - x["size"]}


def answer_of(result):
    varying = ("simulated", "cache_hits", "checked", "seconds", "run_seconds", "workers", "notes")
    return {key: value for key, value in result.to_dict().items() if key not in varying}, result.history


def test_what_ifs_show_where_the_answer_stops_holding_and_share_their_runs_with_set(bench, study, cli):
    file = study(
        'minimise = "size"\nconstraints = ["short <= 0.5"]', noise=0.1, search='method = "random"\nbudget = 90'
    )
    result = twinopt.run(file, workers=0, out=bench.folder / "out")
    assert result.best == {"size": 4}
    assert result.runs == result.simulated == len(result.history) == len(set(bench.calls())) == len(bench.calls()) <= 90
    low, peak = result.scenarios.values()
    assert (low["feasible"], peak["feasible"], peak["start"]["feasible"]) == (True, False, True)
    assert peak["outputs"]["short"] == pytest.approx(8, abs=0.2)
    seeds = [{seed for size, own, seed in map(json.loads, bench.calls()) if (size, own) == (4, d)} for d in (2, 4, 12)]
    assert seeds[0] == seeds[2] <= seeds[1]
    assert "The answer does not hold in the scenario peak" in (bench.folder / "out/report.html").read_text("utf-8")
    assert answer_of(again := twinopt.run(file, workers=0)) == answer_of(result)
    assert again.simulated == 0

    exported = cli("cache", "export", file, "--set", "demand=12").stdout
    assert len(exported.splitlines()) - 1 == sum(row["scenario"] == "peak" for row in result.history) > 0
    imported = cli("cache", "import", file, bench.folder / "out/history.csv", "--cache", bench.folder / "new", "--json")
    assert json.loads(imported.stdout)["imported"] == sum(row["scenario"] == "base" for row in result.history)
    assert json.loads(cli("cache", "prune", file, "--stale", "--json").stdout)["deleted"] == 0


@pytest.mark.parametrize(
    ("objective", "scenarios", "size", "value"),
    [
        ('minimise = "miss"\nrobust = "mean"', LOW + PEAK, 6, (4 + 16 + 36) / 3),
        ('minimise = "miss"\nrobust = "mean"', PEAK + "weight = 3", 10, (36 + 3 * 4) / 4),
        ('minimise = "miss"\nrobust = "mean"', LOW + PEAK + "[scenarios.now]\nweight = 0", 7, 25),
        ('maximise = "-miss"\nrobust = "worst"', LOW + PEAK, 7, -25),
        ('minimise = "miss"\nrobust = "mean"\nconstraints = ["short <= 1"]', LOW + PEAK, 11, (49 + 81 + 1) / 3),
    ],
)
def test_a_robust_search_finds_the_optimum_worked_out_by_hand(tmp_path, objective, scenarios, size, value):
    tables = tomllib.loads(f"[objective]\n{objective}\n{scenarios}")
    keys = {"method": "grid", "deterministic": True, "folder": tmp_path, "out": tmp_path if size == 11 else None}
    result = twinopt.optimise(exact, {"size": (0, 15)}, workers=0, **tables, **keys)
    assert (result.best, result.objective, result.feasible) == ({"size": size}, pytest.approx(value), True)
    assert result.outputs == {"miss": (size - 4) ** 2, "short": 4 - size}
    assert result.scenarios["peak"]["outputs"]["short"] == 12 - size
    assert result.runs == len(result.history) == result.simulated == 16 * len(result.scenarios)


def test_a_robust_search_pays_only_for_the_scenarios_that_are_new(bench, study, cli):
    cli("run", study(scenarios=""), "--set", "demand=12", "--workers", 0)
    result = twinopt.run(study('minimise = "miss"\nrobust = "worst"'), workers=0)
    assert (result.simulated, result.cache_hits) == (32, 16)
    assert set(Counter(bench.calls()).values()) == {1}


def test_set_reaches_the_runs_of_a_robust_studys_only_scenario(bench, study, cli):
    file = study('minimise = "miss"\nrobust = "worst"', PEAK)
    assert twinopt.run(file, workers=0).best == {"size": 8}
    exported = csv.DictReader(cli("cache", "export", file, "--set", "demand=12").stdout.splitlines())
    assert {int(row["size"]): float(row["short"]) for row in exported} == {size: 12 - size for size in range(16)}
    alone = json.loads(cli("run", file, "--set", "demand=12", "--workers", 0, "--json").stdout)
    assert (alone["best"], alone["simulated"]) == ({"size": 12}, 0)


@pytest.mark.slow
def test_a_robust_answer_is_the_same_after_a_stop_and_with_two_workers(bench, study):
    file = study('minimise = "miss"\nrobust = "worst"', noise=1.0, search="budget = 72")
    whole = twinopt.run(file, workers=0, cache=bench.folder.parent / "other")
    assert abs(whole.best["size"] - 7) <= 1
    assert whole.runs <= 72
    bench.log.unlink()
    stopped = twinopt.run(file, workers=0, progress=lambda progress: progress.runs > 0)
    assert (stopped.stopped, stopped.runs < whole.runs) == ("callback", True)
    for resumed, uninterrupted in zip(answer_of(twinopt.run(file, workers=2)), answer_of(whole), strict=True):
        assert resumed == uninterrupted
    assert len(bench.calls()) == len(set(bench.calls())) == whole.runs


def noisy(x, seed, shift=0):
    return 5 * x["a"] + np.random.default_rng([seed, shift]).normal(0, 3)


def test_the_worst_scenario_is_that_with_the_worst_mean_and_not_the_worst_of_each_run(tmp_path):
    scenarios = {f"s{shift}": {"parameters": {"shift": shift}} for shift in (1, 2, 3)}
    search = {"method": "grid", "budget": 1600, "confirm": 1200, "replications": 20}
    result = twinopt.optimise(
        noisy,
        {"a": {"low": 0, "high": 1, "start": 1}},
        scenarios=scenarios,
        robust="worst",
        folder=tmp_path,
        workers=0,
        **search,
    )
    # All four means are 0, and the worst of four runs averages 3.1.
    assert result.interval[0] < 0 < result.interval[1] < 1
    assert result.objective == max(each["objective"] for each in result.scenarios.values())
    assert result.start["objective"] == max(each["start"]["objective"] for each in result.scenarios.values())
    assert result.start["gain_interval"][0] < 5 < result.start["gain_interval"][1]


def test_the_starts_of_a_search_take_no_runs_from_a_what_if(tmp_path):
    keys = {"method": "grid", "deterministic": True, "minimise": "miss", "folder": tmp_path, "workers": 0}
    result = twinopt.optimise(exact, {"size": (0, 15)}, starts=[{"size": 9}], scenarios={"as_now": {}}, **keys)
    assert (result.scenarios["as_now"]["objective"], result.scenarios["as_now"]["runs"]) == (0, 1)


def test_a_scenario_whose_runs_fail_does_not_cost_the_answer(bench, study):
    result = twinopt.run(study(scenarios="[scenarios.flood]\nparameters = { demand = 100 }\n" + LOW), workers=0)
    assert (result.best, result.failed, result.scenarios["low"]["objective"]) == ({"size": 4}, 2, 4)
    assert "flood: none; the answer does not hold: 1 of 1 run failed: ValueError: swamped" in str(result)


@pytest.mark.parametrize(
    ("objective", "scenarios", "message"),
    [
        ("", "[scenarios.peak]\ndemand = 3", r"scenarios.peak: unknown key 'demand'; if it is a parameter"),
        ("", "[scenarios.peak]\nparameters = { demnad = 3 }", r"scenarios.peak: .*did you mean 'demand'"),
        ("", "[scenarios.peak]\nparameters = { size = 3 }", "size is a variable"),
        ("", PEAK + "weight = -1", "scenarios.peak.weight"),
        ('robust = "worst"', "", "there is no other scenario"),
        ('robust = "best"', PEAK, "objective.robust"),
    ],
)
def test_a_wrong_scenario_is_refused_before_any_run(study, objective, scenarios, message):
    with pytest.raises(twinopt.InputError, match=message):
        twinopt.load(study('minimise = "miss"\n' + objective, scenarios))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("demand", "write NAME=VALUE"),
        ("demand=1,2", "decimal point"),
        ("demand=20%", "not a number"),
        ("demnd=1", "'demand'"),
    ],
)
def test_a_wrong_setting_is_refused(study, cli, setting, message):
    done = cli("check", study(), "--set", setting)
    assert (done.returncode, done.stderr.startswith("--set: "), message in done.stderr) == (2, True, True)


def test_a_misspelt_parameter_is_caught_in_a_model_that_takes_any():
    with pytest.raises(twinopt.InputError, match="did you mean 'demand'"):
        twinopt.Study(
            lambda x, **p: 0, {"a": (0, 1)}, parameters={"demand": 1}, scenarios={"s": {"parameters": {"demands": 2}}}
        )
