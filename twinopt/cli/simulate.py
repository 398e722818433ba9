"""The commands that simulate: run, evaluate and sweep."""

import signal
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import twinopt
from twinopt.cli.options import (
    Address,
    Cache,
    Decimal,
    Encoding,
    Json,
    Out,
    RetryFailed,
    StudyFile,
    Verbose,
    Workers,
    print_json,
)

GO_ON = "Interrupted. The finished runs are in the cache: run the same command again to go on."


def run(
    study: StudyFile,
    method: Annotated[str | None, typer.Option(help="In place of search.method.", show_default=False)] = None,
    budget: Annotated[str | None, typer.Option(help="In place of search.budget.", show_default=False)] = None,
    seed: Annotated[int | None, typer.Option(help="In place of search.seed.", show_default=False)] = None,
    workers: Workers = None,
    address: Address = None,
    cache: Cache = None,
    out: Out = None,
    as_json: Json = False,
    retry_failed: RetryFailed = False,
    verbose: Verbose = False,
) -> None:
    """Find the best settings. Results go to STUDY-results unless --out names a folder."""
    loaded = twinopt.load(study, method=method, budget=budget, seed=seed)
    out = out or study.with_name(f"{study.stem}-results")
    result, interrupted = _follow(twinopt.run, loaded, workers, address, cache, out, retry_failed, verbose)
    _finish(result, as_json, out, interrupted, found=result.best is not None)


def sweep(
    study: StudyFile,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the size of the sweep, and run nothing.")] = False,
    workers: Workers = None,
    address: Address = None,
    cache: Cache = None,
    out: Out = None,
    as_json: Json = False,
    retry_failed: RetryFailed = False,
    verbose: Verbose = False,
) -> None:
    """Try many methods and settings, and rank them. Results go to STUDY-sweep-results unless --out names a folder."""
    loaded = twinopt.load(study)
    if dry_run:
        from twinopt.report.wording import describe_size
        from twinopt.sweeps.plan import SweepPlan

        size = SweepPlan(loaded).size()
        print_json(size) if as_json else typer.echo(describe_size(size))
        return
    out = out or study.with_name(f"{study.stem}-sweep-results")
    result, interrupted = _follow(twinopt.sweep, loaded, workers, address, cache, out, retry_failed, verbose)
    _finish(result, as_json, out if result.series else None, interrupted, found=bool(result.series))


def evaluate(
    study: StudyFile,
    points: Annotated[
        Path, typer.Argument(metavar="POINTS.csv", help="A row for each point, a column for each variable.")
    ],
    replications: Annotated[
        int | None, typer.Option(help="Runs for each point.", show_default="the study's, or 10")
    ] = None,
    fresh: Annotated[bool, typer.Option("--fresh", help="Use seeds that no search uses.")] = False,
    workers: Workers = None,
    address: Address = None,
    cache: Cache = None,
    out: Out = None,
    as_json: Json = False,
    retry_failed: RetryFailed = False,
    verbose: Verbose = False,
    encoding: Encoding = None,
    decimal: Decimal = None,
) -> None:
    """Simulate the points in a CSV file, and give each one's value with its 95% interval."""
    from twinopt.report.wording import describe_evaluation
    from twinopt.studies.points import read_points

    loaded = twinopt.load(study)
    given = loaded.box.decode(read_points(points, loaded.box, encoding, decimal))
    settings = {"points": given, "replications": replications, "fresh": fresh}
    rows, interrupted = _follow(
        twinopt.evaluate, loaded, workers, address, cache, out, retry_failed, verbose, **settings
    )
    tables = {name: variable.table for name, variable in loaded.box.variables.items()}
    print_json(rows) if as_json else typer.echo(describe_evaluation(rows, tables))
    _leave(interrupted, found=any(row["objective"] is not None for row in rows))


def _follow(
    action: Callable[..., Any],
    study: "twinopt.Study",
    workers: int | None,
    address: str | None,
    cache: Path | None,
    out: Path | None,
    retry_failed: bool,
    verbose: bool,
    **more: Any,
) -> tuple[Any, bool]:
    """Do `action` with progress shown. Returns its result, and whether it was interrupted."""
    from twinopt.cli.display import displayed

    # A shell starts a background job with Ctrl-C ignored, and `kill -INT` should stop it all the same.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    where = {"workers": workers, "address": address, "cache": cache, "retry_failed": retry_failed, "verbose": verbose}
    with displayed(animated=not verbose) as display:
        try:
            result, interrupted = action(study, out=out, progress=display, **where, **more), False
        except KeyboardInterrupt as stop:
            result, interrupted = getattr(stop, "result", None), True
        display.tell(getattr(result, "notes", []))
    if result is None:
        _leave(interrupted, found=False)
    return result, interrupted


def _finish(result: Any, as_json: bool, out: Path | None, interrupted: bool, found: bool) -> None:
    print_json(result.to_dict()) if as_json else typer.echo(result)
    if out and (out / "report.html").exists():
        typer.echo(f"Report: {out / 'report.html'}", err=True)
    _leave(interrupted, found)


def _leave(interrupted: bool, found: bool) -> None:
    from twinopt.cli import INTERRUPTED, NO_RESULT

    if interrupted:
        typer.echo(GO_ON, err=True)
    raise typer.Exit(INTERRUPTED if interrupted else 0 if found else NO_RESULT)
