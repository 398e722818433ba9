"""Expressions on the series that a run returns."""

import pandas as pd
import pytest

import twinopt

VARIABLES = {"size": {"low": 2, "high": 2}, "prices": {"low": 1, "high": 1, "count": 4}}
RUN = {"level": [3.0, 9.0, 4.0, 8.0], "wait": 5.0, "Tank Top": {0: 1.0, 600: 7.0, 60: 2.0}}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("max(level)", 9),
        ("mean(level[2:]) + min(level)", 9),
        ("level[-1] - level[0]", 5),
        ("mean(level > wait)", 0.5),
        ("max(abs(level - mean(level))) * size", 6),
        ("sum(level[1:] - level[:-1])", 5),
        ("sum(prices * level[:])", 24),
        ("sum(prices * wait)", 20),
        ("max(level - size)", 7),
        ("max(max(level), 2 * wait)", 10),
        ("3 * mean(wait) + size", 17),
        ("tank_top[-1]", 7),
        ('sum(outputs["Tank Top"])', 10),
        ("level_1", 9),
    ],
)
def test_a_series_works_like_a_list_variable(search, text, value):
    assert search(lambda x, seed: RUN, minimise=text, deterministic=True, method="grid").objective == value


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("level", r"level is a series; write max\(level\)"),
        ("level[1:]", "stretch of a series"),
        ("max(levle)", "unknown name 'levle'; did you mean 'level'"),
        ("mean(level[10:])", "picks nothing"),
        ("max(wait)", r"one number in each run.*percentile\(wait, 95\)"),
        ("size / mean(wait)", r"remove mean\(\)"),
        ("percentile(level, 95)", "level is a series; make it one number"),
    ],
)
def test_a_mistake_is_named(search, text, cause):
    with pytest.raises(twinopt.InputError, match=cause):
        search(lambda x, seed: RUN, minimise=text, method="random", budget=40)


def test_a_series_may_differ_in_length_and_a_gap_fails_only_a_run_that_needs_it(search):
    def model(x, seed):
        return {"level": [None, *range(x["n"]), None if x["n"] == 5 else 0]}

    result = search(model, {"n": (2, 5)}, maximise="sum(level[1:] > 0)", deterministic=True, method="grid")
    assert {run["n"]: run["objective"] for run in result.history} == {2: 1, 3: 2, 4: 3, 5: None}


def test_auto_keeps_a_limit_on_a_series_and_reports_its_value(search):
    def model(x, seed):
        return {"level": [60 / x["n"] * step for step in (1, 3, 2)]}

    result = search(model, {"n": (1, 60)}, minimise="n", constraints=["max(level) <= 9"], deterministic=True, budget=25)
    assert (result.best, result.outputs["max(level)"]) == ({"n": 20}, 9)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("max(level)", 1999),
        ("level[-1] + level[1]", 2000),
        ("mean(level[1000:])", 1499.5),
        ("sum(level * (time <= 1))", 3),
    ],
)
def test_a_long_series_and_its_times_can_be_used_too(search, text, value):
    frame = pd.DataFrame({"level": range(2000)}, index=[place / 2 for place in range(2000)])
    assert search(lambda x, seed: frame, minimise=text, deterministic=True, budget=1).objective == value
