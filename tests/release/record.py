"""Pin a release: record its interface, and a cache that it wrote, in the folder named after its version.

Copy keys.toml and project/ from the last release's folder, and add what is new to them and to the tour in user.py.
Then run this script with the Python of a checkout of the release. A folder that has been recorded never changes.
"""

import importlib
import inspect
import json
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
]
SAMPLE_VALUES = {"size": ["2n", 6], "whole number": [5], "number": [0.5]}


def signatures():
    found = {}
    for name in CALLED:
        owner, _, member = name.partition(".")
        target = getattr(getattr(twinopt, owner), member) if member else getattr(twinopt, owner)
        parameters = inspect.signature(target).parameters.values()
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
    manual = "\n".join(page.read_text("utf-8") for page in [*root.glob("*.md"), *root.glob("docs/*.md")])
    shown = re.findall(r"^from (twinopt\S*) import (.+)", manual, re.MULTILINE)
    exported = [f"twinopt:{name}" for name in [*twinopt.__all__, "__version__"]]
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


def allowed_row(study, cache):
    drawn = []

    class Drawing(twinopt.Method):
        def search(self, space, rng):
            drawn.append(space.sample(1, rng))
            yield drawn[0]

    twinopt.run(study, method=Drawing, budget=1, confirm=0, workers=0, cache=cache)
    return drawn[0][0].tolist()


def stored_runs(folder):
    studies = tomllib.loads((RELEASE / "keys.toml").read_text("utf-8"))["studies"]
    models = {name: study["model"] for name, study in studies.items() if "builtin" in study.get("model", {})}
    cases = {model["builtin"]: {"builtin": model["builtin"]} for model in models.values()}
    cases |= {f"{name} with parameters": model for name, model in models.items() if "parameters" in model}
    searched = ["file.toml", "python-command.toml", "persistent-command.toml", "shell-command.toml"]
    cases |= {name: name for name in [*searched, "class.toml"]}
    evaluated = {}
    for name, study in cases.items():
        row = allowed_row(user.study_of(folder, study), folder / "other")
        evaluated[name] = {"study": study, "row": row, "answer": user.evaluated(folder, study, row)}
    return {
        "python": list(sys.version_info[:2]),
        "evaluated": evaluated,
        "searched": {name: user.searched(folder, name) for name in searched},
        "scripted": user.scripted(folder),
        "told": user.told(folder),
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
            "names": user.tour(user.unpack(RELEASE, Path(toured))),
        }
        answers = stored_runs(user.unpack(RELEASE, Path(stored)))
        shutil.copyfile(Path(stored, ".twinopt", "data.mdb"), RELEASE / "data.mdb")
    for name, document in (("answers.json", answers), ("inventory.json", inventory)):
        (RELEASE / name).write_text(json.dumps(document, indent=1) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
