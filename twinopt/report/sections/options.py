"""The options that `evaluate` has compared, in words and charts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from twinopt.engine.errors import shorten
from twinopt.report.charts.base import BLUE, PALETTE, Chart
from twinopt.report.charts.estimates import EstimateSeries, ValueWithInterval, curves, side_by_side
from twinopt.report.constraints import constraint_lines, used_outputs
from twinopt.report.variables import space_of
from twinopt.report.wording import (
    aligned,
    assignments,
    counted,
    estimate,
    in_a_line,
    is_narrow,
    long_series,
    objectives_of,
    single,
)

MOST_OPTIONS, MOST_OPTIONS_PRINTED = 200, 20
MOST_QUANTITIES, MOST_CHARTS = 60, 12
REAL, UNCLEAR, SAME = "real", "may be noise", "the same"
ALLOWANCE = "A difference is from {first}, on the same seeds. Its interval is widened for the number of comparisons."


@dataclass(frozen=True)
class Cell:
    """One quantity of one option. `verdict` is on its `difference` from the first."""

    value: ValueWithInterval
    difference: ValueWithInterval
    verdict: str


@dataclass(frozen=True)
class OptionRow:
    """`remark` is on its constraints and its failed runs."""

    name: str
    settings: str
    remark: str
    tone: str
    verdict: str


def label_of(row: Mapping[str, Any], place: int) -> str:
    return str(row["name"] or f"No. {place + 1}")


def varied(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """The parameters that are not the same in all rows."""
    names = dict.fromkeys(name for row in rows for name in row["parameters"])
    return [name for name in names if len({repr(row["parameters"].get(name)) for row in rows}) > 1]


def options_of(result: Mapping[str, Any]) -> list[OptionRow]:
    rows, study, names = result["rows"], result["study"], varied(result["rows"])
    options = []
    for place, row in enumerate(rows):
        point, own = row["point"], {name: row["parameters"][name] for name in names if name in row["parameters"]}
        # Named options are variations on the first, and are easier to read as such.
        if place and row["name"]:
            point, own = _beyond(point, rows[0]["point"]), _beyond(own, rows[0]["parameters"])
        settings = ", ".join(filter(None, [in_a_line(point, study["variables"]), assignments(own)]))
        settings = (f"with {settings}" if settings else "the same") if place and row["name"] else settings
        options.append(OptionRow(label_of(row, place), settings, *_remark(row), _verdict(row, study["maximise"])))
    return options


def quantities_of(result: Mapping[str, Any]) -> list[tuple[str, list[Cell]]]:
    """The objective and then every output that is in no long series, each with a cell for every option."""
    rows, study = result["rows"][:MOST_OPTIONS], result["study"]
    given = dict.fromkeys(name for row in rows for name in row["outputs"])
    goal = study["objective"] or next(iter(given), "objective")
    names = [name for name in dict.fromkeys([*used_outputs(study, space_of(result)), *single(given)]) if name in given]
    found = [
        (goal, [_cell(ValueWithInterval(r["objective"], r["interval"]), r["difference"], "objective") for r in rows])
    ]
    for name in (name for name in names if name != goal):
        changes = (row["difference"] and row["difference"]["outputs"].get(name) for row in rows)
        found.append(
            (name, [_cell(ValueWithInterval.of_output(r, name), c, "mean") for r, c in zip(rows, changes, strict=True)])
        )
    return found


def summarise(result: dict[str, Any]) -> dict[str, Any]:
    """What the template says."""
    options, quantities = options_of(result), quantities_of(result)
    names = [option.name for option in options[:MOST_OPTIONS]]
    limits = {bound.name: bound.limit for bound in constraint_lines(result["study"], space_of(result))}
    charts: list[Chart | None] = [
        side_by_side(names, [EstimateSeries(None, BLUE, [cell.value for cell in cells])], limits.get(name))
        if place < MOST_CHARTS and 1 < len(names) <= 2 * MOST_OPTIONS_PRINTED
        else None
        for place, (name, cells) in enumerate(quantities[:MOST_QUANTITIES])
    ]
    return {
        "headline": _headline(result, options),
        "cautions": list(filter(None, [_more_runs(result["rows"])])),
        "options": options[:MOST_OPTIONS],
        "quantities": [(*quantity, chart) for quantity, chart in zip(quantities, charts, strict=False)],
        "curves": curves(list(zip(names, PALETTE, result["rows"], strict=False))),
        "left_out": len(options) > MOST_OPTIONS or len(quantities) > MOST_QUANTITIES or bool(_series(result["rows"])),
        "allowance": _allowance(result, options),
    }


def describe_evaluation(result: Mapping[str, Any]) -> str:
    """The text of `twinopt evaluate`."""
    options, rows = options_of(result), result["rows"]
    table: list[tuple[str, ...]] = [("", "objective", "point")]
    for place, (option, row) in enumerate(zip(options, rows, strict=True), start=1):
        value = objectives_of(row) if row.get("objectives") else estimate(row["objective"], row["interval"])
        remark = f"; {option.remark}" * (option.tone != "good")
        table.append((shorten(row["name"] or place, 24), value, option.settings + remark))
    lines, quantities = aligned(table), quantities_of(result)
    if len(rows) > MOST_OPTIONS_PRINTED:
        return "\n".join([*lines, "", "The outputs and the differences are in evaluation.csv."])
    heading = "value" if result["study"]["deterministic"] else "mean (95% interval)"
    table = [("", heading, "difference" * (len(rows) > 1), "")]
    for name, cells in quantities[int(len(rows) == 1) : MOST_QUANTITIES]:
        if len(rows) == 1:
            table.append((name, str(cells[0].value), "", ""))
            continue
        table.append((name if len(name) <= 32 or cells is not quantities[0][1] else "objective", "", "", ""))
        for option, cell in zip(options, cells, strict=True):
            table.append((f"  {shorten(option.name, 24)}", str(cell.value), str(cell.difference), cell.verdict))
    lines += ["", *aligned(table)] * (len(table) > 1)
    lines += ["The other outputs are in evaluation.csv."] * (len(quantities) > MOST_QUANTITIES)
    if series := _series(rows):
        lines.append(f"The series are in the report and in evaluation.csv: {shorten(', '.join(series), 200)}.")
    if len(rows) > 1:
        ending = (f"{_headline(result, options)}.", _allowance(result, options), _more_runs(rows))
        lines += ["", *filter(None, ending)]
    return "\n".join(lines)


def _series(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    return list(long_series(dict.fromkeys(name for row in rows for name in row["outputs"])))


def _beyond(values: Mapping[str, Any], first: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if name not in first or first[name] != value}


def _quoted(option: OptionRow) -> str:
    return (
        f'"{shorten(option.name, 40)}"'
        if " " in option.name and option.name[:4] != "No. "
        else shorten(option.name, 40)
    )


def _cell(value: ValueWithInterval, change: Mapping[str, Any] | None, key: str) -> Cell:
    if not change:
        return Cell(value, ValueWithInterval(), "")
    same = change[key] == 0 and not any(change["interval"] or ())
    verdict = REAL if change["real"] else SAME if same else UNCLEAR
    return Cell(value, ValueWithInterval(change[key], change["interval"], signed=True), verdict)


def _remark(row: Mapping[str, Any]) -> tuple[str, str]:
    if row["error"]:
        return f"{row['failed']} of {row['runs']} runs failed: {row['error']}" if row["runs"] else row["error"], "bad"
    sure = [each["constraint"] for each in row["constraints"] if not each["met"] and not is_narrow(each)]
    if sure:
        return f"breaks {', '.join(sure)}", "bad"
    if narrow := [each["constraint"] for each in row["constraints"] if is_narrow(each)]:
        return f"may break {', '.join(narrow)}", "doubt"
    return "meets the constraints" if row["constraints"] else "", "good"


def _verdict(row: Mapping[str, Any], maximise: bool) -> str:
    if not (change := row["difference"]):
        return ""
    if change["real"]:
        return "Better" if (change["objective"] > 0) == maximise else "Worse"
    return "The same" if _cell(ValueWithInterval(), change, "objective").verdict == SAME else "Too close to call"


def _headline(result: Mapping[str, Any], options: list[OptionRow]) -> str:
    if len(options) < 2:
        return f"The value of {shorten(options[0].name, 40)}" if options else "There are no options"
    first, others = _quoted(options[0]), options[1:]
    if all(row["difference"] is None for row in result["rows"]):
        return f"No option could be compared with {first}"
    if options[0].tone == "bad" and not result["rows"][0]["error"]:
        if meeting := [option for option in others if option.tone == "good"]:
            return f"{_listed(meeting)} meet{'s' * (len(meeting) == 1)} the constraints, which {first} does not"
        if all(option.tone == "bad" for option in others):
            return "No option meets the constraints"
        return f"{first} breaks a constraint, and no other option is sure to meet them all"
    if better := [option for option in others if option.verdict == "Better" and option.tone != "bad"]:
        better = [option for option in better if option.tone == "good"] or better
        doubt = ", but may break a constraint" * (better[0].tone == "doubt")
        return f"{_listed(better)} {'is' if len(better) == 1 else 'are'} better than {first}{doubt}"
    if any(option.verdict == "Better" for option in others):
        return f"Only options that break a constraint or fail do better than {first}"
    if all(option.verdict == "Worse" for option in others):
        return f"{_listed(others)} {'is' if len(others) == 1 else 'are'} worse than {first}"
    changes = [row["difference"] for row in result["rows"] if row["difference"]]
    differ = any(each["real"] for change in changes for each in (change, *change["outputs"].values()))
    return f"No option is shown to {'be better than' if differ else 'differ from'} {first}"


def _listed(options: list[OptionRow]) -> str:
    return " and ".join(map(_quoted, options)) if len(options) < 3 else counted(len(options), "option")


def _allowance(result: Mapping[str, Any], options: list[OptionRow]) -> str:
    noisy = len(options) > 1 and not result["study"]["deterministic"]
    return ALLOWANCE.format(first=shorten(options[0].name, 40)) if noisy else ""


def _more_runs(rows: Sequence[Mapping[str, Any]]) -> str:
    """For the unclear difference in the objective that is the cheapest to settle."""
    needed = [
        (n, label_of(row, place))
        for place, row in enumerate(rows)
        if (n := (row["difference"] or {}).get("runs_needed"))
    ]
    if not needed:
        return ""
    runs, name = min(needed)
    return (
        f"If the difference of {shorten(name, 40)} is as large as it looks, about {runs:,} replications would show it."
    )
