"""Studies with [uncertain] inputs, on models whose answers are known."""

import json
import math
import random
import statistics

import numpy as np
import pytest
from scipy import stats

import twinopt
from twinopt.engine.problem.uncertain import Distribution, stratified_share

VARIABLES = {"size": (1, 20)}
UNCERTAIN = {"demand": {"uniform": [6, 12]}, "delay": {"normal": [0, 1]}}
KEYS = {"uncertain": UNCERTAIN, "minimise": "size", "constraints": ["short <= 0"], "budget": 300}


def shop(x, seed, demand=9.0, delay=0.0):
    """The variances of its three parts are 3, 1 and 0.25."""
    return {"short": demand + delay + random.Random(seed).gauss(0, 0.5) - x["size"] + 0.5}


def solve(model, **keys):
    experiment = twinopt.Experiment(VARIABLES, **keys)
    while runs := experiment.ask():
        for run in runs:
            experiment.tell(run, model(run.x, run.seed, **run.parameters))
    return experiment.result()


@pytest.mark.parametrize(
    ("table", "known"),
    [
        ({"uniform": [2, 5]}, stats.uniform(2, 3)),
        ({"triangular": [1, 2, 5]}, stats.triang(0.25, 1, 4)),
        ({"normal": [3, 2]}, stats.norm(3, 2)),
        ({"lognormal": [math.exp(0.5), math.sqrt(math.e**2 - math.e)]}, stats.lognorm(1)),
    ],
)
def test_a_distribution_has_scipys_quantiles(table, known):
    shares = [0.01, 0.2, 0.5, 0.97]
    assert [Distribution.read(table).quantile(share) for share in shares] == pytest.approx(known.ppf(shares))


@pytest.mark.parametrize("first", [0, 64, 2_000_000])
def test_draws_are_stratified_and_independent_of_each_other(first):
    one, other = (np.array([stratified_share(name, first + r) for r in range(64)]) for name in "ab")
    assert sorted((64 * one).astype(int)) == list(range(64))
    assert sorted((8 * other[:8]).astype(int)) == list(range(8))
    assert abs(np.corrcoef(one, other)[0, 1]) < 0.35


def test_shares_break_even_and_the_chance_of_holding_are_the_known_ones():
    result = solve(shop, **KEYS)
    room, demand, delay = result.best["size"] - 0.5, result.uncertain["demand"], result.uncertain["delay"]
    assert result.best["size"] in (10, 11)
    assert [demand["shares"]["short"], delay["shares"]["short"]] == pytest.approx([3 / 4.25, 1 / 4.25], abs=0.06)
    assert [demand["break_even"], delay["break_even"]] == pytest.approx([room, room - 9], abs=0.2)
    assert (demand["breaks"], demand["constraint"]) == ("above", "short <= 0")
    holds = stats.norm.cdf(room - np.linspace(6, 12, 601)).mean()
    assert result.holds == pytest.approx(holds, abs=0.05)
    assert "demand, which causes" in repr(result)


def test_an_input_that_cannot_break_the_design_has_no_break_even():
    uncertain = {"demand": {"values": [8, 9, 12]}, "delay": {"uniform": [0, 0.01]}}
    result = solve(shop, **KEYS | {"uncertain": uncertain, "budget": 200})
    assert result.uncertain["demand"]["break_even"] == 12
    assert result.uncertain["delay"]["break_even"] is None
    assert result.holds == pytest.approx(2 / 3, abs=0.01)


def test_too_few_runs_give_no_figures_and_say_so():
    result = solve(shop, **KEYS | {"budget": 12})
    assert (result.uncertain, result.holds) == ({}, None)
    assert "too few runs to show what each uncertain input does" in repr(result)


class Built:
    def __init__(self, demand):
        self.demand = demand

    def __call__(self, x, seed):
        return {"seen": self.demand}


def vectorised(x, seeds, demand):
    return {"seen": demand}


@pytest.mark.parametrize(
    "model",
    [
        {"python": lambda x, demand: {"seen": demand}},
        {"python": Built},
        {"python": vectorised, "batch": True},
        {"command": ["echo", "seen = {demand}"]},
    ],
    ids=["function", "class", "vectorised", "program"],
)
def test_every_kind_of_model_gets_the_same_values_at_every_point(model, tmp_path):
    keys = {"minimise": "seen", "method": "grid", "replications": 4, "confirm": 0, "budget": 8, "folder": tmp_path}
    result = twinopt.optimise(model, {"size": (1, 2)}, uncertain={"demand": {"uniform": [0, 4]}}, workers=0, **keys)
    seen = [row["seen"] for row in result.history]
    assert seen[:4] == seen[4:] == pytest.approx([4 * stratified_share("0 demand", r) for r in range(4)])


def test_another_distribution_gets_fresh_runs_and_a_given_value_replaces_it(tmp_path):
    study = twinopt.Study(shop, VARIABLES, **KEYS, folder=tmp_path)

    def mean(study, **changes):
        return twinopt.evaluate(study, [{"size": 10, **changes}], replications=16, workers=0)[0]["outputs"]["short"]

    wider = study.replace(uncertain=UNCERTAIN | {"demand": {"triangular": [8, 8, 11.414213562373095]}})
    assert mean(wider) - mean(study) == pytest.approx(statistics.mean([8, 8, 11.414]) - 9, abs=0.1)
    assert mean(study, demand=20) - mean(study) == pytest.approx(11, abs=0.1)


def test_the_page_and_the_result_show_them(tmp_path):
    solve(shop, **KEYS | {"budget": 120}).save(tmp_path)
    assert set(json.loads((tmp_path / "result.json").read_text())["uncertain"]) == set(UNCERTAIN)
    assert "The limit short &lt;= 0 is broken at and above" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("uncertain", "message"),
    [
        ({"demand": 3}, "uncertain.demand: 3 is no distribution"),
        ({"demand": {"triangle": [1, 2, 3]}}, "did you mean 'triangular'"),
        ({"demand": {"triangular": [1, 3, 2]}}, r"do not rise; write triangular = \[lowest, likeliest, highest\]"),
        ({"demand": {"normal": [1]}}, "normal takes 2 numbers"),
        ({"demand": {"normal": [1, 0]}}, "must be above 0"),
        ({"demand": {"lognormal": [-1, 1]}}, "not that of its logarithm"),
        ({"demand": {"uniform": [0, math.inf]}}, "takes 2 numbers"),
        ({"demand": {"values": [1, 1]}}, "two or more different"),
        ({"size": {"uniform": [1, 2]}}, "size is a variable"),
        ({"demnd": {"uniform": [1, 2]}}, "takes no parameter 'demnd'; did you mean 'demand'"),
    ],
)
def test_a_mistake_is_refused_with_its_cure(uncertain, message):
    with pytest.raises(twinopt.InputError, match=message):
        twinopt.Study(shop, VARIABLES, **KEYS | {"uncertain": uncertain})
