"""Studies with several objectives, from the table to the report."""

import itertools
import json
import random
from pathlib import Path

import pytest

import twinopt
from twinopt.engine.files.tables import read_table

VARIABLES = {"a": {"low": 1, "high": 12, "start": 2}, "b": {"low": 1, "high": 12, "start": 9}}
AIMS = {"cost": "2 * a + 3 * b", "wait": "wait"}


def wait_of(x):
    return 30 / x["a"] + 20 / x["b"]


def noisy(x, seed):
    return {"wait": wait_of(x) * random.Random(f"{seed}{x}").gauss(1, 0.05)}


def exact(x, seed):
    return {"wait": wait_of(x), "served": x["a"] * x["b"]}


def true_front(allowed=lambda wait: True):
    values = {(2 * a + 3 * b, wait_of({"a": a, "b": b})) for a, b in itertools.product(range(1, 13), repeat=2)}
    kept = {
        own for own in values if not any(other != own and other[0] <= own[0] and other[1] <= own[1] for other in values)
    }
    return {own for own in kept if allowed(own[1])}


@pytest.mark.parametrize(("method", "budget", "share"), [("auto", 45, 0.85), ("nsga2", 100, 0.7)])
def test_it_finds_the_front_within_a_constraint(search, method, budget, share):
    result = search(exact, minimise=AIMS, constraints=["wait <= 12"], deterministic=True, method=method, budget=budget)
    found, truth = {tuple(d["objectives"].values()) for d in result.front}, true_front(lambda wait: wait <= 12)
    assert len(found & truth) >= share * len(truth)
    assert max(wait for _, wait in found) <= 12
    assert [design["point"] for design in result.front if design["recommended"]] == [result.best]


def test_a_maximised_objective_keeps_its_sign_and_its_place(search):
    objective = {"maximise": "served", "minimise": ["a + b", "wait"]}
    result = search(exact, **objective, deterministic=True, budget=30)
    for design in result.front:
        a, b = design["point"].values()
        assert design["objectives"] == {"served": a * b, "a + b": a + b, "wait": wait_of(design["point"])}
    assert result.objective == result.best["a"] * result.best["b"]
    assert {"a": 12, "b": 12} in [design["point"] for design in result.front]


def test_intervals_cover_and_estimates_have_none(search):
    covered = []
    for seed in range(12):
        result = search(noisy, minimise=AIMS, method="nsga2", budget=130, confirm=60, seed=seed, simulation_seed=seed)
        values = [tuple(design["objectives"].values()) for design in result.front]
        assert all(one[0] < other[0] and one[1] > other[1] for one, other in itertools.pairwise(values))
        assert result.runs == 130
        assert result.start["intervals"]["wait"]
        for design in result.front:
            bounds = design["intervals"]["wait"]
            assert bool(bounds) == bool(design["confirmed"])
            covered += [bounds[0] <= wait_of(design["point"]) <= bounds[1]] if bounds else []
    assert len(covered) >= 60
    assert sum(covered) >= 0.9 * len(covered)


def test_a_design_that_beats_the_start_point_is_never_extreme(search):
    def overloaded(x, seed):
        return {"wait": 1000 * 0.5 ** x["a"] + 50 * x["b"]}

    variables = {"a": {"low": 1, "high": 15, "start": 2}, "b": {"low": 0, "high": 1, "start": 1}}
    result = search(overloaded, variables, minimise=["a", "wait"], deterministic=True, budget=30)
    assert [design["extreme"] for design in result.front[:2]] == [True, False]


