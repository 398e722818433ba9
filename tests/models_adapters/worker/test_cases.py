"""A worker runs all the scenarios of a study in one process, and no scenario can tell."""

import _ctypes
import os
import sys

import psutil
import pytest

import twinopt

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DEMANDS = {"base": 4, "low": 2, "peak": 12}
FUNCTION = """
def simulate(x, demand):
    return {"cost": demand * x["a"], "process": os.getpid()}
"""
CLASS = """
class simulate:
    def __init__(self, demand):
        {keep}
        with open("../built", "a") as file:
            file.write(f"{{demand}} ")

    def __call__(self, x):
        return {{"cost": {recall} * x["a"], "process": os.getpid()}}
"""


@pytest.fixture
def robust(bench):
    def run(model, demands=DEMANDS, **keys):
        """Search with a method that goes from scenario to scenario at each point, and check every run's cost."""
        if isinstance(model, str):
            bench.write("model.py", f"import os\n{model}")
            model = "model.py"
        own, *others = demands
        result = twinopt.optimise(
            model,
            {"a": (1, 4)},
            parameters={"demand": demands[own]},
            scenarios={name: {"parameters": {"demand": demands[name]}} for name in others},
            minimise="cost",
            robust="mean",
            method="annealing",
            budget=3 * len(demands),
            **{"deterministic": True, "spot_checks": False, "workers": 0, "folder": bench.folder} | keys,
        )
        assert [row["cost"] for row in result.history] == [demands[r["scenario"]] * r["a"] for r in result.history]
        assert len(result.history) > len(demands)
        return result

    return run


def processes(result):
    return len({row["process"] for row in result.history})


def test_thirty_scenarios_take_one_process_and_its_guard(robust):
    earlier, seen = set(psutil.Process().children(recursive=True)), set()
    demands = {"base": 1} | {f"s{demand}": demand for demand in range(2, 32)}
    result = robust(FUNCTION, demands, progress=lambda _: seen.update(psutil.Process().children(recursive=True)))
    # In a virtual environment on Windows, each Python has a launcher.
    assert (processes(result), len(seen - earlier)) == (1, 4 if sys.platform == "win32" else 2)


@pytest.mark.parametrize(
    ("keep", "recall"),
    [
        ("self.demand = demand", "self.demand"),
        ("global DEMAND; DEMAND = demand", "DEMAND"),
        ("import settings; settings.demand = demand", "__import__('settings').demand"),
        ("os.environ.setdefault('DEMAND', str(demand))", "int(os.environ['DEMAND'])"),
    ],
)
def test_a_class_is_built_once_for_each_scenario_wherever_it_keeps_its_parameters(bench, robust, keep, recall):
    bench.write("settings.py", "")
    assert processes(robust(CLASS.format(keep=keep, recall=recall))) == 1
    assert sorted(map(int, (bench.folder.parent / "built").read_text().split())) == [2, 4, 12]


def test_a_class_that_is_passed_as_an_object_has_its_own_attributes_in_each_scenario(robust):
    class Line:
        def __init__(self, demand):
            Line.demand = demand

        def __call__(self, x):
            return {"cost": Line.demand * x["a"], "process": os.getpid()}

    assert processes(robust(Line, timeout=60)) == 1


def test_a_class_that_hands_its_parameters_to_an_installed_package_gets_a_process_for_each(bench, robust, monkeypatch):
    monkeypatch.syspath_prepend(bench.write("../site-packages/traffic.py", "").parent.resolve())
    model = "import traffic\n" + CLASS.format(keep="traffic.demand = demand", recall="traffic.demand")
    assert processes(robust(model)) == 3
    assert len((bench.folder.parent / "built").read_text().split()) == 3


@pytest.mark.skipif(not hasattr(_ctypes, "__file__"), reason="it needs a compiled library to load")
def test_a_model_that_loads_a_compiled_library_gets_a_process_for_each(robust):
    assert processes(robust(f"import ctypes\nctypes.CDLL({_ctypes.__file__!r}){FUNCTION}")) == 3


def test_a_model_that_loads_only_once_in_a_process_gets_a_process_for_each(robust):
    assert processes(robust(f"import multiprocessing\nmultiprocessing.set_start_method('spawn'){FUNCTION}")) >= 3


def test_a_crash_in_one_scenario_fails_no_run_of_another(robust):
    crash = "if demand == 12 and not os.path.exists('../crashed'): os.mkdir('../crashed'); os._exit(3)"
    assert robust(FUNCTION.replace("return", f"{crash}\n    return")).failed == 0


def test_with_licences_only_one_scenario_is_open_at_a_time(robust):
    model = CLASS.format(keep="os.mkdir('../licence'); self.demand = demand", recall="self.demand")
    robust(f"{model}\n    def close(self):\n        os.rmdir('../licence')", {"base": 4, "low": 2}, licences=1)


def test_a_persistent_program_is_started_with_each_scenarios_parameters(bench, robust):
    text = """
        import json, sys
        for line in sys.stdin:
            print(json.dumps({"cost": int(sys.argv[1]) * json.loads(line)["a"]}))
    """
    bench.write("program.py", text)
    robust({"command": ["python", "program.py", "{demand}"], "persistent": True})


def test_each_scenario_depends_on_the_files_that_it_reads_itself(bench, robust):
    model = """
import functools

@functools.cache
def read(name):
    return int(open(name).read())

def simulate(x, demand):
    return {"cost": demand * x["a"] + 0 * read("common.txt") * read(f"{demand}.txt")}
"""
    for name in ("common", *DEMANDS.values()):
        bench.write(f"{name}.txt", "1")
    runs = robust(model).simulated
    bench.write("2.txt", "22")
    assert robust(model).simulated == runs // 3
    bench.write("common.txt", "22")
    assert robust(model).simulated == runs


def test_a_file_that_a_package_reads_for_the_first_scenario_alone_is_checked_for_the_others(bench, robust, monkeypatch):
    price = bench.write("../prices/price.txt", "1").resolve()
    package = f"import functools\nprice = functools.cache(lambda: int(open({str(price)!r}).read()))"
    monkeypatch.syspath_prepend(bench.write("../site-packages/tariff.py", package).parent.resolve())
    model = "import tariff\ndef simulate(x, demand): return {'cost': demand * x['a'], 'price': tariff.price()}"
    robust(model, {"base": 4, "low": 2}, spot_checks=True)
    price.write_text("22")
    assert {row["price"] for row in robust(model, {"base": 4, "low": 2}, spot_checks=True).history} == {22}
