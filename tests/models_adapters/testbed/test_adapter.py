import math
import os
import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from twinopt import InputError
from twinopt.engine.problem.problem import Problem
from twinopt.engine.space.space import Space
from twinopt.models_adapters import testbed
from twinopt.models_adapters.protocol import RunError
from twinopt.models_adapters.testbed import BUILTINS, adapter
from twinopt.models_adapters.testbed.adapter import Builtin

HERE = Path()
ROOT = Path(__file__).parents[3]


def default_objective(model):
    defaults = model.defaults(HERE)
    table = defaults.objective
    text = table.get("maximise") or table["minimise"]
    return Problem.of(Space.read(defaults.variables), text, "maximise" in table, table.get("constraints", ()))


@pytest.mark.parametrize("name", BUILTINS)
def test_a_model_runs_its_default_study_and_repeats_under_a_seed(name, tmp_path):
    model = pickle.loads(pickle.dumps(Builtin(name, {})))
    defaults, objective = model.defaults(HERE), default_objective(model)
    space = objective.space
    objective.outputs.check(defaults.outputs)
    corners = space.decode(np.array([0 * space.top, space.top]))
    model.check(HERE, *corners)
    points = space.decode(space.sample(10, np.random.default_rng(0))) + corners
    with model.open(HERE, tmp_path) as run:
        first, again, other = ([run(x, seed) for x in points] for seed in (1, 1, 2**31 - 2))
    assert first == again
    assert (first == other) == defaults.deterministic
    for outputs in first:
        assert tuple(outputs) == tuple(defaults.outputs)
        assert all(type(value) is float and math.isfinite(value) for value in outputs.values())


@pytest.mark.parametrize("name", BUILTINS)
def test_a_model_runs_at_the_limits_that_it_accepts(name):
    model = Builtin(name, {})
    for end, choice in (("least", 0), ("most", -1)):
        x = {}
        for variable, known in model.simulation.inputs().items():
            value = known.table["choices"][choice] if "choices" in known.table else getattr(known, end)
            x[variable] = [value] * known.table["count"] if "count" in known.table else value
        assert all(map(math.isfinite, model.run(x, 1).values()))


@pytest.mark.parametrize(
    ("name", "good"),
    [
        ("agv", {f"agv{i}": n for i, n in enumerate([5, 2, 1, 4, 2, 2, 3, 1, 1, 3, 2, 1, 2, 1, 1], 1)}),
        ("assembly-line", {"pace": [1.2, 1.6, 1.5, 1.7, 1.5, 1.4], "on_fault": ["scrap"] + ["repair"] * 5}),
        ("penalty", {"lot": [11, 28], "interval": [28, 104], "machines": [3, 3, 2]}),
        ("logistics", {"tractors": [3, 4, 4, 3], "trailers": [2, 3, 2, 4], "patience": 1.0}),
        ("transport", {"tractor": list("abacabcb"), "turn": [6, 5, 7, 3, 4, 3, 1, 7]}),
        ("control-stations", {"machines": [5, 3, 6, 4], "inspectors": [2, 3, 1, 3], "forklifts": 3}),
    ],
)
def test_a_good_point_clearly_beats_both_corners_and_nine_random_points_in_ten(name, good):
    model = Builtin(name, {})
    objective = default_objective(model)
    space = objective.space
    points = np.array([space.encode(good), 0 * space.top, space.top, *space.sample(20, np.random.default_rng(0))])
    costs = np.array(
        [objective.score_runs(points, [model.run(x, seed) for x in space.decode(points)]) for seed in range(8)]
    )
    losses = costs[:, 1:, 0] - costs[:, :1, 0]
    clear = losses.mean(axis=0) > 3 * losses.std(axis=0, ddof=1) / math.sqrt(len(losses))
    assert clear[:2].all()
    assert clear[2:].mean() >= 0.9


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("jobshop", {}, "model.builtin: unknown model 'jobshop'; did you mean 'job-shop'"),
        ("assembly-loop", {"cases": 1}, "model.parameters: unknown key 'cases'; did you mean 'case'"),
        ("assembly-loop", {"case": 4}, "model.parameters.case: .* 3, not 4"),
        ("assembly-loop", {"jam_rates": [0.1]}, "lists 1 values; give 15"),
        ("assembly-loop", {"jam_rates": [3.5] * 15}, "model.parameters.jam_rates.0: .* 1, not 3.5"),
        ("assembly-loop", {"case": 1, "jam_rates": [0] * 15}, "keep one of the two"),
        ("rosenbrock", {"dimension": 1}, "model.parameters.dimension: .* 2, not 1"),
        ("ackley", {"noise": -1}, "model.parameters.noise"),
        ("agv", {"hours": 8}, "unknown key 'hours'; remove it"),
    ],
)
def test_a_wrong_name_or_parameter_is_refused(name, parameters, message):
    with pytest.raises(InputError, match=message):
        Builtin(name, parameters)


