"""Random search and grid search."""

import itertools

import numpy as np
import pytest

from twinopt.engine.methods.base import Task
from twinopt.engine.methods.random import RandomSearch
from twinopt.engine.problem.problem import Problem
from twinopt.engine.space.space import Space

CUBE = {"x": {"low": 0, "high": 8, "count": 3}}
STREAMS = [("grid", {}), ("random", {}), ("random", {"repeats": True})]


def nothing(x):
    return 0


@pytest.mark.parametrize(("name", "settings"), STREAMS)
def test_a_small_space_ends_with_every_allowed_point_tried(run, name, settings):
    trace = run(name, CUBE, nothing, 10_000, settings, constraints=["x[0] * x[1] != 4"])
    assert trace.distinct == {x for x in itertools.product(range(9), repeat=3) if x[0] * x[1] != 4}
    assert trace.experiment.stopped == "exhausted"


@pytest.mark.parametrize("repeats", [False, True])
def test_random_search_draws_a_point_twice_only_if_allowed_to(repeats):
    task = Task(Problem.of(Space.read({"x": (0, 99)})), np.random.default_rng(0), 100)
    searcher = RandomSearch(repeats=repeats).start(task)
    assert (len({searcher.ask().points.item() for _ in range(100)}) < 100) == repeats


@pytest.mark.parametrize(("name", "settings"), STREAMS)
def test_the_order_does_not_depend_on_the_points_in_flight(run, name, settings):
    few, many = (run(name, CUBE, nothing, 300, settings, in_flight=count).points for count in (1, 500))
    assert few.tolist() == many.tolist()


def test_a_grid_within_the_budget_is_walked_in_order(run):
    assert run("grid", CUBE, nothing, 729).points.tolist() == list(map(list, itertools.product(range(9), repeat=3)))


def test_a_small_budget_gets_an_even_lattice_with_every_choice(run):
    trace = run("grid", {"a": (0.0, 1.0), "b": (0, 100), "c": list("uvwxyz")}, nothing, 150)
    tried = {tuple(x.values()) for x in trace.experiment.run_log.space.decode(trace.points)}
    assert tried == set(itertools.product([0, 0.25, 0.5, 0.75, 1], [0, 25, 50, 75, 100], "uvwxyz"))


def test_budget_left_after_a_lattice_goes_to_a_finer_one(run):
    points = run("grid", CUBE, nothing, 60).points
    assert set(map(tuple, points[:27].tolist())) == set(itertools.product([0, 4, 8], repeat=3))
    assert set(points[27:].ravel().tolist()) == {0, 2, 4, 6, 8}


def test_every_variable_varies_when_no_lattice_fits_the_budget(run):
    points = run("grid", {"x": {"low": 0, "high": 10, "count": 100}}, nothing, 60).points
    assert all(set(column) == {0, 5, 10} for column in points.T.tolist())


@pytest.mark.parametrize("name", ["grid", "random"])
@pytest.mark.parametrize("budget", [400, 10**30])
def test_a_huge_space_with_few_allowed_points_ends(run, name, budget):
    trace = run(name, {"x": {"low": 0, "high": 100, "count": 12}}, nothing, budget, constraints=["sum(x) == 1"])
    assert sorted(trace.points.tolist()) == sorted(np.eye(12, dtype=int).tolist())
