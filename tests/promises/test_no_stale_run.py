"""A change to anything that a model uses gets fresh runs, and nothing else does."""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
import time

import pytest

import twinopt
from twinopt.models_adapters.identity import hashes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
posix = pytest.mark.skipif(sys.platform == "win32", reason="it needs a shell")


def outcome(result):
    return result.best["a"], result.simulated


@pytest.mark.parametrize(
    ("before", "target", "file", "text"),
    [
        ("KIND = 'fmu'", "int(Path(__file__).with_name('deep').joinpath(f'p.{KIND}').read_text())", "deep/p.fmu", "{}"),
        ("import numpy; T = numpy.loadtxt('../beside/t')", "float(T)", "../beside/t", "{}"),
        ("sys.path.append(os.path.join('..', 'sim', 'src')); import plant", "plant.T", "../sim/src/plant.py", "T = {}"),
        ("import runpy", "runpy.run_path('set' + 'tings.py')['T'] if x['a'] > 0 else 5", "settings.py", "T = {}"),
    ],
)
def test_a_file_counts_however_it_is_reached(bench, study, model, before, target, file, text):
    model(target, before)
    found = []
    for value in (2, 7, 2):
        bench.write(file, text.format(value))
        found.append(outcome(study()))
    assert found == [(2, 10), (7, 10), (2, 0)]


@pytest.mark.parametrize(
    ("before", "target", "file"),
    [
        ("", "7 if os.path.exists('rush') else 2", "rush"),
        ("", "7 if os.access('../rush', os.R_OK) else 2", "../rush"),
        ("", "2 + 5 * len(list(Path().rglob('*.job')))", "orders/late/new.job"),
        ("import glob", "2 + 5 * len(glob.glob('orders/*.csv'))", "orders/new.csv"),
        ("try:\n    import site_rules\n    T = 7\nexcept ImportError:\n    T = 2", "T", "site_rules.py"),
    ],
)
def test_a_file_that_appears_counts_if_the_model_had_looked_for_it(bench, study, model, before, target, file):
    model(target, before)
    bench.write("orders/readme", "")
    assert outcome(study()) == (2, 10)
    bench.write(file, "")
    again = study()
    assert (outcome(again), again.notes[0].startswith(f"{file} has appeared")) == ((7, 10), True)


def test_a_file_that_the_models_pattern_leaves_out_costs_no_run(bench, study, model):
    model("sum(int(open(name).read()) for name in glob.glob('data/*.txt'))", "import glob")
    bench.write("data/a.txt", "2")
    study()
    bench.write("data/.DS_Store", "")
    bench.write("data/a.txt~", "7")
    again = study()
    assert (outcome(again), again.checked, again.notes) == ((2, 0), 0, [])


def test_a_model_that_takes_the_newest_file_follows_the_files_times(bench, study, model):
    model("int(max(Path('data').iterdir(), key=os.path.getmtime).read_text())")
    files = {value: bench.write(f"data/{value}.txt", str(value)) for value in (2, 7)}
    for newest, oldest in ((2, 7), (7, 2)):
        os.utime(files[newest], (2e9, 2e9))
        os.utime(files[oldest], (1e9, 1e9))
        assert outcome(study()) == (newest, 10)


def set_prices(file, prices):
    if file.suffix == ".json":
        file.write_text(json.dumps(prices))
        return
    script = "create table if not exists log(a); drop table if exists prices; create table prices(price);"
    rows = "".join(f"insert into prices values({price});" for price in prices)
    sqlite3.connect(file).executescript(script + rows).connection.close()