def test_with_nothing_feasible_there_is_no_front(search):
    result = search(noisy, minimise=AIMS, constraints=["wait <= 1"], budget=40)
    assert (result.front, result.feasible) == ([], False)
    assert "Nothing feasible" in repr(result)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"method": "de"}, "the method de takes one objective.*auto or nsga2"),
        ({"target": 3}, "search.target: it needs a single objective"),
        ({"filter": True}, "the filter judges by one objective"),
        ({"minimise": list("vwxyz")}, "5 objectives are more than the 4"),
        ({"minimise": {"cost": 3}}, "objective.minimise: 3 is no expression"),
        ({"minimise": []}, "objective.minimise: it is empty"),
        ({"minimise": {"cost": "a", "wait": "wait +"}}, "objective.minimise.wait"),
        ({"maximise": "wait"}, "'wait' is given twice"),
    ],
)
def test_what_cannot_work_is_refused_by_name(keys, message):
    with pytest.raises(twinopt.InputError, match=message):
        twinopt.Study(exact, VARIABLES, **{"minimise": AIMS, **keys})


def test_a_sweep_ranks_by_hypervolume():
    methods = {"nsga2": {"population": [8], "crossover": [0.9, 0.0], "mutation": [0.0]}, "de": {}}
    study = twinopt.Study(
        exact, VARIABLES, minimise=AIMS, deterministic=True, budget=30, sweep={"methods": methods, "repeats": 2}
    )
    result = twinopt.sweep(study, workers=0)
    assert [row["method"] for row in result.series] == ["nsga2"] * 2
    assert all(0.4 < value < 1 for row in result.series for value in row["values"])
    assert any("takes one objective" in note for note in result.notes)


def test_the_example_gives_a_curve_and_a_report(tmp_path):
    study = Path(__file__).parents[2] / "examples" / "ward" / "front.toml"
    result = twinopt.run(study, workers=0, budget=90, out=tmp_path / "out")
    confirmed = [design for design in result.front if design["confirmed"]]
    # Treatment is overloaded with fewer than six.
    assert len(confirmed) >= 2
    assert result.best["treatment"] >= 6
    assert "* The compromise. It is the design nearest" in repr(result)
    assert len(json.loads((tmp_path / "out" / "result.json").read_text())["front"]) == len(result.front)
    result.save(tmp_path / "front.xlsx")
    sheet = read_table(tmp_path / "front.xlsx#Front", ["cost", "wait"])
    assert sheet.numbers("cost").tolist() == [design["objectives"]["cost"] for design in result.front]
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert page.count('<table class="design"') == sum(not design["extreme"] for design in result.front)


@pytest.mark.filterwarnings("ignore:A budget of")
@pytest.mark.parametrize(
    "keys",
    [{"scenarios": {"peak": {"parameters": {"demand": 2.0}}}, "robust": "worst"}, {"fidelity": {"days": [1, 8]}}],
    ids=["scenarios", "short runs"],
)
def test_a_design_that_never_ran_in_full_is_on_the_front_without_outputs(tmp_path, keys):
    def desks(x, seed, demand=1.0, days=8):
        return {"cost": 10 * x["n"], "wait": demand * 20 / x["n"] * random.Random(seed).lognormvariate(0, 0.3)}

    places = {"cache": tmp_path, "out": tmp_path / "out"}
    result = twinopt.optimise(desks, {"n": (1, 20)}, minimise=["cost", "wait"], budget=30, workers=0, **places, **keys)
    partly_run = [design for design in result.front if not design["outputs"]]
    assert partly_run
    assert not any(design["confirmed"] or design["recommended"] for design in partly_run)
    assert (tmp_path / "out" / "report.html").is_file()


def test_a_robust_front_is_one_of_worst_cases(tmp_path):
    def desks(x, seed, demand=1.0):
        return {"wait": demand * 20 / x["n"] + random.Random(seed).gauss(0, 0.05)}

    keys = {"minimise": {"cost": "10 * n", "wait": "wait"}, "robust": "worst", "method": "nsga2", "budget": 200}
    scenarios = {"peak": {"parameters": {"demand": 2.0}}}
    result = twinopt.optimise(desks, {"n": (1, 8)}, scenarios=scenarios, workers=0, cache=tmp_path, **keys)
    assert len(result.front) > 4
    for design in result.front:
        assert design["objectives"]["wait"] == pytest.approx(40 / design["point"]["n"], abs=0.2)
