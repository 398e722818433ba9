"""Laying a summary out for the terminal. A `result` is what result.json holds."""

import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from twinopt.engine.errors import shorten
from twinopt.report.summary.findings import Finding
from twinopt.report.summary.fit import FitSummary
from twinopt.report.summary.front import FrontSummary
from twinopt.report.summary.options import MOST_QUANTITIES, OptionsSummary
from twinopt.report.summary.run import RunSummary
from twinopt.report.summary.scenarios import MOST_LISTED, summed_up
from twinopt.report.summary.sweep import SweepSummary
from twinopt.report.values import output_of
from twinopt.report.wording import aligned, at_most, counted, in_a_line, literal, series_in_words, settings_of, single

WIDTH, PROFILE_LINE = 100, 24
MOST_OUTPUTS, MOST_FITTED, MOST_OPTIONS = 40, 20, 20
MOST_DESIGNS, MOST_SERIES, MOST_FAILURES = 12, 10, 5


def describe_run(result: Mapping[str, Any]) -> str:
    """The text of `twinopt run`."""
    summary = RunSummary(result)
    lines, effort = [title, ""] if (title := summary.study["title"]) else [], summary.effort
    if summary.found:
        # Without a start point there is no change to tell of, and the table says it all.
        if summary.result["start"] and not (summary.fit or summary.failing.line):
            lines += [*textwrap.wrap(f"{summary.headline}. {summary.lead}", WIDTH), ""]
        lines += _front(summary.front, summary.study["variables"]) if summary.front else []
        lines += _answer(summary) + (_fit(summary.fit) if summary.fit else [])
    else:
        lines.append(summary.recommendation.caption)
    return "\n".join([*lines, "", effort.tally, effort.stop, *map(": ".join, effort.failures[:MOST_FAILURES])])


def _answer(summary: RunSummary) -> list[str]:
    result = summary.result
    lines = [warning, ""] if (warning := summary.failing.line) else []
    lines += [summary.recommendation.caption, *aligned(_settings(result["best"], summary.study["variables"]), "  "), ""]
    rows = _rows([*summary.findings, *summary.constraints])
    if summary.has_other_outputs:
        names = {name: summary.names.output(name) for name in single(result["outputs"])}
        values = {name: output_of(result, name, not summary.study["deterministic"]) for name in names}
        outputs = [f"{own.given} {replace(values[name], unit=own.unit).in_full}" for name, own in names.items()]
        outputs += map(": ".join, series_in_words(result["outputs"]))
        rows += _headed("Outputs", at_most(outputs, MOST_OUTPUTS))
    listed = [row.line for row in summary.scenarios]
    rows += _headed("Scenarios", listed if len(listed) <= MOST_LISTED else [summed_up(summary.scenarios)])
    if summary.uncertain:
        rows += _rows(summary.uncertain.findings) + _headed("Break-even", summary.uncertain.breaks)
    return lines + aligned(rows + _rows([*summary.reservations, summary.effort.short_runs]))


def _settings(point: Mapping[str, Any], variables: Mapping[str, Any]) -> list[tuple[str, str]]:
    """A profile has a line for each period."""
    rows = []
    for name, text in settings_of(point, variables):
        table, values = variables[name], point[name]
        if not table.get("profile") or table.get("names") or len(text) <= WIDTH:
            rows.append((name, text))
            continue
        size = min(table.get("period", PROFILE_LINE), PROFILE_LINE)
        lines = [literal(values[first : first + size])[1:-1] for first in range(0, len(values), size)]
        rows += _headed(name, ("= [" + ",\n   ".join(lines) + f"] {table.get('unit', '')}").splitlines())
    return rows


def _rows(findings: Iterable[Finding]) -> list[tuple[str, str]]:
    return [(finding.heading, finding.line) for finding in findings if finding.line]


def _headed(heading: str, texts: Iterable[str]) -> list[tuple[str, str]]:
    return [("" if place else heading, text) for place, text in enumerate(texts)]


def _front(front: FrontSummary, variables: Mapping[str, Any]) -> list[str]:
    """Of too many designs, it lists the confirmed ones, or else an even spread."""
    designs = front.designs
    if len(designs) > MOST_DESIGNS:
        even = {round(step * (len(designs) - 1) / (MOST_DESIGNS - 1)) for step in range(MOST_DESIGNS)}
        designs = front.among(() if sum(design.confirmed > 0 for design in designs) > 2 else even)
    rows = [("", *designs[0].values, "rests on", "settings")]
    for design in designs:
        settings = in_a_line(design.point, variables)
        rows.append(("*" * design.recommended, *map(str, design.values.values()), design.basis, settings))
    intervals = ", with 95% intervals" * any(design.confirmed for design in designs)
    title = f"The front: {len(designs)} of {front.size}{intervals}"
    return [
        title,
        *aligned(rows, "  "),
        "",
        *textwrap.wrap(f"* The compromise. {front.reason}", WIDTH),
        *front.remarks,
        "",
    ]


