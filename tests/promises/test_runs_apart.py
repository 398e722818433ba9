"""Runs cannot disturb each other, and where they do, the result says so and claims nothing."""

import random
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import twinopt
from twinopt.engine.space.keys import suffix
from twinopt.running.session import Session, SessionOptions

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SOLVER = (
    'sleep 0.03; read a <"${1:-.}/in.txt"; echo $(( (a - $(cat target)) * (a - $(cat target)) )) >"${1:-.}/out.txt"'
)


@pytest.fixture
def two_workers(bench):
    def run():
        """What two workers make of a = 0 to 2 and of a = 3 to 5, at the same time; and their notes."""
        study = twinopt.Study("model.py", {"a": (0, 9)}, folder=bench.folder)
        keys = [study.box.layout.pack(study.box.encode({"a": a})[None])[0] + suffix(0) for a in range(6)]
        with Session(study, SessionOptions()) as session:
            simulation = session.validate_cache(study).simulation
            trials = session.backend.simulate_side_by_side(simulation, [keys[:3], keys[3:]])
        records = [record for trial in trials for record in trial.records]
        return records, [note for trial in trials for note in trial.dependencies.notes]

    return run


RIGHT = [{"value": (a - 7) ** 2} for a in range(6)]


@pytest.mark.skipif(sys.platform == "win32", reason="it needs a shell")
@pytest.mark.parametrize(
    ("place", "writing", "noted"),
    [
        ("Path()", "(HERE / 'in.txt').write_text(f'{a}\\n')", False),
        ("Path(__file__).resolve().parent", "os.system(f\"echo {a} >'{HERE}/in.txt'\")", False),
        ("Path(tempfile.gettempdir())", "os.system(f\"echo {a} >'{HERE}/in.txt'\")", False),
        ("Path(ELSEWHERE)", "(HERE / 'in.txt').write_text(f'{a}\\n')", True),
        ("Path(ELSEWHERE)", "os.system(f\"echo {a} >'{HERE}/in.txt'\")", True),
    ],
)
def test_workers_that_use_files_of_one_name_get_their_own_results(bench, two_workers, tmp_path, place, writing, noted):
    text = f"""
        import os, subprocess, tempfile
        from pathlib import Path
        ELSEWHERE = {str(tmp_path)!r}
        HERE = {place}
        def simulate(x):
            a = x["a"]
            {writing}
            subprocess.run(["sh", "solver.sh", HERE], check=True)
            return float((HERE / "out.txt").read_text())
    """
    for name, content in {"model.py": text, "solver.sh": SOLVER, "target": "7", "out.txt": "left by hand"}.items():
        bench.write(name, content)
    records, notes = two_workers()
    assert (records, bool(notes)) == (RIGHT, noted)


@pytest.mark.skipif(sys.platform == "win32", reason="it needs a shell")
@pytest.mark.parametrize("folder", ["large", ".hidden"])
def test_workers_whose_programs_write_in_a_linked_folder_get_their_own_results(
    bench, model, two_workers, monkeypatch, folder
):
    monkeypatch.setattr("twinopt.models_adapters.identity.fingerprint.MOST_ENTRIES", 5)
    for day in range(6):
        bench.write(f"{folder}/{day}", "")
    command = f"""f"echo {{x['a']}} >{folder}/in.txt; sleep 0.03; cat {folder}/in.txt\""""
    model("x['a'] + 7 - echo", inside=f"echo = int(subprocess.check_output({command}, shell=True) or -1)")
    assert two_workers()[0] == RIGHT


def test_what_workers_write_arrives_in_the_studys_folder(bench, model, two_workers, monkeypatch):
    # After every run, as for a slow model.
    monkeypatch.setattr("twinopt.models_adapters.isolation.workdir.SHARE", 1e9)
    inside = """
        os.makedirs("traces", exist_ok=True)
        Path(f"traces/{x['a']}.txt").write_text("trace")
        Path("last.txt").write_text(str(x["a"]))
        with open("calls.log", "a") as log:
            log.write(f"{x['a']}\\n")
    """
    model("int(open('../target').read())", inside=inside)
    bench.write("../target", "7")
    bench.write("calls.log", "earlier\n")
    assert two_workers()[0] == RIGHT
    assert sorted(file.stem for file in (bench.folder / "traces").iterdir()) == list("012345")
    assert sorted((bench.folder / "calls.log").read_text().split()) == [*"012345", "earlier"]
    assert sorted(file.read_text() for file in bench.folder.rglob("last.txt")) == ["2", "5"]


