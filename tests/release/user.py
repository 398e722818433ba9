"""What a user does with twinopt, by the manual alone. record.py does it with a release, the tests with the source."""

import contextlib
import csv
import io
import json
import subprocess
import sys
import time
import warnings
from importlib.metadata import entry_points
from pathlib import Path
from unittest import mock

import numpy as np

import twinopt

[MAIN] = entry_points(group="console_scripts", name="twinopt")


def unpack(release, folder):
    """The sample project's files end in .txt, so that no formatter changes them and with them a model's identity."""
    for file in (release / "project").iterdir():
        (folder / file.stem).write_bytes(file.read_bytes())
    (folder / "program.sh").chmod(0o755)
    return folder


def command(*arguments):
    """What a command prints. It must succeed."""
    output, errors, code = io.StringIO(), io.StringIO(), 0
    with (
        mock.patch.object(sys, "argv", ["twinopt", *map(str, arguments)]),
        mock.patch.object(warnings, "formatwarning", warnings.formatwarning),
        contextlib.redirect_stdout(output),
        contextlib.redirect_stderr(errors),
    ):
        try:
            MAIN.load()()
        except SystemExit as ending:
            code = ending.code
    assert not code, f"twinopt {' '.join(map(str, arguments))}: {errors.getvalue()}"
    return output.getvalue()


def key_paths(document, above=""):
    """Every key at any depth, written as in `finalists[].point`."""
    if isinstance(document, list):
        return {path for item in document for path in key_paths(item, f"{above}[]")}
    if isinstance(document, dict):
        named = {f"{above}.{key}".removeprefix("."): value for key, value in document.items()}
        return {*named, *(path for name, value in named.items() for path in key_paths(value, name))}
    return set()


def tour(folder):
    """Use every command, with and without its optional arguments. Returns the names in all that comes back."""
    with contextlib.chdir(folder):
        found = _from_commands() | _from_files() | _from_python()
    return {place: sorted(names) for place, names in found.items()}


def _from_commands():
    for line in ("init", *(f"init {kind} --kind {kind}" for kind in ("python", "simpy", "command"))):
        command(*line.split())
    Path("past.csv").write_text("machines,buffer,replication,made,cost\n1,1,50,37.5,71\n")
    lines = [
        "check tour.toml",
        "run tour.toml --workers 0",
        "evaluate tour.toml points.csv --workers 0 --out evaluated",
        "sweep tour.toml --dry-run",
        "sweep tour.toml --workers 0",
        "methods",
        "methods de",
        "metamodel fit tour.toml --from-cache --networks 1 --neurons 2",
        "metamodel predict metamodel.json points.csv",
        "metamodel optimise metamodel.json --seeds 2 --steps 20 --save finalists.csv",
        "cache info",
        "cache info tour.toml",
        "cache import tour.toml past.csv",
        "cache prune --failed --dry-run",
        "cache prune tour.toml --stale",
    ]
    found = {f"{line} --json": key_paths(json.loads(command(*line.split(), "--json"))) for line in lines}
    for line in ("metamodel predict metamodel.json points.csv", "cache export", "cache export tour.toml"):
        found[line] = _header(command(*line.split()))
    for line in ("cache export tour.toml runs.csv", "report tour-results", "status", "--version"):
        command(*line.split())
    return found


def _from_files():
    documents = ["tour-results/result.json", "tour-sweep-results/result.json", "evaluated/evaluation.json"]
    tables = ["tour-results/history.csv", "tour-sweep-results/series.csv", "evaluated/evaluation.csv"]
    found = {name: key_paths(json.loads(Path(name).read_text("utf-8"))) for name in documents}
    found |= {name: _header(Path(name).read_text("utf-8")) for name in [*tables, "finalists.csv", "runs.csv"]}
    found["a sweep's history"] = _header(min(Path("tour-sweep-results/histories").rglob("*.csv")).read_text("utf-8"))
    return found | {name: {file.name for file in Path(name).iterdir()} for name in map(str, Path().glob("*-results"))}


def _from_python():
    seen, statuses = [], []

    def watch(progress):
        seen.append(progress)
        statuses.extend(status for status in json.loads(command("status", "tour.toml", "--json")) if status["best"])
        time.sleep(0 if statuses else 0.3)
        return bool(statuses)

    study = twinopt.load("tour.toml")
    twinopt.run(study, parameters={"pause": 0.1}, workers=0, progress=watch)
    result, swept = twinopt.run(study, workers=0), twinopt.sweep(study, workers=0, out="swept")
    experiment = twinopt.Experiment({"machines": (1, 4)}, method="grid")
    objects = {"Result": result, "SweepResult": swept, "Progress": seen[-1], "Experiment": experiment}
    objects["a run of an Experiment"] = experiment.ask()[0]
    return {
        **{name: {member for member in dir(item) if not member.startswith("_")} for name, item in objects.items()},
        "status --json": key_paths(statuses),
        "Result.to_dict()": key_paths(result.to_dict()),
        "Result.history": key_paths(result.history),
        "SweepResult.to_dict()": key_paths(swept.to_dict()),
        "evaluate()": key_paths(twinopt.evaluate(study, "points.csv", workers=0)),
    }


def _header(text):
    return set(next(csv.reader(io.StringIO(text.removeprefix("\ufeff")))))


class OnePoint(twinopt.Method):
    row: list[int]

    def search(self, space, rng):
        yield np.array([self.row], dtype=np.int64)


def study_of(folder, given):
    """`given` is a file's name or a [model] table."""
    return twinopt.load(folder / given) if isinstance(given, str) else twinopt.Study(given, folder=folder)


def evaluated(folder, given, row):
    """Ask for the point with these indices: by a search, which counts its runs, by evaluate and by a confirmation."""
    study = study_of(folder, given)
    result = twinopt.run(study, method=OnePoint(row=row), budget=2, replications=2, confirm=0, workers=0)
    assert result.runs > result.failed == 0, result.failures
    [listed] = twinopt.evaluate(study, [result.best], replications=2, workers=0)
    confirmed = twinopt.run(study, method=OnePoint(row=row), budget=4, replications=2, confirm=2, workers=0)
    values = [result.outputs, listed["outputs"], confirmed.outputs]
    return {"point": result.best, "runs": result.runs, "simulated": result.simulated, "values": values}


def searched(folder, study):
    """Ask for every point of a small study."""
    return _answer(twinopt.run(folder / study, method="grid", budget=12, replications=2, confirm=0, workers=0))


def scripted(folder):
    """Run a script that passes its own function as the model."""
    done = subprocess.run([sys.executable, "script.py"], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def told(folder, name="shop-1"):
    """Make the runs of a named experiment by hand."""
    keys = {"maximise": "made", "method": "grid", "budget": 6, "replications": 2, "confirm": 0}
    experiment = twinopt.Experiment({"machines": (1, 3)}, name=name, cache=folder / ".twinopt", **keys)
    while runs := experiment.ask():
        for run in runs:
            experiment.tell(run, {"made": 14 * run.x["machines"] + run.seed % 7})
    return _answer(experiment.result())


def _answer(result):
    values = sorted([row["machines"], row.get("buffer"), row["seed"], row["made"]] for row in result.history)
    return {"runs": result.runs, "simulated": result.simulated, "values": values}
