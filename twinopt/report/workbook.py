"""Laying a summary out as the sheets of one workbook. A `result` is what result.json holds."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from twinopt.engine.files.xlsx import Tab
from twinopt.report.summary.effort import Effort
from twinopt.report.summary.feasibility import name_of
from twinopt.report.summary.fit import series_of
from twinopt.report.summary.options import OptionsSummary
from twinopt.report.summary.run import RunSummary
from twinopt.report.values import change_of, objective_of, objectives_of, output_of, slack_of
from twinopt.report.wording import literal

ENDS = ("low", "high")
COMPARED = ("difference", "difference_low", "difference_high", "real")
INTERVALS = "low and high are the ends of the 95% interval."


def run_tabs(result: Mapping[str, Any], history: Tab) -> Iterator[Tab]:
    summary, start = RunSummary(result), result["start"] or {}
    header = ["", "chosen", *ENDS, *(("start", *ENDS) if start else ()), "unit or remark"]
    above = list(filter(None, [summary.subject, summary.headline, summary.lead, *summary.cautions, INTERVALS]))
    yield Tab("Answer", header, _answer(summary) if summary.found else [], above)
    changes = start.get("output_changes", {})
    outputs = (
        [name, *output_of(result, name).cells]
        + ([*output_of(start, name).cells, *change_of(changes.get(name)).cells] if start else [])
        + [summary.names.output(name).heading]
        for name in result["outputs"]
    )
    header = ["output", "chosen", *ENDS, *_with_ends(["start", "change"] if start else []), "label"]
    yield Tab("Outputs", header, outputs)
    if summary.front:
        yield _front(summary)
    if fit := summary.result["fit"]:
        keys = ("times", "measured", "mean", "low", "high")
        rows = [[each["title"], *row] for each in series_of(fit) for row in zip(*map(each.get, keys), strict=True)]
        above = ["Nine runs in ten lie between low and high."]
        yield Tab("Fit", ["output", fit["clock"] or "row", "measured", "simulated", *ENDS], rows, above)
    if summary.scenarios:
        yield _scenarios(summary)
    if (inputs := summary.uncertain) and inputs.rows:
        header = ["input", "assumed", "break-even", *(f"share of {heading}" for heading in inputs.headings)]
        rows = [[row.name, row.assumed, row.breaking * inputs.is_limited, *row.shares] for row in inputs.rows]
        yield Tab("Uncertain inputs", header, rows, [f"{each.heading}: {each.line}" for each in inputs.findings])
    yield history
    yield _study(result)


def evaluation_tabs(result: Mapping[str, Any], header: list[str], table: list[list[Any]]) -> Iterator[Tab]:
    """`header` and `table` are those of evaluation.csv."""
    summary, outputs = OptionsSummary(result), []
    above = [summary.subject, summary.headline, INTERVALS, summary.allowance]
    yield Tab("Options", header, table, list(filter(None, above)))
    for name in summary.outputs:
        for option, row in zip(summary.options, result["rows"], strict=True):
            change = row["difference"] and row["difference"]["outputs"].get(name)
            outputs.append([name, option.name, *output_of(row, name).cells, *compared(change, "mean")])
    yield Tab("Outputs", ["output", "option", "mean", *ENDS, *COMPARED], outputs)
    yield _study(result)


def cell(value: object) -> object:
    return value if isinstance(value, str | int | float | None) else literal(value)


def compared(change: Mapping[str, Any] | None, key: str) -> list[object]:
    """The cells under `COMPARED`."""
    return [*change_of(change, key).cells, change["real"] if change else None]


def _with_ends(names: Iterable[str]) -> list[str]:
    return [f"{name} {end}".strip() for name in names for end in ("", *ENDS)]


def _answer(summary: RunSummary) -> Iterator[list[object]]:
    result, space, start = summary.result, summary.space, summary.result["start"] or {}

    def row(name: str, chosen: Sequence[object], started: Sequence[object], remark: object) -> list[object]:
        return [name, *[*chosen, None, None][:3], *([*started, None, None, None][:3] if start else ()), remark]

    each_name = [(summary.names.variable(name), name) for name in space.names]
    units = [own.heading if own.given != name else own.unit or None for own, name in each_name]
    begun = space.flatten(start["point"]) if start else units
    for name, value, old, unit in zip(space.names, space.flatten(result["best"]), begun, units, strict=True):
        yield row(name, [value], [old], unit)
    yield []
    named = f"{summary.names.objective.heading}: {summary.direction} {summary.goal}{summary.across}; {summary.basis()}"
    yield row("objective", summary.value.cells, objective_of(start).cells, named)
    if summary.gain:
        yield row("gain", summary.gain.cells, [], "over the start point")
    yield row("feasible", [result["feasible"]], [start.get("feasible")], None)
    theirs = {name_of(each): each for each in start.get("constraints", ())}
    for each in result["constraints"]:
        both = (slack_of(each).cells, slack_of(theirs.get(name_of(each), {})).cells)
        finding = summary.limits.of({"constraints": [each]})[0].finding
        yield row(f"to spare in {name_of(each)}", *both, f"{finding.figure}: {finding.detail}")


def _front(summary: RunSummary) -> Tab:
    result, space, flags, rows = summary.result, summary.space, ("confirmed", "recommended", "extreme"), []
    for design in result["front"]:
        values = (figure for value in objectives_of(design).values() for figure in value.cells)
        rows.append([*values, *map(design.get, flags), *space.flatten(design["point"])])
    header = [*_with_ends(result["objectives"]), *flags, *space.names]
    return Tab("Front", header, rows, [INTERVALS, "confirmed counts a design's runs on fresh seeds."])


def _scenarios(summary: RunSummary) -> Tab:
    parameters, outputs = (
        list(dict.fromkeys(name for row in summary.scenarios for name in row.measured[key]))
        for key in ("parameters", "outputs")
    )
    rows = []
    for row in summary.scenarios:
        given = [cell((summary.study["parameters"] | row.measured["parameters"]).get(key)) for key in parameters]
        for label, point, remark in (("chosen", row.measured, row.reason), ("start", row.measured["start"], None)):
            if point:
                values = [objective_of(point), *(output_of(point, output) for output in outputs)]
                figures = (figure for value in values for figure in value.cells)
                rows.append([row.name, label, *given, point["runs"], point["feasible"], remark, *figures])
    header = ["scenario", "settings", *parameters, "runs", "feasible", "verdict", *_with_ends(["objective", *outputs])]
    return Tab("Scenarios", header, rows)


def _study(result: Mapping[str, Any]) -> Tab:
    study, reason = result["study"], Effort(result).reason
    keys = ("title", "file", "model", "objective", "maximise", "robust", "method", "budget", "seed", "simulation_seed")
    rows: list[Sequence[object]] = [(key, study[key]) for key in keys if study.get(key) is not None]
    rows += [("constraint", text) for text in study["constraints"]]
    rows += [(f"parameter {name}", cell(value)) for name, value in study["parameters"].items()]
    defaults = study.get("default_parameters", {})
    rows += [(f"parameter {name} (default)", cell(value)) for name, value in defaults.items()]
    rows += [(f"variable {name}", literal(table)) for name, table in study["variables"].items()]
    rows += [(key, result[key]) for key in ("runs", "simulated", "cache_hits", "failed")]
    rows += [("stopped because", reason)] if reason else []
    return Tab("Study", ["key", "value"], [*rows, *(("note", note) for note in result["notes"])])
