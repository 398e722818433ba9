"""Calibration, from the measurements to the report."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import twinopt
from twinopt.engine.experiment.history import History
from twinopt.engine.experiment.ranges import Profiles
from twinopt.engine.files.tables import read_table
from twinopt.engine.problem.fit import estimate_misfit
from twinopt.models_adapters.outputs import outputs_of

VARIABLES = {"size": (1.0, 9.0), "rate": (0.05, 1.0)}
TRUTH = {"size": 4.0, "rate": 0.3}


def decay(x, seed=0):
    level = x["size"] * np.exp(-x["rate"] * np.arange(8))
    return {"level": level, "total": level.sum()}


def residuals(tmp_path, text, outputs, **keys):
    (tmp_path / "data.csv").write_text(text, encoding="utf-8")
    problem = twinopt.Study(decay, VARIABLES, fit="data.csv", folder=tmp_path, **keys).problem
    return problem.fit.residuals(problem.outputs.normalise([outputs]))[0].tolist()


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
        ("day,level\n2,1\n0.5,1\n", {"day_0": 0.0, "day_1": 1.0, "day_2": 2.0}, [39, 14]),
        ("year,level\n2020,1\n2021,\n2022,1\n", {}, [9, 39]),
        ("year,level\n2022,1\n2021,2\n2020,3\n", {}, [39, 18, 7]),
        ("level,date\n1,2024-03-01\n1,2024-03-02 12:00\n", {"days_0": 0.0, "days_1": 1.0, "days_2": 2.0}, [9, 29]),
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
    problem = twinopt.Study(loud, VARIABLES, fit={"level": [3] * 40}).problem
    for size, truth in ((3, 0), (4, 1), (9, 6)):
        runs = [{f"level_{i}": v for i, v in enumerate(loud({"size": size}, s)["level"])} for s in range(1200)]
        table = problem.fit.residuals(problem.outputs.normalise(runs))
        intervals = [estimate_misfit(table[first : first + 12])[1] for first in range(0, 1200, 12)]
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
    # The product is 0.36, and contacts lie between 4 and 16.
    assert [result.fit["ranges"]["risk"][end] for end in ("low", "high")] == pytest.approx([0.0225, 0.09], rel=0.2)
    assert [each["settled"] for each in result.fit["ranges"].values()] == [False, False, True, True]
    assert result.fit["tradeoffs"][0]["variables"] == ["contacts", "risk"]
    result.save(tmp_path / "fit.xlsx")
    assert read_table(tmp_path / "fit.xlsx#Fit", ["output", "measured"]).text("output").count("cases") == 35
    assert "contacts and risk trade off" in repr(result)
    assert "The residuals of beds" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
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


def write_doses(folder, doses):
    """A file for each dose, each measured for another length of time."""
    for dose in doses:
        rows = [f"{t},{dose * np.exp(-0.4 * t)}" for t in range(3 * dose)]
        (folder / f"{dose}.csv").write_text("\n".join(["time,x", *rows]))
    return [{"file": f"{dose}.csv", "parameters": {"dose": dose}} for dose in doses]


DOSED = """import math
def simulate(x, dose):
    times = range(3 * dose)
    return {"time": list(times), "x": [dose * math.exp(-x["k"] * t) for t in times], "peak": dose}
