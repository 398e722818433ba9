"""The commands that look at work done elsewhere: status and report."""

from pathlib import Path
from typing import Annotated, Any

import typer

from twinopt.cli.options import Cache, Json, OptionalStudy, print_json


def status(study: OptionalStudy = None, cache: Cache = None, as_json: Json = False) -> None:
    """Show the runs and sweeps that are at work on a cache."""
    from twinopt.cli.cache import folder_of
    from twinopt.engine.store.replica import working_folder
    from twinopt.running.monitor import running

    folder = folder_of(study, cache)
    found = running(working_folder(folder))
    if as_json:
        print_json(found)
    else:
        typer.echo("\n\n".join(map(_describe, found)) or f"Nothing is running on the cache {folder}.")


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder of results.", show_default=False)],
) -> None:
    """Write report.html again from a folder of results."""
    from twinopt.report.html import write_report

    typer.echo(write_report(folder))


def _describe(status: dict[str, Any]) -> str:
    from twinopt.report.wording import aligned, duration, number

    def left(seconds: float | None) -> str:
        return "" if seconds is None else duration(max(1, seconds))

    rows = [("optimiser", "host", "state", "series", "best", "cache hits", "time left")]
    for place, optimiser in enumerate(status["optimisers"], start=1):
        series = f"{optimiser['series']:,} of {optimiser['of']:,}" if optimiser["series"] else ""
        figures = (number(optimiser["best"]), f"{optimiser['cache_hits']:,}", left(optimiser["remaining"]))
        rows.append((str(place), optimiser["host"], optimiser["state"], series, *figures))
    done = f"{status['finished']:,} of {status['experiments']:,} experiments, {status['runs']:,} runs"
    counts = f"{status['cache_hits']:,} cached, {status['failed']:,} failed"
    busy = f"{status['busy']} of {status['workers']} workers busy"
    title = f"{status['study']} (process {status['pid']} on {status['host']}, for {duration(status['seconds'])})"
    return "\n".join([title, f"{done}, {counts}; {busy}", *aligned(rows, "  ")])
