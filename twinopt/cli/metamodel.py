"""`twinopt metamodel`: fit a network that stands in for a model, predict with it, and optimise on it."""

import json
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import twinopt
from twinopt.cli.options import Address, Cache, Decimal, Encoding, Json, Set, Workers, load, print_json
from twinopt.engine.errors import InputError, at, shorten, suggest

if TYPE_CHECKING:
    from twinopt.engine.space.space import Space

DEFAULT_POINTS = 300

app = typer.Typer(no_args_is_help=True, help="Fit a network that stands in for a model, and predict or optimise on it.")

Saved = Annotated[Path, typer.Argument(metavar="METAMODEL", help="The file that `fit` saved.", show_default=False)]
Seed = Annotated[int, typer.Option(min=0, help="The seed of the random choices.")]


@app.command()
def fit(
    source: Annotated[Path, typer.Argument(help="A study file to simulate, or a CSV file of past runs.")],
    save: Annotated[Path, typer.Option(metavar="FILE", help="Where to save it.")] = Path("metamodel.json"),
    points: Annotated[
        int | None,
        typer.Option(min=5, max=100_000, help="Random points to simulate.", show_default=str(DEFAULT_POINTS)),
    ] = None,
    replications: Annotated[
        int | None, typer.Option(help="Runs for each point.", show_default="the study's, or 10")
    ] = None,
    from_cache: Annotated[bool, typer.Option("--from-cache", help="Use the study's stored runs only.")] = False,
    study: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The study that a CSV file's runs belong to.")
    ] = None,
    inputs: Annotated[
        list[str] | None,
        typer.Option("--input", help="A CSV file's column to use; repeat it.", show_default="the rest"),
    ] = None,
    outputs: Annotated[
        list[str] | None,
        typer.Option("--output", help="An output to fit; repeat it.", show_default="the study's, or the last column"),
    ] = None,
    test: Annotated[float, typer.Option(help="The share of points kept unseen, to measure the error on.")] = 0.25,
    neurons: Annotated[int, typer.Option(min=1, max=200, help="Neurons in a network's hidden layer.")] = 15,
    networks: Annotated[int, typer.Option(min=1, max=100, help="Networks to average.")] = 5,
    seed: Seed = 0,
    settings: Set = None,
    workers: Workers = None,
    address: Address = None,
    cache: Cache = None,
    as_json: Json = False,
    encoding: Encoding = None,
    decimal: Decimal = None,
) -> None:
    """Fit a metamodel, report its error on unseen points beside a regression's, and save it."""
    import numpy as np
    from threadpoolctl import threadpool_limits

    from twinopt.cli.display import displayed
    from twinopt.metamodels import data as metamodel_data
    from twinopt.metamodels import file as metamodel_file
    from twinopt.metamodels import metamodel

    if not 0 <= test < 1:
        raise InputError(f"--test: {test} is no share; give one from 0 to below 1")
    _check_target(save, source, study)
    design, training = np.random.default_rng(seed).spawn(2)
    simulating: dict[str, object] = {"--points": points, "--replications": replications}
    if source.suffix.lower() != ".toml":
        _refuse({**simulating, "--from-cache": from_cache, "--set": settings}, "with a CSV file")
        _refuse({"--input": study and inputs}, "with --study, which names the variables")
        owner = twinopt.load(study) if study else None
        runs = metamodel_data.read_runs(source, owner, inputs or [], outputs or [], encoding=encoding, decimal=decimal)
    else:
        _refuse({"--study": study, "--input": inputs}, "with a study file, which names the variables")
        _refuse(simulating if from_cache else {}, "with --from-cache, which simulates nothing")
        loaded = load(source, settings)
        if from_cache:
            runs = metamodel_data.read_cache(loaded, cache, outputs or [])
        else:
            with displayed() as display:
                how = {"replications": replications, "workers": workers, "address": address, "cache": cache}
                size = points or DEFAULT_POINTS
                runs = metamodel_data.simulate_design(loaded, size, outputs or [], design, progress=display, **how)
    _note(runs.notes)
    # With one thread the sums, and so the weights, do not depend on the number of cores.
    with at(source), threadpool_limits(1):
        fitted = metamodel.fit(runs.spec, runs.points, runs.outputs, training, test, neurons, networks)
    metamodel_file.save(fitted, save)
    if as_json:
        print_json({"file": str(save), "variables": fitted.spec.variables, "accuracy": fitted.accuracy})
    else:
        typer.echo("\n\n".join([*map(_accuracy, fitted.accuracy), f"Inputs: {', '.join(fitted.box.variables)}"]))
        typer.echo(f"Saved to {save}")


