import json
import random
import re

import numpy as np
import pandas as pd
import pytest

import twinopt
from twinopt.engine.experiment.comparisons import differences_from_first
from twinopt.engine.experiment.history import History
from twinopt.engine.experiment.measurement import Measurement
from twinopt.engine.experiment.noise import NoiseProfile
from twinopt.engine.files.tables import read_table
from twinopt.engine.problem.problem import Problem
from twinopt.engine.space.space import Space

OVEN = """
def simulate(x, loaves, minutes=30, flour="rye"):
    return {"hours": loaves * minutes / 60 / x["ovens"], "bags": loaves / (20 if flour == "rye" else 10)}
"""
STUDY = """
[model]
python = "oven.py:simulate"
deterministic = true
spot_checks = false
parameters = { loaves = 40 }
[variables]
ovens = { low = 1, high = 6 }
[objective]
minimise = "hours"
[scenarios.feast]
parameters = { loaves = 400 }
"""


@pytest.fixture
def bakery(bench, monkeypatch):
    monkeypatch.setattr("twinopt.models_adapters.python.in_file.PythonFile.in_process", "always")
    bench.write("oven.py", OVEN)
    return bench.write("bakery.toml", STUDY)


def test_names_and_parameters_are_used_and_any_other_column_gets_a_note(bench, bakery, cli):
    text = "Plan;ovens;Loaves;minutes;flour;owner;bakers\nWeekday;4;;;;Ann;2\n=Sunday;4;64;37,5;wheat;Ann;3\n"
    done = cli("evaluate", bakery, bench.write("plans.csv", text), "--workers", 0, "--json")
    first, second = json.loads(done.stdout)
    assert (first["name"], first["parameters"], first["objective"]) == ("Weekday", {"loaves": 40}, 5)
    assert (second["name"], second["objective"]) == ("=Sunday", 10)
    assert second["parameters"] == {"loaves": 64, "minutes": 37.5, "flour": "wheat"}
    assert first["difference"] is None
    assert second["difference"].items() >= {"objective": 5, "interval": [5, 5], "real": True}.items()
    assert second["difference"]["outputs"]["bags"]["mean"] == pytest.approx(4.4)
    assert "the columns 'owner', 'bakers' are no variables" in done.stderr

    out = bench.folder / "bakery-evaluation"
    table = read_table(out / "evaluation.csv", ["ovens"])
    assert (table.text("name"), table.numbers("loaves").tolist()) == (["Weekday", "=Sunday"], [40, 64])
    (out / "report.html").unlink()
    assert cli("report", out).returncode == 0
    assert "=Sunday is worse than Weekday" in (out / "report.html").read_text(encoding="utf-8")


def test_an_option_may_name_a_scenario_and_leaves_a_run_its_report(bench, bakery, cli):
    out = bench.folder / "out"
    twinopt.run(bakery, workers=0, out=out, method="grid", scenarios={})
    before = (out / "report.html").read_bytes()
    file = bench.write("plans.csv", "name,scenario,ovens\nA,,2\nB,feast,2\n")
    assert [row["objective"] for row in twinopt.evaluate(bakery, file, workers=0, out=out)] == [10, 100]
    assert (out / "report.html").read_bytes() == before
    assert (out / "evaluation" / "report.html").exists()
    mine = bench.write("mine/report.html", "My own")
    twinopt.evaluate(bakery, file, workers=0, out=mine.parent)
    assert (mine.read_text(), (mine.parent / "evaluation" / "report.html").exists()) == ("My own", True)
    with pytest.raises(twinopt.InputError, match=r"line 2 .*no scenario 'faest'; did you mean 'feast'"):
        twinopt.evaluate(bakery, bench.write("plans.csv", "name,scenario,ovens\nA,faest,2\n"), workers=0)
    with pytest.raises(twinopt.InputError, match=r"line 2 .*loaves: '20%' is not a number"):
        twinopt.evaluate(bakery, bench.write("plans.csv", "ovens,loaves\n2,20%\n"), workers=0)


def drawn(x, seed, load=1.0):
    if load > 5:
        raise ValueError("overloaded")
    return {"wait": load * x["a"] + 10 * random.Random(seed).random() + random.Random(seed * x["a"] + 1).gauss(0, 0.1)}


