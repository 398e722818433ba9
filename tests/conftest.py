import gc
import json
import os
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import psutil
import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("quick")
# With thousands of tests and large packages in memory, frequent collections take a share of the time.
gc.set_threshold(50_000, 20, 20)
os.environ.setdefault("OMP_NUM_THREADS", "1")
# As in an activated environment. Otherwise each worker would ask two Pythons which of them a command's `python` means.
os.environ["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])

MODEL = """
import json, random, time

def simulate(x, seed, log=None, pause=0.0, noise=1.0):
    time.sleep(pause)
    if log:
        with open(log, "a") as file:
            file.write(json.dumps([x, seed], sort_keys=True) + "\\n")
    luck = random.Random(f"{seed} {x['a']}").gauss(0, noise)
    return {"cost": (x["a"] - 3) ** 2 + (x["b"] - 7) ** 2 + luck, "load": x["a"] + x["b"]}
"""
WITH_CHILD = """
import os, subprocess, sys
if any(name.startswith("TWINOPT_WORKER") for name in os.environ):
    child = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(600)"], start_new_session=True)
    with open("pids", "a") as file:
        file.write(f"{os.getpid()} {child.pid}\\n")
"""
VARIABLES = "a = { low = 0, high = 20 }\nb = { low = 0, high = 20 }"


class Bench:
    """A user's folder, with a model that logs each of its runs."""

    def __init__(self, folder):
        self.folder = folder
        self.log = folder.parent / f"{folder.name}.calls"
        folder.mkdir()
        self.write("model.py", MODEL)

    def write(self, name, text):
        (path := self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(text), encoding="utf-8")
        return path

    def study(
        self,
        search='method = "de"\nbudget = 60',
        *,
        model="",
        variables=VARIABLES,
        objective='minimise = "cost"',
        more="",
        pause=0.0,
        noise=1.0,
    ):
        parameters = f"parameters = {{ log = {json.dumps(str(self.log))}, pause = {pause}, noise = {noise} }}"
        tables = [f'[model]\npython = "model.py:simulate"\n{parameters}\n{model}', f"[variables]\n{variables}"]
        return self.write("study.toml", "\n".join([*tables, f"[objective]\n{objective}", f"[search]\n{search}", more]))

    def add_child(self):
        """Make the model start a process that leaves its group, whenever a worker loads it."""
        self.write("model.py", WITH_CHILD + MODEL)

    def calls(self):
        return self.log.read_text().splitlines() if self.log.exists() else []

    def start(self, *arguments, **options):
        command = [sys.executable, "-P", "-m", "twinopt", *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "encoding": "utf-8"}
        return subprocess.Popen(command, cwd=self.folder, **pipes, **options)

    def command(self, *arguments, **options):
        process = self.start(*arguments, **options)
        output, errors = process.communicate(timeout=200)
        return subprocess.CompletedProcess(process.args, process.returncode, output, errors)


@pytest.fixture
def bench(tmp_path):
    return Bench(tmp_path / "my línea 1")


@pytest.fixture
def cli(monkeypatch, capfd):
    """Run a command in this process, which is much quicker than starting Python."""
    import warnings

    from twinopt.cli import main

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["twinopt", *map(str, arguments)])
        monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)
        capfd.readouterr()
        with pytest.raises(SystemExit) as ending:
            main()
        return subprocess.CompletedProcess(arguments, ending.value.code, *capfd.readouterr())

    return call


@pytest.fixture
def search(request):
    """A whole study by ask and tell, which is the quickest way. The variables are the module's VARIABLES by default."""
    import twinopt

    def carry_out(model, variables=None, **keys):
        experiment = twinopt.Experiment(variables or request.module.VARIABLES, **keys)
        while runs := experiment.ask():
            for run in runs:
                experiment.tell(run, model(run.x, run.seed))
        return experiment.result()

    return carry_out


@pytest.fixture
def until():
    def wait(condition, seconds=120):
        deadline = time.monotonic() + seconds
        while not (met := condition()):
            assert time.monotonic() < deadline, "it did not happen"
            time.sleep(0.02)
        return met

    return wait


@pytest.fixture
def alive():
    def among(processes):
        """Those of some processes, or of the ids in a file, that still run."""
        from twinopt.models_adapters.worker.guard import is_alive

        if isinstance(processes, Path):
            ids = [int(word) for word in processes.read_text().split()]
            assert ids
            processes = [process for process in psutil.process_iter() if process.pid in ids]
        return [process for process in processes if is_alive(process)]

    return among
