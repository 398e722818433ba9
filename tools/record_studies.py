"""Record what a small study of each kind does, to show that a refactoring changes nothing.

    python tools/record_studies.py record BEFORE [STUDY ...]
    python tools/record_studies.py record AFTER [STUDY ...]
    python tools/record_studies.py compare BEFORE AFTER

Each study goes through the command line with `--workers 0`. Its record holds the calls of the model in order, the
terminal's text and the files of the result folder, all without times and paths. Rounding differs between processors,
so make both records on one machine.
"""

import contextlib
import difflib
import io
import json
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from twinopt.cli import main as twinopt_main

MODEL = """
import json, math, random

def simulate(x, seed, noise=1.0, demand=1.0):
    with open("../requests.txt", "a") as file:
        file.write(json.dumps([x, seed, demand], sort_keys=True) + "\\n")
    luck = random.Random(f"{seed} {x.get('a')}").gauss(0, noise)
    if "order" in x:
        return {"cost": sum(abs(place - job) for place, job in enumerate(x["order"])) + luck}
    a, b = x["a"], x["b"]
    if a == 19:
        raise ValueError("the line is jammed")
    return {
        "cost": (a - 6 * demand) ** 2 + (b - 7) ** 2 + 0.3 * a * b + luck,
        "wait": 40 * demand / (1 + a + b) + 0.1 * luck,
        "level": [a * math.exp(-step / (1 + b)) + 0.01 * luck for step in range(5)],
    }

def alone(x, seed, noise=1.0, demand=1.0):
    return simulate(x, seed, noise, demand)["cost"]

def counts(x, seed, noise=1.0, demand=1.0):
    cost, draw = simulate(x, seed, noise, demand)["cost"], random.Random(seed).random()
    if seed % 7 == 0 and x["a"] > 8:
        raise ValueError("a breakdown")
    return {"cost": cost, "late": float(draw < demand / (1 + x["a"])), "lost": round(draw * (20 - x["a"]) / 4)}

RUNS = []

def leaking(x, seed, noise=1.0, demand=1.0):
    RUNS.append(seed)
    outputs = simulate(x, seed, noise, demand)
    return outputs | {"cost": outputs["cost"] + 1e-3 * (len(RUNS) > 1)}
"""
VARIABLES = "a = { low = 0, high = 20, start = 10 }\nb = { low = 0.0, high = 20.0, start = 10.0 }"
COST = 'minimise = "cost"'
LIMITED = f'{COST}\nconstraints = ["wait <= 3", "a + b <= 30"]'
FRONT = 'minimise = { cost = "cost", wait = "wait" }'
SCENARIOS = "[scenarios.calm]\nparameters = { demand = 0.8 }\n[scenarios.peak]\nparameters = { demand = 1.3 }"
SWEEP = "[sweep]\nrepeats = 2\n[sweep.methods.de]\npopulation = [4, 8]\n[sweep.methods.random]"
METHODS = "ann metamodel scatter de es ga pso soma simplex annealing tabu hill-climbing local-search random grid"
# The keys of a result that depend on the clock or on where the study lies.
UNSTABLE = re.compile(r"seconds|^(started|finished|created|log|path|folder|cache|memory|flight)$")
TIMED = re.compile(r"\b\d[\d.,]* ?(µs|ms|s|min)\b|\(memory .*\)")
PLOTLY = re.compile(r"/\*\*\s+\* plotly\.js.*?(?=</script>)", re.DOTALL)
PROGRESS = re.compile(r"^.* runs, [\d,]+ cached, .*\n", re.MULTILINE)


def study(
    objective: str = COST,
    budget: int = 40,
    method: str = "auto",
    *,
    noise: float = 1.0,
    variables: str = VARIABLES,
    more: str = "",
    function: str = "simulate",
) -> str:
    model = f'python = "model.py:{function}"\nparameters = {{ noise = {noise} }}\n'
    model += f"deterministic = {json.dumps(not noise)}"
    tables = {"model": model, "variables": variables, "objective": objective}
    tables["search"] = f'method = "{method}"\nbudget = {budget}'
    return "\n".join([*(f"[{name}]\n{keys}" for name, keys in tables.items()), more])


def studies() -> Iterator[tuple[str, str, str]]:
    """The name, the command and the study file of each."""
    yield "noisy", "run", study(budget=60)
    yield "deterministic", "run", study(noise=0)
    yield "constraints", "run", study(LIMITED, 60)
    yield "permutation", "run", study(variables="order = { permutation = 6 }")
    yield "front", "run", study(FRONT, 60)
    yield "risk", "run", study('minimise = "percentile(cost, 75)"\nconstraints = ["chance(wait > 4) <= 0.2"]', 200)
    yield "fit", "run", study("fit = { level = [8, 6.2, 4.9, 3.8, 2.9] }", 40, noise=0)
    yield "noisy-fit", "run", study("fit = { level = [8, 6.2, 4.9, 3.8, 2.9] }")
    yield "what-if", "run", study(more=SCENARIOS)
    yield "robust-worst", "run", study(f'{LIMITED}\nrobust = "worst"', 90, more=SCENARIOS)
    yield "robust-mean", "run", study(f'{COST}\nrobust = "mean"', 90, more=SCENARIOS)
    yield from combinations()
    yield "filter", "run", study(method="de", budget=80, more="filter = true")
    yield "evaluate", "evaluate", study(LIMITED)
    yield "sweep", "sweep", study(budget=30, more=SWEEP)
    yield "method-nsga2", "run", study(FRONT, method="nsga2")
    for method in METHODS.split():
        yield f"method-{method}", "run", study(method=method)


