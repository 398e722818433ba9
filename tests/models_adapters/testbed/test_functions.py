import math
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

from twinopt.engine.space.space import Space
from twinopt.models_adapters.testbed.adapter import Builtin


def value(name, x, seed=1, noise=0):
    return Builtin(name, {"dimension": len(x), "noise": noise}).run({"x": x}, seed)["value"]


def test_the_functions_have_their_textbook_values():
    assert value("de-jong", [3, -4]) == 25
    assert value("rosenbrock", [0.3, -1.2, 2]) == pytest.approx(optimize.rosen([0.3, -1.2, 2]))
    assert value("ackley", [0.5, 0.5]) == pytest.approx(20 + math.e - 20 * math.exp(-0.1) - math.exp(-1))
    assert value("michalewicz", [2.2029, 1.5708]) == pytest.approx(-1.8013, abs=1e-4)


@pytest.mark.parametrize(("name", "dimension"), [("de-jong", 1), ("rosenbrock", 2), ("ackley", 1), ("michalewicz", 1)])
def test_the_optimum_is_the_least_value_on_the_grid(name, dimension):
    model = Builtin(name, {"dimension": dimension})
    defaults = model.defaults(Path())
    space = Space.read(defaults.variables)
    assert min(model.run(x, 1)["value"] for x in space.decode(space.listed)) == defaults.optimum


def test_michalewiczs_grid_comes_close_to_the_known_continuous_optimum():
    assert -4.687658 < Builtin("michalewicz", {}).defaults(Path()).optimum < -4.68


def test_noise_is_normal_and_does_not_cancel_between_points():
    here, there = (np.array([value("de-jong", [x], seed, noise=3) for seed in range(1000)]) for x in (1, 2))
    assert stats.kstest(here, "norm", (1, 3)).pvalue > 0.01
    assert abs(np.corrcoef(here, there)[0, 1]) < 0.1
    assert not Builtin("de-jong", {"noise": 3}).defaults(Path()).deterministic
