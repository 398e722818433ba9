from pathlib import Path

import numpy as np
import pytest

from twinopt.engine.space.space import Space
from twinopt.models_adapters.testbed.adapter import Builtin
from twinopt.models_adapters.testbed.flow_line import exact_throughput


def test_the_optimum_is_the_published_one():
    assert Builtin("flow-line", {}).defaults(Path()).optimum == pytest.approx(5.776122, abs=1e-6)
    assert exact_throughput({"rate": [7, 7, 6], "places": [8, 12]}) == pytest.approx(5.776122, abs=1e-6)


def test_the_space_has_the_published_size_and_the_published_runner_up():
    defaults = Builtin("flow-line", {}).defaults(Path())
    points = Space.read(defaults.variables).walk(200_000)
    values = np.concatenate([batch[(batch[:, :3].sum(1) <= 17) & (batch[:, 3:].sum(1) == 18)] for batch in points]) + 1
    assert len(values) == 21_660
    space = Space.read(defaults.variables, defaults.objective["constraints"])
    assert space.allows(values - 1).all()
    # A line is slower than its slowest server, so only rates of 6 or more can compete.
    rivals = space.decode(values[values[:, :3].min(axis=1) >= 6] - 1)
    assert sorted(map(exact_throughput, rivals))[-3:] == pytest.approx([5.771488, 5.776122, 5.776122], abs=1e-6)


def test_with_an_instant_third_server_the_line_is_a_finite_queue():
    # Two equal servers with 4 places: 6 equally likely states, in one of which the second starves.
    assert exact_throughput({"rate": [3, 3, 1e9], "places": [4, 1]}) == pytest.approx(3 * 5 / 6)


@pytest.mark.parametrize(
    ("rates", "places"), [([6, 7, 7], [12, 8]), ([1, 18, 1], [10, 10]), ([6, 6, 6], [1, 19]), ([9, 2, 3], [1, 1])]
)
def test_even_a_very_short_run_is_unbiased(rates, places):
    x, model = {"rate": rates, "places": places}, Builtin("flow-line", {"horizon": 5})
    values = [model.run(x, seed)["throughput"] for seed in range(1500)]
    assert np.mean(values) == pytest.approx(exact_throughput(x), abs=3.5 * np.std(values) / np.sqrt(len(values)))


def test_a_long_run_meets_the_markov_chain_closely():
    x, model = {"rate": [5, 7, 6], "places": [2, 3]}, Builtin("flow-line", {"horizon": 10_000})
    mean = np.mean([model.run(x, seed)["throughput"] for seed in range(30)])
    assert mean == pytest.approx(exact_throughput(x), rel=0.002)