@pytest.mark.parametrize(
    ("file", "before", "inside"),
    [
        (
            "p.db",
            "import sqlite3; db = sqlite3.connect('p.db', isolation_level=None); db.execute('pragma synchronous = 0')",
            "P = [row[0] for row in db.execute('select * from prices')]; db.execute('insert into log values(1)')",
        ),
        ("p.json", "", "P = json.load(open('p.json')); Path('p.json').write_text(json.dumps([*P, 0]))"),
        (
            "p.json",
            "os.path.exists('p.json') or Path('p.json').write_text(str(DEFAULT))",
            "P = json.load(open('p.json'))",
        ),
    ],
    ids=["a database with a log", "a file that is saved again", "a default that is created"],
)
def test_a_file_that_the_model_also_writes_counts_when_someone_else_changes_it(
    bench, study, model, file, before, inside
):
    prices = [abs(a - 2) + 1 for a in range(10)]
    model("x['a'] - P[x['a']]", f"import json\nDEFAULT = {prices}\n{before}", inside)
    if "DEFAULT" not in before:
        set_prices(bench.folder / file, prices)
    first, same = study(), study()
    assert (outcome(first), outcome(same), same.checked, same.notes) == ((2, 10), (2, 0), 0, [])
    # One price, at a point that no spot check would try.
    set_prices(bench.folder / file, [*prices[:8], 0, prices[9]])
    changed = study()
    assert (outcome(changed), changed.notes[0].startswith(f"{file} changed")) == ((8, 10), True)


def test_a_spawned_childs_environment_counts(study, model, monkeypatch):
    inside = """
        code = "import os; os._exit(int(os.environ['T']))"
        child = multiprocessing.get_context("spawn").Process(target=exec, args=[code])
        child.start()
        child.join()
    """
    model("child.exitcode", "import multiprocessing", inside)
    monkeypatch.setenv("T", "0")
    assert study(high=1, spot_checks=False).best == {"a": 0}
    monkeypatch.setenv("T", "1")
    assert "The environment variable T changed" in study(high=1, spot_checks=False).notes[0]


def test_a_missing_file_that_failed_some_runs_costs_only_those(bench, study, model):
    model("7", inside="x['a'] == 7 and open('rush')")
    assert study().failed == 1
    bench.write("rush", "")
    assert outcome(study()) == (7, 1)


@posix
def test_a_link_that_is_pointed_elsewhere_counts(bench, study, model, tmp_path):
    model("int(open('../current/t').read())")
    for value in (2, 7):
        (tmp_path / "current").unlink(missing_ok=True)
        (tmp_path / "current").symlink_to(bench.write(f"../year {value}/t", str(value)).parent)
        assert outcome(study()) == (value, 10)


@posix
def test_a_file_far_away_that_only_native_code_reads_is_checked(bench, study, model):
    reading = "libc = ctypes.CDLL(None); ctypes.c_int(libc.read(libc.open(DATA.encode(), 0), text, 1))"
    model("int(text.value)", "import ctypes\nDATA = '../far/t'\ntext = ctypes.create_string_buffer(2)", reading)
    for value in (2, 7):
        bench.write("../far/t", str(value))
        assert outcome(study()) == (value, 10)


@posix
@pytest.mark.parametrize(
    ("file", "cause"), [("../far/t", "its compiled code"), ("data/t", "A file in the folder data")]
)
def test_so_is_one_that_nothing_names(bench, study, model, monkeypatch, file, cause):
    monkeypatch.setattr("twinopt.models_adapters.identity.fingerprint.MOST_ENTRIES", 5)
    for day in range(6):
        bench.write(f"data/{day}", "")
    before = "import ctypes\nlibc, text = ctypes.CDLL(None), ctypes.create_string_buffer(2)"
    model("int(text.value)", before, f"libc.read(libc.open(b'{file}', 0), text, 1)")
    for value in (2, 7):
        bench.write(file, str(value))
        assert outcome(result := study()) == (value, 10)
    assert cause in result.notes[0]


def test_a_database_counts(bench, study, model):
    model("sqlite3.connect('plant.db').execute('pragma user_version').fetchone()[0]", "import sqlite3")
    for value in (2, 7):
        sqlite3.connect(bench.folder / "plant.db").execute(f"pragma user_version = {value}").connection.close()
        assert outcome(study()) == (value, 10)


def test_an_environment_variable_counts_and_its_value_is_not_stored(bench, study, model, monkeypatch):
    model("len(os.environ.get('PLANT_KEY', 'no'))")
    assert outcome(study()) == (2, 10)
    monkeypatch.setenv("PLANT_KEY", "sesame7")
    assert outcome(study()) == (7, 10)
    assert b"sesame7" not in (bench.folder / ".twinopt" / "data.mdb").read_bytes()


