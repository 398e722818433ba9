"""A model behaves the same wherever it is hosted, and a fault of the machine is never stored as the point's."""

import ctypes
import json
import os
import subprocess
import sys
from unittest import mock

import numpy as np
import psutil
import pytest

import twinopt
from twinopt.models_adapters.worker import attempts, entry_point, guard, startup

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

HABITS = """
import asyncio, logging, os, subprocess, sys
import numpy as np

def simulate(x):
    sys.stdout.reconfigure(encoding="utf-8")
    print("σ", file=sys.stderr)
    subprocess.run([sys.executable, "-S", "-c", ""], stdout=sys.stdout, check=True)
    np.seterr(all="raise")
    if x["a"] == 0:
        input("Press Enter")
    if x["a"] == 1:
        raise asyncio.CancelledError
    if x["a"] == 2:
        raise ValueError("no file \\udcf2")
    return x["a"]
"""


@pytest.mark.parametrize("place", ["a worker", "this process"])
def test_a_models_habits_fail_only_its_own_runs(bench, study, place, monkeypatch):
    # As a pipe's encoding on Windows.
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    scope = {"__name__": "__main__"}
    exec(compile(HABITS, bench.write("model.py", HABITS), "exec"), scope)
    result = study(
        "model.py" if place == "a worker" else scope["simulate"], high=4, retries=0, out=bench.folder / "out"
    )
    reasons = [row["error"] and row["error"].partition(":")[0] for row in sorted(result.history, key=lambda r: r["a"])]
    assert reasons == ["EOFError", "CancelledError", "ValueError", None, None]
    assert json.loads((bench.folder / "out" / "result.json").read_text("utf-8"))["best"] == {"a": 3}
    assert "σ" in (bench.folder / ".twinopt" / "model.log").read_text("utf-8")


def test_a_worker_loads_nothing_heavy_that_its_model_does_not(study, model):
    model("len({'pydantic', 'scipy', 'lmdb', 'ray', 'psutil'} & set(sys.modules))")
    assert study(spot_checks=False).best == {"a": 0}


def test_a_script_that_makes_numpy_raise_does_not_stop_the_search(study):
    with np.errstate(all="raise"):
        result = study(
            lambda x, seed: float(np.exp(-800.0 * x["a"])) + seed % 3, 99, method="auto", budget=25, deterministic=False
        )
    assert (result.runs, result.failed) == (25, 0)


def test_a_file_sees_no_arguments_and_the_same_order_of_sets_with_no_workers(study, model, monkeypatch):
    monkeypatch.delenv("PYTHONHASHSEED", raising=False)
    model("len(argparse.ArgumentParser().parse_args().__dict__) + sys.flags.hash_randomization", "import argparse")
    assert study().best == {"a": 0}


def run_script(bench, text, **options):
    command = [sys.executable, bench.write("script.py", text)]
    return subprocess.run(command, cwd=bench.folder, capture_output=True, text=True, timeout=120, **options)


def test_a_function_in_this_process_is_told_when_it_depends_on_the_order_of_a_set(bench):
    text = """
        import twinopt
        def simulate(x):
            return x["a"] + sum(place * int(name) for place, name in enumerate({str(n) for n in range(40)}))
        print(twinopt.optimise(simulate, {"a": (0, 2)}, method="grid", deterministic=True, workers=0).notes)
    """
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONHASHSEED"}
    assert "loop over a set" in run_script(bench, text, env=environment).stdout


@pytest.mark.parametrize("way", ["fork", "spawn"] if sys.platform == "linux" else ["spawn"])
def test_a_scripts_model_can_use_a_pool_of_processes_in_a_worker(bench, way):
    text = f"""
        import multiprocessing, twinopt
        def day(a):
            return abs(a - 1)
        def simulate(x):
            with multiprocessing.get_context("{way}").Pool(1) as pool:
                return sum(pool.map(day, [x["a"]]))
        if __name__ == "__main__":
            keys = dict(method="grid", deterministic=True, workers=0, timeout=60)
            print(twinopt.optimise(simulate, {{"a": (0, 2)}}, **keys).best)
    """
    done = run_script(bench, text)
    assert done.stdout == "{'a': 1}\n", done.stderr


def test_a_file_that_starts_its_own_study_is_told_of_the_guard(bench):
    text = "import twinopt\ndef simulate(x): return 1\ntwinopt.optimise('script.py', {'a': (0, 2)}, workers=0)"
    assert 'if __name__ == "__main__"' in run_script(bench, text).stderr.splitlines()[-1]


def test_a_breakpoint_brings_the_model_into_this_process(study, model, monkeypatch):
    monkeypatch.delenv("PYTHONBREAKPOINT", raising=False)
    monkeypatch.setattr(sys, "breakpointhook", hook := mock.Mock())
    model("7", inside="x['a'] == 4 and breakpoint()")
    assert (study().best, hook.call_count) == ({"a": 7}, 1)


