import subprocess
import sys

import numpy as np
import pytest

from twinopt.engine.errors import InputError
from twinopt.engine.objective import Objective
from twinopt.engine.space.space import Space
from twinopt.models_adapters.simopt import SimOpt

pytest.importorskip("simopt.base")


def test_a_run_is_the_replication_that_simopt_itself_would_make(tmp_path):
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.base import Solution
    from simopt.models.dualsourcing import DualSourcingMinCost

    problem = DualSourcingMinCost(model_fixed_factors={"n_days": 50})
    solution = Solution((45, 90), problem)
    solution.attach_rngs([MRG32k3a()])
    problem.simulate(solution, 4)
    with SimOpt("DUALSOURCING-1", {"n_days": 50}).open(tmp_path, tmp_path) as model:
        values = [model({"order_level_reg": 90, "order_level_exp": 45}, seed)["value"] for seed in (3, 1)]
        assert model({"x": [45, 90]}, 3)["value"] == values[0]
    assert values == [solution.objectives[3][0], solution.objectives[1][0]]


def test_common_random_numbers_shrink_the_noise_of_a_difference(tmp_path):
    with SimOpt("DUALSOURCING-1", {"n_days": 100}).open(tmp_path, tmp_path) as model:
        a, b = (np.array([model({"x": [level, 100]}, seed)["value"] for seed in range(1, 11)]) for level in (55, 56))
    assert np.std(a - b) < np.std(a) / 5


@pytest.mark.parametrize(
    "name", ["AMUSEMENTPARK-1", "DUALSOURCING-1", "FACSIZE-2", "RMITD-1", "TABLEALLOCATION-1", "NETWORK-1", "CONTAM-1"]
)
def test_the_default_space_holds_only_points_that_the_problem_accepts(tmp_path, name):
    adapter = SimOpt(name, {})
    defaults = adapter.defaults(tmp_path)
    objective = Objective(Space.read(defaults.variables), "value", constraints=defaults.objective["constraints"])
    points = objective.space.decode(objective.space.sample(20, np.random.default_rng(0)))
    problem = adapter._problem()
    assert all(problem.check_deterministic_constraints(np.hstack(list(x.values()))) for x in points)
    with adapter.open(tmp_path, tmp_path) as model:
        assert set(model(points[0], 1)) >= set(objective.outputs)


def test_the_sense_and_the_constraints_follow_the_problem_and_its_parameters(tmp_path):
    park = SimOpt("amusementpark-1", {"park_capacity": 200}).defaults(tmp_path)
    assert park.variables == {"queue_capacities": {"low": 0, "high": 200, "count": 7}}
    assert park.objective == {"minimise": "value", "constraints": ["sum(queue_capacities) <= 200"]}
    assert "maximise" in SimOpt("CNTNEWS-1", {}).defaults(tmp_path).objective


@pytest.mark.parametrize(
    ("name", "parameters", "x", "message"),
    [
        ("DUALSORCING-1", {}, {}, "did you mean 'DUALSOURCING-1'"),
        ("DUALSOURCING-1", {"ndays": 5}, {}, "did you mean 'n_days'"),
        ("DUALSOURCING-1", {"n_days": 0}, {}, "model.parameters.n_days"),
        ("DUALSOURCING-1", {}, {"a": 1}, "takes order_level_exp, order_level_reg"),
        ("DUALSOURCING-1", {}, {"x": [-1, 1]}, "takes 0 to inf"),
    ],
)
def test_a_wrong_study_is_refused_before_any_run(tmp_path, name, parameters, x, message):
    with pytest.raises(InputError, match=message):
        SimOpt(name, parameters).check(tmp_path, x, x)


def test_a_missing_library_is_named_with_its_cure(tmp_path):
    code = "import sys; sys.modules['simopt'] = None; import twinopt.models_adapters.simopt as s;"
    done = subprocess.run([sys.executable, "-c", code + "s.SimOpt('A', {}).sources('.')"], capture_output=True)
    assert b'pip install "twinopt[simopt]"' in done.stderr.splitlines()[-1]