def test_a_module_counts_by_the_place_that_it_is_imported_from(bench, study, model, monkeypatch, tmp_path):
    # The two agree at every point that a spot check could try.
    model("4", "import plant")
    for name in ("old", "new"):
        bench.write(f"../{name}/plant.py", f"NAME = '{name}'")
        monkeypatch.syspath_prepend(tmp_path / name)
        assert study().simulated == 10


def test_a_package_that_only_a_finder_knows_is_loaded_and_counts(bench, study, monkeypatch, tmp_path):
    finder = f"""
        import importlib.machinery, sys
        class Finder:
            def find_spec(name, path=None, target=None):
                if name == "works":
                    return importlib.machinery.PathFinder.find_spec(name, [{str(tmp_path / "repo")!r}])
        sys.meta_path.append(Finder)
    """
    monkeypatch.setenv("PYTHONPATH", str(bench.write("../start/sitecustomize.py", finder).parent))
    monkeypatch.setattr(sys, "meta_path", list(sys.meta_path))
    exec((tmp_path / "start" / "sitecustomize.py").read_text(), {})
    bench.write("../repo/works/__init__.py", "")
    bench.write("../repo/works/line.py", "from works import core\ndef simulate(x): return (x['a'] - core.T) ** 2")
    for value in (2, 7):
        bench.write("../repo/works/core.py", f"T = {value}")
        assert outcome(study("works.line:simulate")) == (value, 10)


def test_comments_outputs_and_a_new_terminal_cost_no_run(bench, study, model, monkeypatch):
    writing = "Path('last.csv').write_text(str(x)); Path('last.csv').read_text(); print(x, file=open('log.csv', 'a'))"
    model("rates.T", "import rates", writing)
    bench.write("rates.py", "T = 3")
    bench.write("input.csv", "")
    keys = {"files": ["**/*.csv"], "out": bench.folder / "results"}
    assert outcome(study(**keys)) == (3, 10)
    bench.write("rates.py", '"""The rates."""\n\nT = (\n    3  # measured\n)\n')
    bench.write("notes.py", "")
    bench.write("README.md", "")
    for name in ("TERM_SESSION_ID", "SHLVL", "COLUMNS", "ANYTHING"):
        monkeypatch.setenv(name, "71")
    again = study(**keys)
    assert (again.simulated, again.checked) == (0, 0)


def test_a_copied_project_keeps_its_runs_and_follows_its_own_files(bench, study, model, tmp_path):
    model("int(open('t').read())")
    bench.write("t", "2")
    study()
    copy = shutil.copytree(bench.folder, tmp_path / "copy")
    assert outcome(study(folder=copy)) == (2, 0)
    (copy / "t").write_text("7")
    assert outcome(study(folder=copy)) == (7, 10)


def first_byte(x):
    with open("large.bin", "rb") as file:
        return (x["a"] - file.read(1)[0]) ** 2


def test_a_file_too_large_to_hash_in_every_command_is_recognised_in_a_copy(bench, study, tmp_path, monkeypatch):
    monkeypatch.setattr(hashes, "LARGEST_HASHED", 100_000)
    (bench.folder / "large.bin").write_bytes(b"\2" * 200_000)
    os.utime(bench.folder / "large.bin", (1e9, 1e9))
    study(first_byte)
    copy = shutil.copytree(bench.folder, tmp_path / "copy", copy_function=shutil.copyfile)
    assert outcome(study(first_byte, folder=copy)) == (2, 0)
    (copy / "large.bin").write_bytes(b"\7" * 200_000)
    os.utime(copy / "large.bin", (1.5e9, 1.5e9))
    assert outcome(study(first_byte, folder=copy)) == (7, 10)


def test_a_folder_that_a_library_adds_to_the_path_is_no_change_of_packages(study, monkeypatch, tmp_path):
    study(abs_of)
    (tmp_path / "site-packages/ray/thirdparty_files/psutil-7.0.dist-info").mkdir(parents=True)
    monkeypatch.syspath_prepend(tmp_path / "site-packages/ray/thirdparty_files")
    again = study(abs_of)
    assert (again.simulated, again.checked, again.notes) == (0, 0, [])


def abs_of(x):
    return abs(x["a"])


