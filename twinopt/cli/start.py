"""The commands for the first ten minutes: init and check."""

import enum
from importlib import resources
from pathlib import Path
from string import Template
from typing import Annotated

import typer

from twinopt.cli.options import Cache, Json, Set, StudyFile, load, print_json
from twinopt.engine.errors import InputError, shorten

EXAMPLE_SUFFIXES = (".toml", ".py", ".csv", ".xml", ".template", ".c", ".yaml", ".sbatch")


class StarterKind(enum.StrEnum):
    PYTHON = "python"
    SIMPY = "simpy"
    COMMAND = "command"


_FUNCTION = """python = "model.py:simulate"
parameters = { customers = 1000 }   # passed to the model as they are"""
_PROGRAM = """command = [
    "python", "model.py",
    "--servers", "{servers}", "--speed", "{speed}", "--customers", "{customers}", "--seed", "{seed}",
]
parameters = { customers = 1000 }   # these fill {placeholders} too"""


def init(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write them.")] = Path(),
    kind: Annotated[StarterKind, typer.Option(help="The kind of model.")] = StarterKind.PYTHON,
    example: Annotated[
        str | None, typer.Option(metavar="NAME", help="Write an example from the manual instead, such as clinic.")
    ] = None,
) -> None:
    """Write a study and a model that run as they are, for you to make your own."""
    texts = _starter(kind) if example is None else _example(example)
    files = {folder / name: text for name, text in texts.items()}
    for file in filter(Path.exists, files):
        raise InputError(f"{file} exists already, and nothing was written; name another folder: twinopt init DIR")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for file, text in files.items():
            file.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{folder} cannot be written to ({error.strerror}); name another folder") from None
    study_file = next(file for file in files if file.suffix == ".toml")
    shown = f'"{study_file}"' if " " in str(study_file) else study_file
    *first, last = map(str, files)
    typer.echo(f"Wrote {', '.join(first)} and {last}. Next:\n  twinopt check {shown}\n  twinopt run {shown}")


def _starter(kind: StarterKind) -> dict[str, str]:
    starters = resources.files(__package__) / "starters"
    study = Template((starters / "study.toml.txt").read_text(encoding="utf-8"))
    return {
        "study.toml": study.substitute(model=_PROGRAM if kind is StarterKind.COMMAND else _FUNCTION),
        "model.py": (starters / f"{kind}.txt").read_text(encoding="utf-8"),
    }


def _example(name: str) -> dict[str, str]:
    """A wheel has the examples inside the package, and a checkout has them beside it."""
    package = Path(__file__).parents[1]
    home = package / "examples" if (package / "examples").is_dir() else package.parent / "examples"
    known = sorted({study.parent.name for study in home.glob("*/*.toml")})
    if name not in known:
        raise InputError(f"--example: there is none named {shorten(name)!r}; choose from {', '.join(known)}")
    files = sorted(file for file in (home / name).iterdir() if file.suffix in EXAMPLE_SUFFIXES)
    return {file.name: file.read_text(encoding="utf-8") for file in files}


def check(
    study: StudyFile,
    seeds: Annotated[int, typer.Option(min=2, max=1000, help="Seeds on which to measure the noise.")] = 5,
    workers: Annotated[int | None, typer.Option(min=0, help="The workers to reckon the duration with.")] = None,
    settings: Set = None,
    cache: Cache = None,
    as_json: Json = False,
) -> None:
    """Try the model a few times: its outputs, time and noise, and how long the study will take."""
    from twinopt.running.check import check_study, describe
    from twinopt.studies.study import knowing_series

    found = knowing_series(
        load(study, settings), lambda own: check_study(own, seeds, 1 if workers == 0 else workers, cache)
    )
    print_json(found) if as_json else typer.echo(describe(found))
