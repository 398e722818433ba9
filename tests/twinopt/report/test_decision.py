"""The report of a study that looks for the cheapest design within a limit."""

import html
import re

import pytest

import twinopt
from twinopt.engine.space.space import Space
from twinopt.report.variables import value_in_words


def desk(x):
    return {"wait": 60 / x["staff"] + 12 / x["tills"], "price": 7 * x["staff"] + 2 * x["tills"]}


@pytest.fixture(scope="module", params=["7 * staff + 2 * tills", "price"])
def made(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("desk")
    variables = {"staff": {"low": 1, "high": 10, "start": 2}, "tills": {"low": 1, "high": 6, "start": 1}}
    aim = {"minimise": request.param, "constraints": ["wait <= 13"], "method": "grid", "deterministic": True}
    result = twinopt.optimise(desk, variables, title="Front desk", folder=folder, out=folder, workers=0, **aim)
    page = re.sub(r"(?s)<(script|style)>.*?</\1>", "", (folder / "report.html").read_text(encoding="utf-8"))
    return result, " ".join(html.unescape(re.sub("<[^>]*>", " ", page)).split())


def test_a_start_point_that_breaks_a_constraint_is_no_yardstick(made):
    result, text = made
    assert result.best == {"staff": 6, "tills": 4}
    for words in (text, str(result)):
        assert "Front desk" in words
        assert "breaks wait <= 13 by 29" in words
        assert "Gain" not in words


def test_outputs_stand_beside_the_start_points(made):
    assert "wait 13 42 -29" in made[1]
    assert "price 50 16 +34" in made[1]


def test_the_nearest_cheaper_miss_comes_first(made):
    # Below a cost of 50 the least wait is 14, which costs 48 with 6 staff and 3 tills, and 47 with 5 and 6.
    assert re.search(r"Near misses .*? Runs staff = 5, tills = 6 3 wait <= 13 at 14 ", made[1])


def test_the_curves_are_of_the_wait_and_not_of_the_price_list(made):
    assert re.findall("What drives (\\w+)|Which variables matter", made[1]) == ["wait"]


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
    assert value_in_words(Space.read({"a": table}).variables["a"], {"a": value}) == shown
