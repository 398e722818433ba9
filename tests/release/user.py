"""What a user does with twinopt, by the manual alone. record.py does it with a release, the tests with the source."""

import contextlib
import csv
import io
import json
import re
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
import zipfile
from importlib.metadata import entry_points
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np

import twinopt

[MAIN] = entry_points(group="console_scripts", name="twinopt")
# The keys directly below these are the user's own words, or count the user's series.
NAMED_BY_USER = {
    *("best", "point", "variables", "ranges", "parameters", "scenarios", "settings", "best_settings", "curves"),
    *("outputs", "output_intervals", "output_changes", "objectives", "intervals", "reached", "kinds"),
    *("uncertain", "shares", "default_parameters"),
}


def unpack(release, folder):
    """The sample project's files end in .txt, so that no formatter changes them and with them a model's identity."""
    for file in (release / "project").iterdir():
        (folder / file.stem).write_bytes(file.read_bytes())
    (folder / "program.sh").chmod(0o755)
    return folder


def restore(release, folder, results=False):
    """The sample project, with the cache that the release stored, and its results if they are asked for."""
    (folder / ".twinopt").mkdir()
    shutil.copyfile(release / "data.mdb", folder / ".twinopt" / "data.mdb")
    if results:
        shutil.copytree(release / "results", folder / "results")
    return unpack(release, folder)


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


def key_paths(found, blank=False, above=""):
    """Every key at any depth, written as in `finalists[].point`. With `blank`, a key that the user named is `*`."""
    if isinstance(found, set):
        return found
    if isinstance(found, list):
        return {path for item in found for path in key_paths(item, blank, f"{above}[]")}
    if isinstance(found, dict):
        theirs = blank and above.rpartition(".")[2] in NAMED_BY_USER
        named = [(f"{above}.{'*' if theirs else key}".removeprefix("."), value) for key, value in found.items()]
        return {path for name, value in named for path in (name, *key_paths(value, blank, name))}
    return set()


def tour(folder):
    """Use every command, with and without its optional arguments. Returns JSON documents and sets of names, by place.

    It never searches with `auto`, whose choices may change from one release to the next.
    """
    with contextlib.chdir(folder):
        found = _from_commands() | _from_files() | _from_python()
        if Path("commands.txt").exists():
            found |= from_listed_commands() | _from_workbooks()
    return found


def from_listed_commands():
    """The project lists a command for each kind of study that its release knows."""
    found = {}
    for line in Path("commands.txt").read_text("utf-8").splitlines():
        found[f"{line} --json"] = json.loads(command(*line.split(), "--workers", "0", "--json"))
        if out := line.partition(" --out ")[2]:
            found[out] = {file.name for file in Path(out).iterdir()}
            found |= {file.as_posix(): document(file) for file in Path(out).glob("*.json")}
            found |= {file.as_posix(): _header(file.read_text("utf-8")) for file in Path(out).glob("*.csv")}
    return found | {"cache export kinds.toml": _header(command("cache", "export", "kinds.toml"))}


def _from_workbooks():
    found = {}
    options = "evaluate options.toml options.csv --replications 4"
    for line in ("run front.toml", "run fit.toml", options, "sweep sweep.toml"):
        command(*line.split(), "--workers", "0", "--out", "sheets.xlsx")
        with zipfile.ZipFile("sheets.xlsx") as workbook:
            sheets = re.findall(r'<sheet name="([^"]+)"', workbook.read("xl/workbook.xml").decode())
        found[f"the sheets of {line}"] = set(sheets)
    return found


def document(file):
    return json.loads(Path(file).read_text("utf-8"))


def rows(text):
    return list(csv.DictReader(io.StringIO(text.removeprefix("\ufeff"))))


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
    found = {f"{line} --json": json.loads(command(*line.split(), "--json")) for line in lines}
    for line in ("metamodel predict metamodel.json points.csv", "cache export", "cache export tour.toml"):
        found[line] = _header(command(*line.split()))
    for line in ("cache export tour.toml runs.csv", "report tour-results", "status", "--version"):
        command(*line.split())
    return found


def _from_files():
    documents = ["tour-results/result.json", "tour-sweep-results/result.json", "evaluated/evaluation.json"]
    tables = ["tour-results/history.csv", "tour-sweep-results/series.csv", "evaluated/evaluation.csv"]
    found = {name: document(name) for name in documents}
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
        "status --json": statuses,
        "Result.to_dict()": result.to_dict(),
        "Result.history": result.history,
        "SweepResult.to_dict()": swept.to_dict(),
        "evaluate()": twinopt.evaluate(study, "points.csv", workers=0),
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


def asked(folder, study, points=None, replications=None, method=None, sweep=False, **keys):
    """Ask for runs in a way that no change to a search or to the confirmation bears on."""
    study = study_of(folder, study).replace(**keys)
    if sweep:
        result = twinopt.sweep(study, workers=0)
        # Every method of the sweep has the budget to try every point.
        values = {series["method"]: series["values"] for series in result.series}
        return {"runs": result.runs, "simulated": result.simulated, "values": values}
    if method:
        result = twinopt.run(study, method=method, confirm=0, budget=1000, workers=0)
        names = ("machines", "buffer", "seed", "made", "wait", "error")
        values = sorted(" ".join(str(row[name]) for name in names) for row in result.history)
        return {"runs": result.runs, "simulated": result.simulated, "values": values}
    points = folder / points if isinstance(points, str) else points
    found = twinopt.evaluate(study, points, replications=replications, workers=0, out=folder / "asked")
    counts = document(folder / "asked" / "result.json")
    # The order of a sum may change the last digits of a mean.
    values = [{name: float(f"{mean:.10g}") for name, mean in row["outputs"].items()} for row in found]
    return {"runs": counts["runs"], "simulated": counts["simulated"], "values": values}


def predicted(folder, metamodel, points):
    found = json.loads(command("metamodel", "predict", folder / "results" / metamodel, folder / points, "--json"))
    return [row["objective"] for row in found]


def imported(folder, table, study):
    """Import a stored table of runs into an empty cache. Returns the number of its runs, and their total cost."""
    with tempfile.TemporaryDirectory() as cache:
        command("cache", "import", folder / study, folder / "results" / table, "--cache", cache)
        runs = rows(command("cache", "export", folder / study, "--cache", cache))
    return {"runs": len(runs), "cost": round(sum(float(run["cost"]) for run in runs), 2)}


def report(folder):
    """Have a result folder's report drawn again. Returns how many charts it has, and the numbers in it and in them."""
    command("report", folder)
    page = (folder / "report.html").read_text("utf-8")
    # The charting library and the styles are full of numbers of their own.
    own = " ".join(part for part in page.split("</script>") if len(part) < 1_000_000)
    own = re.sub(r"<style.*?</style>", "", own, flags=re.DOTALL)
    numbers = re.findall(r"\d+(?:,\d{3})*(?:\.\d+)?", own)
    return SimpleNamespace(charts=own.count('role="img"'), numbers={number.replace(",", "") for number in numbers})
