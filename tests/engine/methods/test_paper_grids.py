import math
import random
import re
from pathlib import Path

import pytest

from twinopt import InputError
from twinopt.engine.methods import method_class
from twinopt.engine.methods.paper_grids import PAPER_GRIDS
from twinopt.engine.space.space import Space

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

# Table I of the adaptive-network paper.
SERIES = {
    "simplex": 2025,
    "local-search": 15,
    "hill-climbing": 90,
    "tabu": 900,
    "annealing": 3840,
    "de": 96,
    "soma": 2304,
    "pso": 470_400_000,
}
SPACES = [
    ({"a": (0, 6)}, 1000),
    ({"a": (0, 9), "b": (0.0, 1.0), "c": ["x", "y"]}, 150),
    ({"a": {"low": 0, "high": 2, "count": 3}}, 1000),
]


def model(x):
    return sum((ord(str(value)[-1]) % 5 - 2) ** 2 for value in x.values())


def trying(grid):
    """Every lowest value at once, every highest, and then each value of each setting among others at random."""
    rng = random.Random(0)
    columns = {key: rng.sample(values, len(values)) for key, values in grid.items()}
    yield from ({key: values[end] for key, values in grid.items()} for end in (0, -1))
    for row in range(max(map(len, grid.values()))):
        yield {key: values[row % len(values)] for key, values in columns.items()}


@pytest.mark.parametrize("name", SERIES)
def test_a_grid_multiplies_out_to_the_published_number_of_series(name):
    assert math.prod(len(set(values)) for values in PAPER_GRIDS[name].values()) == SERIES[name]


@pytest.mark.parametrize("name", PAPER_GRIDS)
def test_every_value_of_a_grid_runs_to_an_end(run, name):
    for row, settings in enumerate(trying(PAPER_GRIDS[name])):
        variables, budget = SPACES[1 if name == "ann" else row % len(SPACES)]
        if name == "ann":
            budget = settings["initial_population"] + 2 * settings["candidates"]
        trace = run(name, variables, model, budget, settings)
        assert len(trace.points) == min(budget, trace.experiment.run_log.space.size), settings


DEGENERATE = [
    *(("simplex", {key: 0}) for key in ("reflection", "expansion", "contraction", "reduction")),
    ("simplex", {"reflection": 0, "expansion": 0, "contraction": 0, "reduction": 0}),
    ("simplex", {"reflection": 100, "expansion": 100, "contraction": 1, "reduction": 1}),
    *((name, {"population": 1}) for name in ("de", "es", "ga", "pso", "soma", "scatter", "tabu", "hill-climbing")),
    ("de", {"weight": 0, "weight_rule": "fixed", "crossover": 0, "strategy": "best/2"}),
    ("es", {"population": "6n", "offspring": 1, "survival": "comma", "window": 1}),
    ("ga", {"population": "12n", "max_population": 1, "crossover": 0, "mutation": 0, "selection": "roulette"}),
    ("pso", {"inertia": 0, "cognitive": 0, "social": 0}),
    ("pso", {"inertia": 100, "cognitive": 100, "social": 100, "velocity_limit": 1}),
    ("pso", {"strategy": "ageing-leader", "lifespan": 1, "leader_age": 20}),
    ("soma", {"mass": 1.1, "step": 1.31, "perturbation": 0, "migrations": 1}),
    ("scatter", {"reference": 2, "improvement": 0}),
    ("tabu", {"radius": 1, "tabu_length": 1_000_000}),
    ("local-search", {"radius": 10**30, "changes": "9n"}),
    ("annealing", {"steps": 1}),
    ("annealing", {"start_temperature": 1e300, "end_temperature": 1e-300, "cooling": "lundy-mees"}),
    ("annealing", {"cooling_rate": 0.99, "return_to_best": True, "patience": 1}),
    ("ann", {"initial_population": 1, "candidates": 30, "candidate_multiple": 1, "epochs": 1, "normalise": False}),
]


@pytest.mark.parametrize(("name", "settings"), DEGENERATE, ids=str)
def test_degenerate_settings_end(run, name, settings):
    for variables, budget in SPACES:
        trace = run(name, variables, model, budget, settings)
        assert len(trace.points) == min(budget, trace.experiment.run_log.space.size)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("de", {"population": 0}, "population: 0 is no size"),
        ("de", {"crossover": 1.5}, "crossover: should be less than or equal to 1"),
        ("soma", {"step": 0}, "step: should be greater"),
        ("annealing", {"start_temperature": 1, "end_temperature": 2}, "swap them"),
        ("ann", {"device": "gpu"}, "'gpu' is no device"),
        ("pso", {"population": "1000000n"}, "population: 100,000,000 points of 100 variables"),
        ("es", {"offspring": "1000000n"}, "offspring: .* too many"),
        ("ann", {"candidate_multiple": 10**9}, "candidate_multiple: .* too many"),
    ],
)
def test_impossible_settings_are_refused(name, settings, message):
    with pytest.raises(InputError, match=message):
        method_class(name).read(settings).check(Space.read({"x": {"low": 0, "high": 9, "count": 100}}))


@pytest.mark.parametrize("name", PAPER_GRIDS)
def test_the_published_table_has_the_size_of_each_grid(name):
    page = (Path(__file__).parents[3] / "benchmarks/tables/ranking.md").read_text(encoding="utf-8")
    count = math.prod(map(len, PAPER_GRIDS[name].values()))
    assert re.search(rf"^\| `{name}` .* {count:,} \|$", page.partition("## The papers' settings")[2], re.MULTILINE)
