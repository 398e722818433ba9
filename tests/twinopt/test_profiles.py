"""Long lists over time, and constraints on each element of a series."""

import json

import numpy as np
import pandas
import pytest

import twinopt

HOURS = np.arange(72)
LOAD = (7 + 5 * np.sin(2 * np.pi * HOURS / 24)) * np.array([1, 1, 0.6])[HOURS // 24]
VARIABLES = {"staff": {"low": 1, "high": 25, "count": 72, "profile": True, "period": 24}}
FEW = {"staff": {"low": 1, "high": 9, "count": 3, "start": [9, 9, 9]}}


def waits(x, seed):
    """The mean wait is 2 where the staff equal the load."""
    means = 2 * np.exp(0.5 * (LOAD - x["staff"]).clip(None, 6))
    return {"hourly": means * np.random.default_rng(seed).gamma(16, 1 / 16, 72)}


def three(x, seed):
    """Its means are 7, 13 and 3 over the staff. Each run has one hour that is twice that, and two that are half."""
    return {"hourly": np.array([7, 13, 3]) / x["staff"] * np.where(np.arange(3) == seed % 3, 2, 0.5)}


@pytest.mark.slow
def test_a_smooth_profile_is_found_in_fewer_runs_than_two_for_each_element(search):
    result = search(lambda x, seed: ((x["staff"] - LOAD) ** 2).mean(), budget=140, deterministic=True)
    # The best flat profile gives 11.5, and rounding leaves 0.08.
    assert result.objective < 0.6


def test_a_jagged_profile_is_still_reached(search):
    best = [1, 9, 2, 7, 7, 1, 8, 3]
    variables = {"staff": {"low": 1, "high": 9, "count": 8, "profile": True}}
    result = search(
        lambda x, seed: ((np.array(x["staff"]) - best) ** 2).sum(), variables, budget=90, deterministic=True
    )
    assert result.best["staff"] == best


def test_a_series_teaches_each_element_its_own_limit(search, tmp_path):
    result = search(waits, minimise="sum(staff)", constraints=["hourly <= 2"], budget=150)
    assert (result.best["staff"] >= LOAD - 0.1).all()
    assert result.objective <= 1.08 * np.ceil(LOAD).sum()
    (constraint,) = result.constraints
    assert constraint["slack"] == pytest.approx(2 - max(constraint["elements"]["left"]))
    result.save(tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.count("Mean of each element") == 1
    assert "at its worst element" in page


@pytest.mark.parametrize(
    ("limit", "verdicts"),
    [
        ("hourly <= 2.4", ["met", "broken"]),
        ("hourly[:1] <= 2.4", ["met", "met"]),
        ("hourly <= [2.4, 9, 1]", ["met", "broken"]),
        ("max(hourly) <= 2.4", ["broken", "broken"]),
    ],
)
def test_the_limit_is_on_each_elements_mean_and_not_on_each_runs_worst(limit, verdicts, tmp_path):
    study = twinopt.Study(three, FEW, minimise="sum(staff)", constraints=[limit], folder=tmp_path)
    options = [{"staff": [4, 7, 4]}, {"staff": [4, 4, 2]}]
    rows = twinopt.evaluate(study, options, replications=200, workers=0, out=tmp_path / "out")
    assert [row["constraints"][0]["verdict"] for row in rows] == verdicts


@pytest.mark.parametrize("form", [list, pandas.Series], ids=["list", "timed"])
def test_the_runs_that_showed_the_series_are_not_paid_for_twice(form, tmp_path):
    def model(x):
        with open(tmp_path / "calls.log", "a") as file:
            print(x, file=file)
        values = np.array([7, 13, 3]) / x["staff"]
        return {"hourly": list(values) if form is list else form(values, pandas.date_range("2025-01-01", periods=3))}

    keys = {"minimise": "sum(staff)", "constraints": ["hourly <= 2"], "deterministic": True, "budget": 40}
    result = twinopt.optimise(model, FEW, workers=0, folder=tmp_path, out=tmp_path / "out", version=1, **keys)
    assert (result.best, result.feasible) == ({"staff": [4, 7, 2]}, True)
    assert len((tmp_path / "calls.log").read_text().splitlines()) - result.checked == result.simulated == result.runs
    assert json.loads((tmp_path / "out" / "result.json").read_text())["constraints"][0]["elements"]["worst"] == 1


def test_a_series_that_changes_its_length_fails_those_runs(search):
    def model(x, seed):
        return {"hourly": [1.0] * (3 if x["staff"][0] > 4 else 4)}

    result = search(model, FEW, minimise="sum(staff)", constraints=["hourly <= 2"], method="random", budget=20)
    assert "had 3 values in the first run" in result.failures[0]["reason"]


def test_a_series_in_the_objective_is_still_refused(search):
    with pytest.raises(twinopt.InputError, match=r"hourly is a series; write max\(hourly\)"):
        search(three, FEW, minimise="hourly", budget=30)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"low": 1, "high": 5, "profile": True}, "a profile is a list of 3 or more"),
        ({"choices": ["a", "b"], "count": 9, "profile": True}, "values that have an order"),
        ({"low": 1, "high": 5, "count": 9, "period": 3}, "add profile = true"),
        ({"low": 1, "high": 5, "count": 9, "profile": True, "period": 24}, "the list has only 9 elements"),
    ],
)
def test_a_mistake_is_refused_with_its_cure(table, message):
    with pytest.raises(twinopt.InputError, match=message):
        twinopt.Experiment({"staff": table})


@pytest.mark.parametrize(
    "variables",
    [
        {"p": {"low": 0.0, "high": 1.0, "count": 10, "profile": True, "period": 4}, "rule": ["a", "b"], "n": (1, 5)},
        {
            "p": {"low": [0, 2, 0, 1], "high": [5, 2, 9, 3], "profile": True},
            "q": {"values": [1, 2, 8], "count": 4, "profile": True},
        },
    ],
    ids=["beside others", "two with their own bounds"],
)
def test_profiles_mix_with_other_variables_and_with_constraints_on_them(search, variables):
    def model(x, seed):
        return {"cost": -sum(x["p"]) + seed % 5 / 100, "each": [value * (1 + seed % 3 / 9) for value in x["p"]]}

    result = search(model, variables, minimise="cost", constraints=["sum(p) <= 6", "each <= 9"], budget=50)
    assert 5 <= sum(result.best["p"]) <= 6 + 1e-9