def test_options_from_python_are_paired_and_one_that_fails_costs_the_others_nothing(tmp_path):
    study = twinopt.Study(drawn, {"a": (1, 9)}, folder=tmp_path)
    options = {"Now": {"a": 2}, "Busy": {"a": 3, "load": 2}, "Swamped": {"a": 2, "parameters": {"load": 9}}}
    now, busy, swamped = rows = twinopt.evaluate(study, options, workers=0)
    low, high = busy["difference"]["interval"]
    assert 3.7 < low < 4 < high < 4.3
    assert now["interval"][1] - now["interval"][0] > 2
    assert (swamped["failed"], swamped["difference"], "overloaded" in swamped["error"]) == (10, None, True)
    frame = pd.DataFrame({"a": [2, 3, 2], "load": [np.nan, 2, 1]}, index=["Now", "Busy", "Spelt out"])
    *again, spelt = twinopt.evaluate(study, frame, workers=0, out=tmp_path / "out")
    assert (spelt["parameters"], spelt["difference"]["objective"]) == ({"load": 1}, 0)
    assert json.loads((tmp_path / "out" / "result.json").read_text())["simulated"] == 0
    assert [(row["name"], row["objective"]) for row in again] == [(row["name"], row["objective"]) for row in rows[:2]]


def test_among_many_equal_options_a_difference_is_seldom_called_real():
    objective, rng = Problem.of(Space.read({"a": (0, 11)}), "y"), np.random.default_rng(0)
    points, replications, false = np.repeat(np.arange(12), 10)[:, None], np.tile(np.arange(10), 12), 0
    for _ in range(25):
        records = [{"y": value} for value in rng.normal(size=120).tolist()]
        noise = NoiseProfile(objective, History.of(objective, points, replications, records), neighbours=False)
        options = [Measurement(noise, points[10 * a], np.arange(10 * a, 10 * a + 10)) for a in range(12)]
        false += any(difference["real"] for difference in differences_from_first(options, exact=False)[1:])
    # Eleven ordinary intervals would give about 8.
    assert false <= 3


def test_without_options_the_answer_of_the_last_run_gets_a_second_opinion(bench, bakery, cli):
    assert "name a file of options" in cli("evaluate", bakery).stderr
    bench.write("bakery.toml", STUDY.replace("high = 6", "high = 5, start = 2") + '[search]\nmethod = "grid"')
    cli("run", bakery, "--workers", 0)
    done = cli("evaluate", bakery, "--fresh", "--workers", 0, "--json")
    values = {row["name"]: row["objective"] for row in json.loads(done.stdout)}
    assert values == {"Start": 10, "Chosen": 4, "Chosen, in feast": 40}
    assert "other parameters" not in done.stderr
    assert "other parameters (loaves = 40)" in cli("evaluate", bakery, "--set", "loaves=8", "--workers", 0).stderr


def test_the_headline_recommends_no_option_in_doubt_beside_one_that_is_sure(tmp_path):
    def wait(x, seed):
        return {"wait": 5 * (x["staff"] == 1) + random.Random(seed).gauss(0, 1)}

    study = twinopt.Study(wait, {"staff": (1, 3)}, minimise="staff", constraints=["wait <= 5"], folder=tmp_path)
    options = {"Today": {"staff": 3}, "Lean": {"staff": 2}, "Bare": {"staff": 1}}
    rows = twinopt.evaluate(study, options, workers=0, out=tmp_path)
    assert rows[2]["constraints"][0]["interval"][0] < 0 < rows[2]["constraints"][0]["interval"][1]
    assert ">Lean is better than Today<" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_starts_of_a_search_take_no_runs_from_the_options(tmp_path):
    study = twinopt.Study(lambda x: x["a"], {"a": (1, 5)}, starts=[{"a": 1}], folder=tmp_path)
    rows = twinopt.evaluate(study, [{"a": 3}, {"a": 4}], replications=2, workers=0)
    assert [(row["objective"], row["runs"]) for row in rows] == [(3, 2), (4, 2)]


def test_an_option_is_judged_on_all_its_stored_runs_unless_a_number_is_given(tmp_path):
    study = twinopt.Study(drawn, {"a": (1, 3)}, method="grid", budget=60, folder=tmp_path)
    result = twinopt.run(study, workers=0)
    (given,) = twinopt.evaluate(study, [result.best], replications=10, workers=0)
    (row,) = twinopt.evaluate(study, [result.best], workers=0)
    later = [run["wait"] for run in result.history if run["a"] == result.best["a"] and run["replication"] >= 10]
    assert (given["runs"], row["runs"]) == (10, 10 + len(later))
    assert len(later) >= result.confirmed
    assert row["objective"] == pytest.approx((10 * given["objective"] + sum(later)) / row["runs"])


def test_the_only_option_that_keeps_the_limit_is_badged_as_that(tmp_path):
    keys = {"minimise": "a", "constraints": ["value <= 4"], "deterministic": True, "folder": tmp_path}
    study = twinopt.Study(lambda x: 9 / x["a"], {"a": (1, 3)}, **keys)
    twinopt.evaluate(study, [{"a": 1}, {"a": 3}], workers=0, out=tmp_path)
    badges = re.findall(r'class="state (good|bad)">([^<]*)', (tmp_path / "report.html").read_text(encoding="utf-8"))
    assert badges == [("bad", "Breaks the constraint"), ("good", "Meets the constraint")]
