"""Studies with percentiles, chances and standard deviations over a point's runs."""

import json
import random
import shutil
from pathlib import Path

import numpy as np
import pytest

import twinopt
from twinopt.engine.files.tables import read_table
from twinopt.engine.seeds import seed_of

VARIABLES = {"staff": {"low": 1, "high": 12, "start": 12}}
LIMIT = "percentile(wait, 90) <= 10"
HERE = {"workers": 0}


def queue(x, seed, demand=1.0):
    """Its 90th percentile is 57 / staff, so that 6 keep the limit. The mean would let 4 do."""
    return {"wait": demand * 30 / x["staff"] * random.Random(seed).lognormvariate(0, 0.5)}


def waits(staff, runs):
    return np.array([queue({"staff": staff}, seed_of(0, replication))["wait"] for replication in range(runs)])


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("percentile(wait, 90)", lambda runs: np.percentile(runs, 90)),
        ("tail_mean(wait, 90)", lambda runs: np.sort(runs)[-5:].mean()),
        ("chance(wait > staff)", lambda runs: (runs > 5).mean()),
        ("staff + wait + 2 * std(wait)", lambda runs: 5 + runs.mean() + 2 * runs.std(ddof=1)),
        ("std(wait) / mean(wait)", lambda runs: runs.std(ddof=1) / runs.mean()),
        ("abs(wait - 6) + std(wait)", lambda runs: abs(runs - 6).mean() + runs.std(ddof=1)),
    ],
)
def test_evaluate_gives_the_statistic_of_the_runs(text, value, tmp_path):
    study = twinopt.Study(queue, VARIABLES, maximise=text)
    first, second = twinopt.evaluate(study, [{"staff": 5}, {"staff": 9}], replications=50, cache=tmp_path, **HERE)
    assert first["objective"] == pytest.approx(value(waits(5, 50)))
    assert first["interval"][0] < first["objective"] < first["interval"][1]
    assert second["difference"]["objective"] == pytest.approx(second["objective"] - first["objective"])


def test_evaluate_takes_the_runs_that_an_interval_needs_or_says_how_many(tmp_path):
    study = twinopt.Study(queue, VARIABLES, minimise="percentile(wait, 95)", constraints=["percentile(wait, 95) < 40"])
    (enough,) = twinopt.evaluate(study, {"staff": 5}, cache=tmp_path, **HERE)
    assert (enough["runs"], enough["interval"][1]) == (72, waits(5, 72).max())
    (few,) = twinopt.evaluate(study, {"staff": 5}, replications=10, cache=tmp_path, out=tmp_path / "out", **HERE)
    assert (few["interval"], few["output_intervals"]["percentile(wait, 95)"]) == (None, None)
    assert few["constraints"][0]["confidence"] == pytest.approx(1 - 0.95**10, abs=1e-4)
    assert few["constraints"][0]["runs_needed"] == 59
    assert "72 would do" in json.loads((tmp_path / "out" / "result.json").read_text("utf-8"))["notes"][0]
    assert "May break" in (tmp_path / "out" / "report.html").read_text("utf-8")


@pytest.mark.parametrize("method", ["auto", "de", "grid"])
@pytest.mark.parametrize("limit", [LIMIT, "chance(wait <= 10) >= 0.9"])
def test_a_search_keeps_a_limit_that_the_mean_would_not(search, method, limit):
    result = search(queue, minimise="staff", constraints=[limit], method=method, budget=400)
    assert result.best["staff"] in (6, 7)
    assert result.runs <= 400
    assert result.constraints[0]["confidence"] > 0.5


def test_a_search_keeps_a_limit_on_the_mean_of_a_tail(search):
    # That of the highest tenth is 73.8 / staff.
    result = search(queue, minimise="staff", constraints=["tail_mean(wait, 90) <= 10"], method="grid", budget=400)
    low, high = result.output_intervals["tail_mean(wait, 90)"]
    assert result.best["staff"] in (8, 9)
    assert low < 73.8 / result.best["staff"] < high


def test_auto_trades_the_mean_against_the_spread(search):
    def model(x, seed):
        return x["staff"] + random.Random(f"{seed}{x}").gauss(0, 18 / x["staff"])

    results = [search(model, minimise="value + 2 * std(value)", budget=400, simulation_seed=seed) for seed in range(3)]
    truths = [result.best["staff"] + 36 / result.best["staff"] for result in results]
    # The best is 12, and the least mean would give 37. Ten blocks of a point tell its value to about 1.
    assert np.median(truths) <= 12.5
    assert all(result.interval[0] < truth < result.interval[1] for result, truth in zip(results, truths, strict=True))


