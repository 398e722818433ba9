"""Studies whose model has cheaper, rougher levels."""

import numpy as np
import pytest

import twinopt

VARIABLES = {"x": {"low": 0.0, "high": 1.0, "count": 4}}
BEST = np.array([0.2, 0.7, 0.4, 0.9])
LEVELS = {"days": [10, 80]}


def gap(point):
    return float(((np.array(point["x"]) - BEST) ** 2).sum())


def total(x, seed, days=80):
    """A total over the days, so that its size follows the level."""
    return {"cost": days * (1 + gap(x)) + np.random.default_rng(seed).normal(0, 0.02, days) @ np.resize(x["x"], days)}


def solve(model, **keys):
    experiment, levels = twinopt.Experiment(VARIABLES, **{"fidelity": LEVELS, "budget": 20, **keys}), []
    while runs := experiment.ask():
        for run in runs:
            levels.append(run.parameters["days"])
            experiment.tell(run, model(run.x, run.seed, **run.parameters))
    return experiment.result(), levels


def test_short_runs_find_what_the_budget_could_not_and_all_figures_are_of_the_real_level():
    result, levels = solve(total)
    assert gap(result.best) < 0.003
    assert result.objective == pytest.approx(80, abs=0.6)
    assert sum(levels) / 80 == pytest.approx(result.fidelity["spent"], abs=0.01)
    assert 19 <= sum(levels) / 80 <= 20
    assert [level["runs"] for level in result.fidelity["levels"]] == [levels.count(10), levels.count(80)]
    assert [row["scenario"] for row in result.history].count("days = 10") == levels.count(10) > 30
    assert f"{levels.count(10)} runs with days = 10 cost as much as" in repr(result)


def test_a_level_that_points_the_wrong_way_is_set_aside():
    result, levels = solve(lambda x, seed, days: (1 if days == 80 else -1) * gap(x) + 5, budget=30, deterministic=True)
    assert (result.fidelity["levels"][0]["used"], result.fidelity["saved"] < 0) == (False, True)
    assert levels.count(10) < 25
    assert result.objective == 5 + gap(result.best) < 5.05
    assert "were set aside" in repr(result)


def test_another_method_makes_only_real_runs_and_says_so():
    result, levels = solve(total, method="de")
    assert (set(levels), result.fidelity) == ({80}, None)
    assert "Only the method auto" in result.notes[0]


def test_each_level_is_cached_as_the_model_with_that_parameter(tmp_path):
    keys = {"fidelity": LEVELS, "budget": 10, "workers": 0, "folder": tmp_path, "out": tmp_path / "out"}
    first, again = (twinopt.optimise(total, VARIABLES, **keys) for _ in range(2))
    assert (again.simulated, again.history) == (0, first.history)
    assert "Saved by short runs" in (tmp_path / "out" / "report.html").read_text("utf-8")
    short, seen = twinopt.Study(total, VARIABLES, parameters={"days": 10}, folder=tmp_path), []
    point = {"x": [next(row for row in first.history if row["scenario"] != "base")[f"x[{i}]"] for i in range(4)]}
    twinopt.evaluate(short, [point], replications=1, workers=0, progress=seen.append)
    assert not any(progress.simulated for progress in seen)


def test_it_combines_with_a_robust_study(tmp_path):
    def model(x, days, load=1.0):
        return (x["size"] - 10 * load) ** 2 + 10 / days

    keys = {"scenarios": {"peak": {"parameters": {"load": 2.0}}}, "robust": "worst", "deterministic": True}
    result = twinopt.optimise(model, {"size": (1, 40)}, fidelity=LEVELS, budget=24, workers=0, folder=tmp_path, **keys)
    assert (result.best, result.objective) == ({"size": 15}, 25.125)
    assert len(result.history) == result.runs > 24


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"fidelity": [7, 30]}, "it takes one parameter and its levels"),
        ({"fidelity": {"days": [30]}}, "a list of 2 to 5 levels"),
        ({"fidelity": {"days": [30, 7]}}, "put the real level last"),
        ({"fidelity": {"days": ["coarse", "fine"]}}, "add costs such as fidelity_costs"),
        ({"fidelity": LEVELS, "fidelity_costs": [1]}, "one number for each of the 2 levels"),
        ({"fidelity": LEVELS, "fidelity_costs": [1, 0.1]}, "must be above 0 and rise"),
        ({"fidelity_costs": [0.1, 1]}, "there are no levels"),
        ({"fidelity": LEVELS, "parameters": {"days": 5}}, "another value under model.parameters"),
        ({"fidelity": {"x": [1, 2]}}, "x is a variable"),
        ({"fidelity": {"dais": [1, 2]}}, "did you mean 'days'"),
    ],
)
def test_a_mistake_is_refused_with_its_cure(keys, message):
    with pytest.raises(twinopt.InputError, match=message):
        twinopt.Study(total, VARIABLES, **keys)
