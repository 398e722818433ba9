"""What every registered method must do."""

import itertools
import math
import random
import statistics

import numpy as np
import pytest

from twinopt import InputError
from twinopt.engine.experiment.loop import ExperimentLoop
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.methods import METHODS, method_class
from twinopt.engine.problem.problem import Problem
from twinopt.engine.records import Failure
from twinopt.engine.space.space import Space

# PyTorch and SciPy may warn of their own deprecations. Arithmetic warnings are the methods' faults.
pytestmark = [pytest.mark.filterwarnings("error::RuntimeWarning")]
every_method = pytest.mark.parametrize("name", METHODS)
every_guided_method = pytest.mark.parametrize("name", [name for name in METHODS if name not in ("random", "grid")])

MIXED = {
    "count": {"low": -3, "high": 9, "start": 7},
    "speed": {"low": 0.1, "high": 0.7, "step": 0.1, "start": 0.2},
    "share": {"low": 0.0, "high": 1.0, "start": 0.9},
    "rule": {"choices": ["fifo", "spt", "edd"], "start": "edd"},
    "fixed": {"low": 4, "high": 4},
}
PLANE = {"x": {"low": 0, "high": 30, "count": 2}}


def mixed(x):
    return (x["count"] - 2) ** 2 / 20 + abs(x["speed"] - 0.5) + (x["share"] - 0.3) ** 2 + (x["rule"] != "spt")


def bowl(x):
    return (x["x"][0] - 8) ** 2 + (x["x"][1] - 19) ** 2


@every_method
def test_it_starts_at_the_start_and_keeps_to_the_grid_the_constraints_and_the_budget(run, name):
    trace = run(name, MIXED, mixed, 61, constraints=["count + 10 * speed <= 10", "share >= 0.1"])
    values = trace.experiment.run_log.space.decode(trace.points)
    assert values[0] == {"count": 7, "speed": 0.2, "share": 0.9, "rule": "edd", "fixed": 4}
    assert len(values) == len(trace.distinct) == 61
    assert trace.experiment.stopped == "budget"
    for x in values:
        assert x["count"] in range(-3, 10)
        assert x["speed"] in (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7)
        assert 0.1 <= x["share"] <= 1
        assert x["count"] + round(10 * x["speed"]) <= 10


@every_method
def test_it_repeats_under_a_seed_and_leaves_the_global_generators_alone(run, name):
    before = random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2]
    first, again, other = (run(name, MIXED, mixed, 40, seed=seed, in_flight=3).points for seed in (1, 1, 2))
    assert first.tolist() == again.tolist() != other.tolist()
    assert before == (random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2])


@every_method
def test_maximising_is_minimising_the_negative(run, name):
    least = run(name, PLANE, bowl, 50, minimise="value")
    most = run(name, PLANE, lambda x: -bowl(x), 50, maximise="value")
    assert bowl(most.best) == min(bowl(x) for x in most.experiment.run_log.space.decode(most.points))
    assert max(bowl(least.best), bowl(most.best)) <= 25


@every_method
def test_it_finds_the_optimum_of_one_variable(run, name):
    assert run(name, {"x": (0.0, 10.0)}, lambda x: (x["x"] - 7.3) ** 2, 70).best["x"] == pytest.approx(7.3, abs=0.3)


@every_method
@pytest.mark.parametrize(
    ("variables", "size"),
    [({"rule": ["a", "b", "c", "d"], "shift": ["x", "y", "z"]}, 12), ({"rule": ["c"], "shift": ["y"]}, 1)],
    ids=["twelve", "one"],
)
def test_it_tries_all_of_a_few_choices_and_says_so(run, name, variables, size):
    trace = run(name, variables, lambda x: (x["rule"] != "c") + (x["shift"] != "y"), 1000)
    assert (len(trace.points), trace.experiment.stopped) == (size, "exhausted")
    assert trace.best == {"rule": "c", "shift": "y"}


@every_method
@pytest.mark.parametrize("level", [0.0, -1e30])
def test_it_keeps_searching_a_flat_objective(run, name, level):
    assert len(run(name, MIXED, lambda x: level, 50).distinct) == 50


@every_method
def test_it_copes_with_failed_runs_and_broken_limits(run, name):
    def model(x):
        a, b = x["x"]
        if a > 22 or (a + b) % 7 == 0:
            return Failure("deadlock") if b % 2 else {"cost": math.nan, "wait": 0.0}
        return {"cost": float(bowl(x)), "wait": float(b)}

    trace = run(name, PLANE, model, 100, minimise="cost", constraints=["wait <= 15"])
    assert len(trace.points) == 100
    assert trace.best["x"][1] <= 15
    # The least that keeps the limit is 16.
    assert bowl(trace.best) <= 65


@every_method
def test_it_meets_a_linear_equality(run, name):
    variables = {"x": {"low": 0, "high": 100, "count": 20}}
    # Every move on the network is repaired too, which at the default length would take most of this file's time.
    settings = {"steps": 30} if name == "metamodel" else {}
    trace = run(name, variables, lambda x: max(x["x"]), 50, settings, constraints=["sum(x) == 100"])
    assert len(trace.distinct) == 50
    assert (trace.points.sum(axis=1) == 100).all()


