"""The examples that connect an external simulator, run as their users would run them."""

import math
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import twinopt
from twinopt import InputError
from twinopt.engine.space.space import Space
from twinopt.models_adapters.plant_simulation import PlantSimulation, PlantSimulationSettings

EXAMPLES = Path(__file__).parents[2] / "examples"


def copy_of(name, tmp_path, study="study.toml", search=None):
    folder = shutil.copytree(EXAMPLES / name, tmp_path / "étude 1")
    text = (folder / study).read_text()
    if search:
        (folder / study).write_text(text[: text.index("[search]")] + search)
    return folder / study


def erlang_wait(agents, load=8, minutes=4):
    waiting = load**agents / math.factorial(agents) * agents / (agents - load)
    chance = waiting / (waiting + sum(load**k / math.factorial(k) for k in range(agents)))
    return chance * minutes / (agents - load)


def test_both_forms_of_the_command_example_find_the_staffing_that_erlang_gives(tmp_path):
    search = '[search]\nmethod = "grid"\nbudget = 18\n[simulation]\nreplications = 2\nconfirm = 2\n'
    results = [
        twinopt.run(twinopt.load(copy_of("command", tmp_path / name, name, search)), workers=0, cache=tmp_path / "c")
        for name in ("study.toml", "persistent.toml")
    ]
    assert results[0].best == results[1].best == {"agents": min(range(9, 17), key=lambda n: n + 8 * erlang_wait(n))}
    assert results[0].objective == results[1].objective
    assert results[0].failed == results[1].failed == 0


def test_sumo_favours_the_busy_street_and_a_green_wave(tmp_path):
    pytest.importorskip("sumo")
    path = copy_of("sumo", tmp_path, search='[search]\nmethod = "grid"\nbudget = 8\n[simulation]\nconfirm = 2\n')
    subprocess.run([sys.executable, path.with_name("make_network.py")], check=True)
    text = path.read_text()
    few = "[variables]\nmain_green = [30]\nside_green = [12, 30]\noffset = [0, 20, 40]\n"
    path.write_text(text[: text.index("[variables]")] + few + text[text.index("[objective]") :])
    result = twinopt.run(twinopt.load(path), workers=0, cache=tmp_path / "cache")
    # The main street has three times the traffic, and its 250 m between the signals take 18 s at 13.9 m/s.
    assert result.best == {"main_green": 30, "side_green": 12, "offset": 20}
    assert result.failed == 0
    assert result.objective == pytest.approx(result.outputs["time_loss"] + result.outputs["entry_delay"])


def test_the_plant_simulation_study_has_a_path_for_each_of_its_values(tmp_path):
    study = tomllib.loads((EXAMPLES / "plant_simulation" / "study.toml").read_text())
    space = Space.read(study["variables"])
    [x] = space.decode(space.top[None])
    assert x == {"buffer": [20, 20], "cycle": 60}
    adapter = PlantSimulation(PlantSimulationSettings.read(study["model"]["plant_simulation"]), {})
    adapter.check(tmp_path, x, x)
    with pytest.raises(InputError, match="buffer has 3 values and 2 paths"):
        adapter.check(tmp_path, x | {"buffer": [1, 2, 3]}, x)
