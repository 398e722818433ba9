"""Arguments and options that several commands share."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

import twinopt
from twinopt.engine.errors import at

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.", show_default=False)]
OptionalStudy = Annotated[
    Path | None, typer.Argument(metavar="[STUDY]", help="A study file, whose cache is meant.", show_default=False)
]
Workers = Annotated[
    int | None,
    typer.Option(
        help="Simulations at once. 0 runs them in this process, without Ray.", show_default="one for each CPU"
    ),
]
Address = Annotated[
    str | None,
    typer.Option(
        help="Join a Ray cluster: auto, or host:port. Or start one in a batch job: slurm.", show_default=False
    ),
]
Cache = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The folder of stored runs.", show_default=".twinopt beside the study"),
]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The folder for the results, or an .xlsx file.", show_default=False)
]
Set = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="NAME=VALUE", help="Give a parameter of the model another value.", show_default=False
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
RetryFailed = Annotated[bool, typer.Option("--retry-failed", help="Simulate again the runs stored as failed.")]
Resimulate = Annotated[
    bool, typer.Option("--resimulate", help="Set the model's stored runs aside, and make them anew.")
]
Verbose = Annotated[bool, typer.Option("--verbose", help="Show Ray's messages.")]
Encoding = Annotated[str | None, typer.Option(help="The CSV file's code page, such as cp1250.", show_default=False)]
Decimal = Annotated[str | None, typer.Option(help="The CSV file's decimal mark, . or ,", show_default=False)]


def load(study: Path, settings: list[str] | None, **keywords: Any) -> "twinopt.Study":
    """A study file, with the parameters that --set gives."""
    from twinopt.studies.parameters import changed, read_settings
    from twinopt.studies.scenarios import is_only_case

    loaded = twinopt.load(study, **keywords)
    if not settings:
        return loaded
    with at("--set"):
        changes = read_settings(settings, loaded.parameters)
        if loaded.robust and is_only_case(changed(loaded.model.parameters, changes), loaded.tables["scenarios"]):
            # The mean or the worst of one case is that case, so this is a plain study of it.
            objective = {key: value for key, value in loaded.tables["objective"].items() if key != "robust"}
            loaded = loaded.replace(objective=objective, scenarios={})
        return loaded.with_parameters(changes)


def print_json(document: object) -> None:
    typer.echo(json.dumps(document, indent=2, default=str))
