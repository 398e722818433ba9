import random
import subprocess
import sys

import numpy as np
import pytest

import twinopt


def value_of(study, **options):
    (row,) = twinopt.evaluate(study, [{"a": 1}], replications=1, workers=0, **options)
    return row["objective"]


def plain(bench, **keys):
    return twinopt.Study(keys.pop("python", "model.py:simulate"), {"a": (1, 3)}, folder=bench.folder, **keys)


@pytest.mark.parametrize(
    ("importing", "file"),
    [
        ("from helper import RATE", "helper.py"),
        ("import middle\n    RATE = middle.RATE", "helper.py"),
        ("from parts.rates import RATE", "parts/rates.py"),
        ("import importlib\n    RATE = importlib.import_module('helper').RATE", "helper.py"),
        ("import sys\n    sys.path.append('lib')\n    from tucked import RATE", "lib/tucked.py"),
    ],
)
def test_editing_a_local_module_gets_fresh_runs(bench, importing, file):
    bench.write("model.py", f"def simulate(x):\n    {importing}\n    return RATE\n")
    bench.write("middle.py", "from helper import RATE")
    for rate in (1, 2, 1):
        bench.write(file, f"RATE = {rate}")
        assert value_of(plain(bench)) == rate


def test_a_model_inside_a_package_may_import_relatively(bench):
    bench.write("plant/__init__.py", "")
    bench.write("plant/line.py", "from .rates import RATE\ndef simulate(x):\n    return RATE\n")
    for rate, place in ((1, "plant/line.py:simulate"), (2, "plant.line:simulate")):
        bench.write("plant/rates.py", f"RATE = {rate}")
        assert value_of(plain(bench, python=place)) == rate


def test_identity_follows_files_parameters_version_and_seed_but_not_the_folder(bench, tmp_path):
    bench.write("data/rates.csv", "1")

    def identity(**keys):
        return plain(bench, files=["data"], minimise="cost", **keys).simulation().identity.hash

    hashes = [identity(), identity(parameters={"noise": 2}), identity(version="2"), identity(simulation_seed=1)]
    assert identity(seed=5, budget=77, timeout=9) == hashes[0]
    bench.folder = bench.folder.rename(tmp_path / "moved")
    assert identity() == hashes[0]
    bench.write("data/rates.csv", "2")
    assert len({*hashes, identity()}) == 5


def test_a_file_that_changes_during_a_study_stops_it(bench):
    bench.write("rates.txt", "1")
    bench.write("model.py", "def simulate(x):\n    open('rates.txt', 'a').write('1')\n    return 1\n")
    with pytest.raises(twinopt.ModelError, match=r"rates\.txt changed while the study ran"):
        value_of(plain(bench, files=["rates.txt"]))


SCRIPT = """
import sys, twinopt
RATES = {{"rate": float(sys.argv[1])}}
CALLS = []

class Machine:
    def speed(self):
        return {speed}

def simulate(x):
    CALLS.append(x)
    return RATES["rate"] * Machine().speed() + x["a"]

result = twinopt.optimise(simulate, {{"a": (1, 3)}}, method="grid", budget={budget}, deterministic=True, workers=0)
print(result.objective, len(CALLS) - result.checked)
"""


def test_a_scripts_model_is_known_by_what_it_uses_and_not_by_the_rest_of_the_script(bench):
    def run(rate, **blanks):
        script = bench.write("script.py", SCRIPT.format(**blanks))
        return subprocess.check_output([sys.executable, script, rate], cwd=bench.folder, text=True).split()

    assert run("2", speed=1, budget=10) == ["3.0", "3"]
    assert run("2", speed=1, budget=20) == ["3.0", "0"]
    assert run("5", speed=1, budget=20) == ["6.0", "3"]
    assert run("5", speed=2, budget=20) == ["11.0", "3"]