SCALES = {
    "rate": {"low": 1e-9, "high": 1e-3, "log": True},
    "size": {"values": ["S", "M", "L"]},
    "rule": ["push", "kanban"],
    "cards": {"low": 1, "high": 500, "log": True, "when": "rule == 'kanban'"},
    "staff": {"names": ["day", "night"], "low": [2, 0], "high": [9, 3]},
}
ARRANGED = {"order": {"permutation": list("ABCDEF")}, "sites": {"choices": list("nesw"), "pick": 2}}


@every_method
def test_it_gives_the_model_only_true_values_of_every_kind_and_none_twice(run, name):
    def model(x):
        return abs(math.log10(x["rate"]) + 6) + x.get("cards", 9) + x.get("order", "A").index("A")

    variables, constraints = SCALES | ARRANGED, ["cards >= 3", "order.index('B') < order.index('A')"]
    if name == "simplex":
        with pytest.raises(InputError, match=r"simplex .* no meaning for the variable order"):
            run(name, variables, model, 50)
        variables, constraints = SCALES, constraints[:1]
    settings = {"steps": 10} if name == "metamodel" else {}
    trace = run(name, variables, model, 50, settings, constraints=constraints)
    values = trace.experiment.run_log.space.decode(trace.points)
    assert len(set(map(repr, values))) == len(values) == 50
    assert trace.best in values
    for x in values:
        assert x["cards"] in range(3, 501) if x["rule"] == "kanban" else "cards" not in x
        assert x["staff"]["night"] <= 3
        if "order" in variables:
            assert sorted(x["order"]) == list("ABCDEF")
            assert x["order"].index("B") < x["order"].index("A")
            assert tuple(x["sites"]) in itertools.combinations("nesw", 2)


@every_method
def test_it_tries_all_of_a_few_orders_and_conditions_and_says_so(run, name):
    variables = {"rule": ["a", "b"], "n": {"low": 1, "high": 4, "log": True, "when": "rule == 'a'"}}
    variables |= {} if name == "simplex" else {"order": {"permutation": 3, "when": "rule == 'b'"}}
    trace = run(name, variables, lambda x: x.get("n", 9), 1000)
    assert (len(trace.points), trace.experiment.stopped) == (5 if name == "simplex" else 10, "exhausted")


@pytest.mark.parametrize("name", [name for name in METHODS if name not in ("random", "grid", "simplex")])
def test_it_beats_random_search_on_an_order_and_a_pick(run, name):
    variables = {"order": {"permutation": 9}, "sites": {"choices": list(range(10)), "pick": 3}}

    def model(x):
        return sum((place - item) ** 2 for place, item in enumerate(x["order"])) + 3 * (sum(x["sites"]) - 3)

    budget, seeds = (80, [0]) if name in ("auto", "ann", "metamodel") else (400, range(3))
    chance = statistics.median(model(run("random", variables, model, budget, seed=seed).best) for seed in range(9))
    settings = {"steps": 200} if name == "metamodel" else {}
    assert (
        statistics.median(model(run(name, variables, model, budget, settings, seed=s).best) for s in seeds)
        < 0.7 * chance
    )


@every_method
def test_it_tries_the_starts_first_and_goes_on_from_the_best(name):
    objective = Problem.of(Space.read({"x": {"low": 0, "high": 999, "count": 6}}))
    starts = np.array([[900] * 6, [20] * 6, [700] * 6])
    objective.space, asked = objective.space.starting_at(None, starts), []

    def simulate(points, replications):
        asked.extend(points.tolist())
        return [{"value": float(point.sum())} for point in points]

    settings = {"steps": 10} if name == "metamodel" else {}
    ExperimentLoop(Plan(objective, method_class(name).read(settings), 20, deterministic=True)).complete(simulate)
    assert asked[:3] == starts.tolist()
    assert len(set(map(tuple, asked))) == len(asked) == 20
    if name in ("local-search", "annealing"):
        assert asked[3].count(20) >= 3


@every_method
def test_replications_and_confirmation_come_out_of_the_budget(run, name):
    trace = run(name, PLANE, bowl, 64, replications=3, confirm=10, deterministic=False)
    assert 50 <= len(trace.points) <= 64


@every_guided_method
def test_it_beats_random_search_on_a_smooth_problem(run, name):
    variables = {"x": {"low": 0, "high": 40, "count": 6}}

    def model(x):
        return sum((value - best) ** 2 for value, best in zip(x["x"], (5, 31, 12, 22, 36, 17), strict=True))

    # A method that fits a model is meant for smaller budgets.
    budget, seeds = (100, [0]) if name in ("auto", "ann", "metamodel") else (400, range(5))
    chance = statistics.median(model(run("random", variables, model, budget, seed=seed).best) for seed in range(15))
    assert statistics.median(model(run(name, variables, model, budget, seed=seed).best) for seed in seeds) < chance / 2


@every_method
def test_its_settings_are_described_and_survive_being_written_down(name):
    method = method_class(name)
    assert all(field.description for field in method.model_fields.values())
    assert method.read(method().model_dump(mode="json")) == method()