def test_a_worker_sees_a_file_that_it_waits_for_in_the_studys_folder(bench, model, two_workers, until):
    model("7", "import time", "Path('ready').touch()\nwhile not os.path.exists('go'):\n    time.sleep(0.01)")
    with ThreadPoolExecutor() as pool:
        pool.submit(lambda: until((bench.folder / "ready").exists) and bench.write("go", ""))
        assert two_workers() == (RIGHT, [])


@pytest.mark.parametrize(("port", "noted"), [("port", False), ("FIXED", True)])
def test_workers_that_start_a_server_each_get_its_answer(bench, two_workers, port, noted):
    import socket

    with socket.create_server(("127.0.0.1", 0)) as trial:
        fixed = trial.getsockname()[1]
    server = "import socket, sys, time\ns = socket.create_server(('127.0.0.1', int(sys.argv[1])))\n"
    bench.write("server.py", server + "while True:\n c = s.accept()[0]; time.sleep(0.03); c.send(sys.argv[2].encode())")
    text = f"""
        import socket, subprocess, sys, time
        FIXED = {fixed}
        def simulate(x, port):
            with subprocess.Popen([sys.executable, "-S", "server.py", str({port}), str(x["a"])]) as server:
                try:
                    for _ in range(2000):
                        with socket.socket() as link:
                            if link.connect_ex(("127.0.0.1", {port})) == 0:
                                return (int(link.recv(9)) - 7) ** 2
                        if server.poll() is not None:
                            raise RuntimeError("no server")
                        time.sleep(0.01)
                finally:
                    server.kill()
    """
    bench.write("model.py", text)
    records, notes = two_workers()
    assert (records, bool(notes)) == (RIGHT, noted)


@pytest.mark.parametrize(
    ("before", "inside", "place"),
    [
        ("class Stats:\n    waits = []", "Stats.waits.append(1); extra = len(Stats.waits)", "Stats.waits"),
        ("JOBS = [1]", "extra = JOBS.pop() if JOBS else 0", "JOBS"),
        ("def count(seen={}):\n    seen[len(seen)] = 1\n    return len(seen)", "extra = count()", "a default argument"),
    ],
)
def test_a_model_that_keeps_state_in_its_module_gets_a_clean_one_for_each_run(study, model, before, inside, place):
    model("6 + extra", before, inside)
    result = study()
    assert [row["value"] for row in result.history] == [(row["a"] - 7) ** 2 for row in result.history]
    assert (result.repeatable, place in result.notes[0]) == (True, True)


def test_state_is_cleared_though_it_does_not_show_in_the_first_runs(study, model):
    model("7 + (len(SEEN) > 5)", "SEEN = []", "SEEN.append(x)")
    result = study()
    assert [row["value"] for row in result.history] == [(row["a"] - 7) ** 2 for row in result.history]


def test_looking_for_state_wakes_none_of_the_models_objects(study, model):
    before = """
        class Closed(dict):
            def fail(self, *_):
                raise OSError("the file is closed")
            __len__ = __iter__ = __eq__ = __getattribute__ = values = fail
        TABLES = [Closed()]
        LAST = TABLES[0]
    """
    model("7", before)
    assert study().best == {"a": 7}


def test_a_model_that_only_caches_is_not_loaded_for_each_run(bench, study, model):
    model("TABLE['t']", "TABLE = {}\nprint(file=open('loads', 'a'), flush=True)", "TABLE.setdefault('t', 7)")
    result = study()
    assert (result.best, result.notes) == ({"a": 7}, [])
    # For the study, to compare a run with a fresh one, and to repeat the winner.
    assert len((bench.folder / "loads").read_text()) == 3


def test_a_run_that_changes_folder_or_numpys_errors_leaves_the_next_alone(bench, study, model):
    bench.write("data/t", "7")
    inside = "os.chdir('data'); numpy.log(numpy.zeros(1)); numpy.seterr(all='raise')"
    model("int(open('t').read())", "import numpy", inside)
    result = study(retries=0)
    assert (result.best, result.failed) == ({"a": 7}, 0)