def test_a_script_that_holds_on_to_the_global_generators_is_seeded_and_known_again(bench):
    text = """
        import sys, twinopt
        from random import gauss, random
        from numpy.random import normal

        def simulate(x):
            return gauss(0, 1) + random() + normal()

        keys = {"budget": 6, "method": "grid", "timeout": float(sys.argv[1]) or None, "cache": sys.argv[2]}
        result = twinopt.optimise(simulate, {"a": (1, 3)}, replications=2, workers=0, **keys)
        print(result.simulated, [row["value"] for row in result.history])
    """
    command = [sys.executable, bench.write("script.py", text)]
    runs = [("0", "one"), ("60", "two"), ("0", "one")]
    here, apart, again = (subprocess.check_output([*command, *run], cwd=bench.folder, text=True) for run in runs)
    assert here == apart == "6" + again.removeprefix("0")


def test_a_notebook_cell_is_reused_only_with_a_version(tmp_path):
    cell = {"__name__": "__main__"}
    exec(compile("def simulate(x):\n    return x['a']", "<cell 1>", "exec"), cell)

    def simulated(**keys):
        keys |= {"method": "grid", "deterministic": True, "workers": 0, "cache": tmp_path}
        return twinopt.optimise(cell["simulate"], {"a": (1, 3)}, **keys).simulated

    with pytest.warns(UserWarning, match="will not be reused.*notebook cell.*version"):
        assert [simulated(), simulated()] == [3, 3]
    # A timeout puts the model in a process of its own, so the cell has to travel.
    assert [simulated(version="1", timeout=60), simulated(version="1")] == [3, 0]


def test_the_global_generators_are_seeded_for_each_run_and_then_put_back(bench):
    bench.write(
        "model.py",
        "import random, numpy\ndef simulate(x):\n    return {'a1': random.random(), 'b1': numpy.random.rand()}\n",
    )
    random.seed(1)
    result = twinopt.run(plain(bench, minimise="a1", method="grid", replications=2, confirm=0), workers=0)
    assert random.random() == random.Random(1).random()
    for row in result.history:
        assert (row["a1"], row["b1"]) == (
            random.Random(row["seed"]).random(),
            np.random.RandomState(row["seed"]).rand(),
        )


@pytest.mark.parametrize("debugged", [True, False], ids=["in this process", "in its own"])
def test_a_class_is_built_once_for_the_study_and_once_to_repeat_its_winner(bench, debugged, monkeypatch):
    monkeypatch.setattr("twinopt.models_adapters.worker.runner.is_debugged", lambda: debugged)
    text = """
        class Line:
            def __init__(self, rate):
                self.rate = rate
                open("events", "a").write("built ")
            def __call__(self, x, seed):
                return self.rate * x["a"]
            def close(self):
                open("events", "a").write("closed")
    """
    bench.write("model.py", text)
    study = plain(bench, python="model.py:Line", parameters={"rate": -2}, budget=10, method="grid")
    assert twinopt.run(study, workers=0).objective == -6
    assert (bench.folder / "events").read_text() == "built closed" * 2


def test_a_crash_late_in_a_batch_costs_no_other_run(bench):
    text = """
        import os
        def simulate(x):
            open("calls", "a").write(f"{x['a']} ")
            return os._exit(1) if x["a"] in (90, 91, 99) else None if x["a"] == 89 else 1
    """
    bench.write("model.py", text)
    study = twinopt.Study("model.py", {"a": (0, 99)}, timeout=60, retries=0, folder=bench.folder)
    rows = twinopt.evaluate(study, [{"a": a} for a in range(100)], replications=1, workers=0)
    assert [row["point"]["a"] for row in rows if row["failed"]] == [89, 90, 91, 99]
    assert (bench.folder / "calls").read_text().split() == list(map(str, range(100)))


def test_a_model_that_prints_without_end_fills_neither_memory_nor_log(bench):
    text = "def simulate(x):\n    for _ in range(300):\n        print('x' * 10**6)\n    exit('last words')\n"
    bench.write("model.py", text)
    with pytest.raises(twinopt.ModelError, match="last words") as raised:
        value_of(plain(bench, timeout=200, retries=0))
    assert len(str(raised.value)) < 5000
    assert (bench.folder / ".twinopt" / "model.log").stat().st_size < 100_000