"""


def test_several_experiments_are_fitted_together_each_with_its_own_parameters(bench):
    bench.write("dosed.py", DOSED)
    keys = {"measured": write_doses(bench.folder, [1, 3]), "folder": bench.folder, "deterministic": True}
    study = twinopt.Study("dosed.py:simulate", {"k": [0.2, 0.4, 0.6]}, **keys, method="grid", budget=6)
    result = twinopt.run(study, workers=0, out=bench.folder / "out")
    assert (result.best, result.runs, result.failed) == ({"k": 0.4}, 6, 0)
    assert [(each["experiment"], len(each["mean"])) for each in result.fit["series"]] == [("1.csv", 3), ("3.csv", 9)]
    assert [(row["scenario"], row["k"]) for row in result.history] == [
        (file, k) for file in ("1.csv", "3.csv") for k in (0.2, 0.4, 0.6)
    ]
    errors = [dose * (np.exp(-0.2 * t) - np.exp(-0.4 * t)) for dose in (1, 3) for t in range(3 * dose)]
    [row] = twinopt.evaluate(study, {"k": 0.2}, workers=0)
    assert row["objective"] == pytest.approx(np.sqrt(np.mean(np.square(errors))))
    alone = study.replace(measured=keys["measured"][1:])
    assert twinopt.run(alone, workers=0).simulated == 0


def test_check_shows_how_the_first_measurements_of_each_experiment_are_matched(bench, cli):
    bench.write("dosed.py", DOSED)
    tables = [
        f'[[measured]]\nfile = "{e["file"]}"\nparameters.dose = {e["parameters"]["dose"]}'
        for e in write_doses(bench.folder, [1, 3])
    ]
    bench.write("fit.toml", "\n".join(['model.python = "dosed.py:simulate"', "variables.k = [0.4]", *tables]))
    text = " ".join(cli("check", bench.folder / "fit.toml", "--workers", 0).stdout.split())
    assert "x (3.csv): 9 measurements, matched by the model's time" in text
    assert "time = 0 3 3 time = 1 2.01" in text


def test_times_under_an_unknown_name_are_not_fitted_as_an_output(search):
    def model(x, seed):
        return {"tau": np.arange(0, 9, 0.5), "y": np.exp(-x["rate"] * np.arange(0, 9, 0.5))}

    data = {"tau": [0, 1, 2, 4], "y": np.exp(-0.4 * np.array([0, 1, 2, 4]))}
    keys = {"variables": {"rate": [0.1, 0.2, 0.4, 0.6, 0.8, 1]}, "method": "grid", "deterministic": True}
    with pytest.raises(twinopt.InputError, match='time = "tau"'):
        search(model, fit=data, **keys)
    assert search(model, measured={"file": data, "time": "tau"}, **keys).best == {"rate": 0.4}


def test_ten_years_of_hours_can_be_fitted(search):
    hours = np.arange(87_660)
    measured = {"time": hours[::1000], "x": np.exp(-0.4 * hours[::1000] / 2e4)}
    keys = {"method": "grid", "deterministic": True, "budget": 3, "fit": measured}
    result = search(lambda x, seed: {"time": hours, "x": np.exp(-x["k"] * hours / 2e4)}, {"k": [0.2, 0.4, 0.6]}, **keys)
    assert (result.best, result.objective) == ({"k": 0.4}, 0)


TIMES = np.linspace(0, 5, 40)
NOISE = np.random.default_rng(3).normal(0, 0.03, 40)


def product(x, seed=0):
    return {"y": x["size"] * np.exp(-x["a"] * x["b"] * TIMES)}


def test_a_range_is_the_variables_profile_within_the_bounds_of_the_others(search):
    """Only a * b = 0.6 is known. So b, which lies between 1 and 3, leaves a no more than 0.2 to 0.6."""
    from scipy.optimize import least_squares

    bounds = {"a": (0.05, 2.0), "b": (1.0, 3.0), "size": (0.5, 4.0)}
    data = product({"a": 0.3, "b": 2, "size": 2})["y"] + NOISE
    result = search(product, bounds, fit={"y": data}, deterministic=True, budget=160)
    ranges, tolerated = result.fit["ranges"], result.fit["tolerated"]

    def profile(name, value):
        free = [other for other in bounds if other != name]
        low, high = np.array([bounds[other] for other in free]).T
        found = least_squares(
            lambda z: product(dict(zip(free, z, strict=True)) | {name: value})["y"] - data,
            (low + high) / 2,
            bounds=(low, high),
        )
        return np.sqrt(2 * found.cost / len(data))

    for name, own in ranges.items():
        assert own["checked"] == [True, True]
        for end, bound in zip((own["low"], own["high"]), bounds[name], strict=True):
            assert profile(name, end) <= tolerated
            beyond = np.clip(end + 0.4 * (end - own["value"]), *bounds[name])
            assert beyond == bound or profile(name, beyond) > tolerated
    assert [own["settled"] for own in ranges.values()] == [False, False, True]
    assert "Not settled" in repr(result)
    assert result.runs <= 160


@pytest.mark.parametrize(
    ("data", "verdict", "words"),
    [
        (2 * np.exp(-0.6 * TIMES) + NOISE, "noise", "good: it explains 99.6%"),
        (2 * np.exp(-0.6 * TIMES) + 0.1 * np.sin(3 * TIMES), "pattern", "show a pattern"),
        (TIMES, "pattern", "poor: for y it is no better than the mean"),
    ],
)
def test_the_result_says_whether_the_fit_is_good(search, data, verdict, words):
    result = search(product, {"a": [0.6], "b": [1], "size": [2, 9]}, fit={"y": data}, deterministic=True, budget=2)
    [series] = result.fit["series"]
    assert series["explained"] == pytest.approx(1 - np.mean((2 * np.exp(-0.6 * TIMES) - data) ** 2) / data.var())
    assert series["residuals"] == verdict
    assert words in repr(result)


@pytest.mark.parametrize(("measure", "best"), [("rmse", 1), ("nse", 1), ("log", 2), ("kge", 3)])
def test_each_measure_prefers_its_own_kind_of_fit(search, measure, best):
    """The first is close at the peak, the second at the low flows, and the third has the right mean and spread."""
    runs = {1: [9, 9, 9, 92], 2: [1, 2, 4, 50], 3: [14, -9, 2, 100]}
    keys = {"fit": {"q": [1, 2, 4, 100]}, "measure": measure, "method": "grid", "deterministic": True, "budget": 3}
    assert search(lambda x, seed: {"q": runs[x["n"]]}, {"n": (1, 3)}, **keys).best == {"n": best}


@pytest.mark.skipif(os.name != "posix", reason="needs sh")
def test_a_programs_table_is_a_series_in_a_fit_or_a_term_and_its_last_row_elsewhere(bench):
    bench.write("sim.sh", 'printf "time,x\\n0,9\\n2,$1\\n4,1\\n" > out.csv')
    model = {"command": ["sh", "sim.sh", "{k}"], "output_file": "out.csv", "deterministic": True}
    keys = {"variables": {"k": [3, 5]}, "folder": bench.folder, "method": "grid", "workers": 0}
    fitted = twinopt.optimise(model, fit={"time": [1, 2], "x": [7, 5]}, **keys)
    assert (fitted.best, fitted.objective) == ({"k": 5}, 0)
    for text, value in (("x", 1), ("mean(x)", 13 / 3), ("sum(x) + x", 14), ("mean(x[1:])", 2)):
        result = twinopt.optimise(model, minimise=text, **keys)
        assert (result.objective, result.simulated) == (pytest.approx(value), 0)
    risky = twinopt.Study(
        model | {"deterministic": False}, keys["variables"], minimise="mean(x) + std(x)", folder=bench.folder
    )
    assert twinopt.evaluate(risky, {"k": 3}, replications=2, workers=0)[0]["objective"] == 1


def test_residuals_far_beyond_the_stated_errors_are_no_good_fit(search):
    data = pd.DataFrame({"time": TIMES, "y": 2 * np.exp(-0.6 * TIMES) + NOISE, "y_sd": 0.003})
    result = search(product, {"a": [0.6], "b": [1], "size": [2, 9]}, fit=data, deterministic=True, budget=2)
    assert f"they are {np.sqrt(np.mean(NOISE**2)) / 0.003:.3g} times the stated errors" in repr(result)
    assert "fair: it explains" in repr(result)


def test_a_clearly_better_fit_among_the_runs_is_owned_up_to():
    problem = twinopt.Study(loud, {"size": (1, 9)}, fit={"level": [6] * 40}).problem
    points, noise = np.arange(9).repeat(3)[:, None], np.random.default_rng(0).normal(0, 0.1, (27, 40))
    runs = problem.outputs.normalise([outputs_of({"level": row}) for row in points + 1 + noise])
    history = History.of(problem, points, np.tile(np.arange(3), 9), runs)
    better = [Profiles.of(problem, history, np.array([size - 1])).describe()["better"] for size in (4, 6)]
    assert (better[0]["point"], better[1]) == ({"size": 6}, None)
