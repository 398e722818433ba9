"""Calibration, from the measurements to the report."""

from pathlib import Path

import numpy as np
import pytest

import twinopt
from twinopt.engine.files.tables import read_table

VARIABLES = {"size": (1.0, 9.0), "rate": (0.05, 1.0)}
TRUTH = {"size": 4.0, "rate": 0.3}


def decay(x, seed=0):
    level = x["size"] * np.exp(-x["rate"] * np.arange(8))
    return {"level": level, "total": level.sum()}


def residuals(tmp_path, text, outputs, **keys):
    (tmp_path / "data.csv").write_text(text, encoding="utf-8")
    fit = twinopt.Study(decay, VARIABLES, fit="data.csv", folder=tmp_path, **keys).problem.fit
    return fit.residuals([outputs])[0].tolist()


def test_exact_data_give_back_the_parameters(search):
    result = search(decay, fit=decay(TRUTH), deterministic=True, budget=70)
    assert result.objective < 1e-5
    assert result.best == pytest.approx(TRUTH, rel=1e-4)
    assert result.fit["tradeoffs"] == []
    assert all(
        each["low"] < TRUTH[name] < each["high"] < 1.02 * TRUTH[name] for name, each in result.fit["ranges"].items()
    )


LEVEL = {"level_0": 10.0, "level_1": 20.0, "level_2": 40.0, "wait": 5.0}


@pytest.mark.parametrize(
    ("text", "outputs", "expected"),
    [
        ("wait\n3\n", {}, [2]),
        ("wait\n3\n4\n", {}, [2, 1]),
        ("output,value\nwait,3\nlevel_1,21\n", {}, [2, -1]),
        ("Level (m);wait\n9,5;\nNA;4\n41;\n", {}, [0.5, -1, 1]),
        ("day,level\n2,1\n0.5,1\n", {}, [39, 14]),
        ("year,level\n2020,1\n2021,\n2022,1\n", {}, [9, 39]),
        ("year,level\n2022,1\n2021,2\n2020,3\n", {}, [39, 18, 7]),
        ("level,date\n1,2024-03-01\n1,2024-03-02 12:00\n", {}, [9, 29]),
        ("date,level\n2024-02-28,1\n2024-03-01,1\n", {}, [9, 39]),
        ("Time (s),level\n5,0\n15,0\n20,0\n", {"time_0": 0.0, "time_1": 10.0, "time_2": 20.0}, [15, 30, 40]),
    ],
)
def test_measurements_are_matched_by_row_or_by_time(tmp_path, text, outputs, expected):
    assert residuals(tmp_path, text, LEVEL | outputs) == expected


def test_scale_divides_an_outputs_residuals(tmp_path):
    assert residuals(tmp_path, "wait,level\n3,0\n", LEVEL, scale={"level": 4}) == [2, 2.5]


def loud(x, seed):
    """Its mean fits best at size = 6, and each run's own misfit is least near size = 1.2."""
    return {"level": x["size"] + 2 * x["size"] * np.random.default_rng(seed).normal(size=40)}


@pytest.mark.parametrize("keys", [{"budget": 120}, {"method": "grid", "replications": 40, "budget": 400}])
def test_low_noise_is_not_rewarded(search, keys):
    result = search(loud, {"size": (1, 8)}, fit={"level": [6] * 40}, **keys)
    assert result.best["size"] >= 4


def test_on_fixed_seeds_the_answer_may_be_a_point_that_ran_early(search):
    def ramp(x, seed):
        return {"level": x["a"] * np.arange(5) + x["b"] + np.random.default_rng(seed).normal(0, 0.3, 5)}

    result = search(ramp, {"a": (1, 12), "b": (1, 12)}, fit={"level": [4, 9, 14, 19, 24]}, replications=2, budget=80)
    assert result.best == {"a": 5, "b": 4}


def test_the_interval_covers_the_misfit_of_the_true_mean():
    fit = twinopt.Study(loud, VARIABLES, fit={"level": [3] * 40}).problem.fit
    for size, truth in ((3, 0), (4, 1), (9, 6)):
        runs = [{f"level_{i}": v for i, v in enumerate(loud({"size": size}, s)["level"])} for s in range(1200)]
        intervals = [fit.estimate(runs[first : first + 12])[1] for first in range(0, 1200, 12)]
        assert sum(low <= truth <= high for low, high in intervals) >= 92


def test_choices_and_constraints_can_be_fitted_too(search):
    variables = {"size": (1, 9), "rate": {"choices": [0.1, 0.3, 0.9]}}
    result = search(
        decay,
        variables,
        fit={"level": decay(TRUTH)["level"]},
        constraints=["total <= 12"],
        deterministic=True,
        budget=27,
    )
    assert result.best == {"size": 3, "rate": 0.3}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"fit": {"levl": [1, 2]}}, "no output 'levl'; did you mean 'level'"),
        ({"fit": {"level": [1] * 9}}, "level has 8 values, and none for row 9"),
        ({"fit": {"day": [0, 30], "level": [1, 2]}}, "none for day = 30"),
        ({"fit": {"level": "high"}}, "is no measurement"),
        ({"fit": {"level": [np.nan]}}, "holds no measurement"),
        ({"fit": "absent.csv"}, "objective.fit: .*absent.csv"),
        ({"fit": {"total": 1}, "scale": {"totl": 2}}, "'totl' is not measured"),
        ({"fit": {"total": 1}, "scale": {"total": 0}}, "objective.scale"),
        ({"fit": {"total": 1}, "minimise": "total"}, "keep one"),
        ({"scale": {"total": 2}}, "add fit"),
    ],
)
def test_bad_measurements_get_a_clear_error(search, keys, message):
    with pytest.raises((twinopt.InputError, twinopt.ModelError), match=message):
        search(decay, budget=40, **keys)


def test_the_example_finds_its_rates_and_says_which_trade_off(tmp_path):
    study = Path(__file__).parents[2] / "examples" / "epidemic" / "fit.toml"
    result = twinopt.run(study, workers=0, out=tmp_path / "out")
    assert result.best["contacts"] * result.best["risk"] == pytest.approx(9 * 0.04, rel=0.15)
    assert result.fit["ranges"]["admitted"]["low"] < 0.06 < result.fit["ranges"]["admitted"]["high"]
    assert result.fit["tradeoffs"][0]["variables"] == ["contacts", "risk"]
    result.save(tmp_path / "fit.xlsx")
    assert read_table(tmp_path / "fit.xlsx#Fit", ["output", "measured"]).text("output").count("cases") == 35
    assert "contacts and risk trade off" in repr(result)
    assert "The residuals of beds" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_a_fit_does_not_suit_the_luck_of_the_first_seed(search):
    def model(x, seed):
        luck = np.random.default_rng(seed).normal(size=2)
        return {"total": x["size"] + luck[0], "slope": 10 * x["rate"] + luck[1]}

    found = [search(model, fit={"total": 4, "slope": 5}, budget=80, simulation_seed=seed).best for seed in range(6)]
    errors = np.array([[best["size"] - 4, 10 * best["rate"] - 5] for best in found])
    # A fit to one seed is out by 1, and the mean of 40 by 0.16.
    assert np.sqrt((errors**2).mean()) < 0.35


def test_a_series_that_is_indexed_by_time_is_matched_at_those_times(tmp_path):
    outputs = {"tank_0": 0.0, "tank_600": 6.0, "tank_60": 3.0, "wait": 2.0, "wait_95": 8.0, "wait_99": 9.0}
    assert residuals(tmp_path, "time,tank,wait\n30,1,1\n600,1,\n", outputs) == [0.5, 5, 1]
