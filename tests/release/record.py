"""Pin a release: record its interface, and a cache and results that it wrote, in the folder named after its version.

1. Copy project/ from the last release's folder. Add files, and add to the end of files, but change nothing else: the
   tests then need only one tour. A new kind of study gets a line in project/commands.txt, and a new use of Python a
   function in project/usage.py.
2. Write keys.toml. `studies` and `keywords` hold only what is new; `stored` is the last release's, with what is new.
3. Run this script with the Python of a checkout of the release. A cache holds the paths of installed packages, so put
   the checkout where its path says nothing about you.

A folder that has been recorded never changes.
"""

import contextlib
import importlib
import inspect
import json
import pkgutil
import re
import shutil
import sys
import tempfile
import tomllib
from pathlib import Path

import typer
import user

import twinopt

RELEASE = Path(__file__).parent / twinopt.__version__
# Users are given the other classes' objects and never build them.
CALLED = [
    *("optimise", "run", "evaluate", "sweep", "load", "Study", "Study.replace", "Progress", "Method.search"),
    *("Experiment", "Experiment.ask", "Experiment.tell", "Experiment.fail", "Experiment.result"),
    *(f"{kind}.{name}" for kind in ("Result", "SweepResult") for name in ("to_dict", "to_pandas", "plot", "save")),
    "optuna.Sampler",
]
SAMPLE_VALUES = {"size": ["2n", 6], "whole number": [5], "number": [0.5]}
# Whether these lists have an entry is up to the search and the confirmation. Only what-if.toml is made to fill them.
BY_CHANCE = re.compile(r"(finalists|neighbours)\[]\.")


def signatures():
    found = {}
    for name in CALLED:
        parameters = inspect.signature(pkgutil.resolve_name(f"twinopt:{name}")).parameters.values()
        named = [p for p in parameters if p.kind is not p.VAR_KEYWORD]
        found[name] = {
            "positional": [p.name for p in named if p.kind is p.POSITIONAL_OR_KEYWORD],
            "keyword": [p.name for p in named if p.kind is p.KEYWORD_ONLY],
            "required": [p.name for p in named if p.default is p.empty],
            "takes_keys": len(named) < len(parameters),
        }
    return found


def imports():
    root = Path(twinopt.__file__).parents[1]
    manual = "\n".join(page.read_text("utf-8") for page in [*root.glob("*.md"), *root.glob("docs/**/*.md")])
    shown = re.findall(r"^from (twinopt\S*) import (.+)", manual, re.MULTILINE)
    exported = [f"twinopt:{name}" for name in [*twinopt.__all__, "__version__"]]
    exported += [f"twinopt.optuna:{name}" for name in twinopt.optuna.__all__]
    return sorted({*exported, *(f"{module}:{name}" for module, names in shown for name in names.split(", "))})


def flags(command, name=""):
    """For each command, its flags. One that takes a value has a sample of it."""
    options = [parameter for parameter in command.params if parameter.param_type_name == "option"]
    found = {name: [flag if option.is_flag else f"{flag}=5" for option in options for flag in option.opts]}
    for word, below in getattr(command, "commands", {}).items():
        found |= flags(below, f"{name} {word}".strip())
    return found


def settings():
    """For each method and setting, values that it takes: all the named ones, or else samples."""

    def values(setting):
        kind = re.sub(r" [<>].*", "", setting["values"])
        if kind.startswith(('"', "true")):
            return json.loads(f"[{kind}]")
        return SAMPLE_VALUES[kind] if setting["default"] is None or kind == "size" else [setting["default"]]

    methods = json.loads(user.command("methods", "--json"))
    return {method["name"]: {setting["name"]: values(setting) for setting in method["settings"]} for method in methods}


def names(folder):
    found = {place: user.key_paths(item, blank=True) for place, item in user.tour(folder).items()}
    return {
        place: sorted(
            path for path in paths if "what-if" in place or "metamodel" in place or not BY_CHANCE.search(path)
        )
        for place, paths in found.items()
    }


def models(folder, files):
    """For each kind of model, the arguments of `user.asked` that ask for one point."""
    keys = [tomllib.loads(file.read_text("utf-8")) for file in sorted(RELEASE.parent.glob("*/keys.toml"))]
    tables = {name: study.get("model", {}) for part in keys for name, study in part["studies"].items()}
    studies = {name: table for name, table in tables.items() if "builtin" in table}
    # SimOpt is left out: its runs hold only for the installed version of that package.
    cases = {}
    for name, study in (studies | {file: file for file in files}).items():
        search = {"method": "random", "budget": 1, "confirm": 0, "workers": 0, "cache": folder / "other"}
        point = twinopt.run(user.study_of(folder, study), **search).best
        cases[name] = {"study": study, "points": [point], "replications": 1}
    return cases


def outputs_in(history):
    """The columns of a history that hold the model's own outputs, without the risks that are worked out from them."""
    return [
        name for name in user.document(history.with_name("result.json"))["columns"]["outputs"] if name.isidentifier()
    ]


def store(folder):
    """Fill the cache and the folder `results`. Returns what a later release must find there."""
    stored = tomllib.loads((RELEASE / "keys.toml").read_text("utf-8"))["stored"]
    with contextlib.chdir(folder):
        user.from_listed_commands()
        for line in stored["commands"]:
            user.command(*line.split())
    asked = {name: {"case": case, "answer": user.asked(folder, **case)} for name, case in stored["studies"].items()}
    for name in (name for name, entry in asked.items() if entry["answer"]["simulated"]):
        sys.exit(f"keys.toml: stored.studies.{name} asks for runs that no command has made; ask for others")
    cases = models(folder, stored["models"]["files"])
    return {
        "python": list(sys.version_info[:2]),
        "asked": asked,
        "models": {name: {"case": case, "answer": user.asked(folder, **case)} for name, case in cases.items()},
        "scripted": user.scripted(folder),
        "told": user.told(folder),
        "predicted": {file: user.predicted(folder, file, points) for file, points in stored["metamodels"].items()},
        "imported": {table: user.imported(folder, table, study) for table, study in stored["tables"].items()},
        "histories": {file.parent.name: outputs_in(file) for file in sorted(folder.glob("results/*/history.csv"))},
        "charts": {
            page.parent.name: user.report(page.parent).charts for page in sorted(folder.glob("results/*/*.html"))
        },
        "cached": json.loads(user.command("cache", "info", "--cache", folder / ".twinopt", "--json"))["runs"],
    }


def main():
    if (RELEASE / "inventory.json").exists():
        sys.exit(f"{RELEASE} has been recorded already; give the new release a version of its own")
    with tempfile.TemporaryDirectory() as toured, tempfile.TemporaryDirectory() as stored:
        inventory = {
            "imports": imports(),
            "signatures": signatures(),
            "flags": flags(typer.main.get_command(importlib.import_module(user.MAIN.module).app)),
            "settings": settings(),
            "names": names(user.unpack(RELEASE, Path(toured))),
        }
        answers = store(user.unpack(RELEASE, Path(stored)))
        shutil.copyfile(Path(stored, ".twinopt", "data.mdb"), RELEASE / "data.mdb")
        shutil.copytree(Path(stored, "results"), RELEASE / "results", ignore=shutil.ignore_patterns("report.html"))
    for name, document in (("answers.json", answers), ("inventory.json", inventory)):
        (RELEASE / name).write_text(json.dumps(document, indent=1) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
