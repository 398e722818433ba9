"""twinopt destroys nothing that is not its own or still in use, and a signal loses no result."""

import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest

import twinopt
from twinopt.engine.files.writing import replacing

posix = pytest.mark.skipif(sys.platform == "win32", reason="it sends signals")


@pytest.mark.parametrize("name", ["history.csv", "result.json", "report.html"])
def test_a_result_does_not_replace_the_users_file(bench, name):
    file = bench.write(name, "week,demand\n1,2\n")
    with pytest.raises(twinopt.InputError, match=f"{name} is not twinopt's"):
        twinopt.run(bench.study(), workers=0, out=bench.folder)
    assert (file.read_text(), bench.calls()) == ("week,demand\n1,2\n", [])


def test_every_kind_of_result_replaces_its_own_files(tmp_path):
    study = twinopt.Study(
        {"builtin": "de-jong"}, method="random", budget=5, sweep={"methods": {"random": {}}, "repeats": 1}
    )
    where = {"workers": 0, "cache": tmp_path / "cache", "out": tmp_path}
    for _ in range(2):
        best = twinopt.run(study, **where).best
        twinopt.evaluate(study, [best], **where)
        twinopt.sweep(study, **where)
    assert json.loads((tmp_path / "result.json").read_text("utf-8"))["kind"] == "sweep"


def test_a_sweep_whose_result_folder_disappears_goes_on_and_says_what_is_missing(tmp_path):
    sweep = {"methods": {"random": {}}, "repeats": 2, "histories": True}
    study = twinopt.Study({"builtin": "de-jong"}, budget=5, sweep=sweep, folder=tmp_path)
    with pytest.warns(UserWarning, match="Some histories could not be written"):
        twinopt.sweep(study, workers=0, out=tmp_path / "out", progress=lambda _: shutil.rmtree(tmp_path / "out", True))
    assert (tmp_path / "out" / "series.csv").exists()


@posix
def test_a_cache_that_is_deleted_in_mid_study_is_missed(tmp_path):
    keys = {"method": "random", "budget": 5, "workers": 0, "cache": tmp_path / "cache"}
    with pytest.warns(UserWarning, match="was deleted while the study ran"):
        twinopt.optimise({"builtin": "de-jong"}, progress=lambda _: shutil.rmtree(keys["cache"], True), **keys)


def test_two_writers_of_one_file_both_succeed(tmp_path):
    with replacing(tmp_path / "report.html") as first:
        first.write_text("first")
        with replacing(tmp_path / "report.html") as second:
            second.write_text("second")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["first"]


def test_an_export_does_not_replace_an_input(bench, cli, model):
    model("int(open('demand.csv').read())")
    bench.write("demand.csv", "2")
    file = bench.write("s.toml", '[model]\npython = "model.py"\ndeterministic = true\n[variables]\na = [1, 2]')
    twinopt.run(file, workers=0, method="grid")
    assert cli("cache", "export", file, bench.folder / "demand.csv").returncode == 2
    assert (bench.folder / "demand.csv").read_text() == "2"


def test_pruning_one_studys_stale_runs_keeps_those_of_the_others(bench, cli, study):
    bench.write("model.py", "def simulate(x, days): return x['a'] + days")

    def write(name, days):
        head = f'[model]\npython = "model.py:simulate"\ndeterministic = true\nparameters = {{ days = {days} }}\n'
        return bench.write(name, head + '[variables]\na = { low = 0, high = 2 }\n[search]\nmethod = "grid"')

    for name, days in (("summer.toml", 1), ("summer.toml", 2), ("summer.toml", 3)):
        twinopt.run(write(name, days), workers=0, spot_checks=False)
    # Winter has never run, but has taken over what summer once had. The fourth model is a script's.
    write("winter.toml", 2)
    study(high=2, parameters={"days": 4}, spot_checks=False)
    assert json.loads(cli("cache", "prune", bench.folder / "summer.toml", "--stale", "--json").stdout)["deleted"] == 3
    assert [study(high=2, parameters={"days": days}, spot_checks=False).simulated for days in (1, 2, 3, 4)] == [
        3,
        0,
        0,
        0,
    ]


@pytest.mark.filterwarnings("ignore:A running command")
@posix
@pytest.mark.parametrize(("workers", "number"), [(0, "SIGHUP"), (2, "SIGTERM")])
def test_a_signal_to_every_process_of_a_study_saves_the_best_so_far(bench, cli, until, alive, workers, number):
    number, study = getattr(signal, number), bench.study('method = "de"\nbudget = 5000', pause=0.02)
    command = bench.start("run", study, "--workers", workers, "--json")
    until(lambda: len(bench.calls()) > 25)
    # What a running command uses is not pruned.
    assert json.loads(cli("cache", "prune", study, "--older-than", 0, "--json").stdout)["deleted"] == 0
    family = [psutil.Process(command.pid), *psutil.Process(command.pid).children(recursive=True)]
    for process in family:
        process.send_signal(number)
    printed, errors = command.communicate(timeout=100)
    assert (command.returncode, "Traceback" in errors) == (128 + number, False), errors
    saved = json.loads((bench.folder / "study-results" / "result.json").read_text("utf-8"))
    assert (saved["best"], saved["stopped"], saved["failed"]) == (json.loads(printed)["best"], "interrupted", 0)
    until(lambda: not alive(family))


@posix
def test_a_script_that_is_terminated_can_take_the_best_so_far_or_ends_quietly(bench):
    text = """
        import os, signal, twinopt
        def stop(progress):
            progress.runs and os.kill(os.getpid(), signal.SIGTERM)
        for catching in (True, False):
            try:
                twinopt.optimise({"builtin": "de-jong"}, method="random", budget=10**6, workers=0, progress=stop)
            except KeyboardInterrupt if catching else () as stopped:
                print(stopped.result.stopped)
    """
    done = subprocess.run([sys.executable, bench.write("s.py", text)], cwd=bench.folder, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (143, "interrupted\n", "")


@posix
def test_a_kill_while_ray_starts_leaves_nothing(bench, until, alive):
    command = bench.start("run", bench.study(), "--workers", 2)

    def starting():
        family = psutil.Process(command.pid).children(recursive=True)
        with suppress(psutil.Error):
            words = [word for process in family for word in process.cmdline()]
            homes = [word.removeprefix("--temp_dir=") for word in words if word.startswith("--temp_dir=")]
            return homes and (family, homes[0])

    family, home = until(starting)
    command.kill()
    until(lambda: not alive(family) and not os.path.exists(home), seconds=25)
    command.communicate()
