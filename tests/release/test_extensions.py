"""Methods and adapters that were written from a release's manual still work."""

import math
import runpy
from types import SimpleNamespace

import pytest

import twinopt

pytestmark = pytest.mark.having("extensions.py")


@pytest.fixture
def own(project):
    return SimpleNamespace(**runpy.run_path(project / "extensions.py"))


def bowl(x):
    if x["a"] == 20:
        raise ValueError("the line is jammed")
    return {"cost": (x["a"] - 7) ** 2 + (x["b"] - 12) ** 2, "load": x["b"]}


@pytest.fixture
def search(project):
    def optimise(method, **keys):
        variables = {"a": {"low": 0, "high": 20, "start": 1}, "b": {"low": 0, "high": 20, "start": 2}}
        keys = {"minimise": "cost", "budget": 200, "deterministic": True, "version": 1, **keys}
        return twinopt.optimise(bowl, variables, method=method, workers=0, cache=project / "cache", **keys)

    return optimise


@pytest.mark.parametrize("name", ["Cloud", "Shrinking", "Walker", "Starting"])
def test_a_method_finds_the_optimum_among_the_allowed_points(own, search, name):
    result = search(getattr(own, name), constraints=["a + b <= 17"], budget=120)
    assert result.best == {"a": 6, "b": 11}
    assert all(row["a"] + row["b"] <= 17 for row in result.history)


def test_settings_come_from_an_instance_or_a_table_and_are_validated(own, search):
    first, second = search(own.Cloud(radius=1, size=4)), search(own.Cloud, settings={"radius": 1, "size": 4})
    assert first.history == second.history != search(own.Cloud).history
    assert (first.history[0]["a"], first.history[0]["b"]) == (1, 2)
    with pytest.raises(twinopt.InputError, match="population"):
        search(own.Shrinking, settings={"population": 0})


def test_costs_are_to_be_minimised_and_mark_infeasible_and_failed_points(own, search):
    method = own.Listed(rows=[[7, 12], [7, 10], [7, 19], [20, 0]])
    search(method, minimise=None, maximise="5 - cost", constraints=["load <= 15"])
    best, worse, infeasible, failed = own.TOLD[0]
    assert best < worse < 1e100 <= infeasible < failed == math.inf


def test_a_sequential_method_runs_as_several_chains(own, search):
    search(own.Walker, in_flight=3, budget=20)
    assert own.STARTED.count(0) == 3


def test_start_returns_a_searcher(own, search):
    search(own.Starting, budget=20)
    assert set(own.STARTED) == {True}


def test_an_adapter_names_its_sources_and_opens_its_model(own, project):
    adapter = own.Prices({})
    sources = adapter.sources(project)
    assert (sources.facts, list(sources.files)) == ("prices", [project / "prices.txt"])
    with adapter.open(project, project) as model:
        assert model({"item": 1}, 0) == {"cost": 1.5}
