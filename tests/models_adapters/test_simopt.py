import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import twinopt
from twinopt import InputError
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


# All of simoptlib 1.2.4's, but for ERM-EXAMPLE-1, whose data it does not ship. Some are shortened.
PROBLEMS = {
    **{name: {} for name in ("AMBULANCE-1", "CONTAM-1", "CONTAM-2", "CNTNEWS-1", "DYNAMNEWS-1", "EXAMPLE-1")},
    **{name: {} for name in ("EXAMPLE-2", "FACSIZE-1", "FACSIZE-2", "FIXEDSAN-1", "HOTEL-1", "IRONORE-1", "MM1-1")},
    **{name: {} for name in ("IRONORECONT-1", "PARAMESTI-1", "RMITD-1", "SAN-1", "SAN-2", "SSCONT-1")},
    "AMUSEMENTPARK-1": {"time_open": 20},
    "CHESS-1": {"num_players": 50},
    "DUALSOURCING-1": {"n_days": 20},
    "NETWORK-1": {"n_messages": 50},
    "TABLEALLOCATION-1": {},
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_settings_of_a_point_are_those_that_the_model_simulates_even_at_the_bounds(name, tmp_path, monkeypatch):
    from simopt.directory import problem_directory

    study = twinopt.Study({"simopt": name, "parameters": PROBLEMS[name]})
    space, kind, seen = study.problem.space, problem_directory[name].model_class, []
    replicate = kind.replicate
    monkeypatch.setattr(kind, "replicate", lambda model: seen.append(dict(model.factors)) or replicate(model))
    corners = np.array([0 * space.top, space.top])
    points = np.vstack([space.sample(2, np.random.default_rng(0)), corners[space.allows(corners)]])
    with study.adapter.open(tmp_path, tmp_path) as model:
        for x in space.decode(points):
            assert set(model(x, 1)) >= set(study.problem.outputs.names)
            if name == "RMITD-1":
                # Its two factors overlap, so its variable is the problem's vector.
                x = {"initial_inventory": x["x"][0], "reservation_qtys": x["x"]}
            assert np.hstack([seen[-1][key] for key in x]) == pytest.approx(np.hstack(list(x.values())), rel=1e-12)


def test_an_order_up_to_level_is_not_below_the_reorder_point_and_its_old_runs_are_not_used(tmp_path):
    study = twinopt.Study({"simopt": "SSCONT-1"}, {"s": (100.0, 900.0), "S": (100.0, 1500.0)})
    assert all(x["S"] >= x["s"] for x in study.box.decode(study.problem.space.sample(50, np.random.default_rng(0))))
    # Release 0.1.0 named a problem by four facts.
    assert [len(SimOpt(name, {}).sources(tmp_path).facts) for name in ("SSCONT-1", "CHESS-1")] == [5, 4]


def test_stored_runs_hold_wherever_the_package_lies_until_its_source_changes(tmp_path, monkeypatch):
    def simulated():
        keys = {"method": "random", "budget": 2, "confirm": 0, "workers": 0, "folder": tmp_path}
        return twinopt.optimise({"simopt": "CNTNEWS-1"}, **keys).simulated

    assert simulated() == 2
    module = sys.modules["simopt.models.cntnv"]
    elsewhere = Path(shutil.copy(module.__file__, tmp_path))
    monkeypatch.setattr(module, "__file__", str(elsewhere))
    assert simulated() == 0
    elsewhere.write_text(f"{elsewhere.read_text('utf-8')}\nEDITED = True", "utf-8")
    with pytest.warns(UserWarning, match="The installed module simopt.models.cntnv changed"):
        assert simulated() == 2