@pytest.mark.parametrize(
    ("name", "x", "message"),
    [
        ("assembly-loop", {"buffers": [1] * 15}, "variables.buffers: .* did you mean 'buffer'"),
        ("assembly-loop", {"buffer": [1] * 14}, "list of 15, not 14; set count = 15"),
        ("assembly-loop", {"buffer": 1}, "set count = 15"),
        ("assembly-loop", {"buffer": [-1] * 15}, "cannot take -1; keep to whole numbers from 0"),
        ("assembly-loop", {"buffer": [1.5] * 15}, "cannot take 1.5"),
        ("assembly-loop", {"buffer": ["big"] * 15}, "cannot take 'big'"),
        ("assembly-loop", {"buffer": [True] * 15}, "cannot take True"),
        ("inventory", {"reorder_point": 20}, "needs order_up_to; add order_up_to = { low = 40, high = 100 }"),
        ("inventory", {"reorder_point": [20], "order_up_to": 50}, "remove count"),
        ("assembly-line", {"pace": [1] * 6, "on_fault": ["scarp"] * 6}, "did you mean 'scrap'"),
        ("de-jong", {"x": [0.0] * 3}, "list of 5, not 3; .*dimension"),
    ],
)
def test_variables_that_the_model_cannot_take_are_refused_beforehand_and_in_a_run(name, x, message):
    model = Builtin(name, {})
    space = default_objective(model).space
    sound = space.decode(space.top[None])[0]
    for ends in ((x, sound), (sound, x)):
        with pytest.raises(InputError, match=message):
            model.check(HERE, *ends)
    with pytest.raises(RunError, match=message):
        model.run(x, 1)


@pytest.mark.parametrize(
    ("edited", "changed"),
    [
        ("inventory.py", {"inventory"}),
        ("tractors.py", {"agv", "logistics", "transport"}),
        ("base.py", set(BUILTINS)),
    ],
)
def test_an_edit_changes_the_identity_of_just_the_models_that_use_the_file(edited, changed, tmp_path, monkeypatch):
    before = {name: Builtin(name, {}).sources(HERE) for name in BUILTINS}
    for file in Path(testbed.__file__).parent.glob("*.py"):
        shutil.copy(file, tmp_path)
    with (tmp_path / edited).open("a") as file:
        file.write("SHIFT = 1\n")
    for file in tmp_path.glob("*.py"):
        file.write_text(file.read_text("utf-8").replace("from twinopt.engine.", "from twinopt.elsewhere."), "utf-8")
    read = adapter.revision_of
    monkeypatch.setattr(adapter, "revision_of", lambda file: read(tmp_path / file.name))
    assert {name for name in BUILTINS if Builtin(name, {}).sources(HERE) != before[name]} == changed
    assert len({str(sources.facts) for sources in before.values()}) == len(BUILTINS)


def test_numba_waits_for_a_run_and_needs_no_writable_folder():
    script = """
import sys
from pathlib import Path
from twinopt.models_adapters.testbed.adapter import BUILTINS, Builtin
for name in BUILTINS:
    Builtin(name, {}).defaults(Path()), Builtin(name, {}).sources(Path())
x = {"rate": [6, 7, 7], "places": [12, 8]}
Builtin("flow-line", {}).check(Path(), x, x)
assert "numba" not in sys.modules
print(Builtin("flow-line", {}).run(x, 1))
"""
    # With only this locator and no folder for it, Numba has nowhere to cache, as in a read-only install.
    environment = {**os.environ, "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator", "NUMBA_CACHE_DIR": ""}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert printed.strip() == str(Builtin("flow-line", {}).run({"rate": [6, 7, 7], "places": [12, 8]}, 1))


@pytest.mark.parametrize("name", BUILTINS)
def test_the_manual_names_every_variable_parameter_and_output(name):
    page = (ROOT / "docs/reference/models.md").read_text("utf-8")
    words = set(re.findall(r"[\w-]+", " ".join(re.findall(r"`([^`\n]+)`", page))))
    simulation = Builtin(name, {}).simulation
    variables = {re.sub(r"\d+$", "1", variable) for variable in simulation.inputs()}
    assert {name, *variables, *BUILTINS[name].model_fields, *simulation.outputs} <= words