def _fit(fit: FitSummary) -> list[str]:
    lines = ["", "Against the measurements", *aligned(fit.residuals[: 1 + MOST_FITTED], "  ")]
    if fit.ranges:
        lines += ["", fit.caption, *aligned([(each.name, each.text) for each in fit.ranges[:MOST_FITTED]], "  ")]
    return lines + ["", *fit.cautions, *fit.remarks] * bool(fit.cautions or fit.remarks)


def describe_evaluation(result: Mapping[str, Any]) -> str:
    """The text of `twinopt evaluate`."""
    summary = OptionsSummary(result)
    options, table = summary.options, list[tuple[str, ...]]([("", "objective", "point")])
    for place, (option, row) in enumerate(zip(options, result["rows"], strict=True), start=1):
        verdict = f"{option.verdict.lower()}: " * (not row["error"])
        remark = f"; {verdict}{option.remark}" * (option.tone != "good")
        table.append((shorten(row["name"] or place, 24), option.values, option.settings + remark))
    lines = aligned(table)
    if len(options) > MOST_OPTIONS:
        return "\n".join([*lines, "", "The outputs and the differences are in evaluation.csv."])
    heading, quantities = "value" if result["study"]["deterministic"] else "mean (95% interval)", summary.quantities
    table = [("", heading, "difference" * (len(options) > 1), "")]
    for name, cells in quantities[int(len(options) == 1) : MOST_QUANTITIES]:
        if len(options) == 1:
            table.append((name, str(cells[0].value), "", ""))
            continue
        table.append((shorten(name, 40), "", "", ""))
        for option, cell in zip(options, cells, strict=True):
            table.append((f"  {shorten(option.name, 24)}", str(cell.value), str(cell.difference), cell.verdict))
    lines += ["", *aligned(table)] * (len(table) > 1)
    lines += ["The other outputs are in evaluation.csv."] * (len(quantities) > MOST_QUANTITIES)
    if summary.series:
        lines.append(f"The series are in the report and in evaluation.csv: {shorten(', '.join(summary.series), 200)}.")
    if len(options) > 1:
        lines += ["", *filter(None, [f"{summary.headline}.", summary.basis, summary.allowance, *summary.cautions])]
    return "\n".join(lines)


def describe_sweep(result: Mapping[str, Any]) -> str:
    """The text of `twinopt sweep`."""
    summary = SweepSummary(result)
    lines = [f"{summary.headline}.", *summary.cautions]
    if summary.series:
        methods = [["", "method", "", "beats (95% interval)", "median", "score", "best 25%", "series", "best setting"]]
        for place, row in enumerate(summary.methods, start=1):
            standing, scores = [row.standing.verdict, str(row.standing)], [row.score, row.top_score]
            methods.append([str(place), row.method, *standing, row.median, *scores, row.series, row.setting])
        columns = [column for column in zip(*methods, strict=True) if any(column[1:])]
        lines += [summary.basis, "", *aligned(list(zip(*columns, strict=True)), "  ")]
    if len(summary.series) > len(summary.methods) and len(result["models"]) == 1:
        series = [["", "method", "", "beats", "median", "score", "settings"]]
        for place, each in enumerate(summary.series[:MOST_SERIES], start=1):
            standing = [each.standing.verdict, each.standing.beats]
            series.append([str(place), each.method, *standing, each.median, each.score, each.setting])
        lines += ["", "Best series", *aligned(series, "  ")]
    return "\n".join([*lines, "", *summary.tally, *filter(None, [summary.effort.stop])])


def describe_size(size: Mapping[str, Any]) -> str:
    """The text of `twinopt sweep --dry-run`."""
    rows = [(row["method"], f"{row['settings']:,}", f"{row['series']:,}") for row in size["methods"]]
    totals = (
        f"{counted(size['series'], 'series')} on {counted(len(size['models']), 'model')} × {size['repeats']:,} repeats"
    )
    lines = aligned([("method", "settings", "to try"), *rows])
    return "\n".join([*lines, "", f"{totals} = {size['experiments']:,} experiments, at most {size['runs']:,} runs."])