@pytest.mark.parametrize(("name", "files"), [("t.dat", []), ("t.py", ["t.py"])])
def test_a_file_that_is_edited_in_mid_study_stops_it_and_poisons_nothing(bench, study, model, name, files):
    reader = f"subprocess.check_output([sys.executable, '-S', {name!r}])" if files else f"open({name!r}).read()"
    model(f"int({reader})", "import time", "time.sleep(0.03)")
    text = "print({})" if files else "{}"
    bench.write(name, text.format(7))

    def edit(progress):
        if progress.runs:
            bench.write(name, text.format(2))
            time.sleep(0.03)

    with pytest.raises(twinopt.ModelError, match=f"{name} changed while the study ran"):
        study(files=files, progress=edit)
    bench.write(name, text.format(7))
    result = study(files=files)
    assert [row["value"] for row in result.history] == [(row["a"] - 7) ** 2 for row in result.history]
    assert result.cache_hits


def test_a_file_that_appears_in_mid_study_stops_it(bench, study, model):
    model("7 if os.path.exists('rush') else 2", "import time", "time.sleep(0.03)")
    with pytest.raises(twinopt.ModelError, match="rush changed while the study ran"):
        study(progress=lambda progress: progress.runs and bench.write("rush", "") and time.sleep(0.05))


def demand_of_the_environment(x):
    time.sleep(0.03)
    return int(os.environ["DEMAND"])


def test_a_variable_that_is_set_in_mid_study_stops_a_model_in_this_process(study, monkeypatch):
    monkeypatch.setenv("DEMAND", "2")
    with pytest.raises(twinopt.ModelError, match="variable DEMAND changed while the study ran"):
        study(demand_of_the_environment, progress=lambda progress: progress.runs and monkeypatch.setenv("DEMAND", "7"))


def test_code_that_is_edited_in_mid_study_leaves_the_study_on_the_old_model_and_says_so(study, model):
    model("2")
    result = study(progress=lambda progress: model("7") if progress.runs else None)
    assert (outcome(result), "model.py changed while the study ran" in result.notes[0]) == ((2, 10), True)
    assert outcome(study()) == (7, 10)


def script(bench, text, *arguments):
    command = [sys.executable, bench.write("script.py", text), *map(str, arguments)]
    return subprocess.check_output(command, cwd=bench.folder, text=True).split()


def test_an_object_is_known_by_which_of_its_parts_are_the_same_one(study):
    scope = {"__name__": "__main__", "SAW": {"minutes": 1}, "PRESS": {"minutes": 3}}
    exec("def simulate(x): return (x['a'] - sum(step['minutes'] for step in ROUTE)) ** 2", scope)
    for last, best in (("SAW", 5), ("PRESS", 7)):
        scope["ROUTE"] = [scope["SAW"], scope["PRESS"], scope[last]]
        assert outcome(study(scope["simulate"], version=1)) == (best, 10)


def test_workers_run_the_model_as_a_script_has_set_it_up(bench):
    bench.write("setup_of.py", "import threading\nLOCK = threading.Lock()\nDEMAND = 1\nclass Plant:\n    shifts = 0")
    line = "import setup_of\ndef simulate(x):\n    from setup_of import Plant\n"
    bench.write("line.py", line + "    return (x['a'] - setup_of.DEMAND - Plant.shifts) ** 2")
    text = """
        import twinopt, setup_of, line
        for setup_of.DEMAND, setup_of.Plant.shifts in (5, 0), (5, 2):
            keys = dict(method="grid", deterministic=True, workers=0, timeout=60)
            print(twinopt.optimise(line.simulate, {"a": (0, 9)}, **keys).best["a"])
    """
    assert script(bench, text) == ["5", "7"]


def test_what_a_function_has_cached_in_this_process_is_read_again(bench):
    text = """
        import functools, pathlib, twinopt
        @functools.cache
        def demand():
            return int(open("demand").read())
        def simulate(x):
            return (x["a"] - demand()) ** 2
        for value in "272":
            pathlib.Path("demand").write_text(value)
            result = twinopt.optimise(simulate, {"a": (0, 9)}, method="grid", deterministic=True, workers=0)
            print(result.best["a"], result.simulated)
    """
    assert script(bench, text) == ["2", "10", "7", "10", "2", "0"]