LEAKING = """
    import random
    class Line:
        def __init__(self):
            self.waits = []
        def __call__(self, x, seed):
            self.waits.append(abs(x["a"] - 7) + random.random())
            return {"wait": sum(self.waits) / len(self.waits)}
"""


def test_a_leak_that_cannot_be_prevented_is_named_and_its_runs_are_set_aside(bench, study):
    bench.write("model.py", LEAKING)
    keys = {"deterministic": False, "budget": 14, "high": 3, "minimise": "wait", "constraints": ["wait <= 99"]}
    result = study("model.py:Line", **keys)
    assert (result.repeatable, result.interval, result.constraints[0]["confidence"]) == (False, None, None)
    assert any("state that earlier runs leave" in note for note in result.notes)
    again = study("model.py:Line", high=1, minimise="wait")
    assert (again.simulated, again.repeatable, 6 < again.objective < 7) == (2, True, True)


TOTAL = []


def piling(x):
    TOTAL.extend([x["a"]])
    return len(TOTAL)


def test_a_leak_in_this_process_is_found_though_the_first_run_wins(study):
    result = study(piling)
    assert (result.best, result.repeatable, "exact" in str(result)) == ({"a": 0}, False, False)
    assert "TOTAL" in result.notes[0]


@pytest.mark.parametrize(
    ("before", "draw", "cause"),
    [
        ("import numpy", "numpy.random.default_rng().random()", "do not come from its seed"),
        ("import numpy; RNG = numpy.random.default_rng(1)", "RNG.random()", "the random generator RNG"),
    ],
)
def test_a_model_that_ignores_its_seed_is_told_so_and_keeps_its_interval(study, model, before, draw, cause):
    model(f"1 + {draw} / 10", before)
    keys = {"deterministic": False, "budget": 40, "high": 3, "confirm": 30}
    result, again = study(**keys), study(**keys)
    assert (result.repeatable, result.interval is not None, cause in " ".join(result.notes)) == (False, True, True)
    assert (again.simulated, again.checked, again.notes) == (0, 0, result.notes)


def test_a_model_that_reseeds_itself_is_told_so_and_no_confidence_is_claimed(bench, study):
    text = (
        "import random\ndef simulate(x, seed):\n    random.seed(42)\n    return {'short': random.gauss(5, 2) - x['a']}"
    )
    bench.write("model.py", text)
    result = study(deterministic=False, budget=40, minimise="a", constraints=["short <= 0"])
    assert (result.constraints[0]["confidence"], "ignores its seed" in " ".join(result.notes)) == (None, True)


def drawing(x, seed):
    import time

    time.sleep(0.002)
    return random.random()


def test_studies_in_threads_each_get_the_draws_of_their_seeds(study):
    streams = sys.stdin, sys.stdout, sys.stderr
    with ThreadPoolExecutor(3) as pool:
        keys = {"deterministic": False, "method": "random", "budget": 20, "high": 99}
        results = list(pool.map(lambda seed: study(drawing, simulation_seed=seed, **keys), range(3)))
    assert all(row["value"] == random.Random(row["seed"]).random() for result in results for row in result.history)
    assert (sys.stdin, sys.stdout, sys.stderr) == streams


def test_check_names_state_that_is_left_and_the_kind_of_each_variable(bench, cli):
    bench.write("model.py", LEAKING)
    file = bench.write("study.toml", '[model]\npython = "model.py:Line"\n[variables]\na = { low = -15, high = -5 }')
    printed = cli("check", file).stdout
    assert "state left by earlier ones" in printed
    assert "11" in next(line for line in printed.splitlines() if line.startswith("  a ") and "whole" in line)


@pytest.mark.skipif(sys.platform == "win32", reason="it needs a shell")
def test_check_finds_workers_that_disturb_each_other_unseen(bench, cli, model, tmp_path):
    command = f"""f"echo {{x['a']}} >'{tmp_path}/x'; sleep 0.15; cat '{tmp_path}/x'\""""
    model(f"x['a'] - int(subprocess.check_output({command}, shell=True))")
    file = bench.write("study.toml", '[model]\npython = "model.py"\n[variables]\na = { low = 0, high = 999 }')
    assert "Workers disturb each other" in cli("check", file, "--seeds", 2).stdout
