"""`twinopt cache`: info, export, import and prune."""

import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import twinopt
from twinopt.cli.options import Cache, Decimal, Encoding, Json, OptionalStudy, Set, StudyFile, load, print_json
from twinopt.engine.errors import InputError, suggest, warn
from twinopt.report.wording import aligned, counted, duration

if TYPE_CHECKING:
    from twinopt.engine.store.store import Store, Table
    from twinopt.models_adapters.simulation import SimulationSpec

app = typer.Typer(no_args_is_help=True, help="Look into the cache of runs, move runs in and out, or free space.")

Model = Annotated[str | None, typer.Option(metavar="ID", help="A model's id, from `cache info`.", show_default=False)]


@app.command()
def info(study: OptionalStudy = None, cache: Cache = None, as_json: Json = False) -> None:
    """List the models in a cache. With a study, mark the one that it has now."""
    from twinopt.cache import maintenance

    with maintenance.open_existing(folder_of(study, cache)) as store:
        simulation = _simulation(store, study)
        held = maintenance.describe(store, simulation.identity.hash if simulation else None)
    if as_json:
        return print_json(held)
    rows = [("id", "model", "runs", "failed", "simulation time", "last used", "")]
    for model in held["models"]:
        figures = (f"{model['runs']:,}", f"{model['failed']:,}", duration(model["seconds"]), model["used"])
        rows.append(
            (model["id"], model["model"], *figures, "current" if model["current"] else "set aside" * model["spoilt"])
        )
    title = f"{held['folder']}: {counted(held['runs'], 'run')}, {held['bytes'] / 1e6:.1f} MB, format {held['format']}"
    return typer.echo("\n".join([title, *aligned(rows, "  ")]))


@app.command()
def export(
    study: OptionalStudy = None,
    file: Annotated[Path | None, typer.Argument(metavar="[RUNS.csv]", help="By default, standard output.")] = None,
    model: Model = None,
    settings: Set = None,
    cache: Cache = None,
    out: Annotated[Path | None, typer.Option(metavar="RUNS.csv", help="Another way to name the file.")] = None,
) -> None:
    """Write stored runs as CSV: those of the study's model, of --model, or all."""
    from twinopt.cache import maintenance, transfer
    from twinopt.cache.snapshot import refuse_input
    from twinopt.engine.files.writing import write_csv, write_table

    if study and study.suffix.lower() in (".csv", ".xlsx") and not file:
        study, file = None, study
    with maintenance.open_existing(folder_of(study, cache)) as store:
        simulation, file = None if model else _simulation(store, study, settings), file or out
        if file:
            refuse_input(file, study, simulation)
        tables = store.tables(simulation.identity.hash) if simulation else _chosen(store, model)
        if simulation and not tables:
            raise InputError(f"{study}: the cache has no run of this model as it is now; see `twinopt cache info`")
        header, rows = transfer.export(store, tables, simulation)
        write_csv(file, header, rows) if file else write_table(sys.stdout, header, rows)
    if file:
        typer.echo(f"Wrote {counted(sum(table.runs for table in tables), 'run')} to {file}.", err=True)


@app.command("import")
def import_runs(
    study: StudyFile,
    file: Annotated[Path, typer.Argument(metavar="RUNS.csv", help="A row for each run: variables and outputs.")],
    settings: Set = None,
    cache: Cache = None,
    as_json: Json = False,
    encoding: Encoding = None,
    decimal: Decimal = None,
) -> None:
    """Store past runs of the study's model, so that they are not simulated again."""
    from twinopt.cache import transfer
    from twinopt.engine.store.store import Store

    loaded = load(study, settings)
    simulation = loaded.simulation()
    runs, empty = transfer.read_runs(file, loaded, simulation, encoding, decimal)
    with Store(folder_of(study, cache)) as store:
        new, differing = transfer.add_runs(store, simulation, runs, study)
    if as_json:
        return print_json({"imported": new, "known": len(runs) - new, "differing": differing, "empty": empty})
    kept = f" ({differing:,} with other outputs, and the stored ones were kept)" if differing else ""
    skipped = f" Skipped {counted(empty, 'row')} without outputs." if empty else ""
    return typer.echo(f"Imported {counted(new, 'run')}; {len(runs) - new:,} were stored already{kept}.{skipped}")


@app.command()
def prune(
    study: OptionalStudy = None,
    stale: Annotated[bool, typer.Option("--stale", help="Earlier versions of the study's model.")] = False,
    model: Model = None,
    older_than: Annotated[
        float | None, typer.Option(metavar="DAYS", min=0, help="Models unused for this long.")
    ] = None,
    failed: Annotated[bool, typer.Option("--failed", help="Only the failed runs.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Say what would go, and delete nothing.")] = False,
    cache: Cache = None,
    as_json: Json = False,
) -> None:
    """Delete the runs that meet all the conditions given. There must be at least one."""
    from twinopt.cache import maintenance

    if not (stale or model or failed or older_than is not None):
        raise InputError(
            "say what to delete: --stale, --model ID, --older-than DAYS or --failed; see `twinopt cache info`"
        )
    if stale and (not study or study.is_dir()):
        raise InputError("--stale: it needs a study, whose model as it is now is kept; name one")
    with maintenance.open_existing(folder_of(study, cache)) as store:
        tables = _chosen(store, model)
        if stale and study and not model:
            tables = maintenance.stale(store, twinopt.load(study))
        elif not model and (simulation := _simulation(store, study)):
            tables = store.tables(simulation.identity.hash)
        if older_than is not None:
            recent = {table.model for table in store.tables() if table.used > time.time() - older_than * 86_400}
            tables = [table for table in tables if table.model not in recent]
        if busy := maintenance.in_use(store, tables):
            warn(f"A running command is using {', '.join(sorted(name[:8] for name in busy))}, so those runs are kept.")
            tables = [table for table in tables if table.model not in busy]
        if not dry_run:
            maintenance.remove(store, tables, only_failed=failed)
        shrunk = dry_run or not tables or store.file.compact()
    runs, ids = sum(table.failed if failed else table.runs for table in tables), sorted({t.model[:8] for t in tables})
    if as_json:
        return print_json({"deleted": runs, "models": ids, "dry_run": dry_run})
    later = "" if shrunk else " The file keeps its size for now, and new runs will fill the space."
    return typer.echo(
        f"{'Would delete' if dry_run else 'Deleted'} {counted(runs, 'run')}{' of ' * bool(ids)}{', '.join(ids)}.{later}"
    )


def folder_of(study: Path | None, cache: Path | None) -> Path:
    from twinopt.cache.stored_runs import CACHE_FOLDER

    if study and study.is_dir() and not cache:
        return study if (study / "data.mdb").exists() else study / CACHE_FOLDER
    return cache or (study.parent if study else Path()) / CACHE_FOLDER


def _simulation(store: "Store", study: Path | None, settings: list[str] | None = None) -> "SimulationSpec | None":
    from twinopt.cache.snapshot import with_likeliest_version

    return (
        None if study is None or study.is_dir() else with_likeliest_version(store, load(study, settings).simulation())
    )


def _chosen(store: "Store", model: str | None) -> "list[Table]":
    tables = [table for table in store.tables() if table.model.startswith(model or "")]
    if model and len({table.model for table in tables}) != 1:
        raise InputError(
            f"--model: {model!r} is not the id of one model; {suggest(model, {t.model[:8] for t in store.tables()})}"
        )
    return tables
