"""Sweeps over functions, studies, budgets and a user's own methods."""

import pytest

import twinopt

VARIABLES = {"a": (0, 40), "b": (0, 40)}
OWN = '''
import twinopt

class Walk(twinopt.Method):
    """Tries random points."""
    size: int = 2

    def search(self, space, rng):
        while True:
            yield space.sample(self.size, rng)
'''


def bowl(x):
    return (x["a"] - 10) ** 2 + (x["b"] - 30) ** 2


def slope(x):
    return x["a"] + x["b"]


def swept(folder, **sweep):
    study = twinopt.Study(
        variables=VARIABLES, sweep={"repeats": 2, **sweep}, deterministic=True, budget=30, folder=folder
    )
    return twinopt.sweep(study, workers=0)


def test_functions_and_studies_are_models_and_the_budget_is_a_setting(tmp_path):
    own = twinopt.Study(lambda x: x["n"], {"n": (1, 500)}, deterministic=True, title="Line", folder=tmp_path)
    result = swept(tmp_path, models=[bowl, slope, own], methods={"cma-es": {"budget": [10, 40]}, "random": {}})
    experiments, curves = result.to_pandas("experiments"), result.to_pandas("curves")
    assert list(experiments.model.unique()) == ["bowl", "slope", "Line"]
    assert len(experiments) == 3 * 3 * 2
    assert (experiments.runs == experiments.budget).all()
    alone = twinopt.optimise(
        bowl, VARIABLES, method="cma-es", budget=40, seed=1, deterministic=True, workers=0, folder=tmp_path
    )
    assert experiments.query("model == 'bowl' and budget == 40 and seed == 1").objective.item() == alone.objective
    assert (curves.runs <= curves.budget).all()
    assert curves.query("series == 2 and seed == 1").best_so_far.iloc[-1] == alone.objective
    assert {trace.name for trace in result.plot("convergence", "slope").data} >= {"cma-es", "random"}
    with pytest.raises(twinopt.InputError, match="choose from"):
        result.plot("convergence", "hill")


def test_a_method_is_named_by_its_file_and_class(tmp_path):
    (tmp_path / "walk.py").write_text(OWN)
    result = swept(tmp_path, models=[bowl], methods={"walk.py:Walk": {"size": [1, 3]}})
    assert [(row["method"], row["runs"]) for row in result.series] == [("Walk", 60)] * 2
    with pytest.raises(twinopt.InputError, match=r"no subclass of twinopt\.Method named 'Wlak'; did you mean 'Walk'"):
        swept(tmp_path, models=[bowl], methods=["walk.py:Wlak"])
