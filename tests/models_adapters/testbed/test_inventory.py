from pathlib import Path

import numpy as np
import pytest

from twinopt.engine.space.space import Space
from twinopt.models_adapters.testbed.adapter import Builtin
from twinopt.models_adapters.testbed.inventory import exact_cost


def test_the_best_of_all_policies_is_the_published_one():
    defaults = Builtin("inventory", {}).defaults(Path())
    space = Space.read(defaults.variables, defaults.objective["constraints"])
    best = min(space.decode(space.listed), key=exact_cost)
    assert best == {"reorder_point": 20, "order_up_to": 53}
    assert defaults.optimum == exact_cost(best) == pytest.approx(111.1265, abs=1e-4)


def test_ample_stock_that_is_topped_up_each_period_costs_an_order_and_its_holding():
    for reorder_point in (100, 150):
        assert exact_cost({"reorder_point": reorder_point, "order_up_to": 100}) == pytest.approx(32 + 3 * 25 + 75)


@pytest.mark.parametrize(("periods", "runs"), [(1, 4000), (30, 1000), (20_000, 5)])
@pytest.mark.parametrize("policy", [(20, 53), (20, 100), (30, 40)])
def test_a_run_of_any_length_is_unbiased(policy, periods, runs):
    x, model = {"reorder_point": policy[0], "order_up_to": policy[1]}, Builtin("inventory", {"periods": periods})
    values = [model.run(x, seed)["cost"] for seed in range(runs)]
    assert np.mean(values) == pytest.approx(exact_cost(x), abs=4 * np.std(values, ddof=1) / np.sqrt(runs))