def combinations() -> Iterator[tuple[str, str, str]]:
    """Studies of two kinds at once, and of models that behave badly. Their records leave out the page."""
    worst, risky = 'robust = "worst"', 'constraints = ["percentile(wait, 75) <= 3", "chance(cost > 40) <= 0.2"]'
    events = 'maximise = "-a - lost"\nconstraints = ["late <= 0.2"]'
    fit, choices = "fit = { level = [8, 6.2, 4.9] }", "a = { low = 0, high = 20 }\nb = { choices = [1, 3, 9] }"
    for name, text in {
        "only-output": study("", function="alone"),
        "robust-only-output": study(worst, 75, "de", function="alone", more=SCENARIOS),
        "events": study(events, 80, function="counts"),
        "robust-events": study(f"{events}\n{worst}", 150, function="counts", more=SCENARIOS),
        "robust-risk": study(f'maximise = "-cost - std(cost)"\n{risky}\n{worst}', 420, more=SCENARIOS),
        "risk-on-fixed-seeds": study(f"{COST}\n{risky}", 300, "ga"),
        "front-of-risks": study(f'minimise = ["a + b", "percentile(cost, 75)"]\n{risky}', 200),
        "constrained-front": study('maximise = "-cost"\nminimise = "wait"\nconstraints = ["wait <= 4"]'),
        "constrained-fit": study(f'{fit}\nconstraints = ["wait <= 4"]', variables=choices),
        "replicated-fit": study(fit, 60, more="[simulation]\nreplications = 2"),
        "starts": study(more="filter = true\nstarts = [{ a = 19, b = 1.0 }, { a = 4, b = 6.0 }]", budget=70),
        "leaking": study(f"{LIMITED}\n{worst}", 90, "random", function="leaking", more=SCENARIOS),
    }.items():
        yield f"also-{name}", "run", text


def call(*arguments: str) -> str:
    """What a command prints, and its exit code."""
    printed = io.StringIO()
    sys.argv = ["twinopt", *arguments]
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        try:
            twinopt_main()
        except SystemExit as end:
            print(f"exit code {end.code}")
    return printed.getvalue()


def stable(value: Any, key: str = "") -> Any:
    """A result with its times and paths blanked."""
    if isinstance(value, dict):
        return {name: stable(entry, name) for name, entry in value.items()}
    if isinstance(value, list):
        return [stable(entry, key) for entry in value]
    return type(value)() if UNSTABLE.search(key) else value


def record_one(command: str, text: str, target: Path, page: bool) -> None:
    with tempfile.TemporaryDirectory() as name:
        project = Path(name, "project")
        project.mkdir()
        with contextlib.chdir(project):
            Path("model.py").write_text(MODEL, "utf-8")
            Path("study.toml").write_text(text, "utf-8")
            Path("points.csv").write_text("a,b\n10,10\n5,8\n2,3\n", "utf-8")
            points = ["points.csv"] if command == "evaluate" else []
            terminal = call(command, "study.toml", *points, "--workers", "0", "--out", "../out")
            if (result := Path("../out/result.json")).exists():
                result.write_text(json.dumps(stable(json.loads(result.read_text("utf-8"))), indent=1), "utf-8")
                # The page is drawn again, from the result without its times.
                call("report", "../out") if page else result.with_name("report.html").unlink()
        files = [*Path(name).glob("*.txt"), *Path(name).glob("out/*.*")]
        texts = {file.name: file.read_text("utf-8") for file in files}
        texts["terminal.txt"] = TIMED.sub("TIME", PROGRESS.sub("", terminal))
        # The scenarios of a robust study take turns by the clock, so only the order within each is fixed.
        requests = sorted(texts["requests.txt"].splitlines(), key=lambda line: json.loads(line)[-1])
        texts["requests.txt"] = "\n".join(requests)
    target.mkdir(parents=True)
    for file, content in texts.items():
        (target / file).write_text(PLOTLY.sub("", content.replace(name, "FOLDER")), "utf-8")


def record(folder: Path, names: list[str]) -> int:
    for name, command, text in studies():
        if not names or name in names:
            shutil.rmtree(folder / name, ignore_errors=True)
            record_one(command, text, folder / name, page=not name.startswith(("method-", "also-")))
    return 0


def compare(before: Path, after: Path) -> int:
    """Print the start of each difference. Returns the exit code."""
    files = sorted({file.relative_to(side) for side in (before, after) for file in side.glob("*/*")})
    different = 0
    for file in files:
        old, new = ((side / file).read_text("utf-8") if (side / file).exists() else "" for side in (before, after))
        if old != new:
            different += 1
            lines = difflib.unified_diff(old.splitlines(), new.splitlines(), str(before / file), str(after / file), n=0)
            print(*(line.rstrip()[:200] for line in list(lines)[:10]), sep="\n")
    print(f"{different} of {len(files)} files differ.")
    return int(bool(different) or not files)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["record", folder, *names]:
            sys.exit(record(Path(folder).resolve(), names))
        case ["compare", before, after]:
            sys.exit(compare(Path(before), Path(after)))
        case _:
            sys.exit(__doc__)
