"""The commands that simulate: run, evaluate and sweep."""

import os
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
    Resimulate,
    RetryFailed,
    Set,
    StudyFile,
    Verbose,
    Workers,
    load,
    print_json,
)

GO_ON = "Interrupted. The finished runs are in the cache: run the same command again to go on."


def run(
    study: StudyFile,
    method: Annotated[str | None, typer.Option(help="In place of search.method.", show_default=False)] = None,
    budget: Annotated[str | None, typer.Option(help="In place of search.budget.", show_default=False)] = None,
    seed: Annotated[int | None, typer.Option(help="In place of search.seed.", show_default=False)] = None,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="In place of search.time_limit.", show_default=False)
    ] = None,
    fast: Annotated[
        bool | None, typer.Option(help="Keep every worker busy. The answer then depends on timing.", show_default=False)
    ] = None,
    settings: Set = None,
    workers: Workers = None,
    address: Address = None,
    cache: Cache = None,
    out: Out = None,
    as_json: Json = False,
    retry_failed: RetryFailed = False,
    resimulate: Resimulate = False,
    verbose: Verbose = False,
) -> None:
    """Find the best settings. Results go to STUDY-results unless --out names a folder."""
    loaded = load(study, settings, method=method, budget=budget, seed=seed, time_limit=time_limit, fast=fast)
    out = out or study.with_name(f"{study.stem}-results")
    result, interrupted = _follow(twinopt.run, loaded, workers, address, cache, out, retry_failed, resimulate, verbose)
    _finish(result, as_json, out, interrupted, found=result.best is not None)


def sweep(
    study: StudyFile,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the size of the sweep, and run nothing.")] = False,
    settings: Set = None,
    workers: Workers = None,
    address: Address = None,
    cache: Cache = None,
    out: Out = None,
    as_json: Json = False,
    retry_failed: RetryFailed = False,
    resimulate: Resimulate = False,
    verbose: Verbose = False,
) -> None:
    """Try many methods and settings, and rank them. Results go to STUDY-sweep-results unless --out names a folder."""
    loaded = load(study, settings)
    if dry_run:
        from twinopt.report.text import describe_size
        from twinopt.sweeps.plan import SweepPlan

        size = SweepPlan(loaded).size()
        print_json(size) if as_json else typer.echo(describe_size(size))
        return
    out = out or study.with_name(f"{study.stem}-sweep-results")
    result, interrupted = _follow(
        twinopt.sweep, loaded, workers, address, cache, out, retry_failed, resimulate, verbose
    )
    _finish(result, as_json, out if result.series else None, interrupted, found=bool(result.series))


def evaluate(
    study: StudyFile,
    points: Annotated[
        Path | None,
        typer.Argument(
            metavar="[OPTIONS.csv]",
            help="A row for each option: its variables, and perhaps a name and parameters. Or a run's result folder.",
            show_default="STUDY-results",
        ),
    ] = None,
    replications: Annotated[
        int | None, typer.Option(help="Runs for each point.", show_default="the study's, or 10")
    ] = None,
    fresh: Annotated[bool, typer.Option("--fresh", help="Use seeds that no search uses.")] = False,
    settings: Set = None,
    workers: Workers = None,
    address: Address = None,
    cache: Cache = None,
    out: Out = None,
    as_json: Json = False,
    retry_failed: RetryFailed = False,
    resimulate: Resimulate = False,
    verbose: Verbose = False,
    encoding: Encoding = None,
    decimal: Decimal = None,
) -> None:
    """Compare the options in a CSV file or a workbook. Results go to STUDY-evaluation unless --out names a folder."""
    from twinopt.report.text import describe_evaluation
    from twinopt.results.evaluation import options_in, report_folder
    from twinopt.running.evaluate import compare
    from twinopt.running.session import SessionOptions

    def action(study: "twinopt.Study", out: Path | None, progress: Any, **where: Any) -> Any:
        option_list = options_in(points, study, encoding, decimal)
        return compare(study, option_list, replications, fresh, SessionOptions(**where), out, progress)

    if points is None and not (points := study.with_name(f"{study.stem}-results")).is_dir():
        raise twinopt.InputError(f"{study}: there is no {points} to check; name a file of options, or a result folder")
    if out is None and os.access(study.parent, os.W_OK):
        out = study.with_name(f"{study.stem}-evaluation")
    evaluation, interrupted = _follow(
        action, load(study, settings), workers, address, cache, out, retry_failed, resimulate, verbose
    )
    rows = evaluation.document["rows"]
    print_json(rows) if as_json else typer.echo(describe_evaluation(evaluation.document))
    _point_to(out and report_folder(out))
    _leave(interrupted, found=any(row["objective"] is not None for row in rows))


def _follow(
    action: Callable[..., Any],
    study: "twinopt.Study",
    workers: int | None,
    address: str | None,
    cache: Path | None,
    out: Path | None,
    retry_failed: bool,
    resimulate: bool,
    verbose: bool,
) -> tuple[Any, bool]:
    """Do `action` with progress shown. Returns its result, and whether it was interrupted."""
    from twinopt.cli.display import displayed

    # A shell starts a background job with Ctrl-C ignored, and `kill -INT` should stop it all the same.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    where = {"workers": workers, "address": address, "cache": cache, "verbose": verbose}
    where |= {"retry_failed": retry_failed, "resimulate": resimulate}
    with displayed(animated=not verbose) as display:
        try:
            result, interrupted = action(study, out=out, progress=display, **where), False
        except KeyboardInterrupt as stop:
            result, interrupted = getattr(stop, "result", None), True
        display.tell(getattr(result, "notes", []))
    if result is None:
        _leave(interrupted, found=False)
    return result, interrupted


def _finish(result: Any, as_json: bool, out: Path | None, interrupted: bool, found: bool) -> None:
    print_json(result.to_dict()) if as_json else typer.echo(result)
    _point_to(out)
    _leave(interrupted, found)


def _point_to(out: Path | None) -> None:
    if out and out.is_file():
        typer.echo(f"Workbook: {out}", err=True)
    elif out and (out / "report.html").exists():
        typer.echo(f"Report: {out / 'report.html'}", err=True)


def _leave(interrupted: bool, found: bool) -> None:
    from twinopt.cli import INTERRUPTED, NO_RESULT

    if interrupted:
        typer.echo(GO_ON, err=True)
    raise typer.Exit(INTERRUPTED if interrupted else 0 if found else NO_RESULT)