def test_a_model_that_does_not_start_is_waited_for_aloud_and_then_given_up(study, model, caplog, monkeypatch):
    monkeypatch.setattr(startup, "FIRST_NOTICE_SECONDS", 0.5)
    model("7", "import time\nprint('waiting for a licence')\ntime.sleep(999)")
    with pytest.raises(
        twinopt.ModelError, match=r"(?s)had not started after 4 s.*start_timeout.*waiting for a licence"
    ):
        study(start_timeout=4)
    assert "Still loading the model" in caplog.text


def test_a_persistent_programs_start_is_not_part_of_its_first_run(bench, study):
    text = """
        import json, sys, time
        time.sleep(1.2)
        for line in sys.stdin:
            time.sleep(99 * (json.loads(line)["a"] == 2))
            print(1, flush=True)
    """
    bench.write("program.py", text)
    result = study(
        {"command": ["python", "program.py"], "persistent": True}, 2, timeout=1, retries=0, spot_checks=False
    )
    assert [row["a"] for row in result.history if row["error"]] == [2]


@pytest.mark.parametrize("error", ["OSError(28, os.strerror(28))", "MemoryError()"])
def test_a_fault_of_the_machine_is_not_stored(study, model, error, monkeypatch):
    # A variable of the terminal's, so that it is no input. Nor is there a spot check that would find the failure.
    model("7", inside=f"if x['a'] == 7 and 'TMUX_FAULT' in os.environ: raise {error}")
    monkeypatch.setenv("TMUX_FAULT", "1")
    if "28" in error:
        with pytest.raises(twinopt.StoreError, match="the disk is full"):
            study()
    else:
        assert "machine" in study().notes[0]
    monkeypatch.delenv("TMUX_FAULT")
    again = study(spot_checks=False)
    assert (again.best, again.failed, again.cache_hits > 0) == ({"a": 7}, 0, True)


@pytest.mark.skipif(sys.platform == "win32", reason="it lowers a limit of POSIX")
def test_a_process_that_has_run_out_of_files_is_replaced(study, model):
    before = "import resource\nresource.setrlimit(resource.RLIMIT_NOFILE, (100, 100))"
    model("7", before, "[os.open(os.devnull, os.O_RDONLY) for _ in range(15)]")
    assert study(retries=0).failed == 0


def test_a_process_that_a_failure_has_spoilt_is_replaced(study, model):
    inside = """
        assert not hasattr(sys, "busy"), "the solver is busy"
        sys.busy = True
        1 / (x["a"] - 3)
        del sys.busy
    """
    model("7", inside=inside)
    assert [row["a"] for row in study().history if row["error"]] == [3]


@pytest.mark.parametrize(("code", "outside"), [(1, True), (0xC000013A, True), (0xC0000005, False), (3, False)])
def test_on_windows_a_kill_is_told_from_a_crash_by_its_exit_code(code, outside):
    assert attempts.cause_of_death(code, "win32").startswith(attempts.KILLED) == outside


def test_on_windows_a_worker_has_its_own_console_and_joins_a_job_that_ends_with_it():
    assert guard.detached_options("win32") == {"creationflags": 0x08000200}
    kernel = mock.Mock(**{"CreateJobObjectW.return_value": 5, "GetCurrentProcess.return_value": 6})
    assert entry_point.kill_children_on_exit(kernel)
    handle, kind, limits, size = kernel.SetInformationJobObject.call_args.args
    # In winnt.h the flags lie at byte 16, of 144 on a 64-bit system.
    assert (handle.value, kind, size, ctypes.string_at(limits, 20)[16:]) == (5, 9, 144, b"\0\x20\0\0")
    assert [handle.value for handle in kernel.AssignProcessToJobObject.call_args.args] == [5, 6]


def test_ending_a_family_spares_a_guard_within_it_who_then_ends_what_only_it_knows(tmp_path, until):
    (inner := tmp_path / "inner").mkdir()
    sleep = [sys.executable, "-S", "-c", "import time; time.sleep(99)"]
    stray = subprocess.Popen(sleep, env={guard.marker_variable(inner): "1"})
    text = f"""
import pathlib, time
from {guard.__name__} import guarding
with guarding(pathlib.Path({str(inner)!r})):
    print(flush=True)
    time.sleep(99)
"""
    environment = os.environ | {guard.marker_variable(tmp_path): "1"}
    with subprocess.Popen([sys.executable, "-c", text], env=environment, stdout=subprocess.PIPE) as owner:
        owner.stdout.readline()
        guard.kill_process_tree(0, tmp_path)
    assert stray.wait(30)
    until(lambda: not inner.exists(), 30)


def test_a_family_is_ended_though_psutil_fails_on_other_processes_as_on_macos(tmp_path, monkeypatch):
    child = subprocess.Popen(
        [sys.executable, "-S", "-c", "import time; time.sleep(99)"], env={guard.marker_variable(tmp_path): "1"}
    )
    environ = psutil.Process.environ

    def failing(process):
        if process.pid != child.pid:
            raise SystemError
        return environ(process)

    monkeypatch.setattr(psutil.Process, "environ", failing)
    guard.kill_process_tree(0, tmp_path)
    assert child.wait(30)