def test_a_small_budget_claims_neither_an_interval_nor_a_gain(search, tmp_path):
    result = search(queue, minimise="staff + percentile(wait, 99)", method="random", budget=80)
    assert (result.interval, result.start["gain_interval"], result.runs_needed) == (None, None, 368)
    assert "368 would do" in result.notes[0]
    assert "an interval takes 368" in repr(result)
    assert "not clearly better" in result._repr_html_()


def test_a_front_confirms_its_designs_on_as_many_seeds_as_the_risk_needs(search):
    result = search(queue, minimise={"cost": "staff", "bad day": "percentile(wait, 90)"}, budget=400)
    confirmed = [design for design in result.front if design["confirmed"]]
    assert len(result.front) >= 6
    assert len(confirmed) >= 2
    for design in confirmed:
        low, high = design["intervals"]["bad day"]
        assert low < 56.9 / design["point"]["staff"] < high


@pytest.mark.parametrize("robust", [None, "worst"])
def test_scenarios_judge_the_risk_in_each(robust, tmp_path):
    keys = {"minimise": "staff", "constraints": [LIMIT], "robust": robust, "budget": 700, "cache": tmp_path, **HERE}
    result = twinopt.optimise(queue, VARIABLES, scenarios={"peak": {"parameters": {"demand": 1.6}}}, **keys)
    low, high = result.scenarios["peak"]["output_intervals"]["percentile(wait, 90)"]
    assert low < 1.6 * 56.9 / result.best["staff"] < high
    assert result.best["staff"] in ((10, 11, 12) if robust else (6, 7))
    assert result.scenarios["peak"]["feasible"] == bool(robust)


def test_the_worst_scenario_has_no_interval_from_too_few_runs(tmp_path):
    keys = {"robust": "worst", "method": "random", "budget": 120, "cache": tmp_path, **HERE}
    scenarios = {"peak": {"parameters": {"demand": 1.6}}}
    keys["minimise"] = "staff + percentile(wait, 95)"
    with pytest.warns(UserWarning, match="20 runs in each of 2 scenarios.* Raise search.budget to about") as warned:
        result = twinopt.optimise(queue, VARIABLES, scenarios=scenarios, **keys)
    assert str(warned[0].message) in result.notes
    assert (result.objective, result.interval) == (result.scenarios["peak"]["objective"], None)


def test_a_sweep_values_each_experiment_by_its_risk(tmp_path):
    sweep = {"repeats": 1, "methods": ["random", "local-search"]}
    study = twinopt.Study(queue, VARIABLES, sweep=sweep, minimise="percentile(wait, 90) + staff", budget=300)
    for series in twinopt.sweep(study, cache=tmp_path, **HERE).series:
        assert series["quality"][2] == pytest.approx(15.1, abs=1.5)


def test_the_names_of_the_functions_are_still_free_for_variables_and_outputs(search):
    def model(x, seed):
        return {"std": x["percentile"] * random.Random(seed).random(), "mean": x["chance"]}

    variables = {"percentile": (1, 2), "chance": (3, 4)}
    assert search(model, variables, minimise="mean + std + chance", method="grid").best == {
        "percentile": 1,
        "chance": 3,
    }
    assert search(model, variables, maximise="std(std) - chance", method="grid").best == {"percentile": 2, "chance": 3}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"minimise": "percentile(wait, 0.95)"}, "write 95"),
        ({"minimise": "percentile(wait, 100)"}, "below 100"),
        ({"minimise": "percentile(wait)"}, r"like percentile\(wait, 95\)"),
        ({"minimise": "tail_mean(wait, 10)"}, r"write -tail_mean\(-\(wait\), 90\)"),
        ({"minimise": "std(staff)"}, "uses no output"),
        ({"minimise": "chance(wait > percentile(wait, 50))"}, "inside another"),
        ({"minimise": "std(wait ^ 2)"}, "a power"),
        ({"minimise": "std(wait)", "replications": 1}, "one run has no"),
        ({"minimise": "std(wait)", "budget": 3}, "too small for std"),
        ({"minimise": "std(wait)", "deterministic": True}, "no noise"),
    ],
)
def test_a_mistake_is_refused_before_any_run(keys, cause):
    with pytest.raises(twinopt.InputError, match=cause):
        twinopt.Study(queue, VARIABLES, **keys)


def test_the_example_is_ready_for_a_busy_day(tmp_path):
    shutil.copytree(Path(__file__).parents[2] / "examples" / "bakery", tmp_path, dirs_exist_ok=True)
    result = twinopt.run(tmp_path / "risk.toml", out=tmp_path / "out", **HERE)
    risk = "percentile(max(wait), 95)"
    assert result.output_intervals[risk][0] < result.outputs[risk] < 5 < result.start["outputs"][risk]
    assert risk in (tmp_path / "out" / "report.html").read_text("utf-8")
    result.save(tmp_path / "risk.xlsx")
    assert risk in read_table(tmp_path / "out" / "history.csv").columns