@app.command()
def predict(
    file: Saved,
    points: Annotated[Path, typer.Argument(metavar="POINTS.csv", help="A row for each point.")],
    as_json: Json = False,
    encoding: Encoding = None,
    decimal: Decimal = None,
) -> None:
    """Predict the outputs at the points in a CSV file, and print them as CSV."""
    from twinopt.engine.files.tables import read_table
    from twinopt.engine.files.writing import write_table
    from twinopt.engine.problem.problem import Problem
    from twinopt.metamodels import file as metamodel_file

    model = metamodel_file.load(file)
    table = read_table(points, model.box.known_names, encoding=encoding, decimal=decimal)
    given, spec = table.points(model.box), model.spec
    _note(table.notes)
    with at(file):
        scored = spec.objective is not None or len(model.networks) == 1
        used = Problem.of(model.box, spec.objective, spec.maximise, spec.constraints).outputs
        scored = scored and used.names == used.inputs
        rows = model.describe(model.problem(spec.objective, spec.maximise, spec.constraints) if scored else None, given)
    print_json(rows) if as_json else write_table(sys.stdout, *_table(model.box, list(model.networks), rows))


@app.command()
def optimise(
    file: Saved,
    fix: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="Hold an input at a value; repeat it.")
    ] = None,
    minimise: Annotated[str | None, typer.Option("--minimise", "--minimize", help="Another objective.")] = None,
    maximise: Annotated[str | None, typer.Option("--maximise", "--maximize", help="Another objective.")] = None,
    constraint: Annotated[list[str] | None, typer.Option(help="One more constraint; repeat it.")] = None,
    extrapolate: Annotated[bool, typer.Option("--extrapolate", help="Also search beyond the fitted points.")] = False,
    seeds: Annotated[int, typer.Option(min=1, max=10_000, help="Annealings. Each gives a finalist.")] = 10,
    steps: Annotated[int | None, typer.Option(min=1, help="Moves in each.", show_default="up to 2,000")] = None,
    seed: Seed = 0,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A CSV file for the finalists, as `twinopt evaluate` takes.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Find the best settings by annealing on a metamodel. Nothing is simulated."""
    import numpy as np

    from twinopt.engine.files.writing import write_csv
    from twinopt.metamodels import file as metamodel_file
    from twinopt.report.wording import aligned, number, settings_of

    _refuse({"--maximise": minimise and maximise}, "with --minimise")
    if save:
        _check_target(save, file)
    model = metamodel_file.load(file)
    spec = model.spec
    text, upwards = (minimise or maximise, bool(maximise)) if minimise or maximise else (spec.objective, spec.maximise)
    if text is None and len(model.networks) > 1:
        raise InputError(f"{file} has several outputs ({', '.join(model.networks)}); give --minimise or --maximise")
    fixed = {name: index for given in fix or () for name, index in _fixed(model.box, given).items()}
    constraints = [*spec.constraints, *(constraint or ())]
    problem, annealer = model.annealer(text, upwards, constraints, fixed, np.random.default_rng(seed))
    finalists = model.optimise(problem, annealer, seeds, steps, extrapolate)
    best = finalists[0]
    if save:
        write_csv(save, *_table(model.box, list(model.networks), finalists))
    if as_json:
        print_json({"best": best["point"], **{k: v for k, v in best.items() if k != "point"}, "finalists": finalists})
        return
    title = "Best settings on the metamodel" if best["feasible"] else "No settings are predicted feasible. The nearest"
    facts = [("Maximised" if upwards else "Minimised", text or next(iter(model.networks)))]
    facts.append(("Predicted", number(best["objective"])))
    if list(best["outputs"]) != [facts[0][1]]:
        facts.append(("Outputs", ", ".join(f"{name} {number(value)}" for name, value in best["outputs"].items())))
    settings = aligned(settings_of(best["point"], spec.variables), "  ")
    check = f"twinopt evaluate STUDY {save} --fresh" if save else "add --save FILE, and give that to twinopt evaluate"
    advice = f"A metamodel flatters its own best point. To check it by simulation: {check}"
    if best["at_edge"] and not extrapolate:
        advice += "\nIt is at the edge of the fitted points. --extrapolate goes further, on the network's word alone."
    typer.echo("\n".join([title, *settings, "", *aligned(facts), "", advice]))


def _refuse(options: dict[str, object], circumstance: str) -> None:
    for name, value in options.items():
        if value:
            raise InputError(f"{name} cannot be used {circumstance}; leave it out")


def _check_target(target: Path, *sources: Path | None) -> None:
    """Fail before any work is done, and before a file that is being read is lost."""
    if os.path.isdir(target) or not os.path.isdir(target.parent) or not os.access(target.parent, os.W_OK):
        raise InputError(f"--save: {target} cannot be written; name a file in a folder that exists")
    if any(source and source.resolve() == target.resolve() for source in sources):
        raise InputError(f"--save: {target} is being read; name another file")


def _note(notes: list[str]) -> None:
    for note in notes:
        typer.echo(f"Note: {note}", err=True)


def _fixed(box: "Space", given: str) -> dict[str, int]:
    """The index of each dimension that NAME=VALUE holds. A list variable takes a list, or one value for all."""
    name, equals, text = (part.strip() for part in given.partition("="))
    with at(f"--fix {shorten(given, 40)}"):
        if not equals:
            raise InputError("it has no value; write NAME=VALUE")
        if name not in box.variables and name not in box.names:
            raise InputError(f"unknown input {shorten(name)!r}; {suggest(name, [*box.variables, *box.names])}")
        names = box.variables[name].names if name in box.variables else [name]
        axes = [box.axes[box.columns_by_name[each]] for each in names]
        texts = [text] * len(names)
        if names != [name] and "," in text:
            texts = [part.strip() for part in text.strip("[]").split(",")]
        if len(texts) != len(names):
            raise InputError(f"it lists {len(texts)} values; give {len(names)}, or a single one")
        pairs = zip(axes, texts, strict=True)
        indices = [axis.index(text if axis.position(text) is not None else _value(text)) for axis, text in pairs]
        return dict(zip(names, box.variables[name].checked(indices) if name in box.variables else indices, strict=True))


def _value(text: str) -> object:
    for read in (json.loads, float):
        try:
            return read(text)
        except (ValueError, RecursionError):
            continue
    return text.strip("'")


def _table(box: "Space", outputs: list[str], rows: list[dict[str, Any]]) -> tuple[list[str], list[list[Any]]]:
    from twinopt.results.history import Columns

    columns = Columns.of(("objective", "feasible"), box.names, outputs)
    table = [
        [
            *box.flatten(row["point"]),
            *row["outputs"].values(),
            row["objective"],
            row["feasible"],
        ]
        for row in rows
    ]
    return [*box.headings, *columns.outputs.values(), *columns.own.values()], table


def _accuracy(entry: dict[str, Any]) -> str:
    from twinopt.report.wording import aligned

    fitted = f"{entry['output']}: fitted to {entry['fitted_points']:,} points"
    if not entry["test_points"]:
        return f"{fitted}. None was kept unseen, so its error is not known."
    network, regression = entry["network"], entry["regression"]
    rows = [["", "RMSE", "mean deviation", "largest deviation", "% error"]]
    for name, errors in (("network", network), (f"{regression['kind']} regression", regression)):
        sizes = [f"{errors[key]:.4g}" for key in ("rmse", "mean_deviation", "largest_deviation")]
        rows.append([name, *sizes, "-" if errors["percent_error"] is None else f"{errors['percent_error']:.2f}"])
    lines = [f"{fitted}, tested on {entry['test_points']:,} unseen ones", *aligned(rows, "  ")]
    if network["rmse"] > 1.1 * regression["rmse"]:
        lines.append("  The regression does better, so trust the network little; more points would help it.")
    return "\n".join(lines)
