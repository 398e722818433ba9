"""A result as the sheets of one workbook."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from twinopt.engine.files.xlsx import Tab
from twinopt.engine.space.space import Space
from twinopt.report import summary
from twinopt.report.variables import space_of
from twinopt.report.wording import STOPS, across, basis, constraint_of, holding, literal

ENDS = ("low", "high")
INTERVALS = "low and high are the ends of the 95% interval."


def run_tabs(result: dict[str, Any], history: Tab) -> Iterator[Tab]:
    """`result` is what result.json holds."""
    study, facts = result["study"], summary.summarise(result)
    above = [study["title"] or f"Study of {study['model']}", facts["headline"], *facts["cautions"], INTERVALS]
    start = result["start"] or {}
    header = ["", "chosen", *ENDS, *(("start", *ENDS) if start else ()), "unit or remark"]
    yield Tab("Answer", header, _answer(result, space_of(result), facts), above)
    changes = start.get("output_changes", {})
    outputs = (
        [name, *_output(result, name), *([*_output(start, name), *_change(changes.get(name))] if start else [])]
        for name in result["outputs"]
    )
    more = [f"{side} {end}".strip() for side in ("start", "change") for end in ("", *ENDS)] if start else []
    yield Tab("Outputs", ["output", "chosen", *ENDS, *more], outputs)
    if result.get("front"):
        yield _front(result)
    if fit := result.get("fit"):
        keys = ("times", "measured", "mean", "low", "high")
        rows = [[each["name"], *row] for each in fit["series"] for row in zip(*map(each.get, keys), strict=True)]
        above = ["Nine runs in ten lie between low and high."]
        yield Tab("Fit", ["output", fit["clock"] or "row", "measured", "simulated", *ENDS], rows, above)
    if result["scenarios"]:
        yield _scenarios(result)
    yield history
    yield study_tab(result)


def _front(result: dict[str, Any]) -> Tab:
    space, names, flags = space_of(result), list(result["objectives"]), ("confirmed", "recommended", "extreme")
    header = [*(f"{name} {end}".strip() for name in names for end in ("", *ENDS)), *flags, *space.names]
    rows = []
    for design in result["front"]:
        values = ((design["objectives"][name], *(design["intervals"][name] or (None, None))) for name in names)
        rows.append(
            [*(end for each in values for end in each), *map(design.get, flags), *space.flatten(design["point"])]
        )
    return Tab("Front", header, rows, [INTERVALS, "confirmed counts a design's runs on fresh seeds."])


def study_tab(result: Mapping[str, Any]) -> Tab:
    study = result["study"]
    keys = ("title", "file", "model", "objective", "maximise", "robust", "method", "budget", "seed", "simulation_seed")
    rows: list[Sequence[object]] = [(key, study[key]) for key in keys if study.get(key) is not None]
    rows += [("constraint", text) for text in study["constraints"]]
    rows += [(f"parameter {name}", cell(value)) for name, value in study["parameters"].items()]
    rows += [(f"variable {name}", literal(table)) for name, table in study["variables"].items()]
    rows += [(key, result[key]) for key in ("runs", "simulated", "cache_hits", "failed")]
    rows += [("stopped because", STOPS[result["stopped"]])] if "stopped" in result else []
    return Tab("Study", ["key", "value"], [*rows, *(("note", note) for note in result["notes"])])


def cell(value: object) -> object:
    return value if isinstance(value, str | int | float | None) else literal(value)


def _answer(result: dict[str, Any], space: Space, facts: dict[str, Any]) -> Iterator[list[object]]:
    if result["best"] is None:
        return
    study, start = result["study"], result["start"]

    def row(name: str, chosen: Sequence[object], started: Sequence[object], remark: object) -> list[object]:
        return [name, *[*chosen, None, None][:3], *([*started, None, None, None][:3] if start else ()), remark]

    units = [variable.unit for variable in space.variables.values() for _ in variable.names]
    begun = space.flatten(start["point"]) if start else units
    for name, value, old, unit in zip(space.names, space.flatten(result["best"]), begun, units, strict=True):
        yield row(name, [value], [old], unit)
    yield []
    named = f"{'maximise' if study['maximise'] else 'minimise'} {facts['goal']}{across(study)}; {basis(result)}"
    yield row("objective", _objective(result), _objective(start or {}), named)
    if start and start["feasible"]:
        yield row("gain", [start["gain"], *(start["gain_interval"] or ())], [], "over the start point")
    yield row("feasible", [result["feasible"]], [start and start["feasible"]], None)
    theirs = {constraint_of(each): each for each in (start or {}).get("constraints", ())}
    for each, card in zip(result["constraints"], facts["constraints"], strict=False):
        both = (_slack(each), _slack(theirs[card.title]) if card.title in theirs else [])
        yield row(f"to spare in {card.title}", *both, f"{card.figure}: {card.detail}")


def _scenarios(result: Mapping[str, Any]) -> Tab:
    scenarios = result["scenarios"]
    parameters = list(dict.fromkeys(name for each in scenarios.values() for name in each["parameters"]))
    outputs = list(dict.fromkeys(name for each in scenarios.values() for name in each["outputs"]))
    figures = [f"{name} {end}".strip() for name in ("objective", *outputs) for end in ("", *ENDS)]
    rows = []
    for name, each in scenarios.items():
        given = [cell(each["parameters"].get(key, result["study"]["parameters"].get(key))) for key in parameters]
        verdict = holding(each, result["study"])[1]
        for label, point in (("chosen", each), ("start", each["start"])):
            if point:
                measured = [*_objective(point), *(figure for output in outputs for figure in _output(point, output))]
                remark = verdict if point is each else None
                rows.append([name, label, *given, point["runs"], point["feasible"], remark, *measured])
    return Tab("Scenarios", ["scenario", "settings", *parameters, "runs", "feasible", "verdict", *figures], rows)


def _figures(value: object, interval: Sequence[float] | None) -> list[object]:
    return [value, *(interval or (None, None))]


def _objective(point: Mapping[str, Any]) -> list[object]:
    return _figures(point.get("objective"), point.get("interval"))


def _output(point: Mapping[str, Any], name: str) -> list[object]:
    return _figures(point["outputs"].get(name), point["output_intervals"].get(name))


def _change(change: Mapping[str, Any] | None) -> list[object]:
    return _figures(change["mean"], change["interval"]) if change else _figures(None, None)


def _slack(constraint: Mapping[str, Any]) -> list[object]:
    return _figures(constraint["slack"], constraint["interval"])
