"""The report of a study that looks for the cheapest design within a limit."""

import html
import json
import re
import shutil
from pathlib import Path

import pytest

import twinopt
from twinopt.report.summary.run import RunSummary
from twinopt.report.text import describe_run

STORED = json.loads((Path(__file__).parents[1] / "data" / "run-format-1" / "result.json").read_text(encoding="utf-8"))


def text_of(folder):
    page = re.sub(r"(?s)<(script|style)>.*?</\1>", "", (folder / "report.html").read_text(encoding="utf-8"))
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", page)).split())


def study_of(model, variables, folder, **keys):
    keys = {"method": "grid", "deterministic": True, "folder": folder, "out": folder, "workers": 0, **keys}
    return twinopt.optimise(model, variables, **keys), text_of(folder)


def desk(x):
    return {"wait": 60 / x["staff"] + 12 / x["tills"], "price": 7 * x["staff"] + 2 * x["tills"]}


@pytest.fixture(scope="module", params=["7 * staff + 2 * tills", "price"])
def made(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("desk")
    variables = {"staff": {"low": 1, "high": 10, "start": 2}, "tills": {"low": 1, "high": 6, "start": 1}}
    return study_of(desk, variables, folder, title="Front desk", minimise=request.param, constraints=["wait <= 13"])


def test_a_start_point_that_breaks_a_constraint_is_no_yardstick(made):
    result, text = made
    assert result.best == {"staff": 6, "tills": 4}
    for words in (text, str(result)):
        assert "Front desk" in words
        assert "wait 42, over the limit of 13" in words.lower()
        assert "Gain" not in words


def test_outputs_stand_beside_the_start_points(made):
    assert "Wait 42 13 -29" in made[1]
    assert "Price 16 50 +34" in made[1]


def test_the_nearest_cheaper_miss_comes_first(made):
    # Below a cost of 50 the least wait is 14, which costs 48 with 6 staff and 3 tills, and 47 with 5 and 6.
    assert re.search(r"looser limit .*? at most 13 staff = 5, tills = 6 Breaks the constraint -3 14 ", made[1])


def test_the_curves_are_of_the_wait_and_not_of_the_price_list(made):
    assert re.findall("What drives the (\\w+)", made[1]) == ["wait"]


def test_a_trade_off_too_shows_what_drives_the_wait(tmp_path):
    aims = {"cost": "7 * staff + 2 * tills", "waiting": "wait"}
    _, text = study_of(desk, {"staff": (1, 6), "tills": (1, 4)}, tmp_path, minimise=aims, method="nsga2")
    assert re.findall("What drives the (\\w+)|How the search went", text) == ["wait"]


def mains(x):
    return {"pressure": [-20, 10, 30, 80][x["size"]], "level": {3600 * hour: x["size"] + hour for hour in range(24)}}


@pytest.fixture(scope="module")
def water(tmp_path_factory):
    folder, variables = tmp_path_factory.mktemp("mains"), {"size": {"low": 0, "high": 3, "start": 2}}
    return *study_of(mains, variables, folder, minimise="size", constraints=["pressure >= 70"]), folder


def test_a_fraction_of_a_lower_limit_is_no_near_miss(water):
    # Size 2 is the start point, and the two below it give less than a quarter of the pressure.
    assert water[0].best == {"size": 3}
    assert "looser limit" not in water[1]


def test_a_long_series_is_a_line_in_the_terminal_and_a_curve_over_its_times_in_the_report(water):
    result, text, folder = water
    assert "level: a series of 24, 3 to 26" in str(result)
    assert "level_3600" not in str(result)
    assert re.search(r"Pressure 30 80 \+50 Level 24 more .* Level 3600 3 4 \+1", text)
    assert '"x": [0.0, 3600.0, 7200.0' in (folder / "report.html").read_text(encoding="utf-8")


def test_an_infeasible_answer_claims_no_gain_over_a_feasible_start_point(water, tmp_path, cli):
    document = json.loads((water[2] / "result.json").read_text(encoding="utf-8"))
    start = document["start"]
    for key in ("feasible", "constraints"):
        document[key], start[key] = start[key], document[key]
    (tmp_path / "result.json").write_text(json.dumps(document), encoding="utf-8")
    shutil.copy(water[2] / "history.csv", tmp_path)
    cli("report", tmp_path)
    for words in (describe_run(document), text_of(tmp_path)):
        assert "The start point meets the constraints" in words
        assert not re.search("Gain|No(thing)? feasible", words)
    assert RunSummary(document).gain is None


def test_a_value_that_did_not_repeat_is_nowhere_called_exact(water, tmp_path, cli):
    document = json.loads((water[2] / "result.json").read_text(encoding="utf-8")) | {"repeatable": False}
    (tmp_path / "result.json").write_text(json.dumps(document), encoding="utf-8")
    shutil.copy(water[2] / "history.csv", tmp_path)
    cli("report", tmp_path)
    for words in (describe_run(document), text_of(tmp_path)):
        assert "from one run, which did not repeat" in words.lower()
        assert "exact" not in words.lower()


@pytest.mark.parametrize(
    ("interval", "verdict"), [([-30, -30], "Better if feasible"), ([-70, 10], "Too close to call")]
)
def test_a_cheaper_finalist_is_not_called_level_with_the_answer(interval, verdict):
    chosen, other, _ = STORED["finalists"]
    other = other | {"tied": True, "behind": -30, "behind_interval": interval, "runs": 3}
    document = STORED | {"finalists": [chosen, other]}
    assert [finalist.verdict for finalist in RunSummary(document).finalists] == [verdict]
    assert re.search(f"{verdict} +heat = 200", describe_run(document))


def test_an_interval_that_keeps_clear_of_0_is_not_rounded_to_it():
    start = STORED["start"] | {"output_changes": {"profit": {"mean": -0.12, "interval": [-0.36, -0.0021]}}}
    assert RunSummary(STORED | {"start": start}).outputs[0].change.ends == "-0.36 to -0.002"


@pytest.mark.parametrize(
    ("table", "value", "shown"),
    [
        ({"low": 0.0, "high": 10.0}, 3.14159265, "3.14"),
        ({"low": 1000.0, "high": 1001.0}, 1000.123456, "1000.123"),
        ({"low": -5.0, "high": 5.0}, 1.2e-07, "0.0"),
        ({"low": 0.0, "high": 1e6}, 123456.789, "123457"),
        ({"low": 1e-9, "high": 1e-3, "log": True}, 1.23456e-07, "1.23e-07"),
        ({"low": 0, "high": 100, "step": 0.0005}, 12.3455, "12.3455"),
    ],
)
def test_only_a_continuous_setting_is_rounded(table, value, shown):
    document = STORED | {"study": STORED["study"] | {"variables": {"a": table}}, "best": {"a": value}, "start": None}
    assert [(row.name, row.value) for row in RunSummary(document).settings] == [("a", shown)]
