import math
import re
import runpy
import shutil
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest

import twinopt
from twinopt.engine.records import without_metadata
from twinopt.models_adapters.outputs import outputs_of
from twinopt.models_adapters.protocol import RunError

pytest.importorskip("fmpy")
pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="it needs a C compiler")
ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The example, with its FMU built, and with copies that are for model exchange only or for another system."""
    folder = shutil.copytree(ROOT / "examples" / "fmu", tmp_path_factory.mktemp("fmu") / "étude 1")
    runpy.run_path(str(folder / "make_fmu.py"))
    with (
        zipfile.ZipFile(folder / "tank.fmu") as built,
        zipfile.ZipFile(folder / "exchange.fmu", "w") as exchange,
        zipfile.ZipFile(folder / "foreign.fmu", "w") as foreign,
    ):
        for name in built.namelist():
            exchange.writestr(name, re.sub(rb"<CoSimulation[^>]*>", b"", built.read(name)))
            foreign.writestr(re.sub(r"binaries/.*", "binaries/win32/tank.dll", name), built.read(name))
    return folder


def level(time, area, inflow, valve=1):
    return inflow / valve * (1 - math.exp(-valve * time / area))


def study_of(folder, variables, **keys):
    return twinopt.Study({"fmu": "tank.fmu", **keys}, variables, minimise="tank_level", folder=folder)


def outputs(folder, scratch, x, seed=1, **keys):
    variables = {name: {"low": 0.5, "high": 9, "count": 2} if name == "flow" else [x[name]] for name in x}
    with study_of(folder, variables, **keys).adapter.open(folder, scratch) as model:
        return without_metadata(outputs_of(model(x, seed)))


@pytest.mark.parametrize("fmu", ["tank.fmu", "exchange.fmu"])
def test_final_values_and_series_are_those_of_the_exact_solution(folder, tmp_path, fmu):
    keys = {"series": "tank_level", "samples": 4, "stop_time": 6, "tolerance": 1e-8, "outputs": ["der(tank.level)"]}
    found = outputs(folder, tmp_path, {"flow": [1, 2], "pumps": 2}, fmu=fmu, parameters={"tank": {"area": 4}}, **keys)
    last = level(6, 4, 6)
    expected = {f"tank_level_{place}": level(2 * place, 4, 6) for place in range(4)}
    expected |= {"tank_level": last, "tank_level_max": last, "tank_level_min": 0, "tank_level_mean": 6 - 4 * last / 6}
    assert found == pytest.approx(expected | {"der_tank_level": (6 - last) / 4}, rel=1e-5)


def test_the_seed_goes_to_the_parameter_of_that_name_and_without_one_the_model_is_exact(folder, tmp_path):
    first, second, again = (outputs(folder, tmp_path, {"noise": 1}, seed) for seed in (1, 2, 1))
    assert first == again != second
    plans = [study_of(folder, {"pumps": (1, 2)}, **keys).plan for keys in ({}, {"seed_parameter": False})]
    assert [plan.deterministic for plan in plans] == [False, True]


def test_the_example_is_the_manuals_recipe_and_finds_the_best_tank(folder):
    recipe = re.search(r"```toml\n(.*?)```", (ROOT / "docs/models/fmu.md").read_text("utf-8"), re.DOTALL)[1]
    assert tomllib.loads(recipe).items() <= tomllib.loads((folder / "study.toml").read_text()).items()
    result = twinopt.run(folder / "study.toml", workers=0, method="grid", replications=2)
    allowed = [(area, pumps) for area in range(1, 7) for pumps in (1, 2, 3) if level(10, area, pumps) <= 2.2]
    assert tuple(result.best.values()) == max(allowed, key=lambda point: level(2, *point))
    assert result.failed == 0


@pytest.mark.parametrize("fmu", ["tank.fmu", "exchange.fmu"])
def test_a_run_that_ends_early_counts_only_if_the_study_says_so(folder, tmp_path, fmu):
    with pytest.raises(RunError, match=r"stopped at time 1\.(38|4) of 10; .*ends_itself"):
        outputs(folder, tmp_path, {"tank_rim": 0.5}, fmu=fmu)
    found = outputs(folder, tmp_path, {"tank_rim": 0.5}, fmu=fmu, ends_itself=True)
    assert found["tank_level"] == pytest.approx(0.5, abs=0.01)


def test_an_error_in_the_fmu_fails_the_run(folder, tmp_path):
    with pytest.raises(RunError, match="fmi2DoStep failed"):
        outputs(folder, tmp_path, {"valve": 0})


@pytest.mark.parametrize(
    ("x", "keys", "message"),
    [
        ({"tank_arae": 1}, {}, "did you mean 'tank_area'"),
        ({"der_tank_level": 1}, {}, r"does not let der\(tank.level\) be set"),
        ({"pumps": 2.5}, {}, "of type Integer, and cannot take 2.5"),
        ({"tank_area": 0}, {}, "takes 0.1 to inf, not 0"),
        ({"valve": "open"}, {}, "cannot take 'open'"),
        ({"tank_area": 1}, {"parameters": {"tank.area": 2}}, "set twice"),
        ({"valve": 1}, {"parameters": {"flow": [1]}}, "takes 2 values, not 1"),
        ({"valve": 1}, {"series": ["levl"]}, "model.series: the FMU has no variable 'levl'"),
        ({"valve": 1}, {"stop_time": 0}, "model.stop_time"),
        ({"valve": 1}, {"fmu": "tank.c"}, "is no FMU"),
        ({"valve": 1}, {"fmu": "none.fmu"}, "there is no"),
        ({"valve": 1}, {"fmu": "foreign.fmu"}, "built for win32, and this is"),
        ({"valve": 1}, {"template": "a"}, "model.template: it applies only to a command"),
    ],
)
def test_a_wrong_study_is_refused_before_any_run(folder, tmp_path, x, keys, message):
    with pytest.raises(twinopt.InputError, match=message):
        outputs(folder, tmp_path, x, **keys)


def test_a_missing_library_is_named_with_its_cure(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "fmpy", None)
    with pytest.raises(twinopt.InputError, match=r'pip install "twinopt\[fmu\]"'):
        study_of(folder, {"valve": (1, 2)})
