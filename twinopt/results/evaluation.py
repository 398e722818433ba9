"""The result of `evaluate` and its files, and the options that it takes from a run's saved result."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from twinopt.engine.errors import InputError, at, warn
from twinopt.engine.files.ownership import is_written_by_twinopt
from twinopt.engine.files.text import PathLike
from twinopt.engine.files.writing import write_csv, write_json, write_workbook
from twinopt.engine.space.space import Space
from twinopt.report.data import read_result
from twinopt.report.summary.options import varied
from twinopt.report.values import objective_of, output_of
from twinopt.report.wording import assignments
from twinopt.report.workbook import COMPARED, ENDS, cell, compared, evaluation_tabs
from twinopt.results.history import Columns
from twinopt.results.saving import EVALUATION, names_workbook, prepare_folder, write_result
from twinopt.studies.options import OptionList, read_options
from twinopt.studies.study import Study

OWN = ("objective", "low", "high", "feasible", "runs", "failed", "error")


@dataclass(frozen=True)
class Evaluation:
    """`document` is what result.json holds: the `rows`, the study, and the counts of runs."""

    document: dict[str, Any]
    space: Space

    @property
    def notes(self) -> list[str]:
        notes: list[str] = self.document["notes"]
        return notes

    def save(self, out: PathLike) -> None:
        folder = prepare_folder(out, EVALUATION)
        assert folder
        table = tabulate(self.space, self.document["rows"])
        if names_workbook(folder):
            write_workbook(folder, evaluation_tabs(self.document, *table))
            return
        write_json(folder / "evaluation.json", self.document["rows"])
        write_csv(folder / "evaluation.csv", *table)
        if place := prepare_folder(report_folder(folder), ("result.json", "report.html")):
            write_result(place, "evaluation", self.document)


def report_folder(folder: Path) -> Path:
    """An evaluation may share its folder with a run's report or the user's own, which it must not replace."""
    try:
        taken = read_result(folder).get("kind") != "evaluation"
    except InputError:
        taken = (folder / "result.json").exists() or (folder / "history.csv").exists()
    taken |= (folder / "report.html").exists() and not is_written_by_twinopt(folder / "report.html")
    return folder / "evaluation" if taken else folder


def tabulate(space: Space, rows: list[dict[str, Any]]) -> tuple[list[str], list[list[Any]]]:
    """The header and the rows of evaluation.csv. The columns for names and parameters are there only if they differ."""
    outputs = list(dict.fromkeys(name for row in rows for name in row["outputs"]))
    parameters, named = varied(rows), any(row["name"] for row in rows)
    columns = Columns.of([*OWN, *COMPARED, *["name"] * named], [*space.names, *parameters], outputs)
    own = list(columns.own.values())
    table = [
        [
            *[row["name"]] * named,
            *space.flatten(row["point"]),
            *(cell(row["parameters"].get(name)) for name in parameters),
            *objective_of(row).cells,
            *map(row["outputs"].get, outputs),
            *(row[key] for key in OWN[3:]),
            *compared(row["difference"], "objective"),
            *(end for name in outputs for end in output_of(row, name).cells[1:]),
        ]
        for row in rows
    ]
    first, ends = [*own[-1:] * named, *space.headings, *parameters], [f"{n} {end}" for n in outputs for end in ENDS]
    return [*first, *own[:3], *columns.outputs.values(), *own[3 : len(own) - named], *ends], table


def options_in(given: Any, study: Study, encoding: str | None = None, decimal: str | None = None) -> OptionList:
    """As `read_options`. A result's folder gives its start point, its answer, and that in each scenario."""
    if not isinstance(given, str | os.PathLike) or not os.path.isdir(given):
        return read_options(given, study, encoding, decimal)
    result = read_result(Path(given))
    if not (best := result.get("best")):
        raise InputError(f"{given}: it holds no answer of a run; name a file of options, or what `twinopt run` wrote")
    start, notes = result["start"] and result["start"]["point"], []
    if (theirs := result["study"].get("parameters", {})) != json.loads(json.dumps(study.stated_parameters)):
        notes.append(f"{given} was made with other parameters ({assignments(theirs) or 'none'}); --set gives those.")
        warn(notes[0])
    rows = [{"name": "Start", "point": start}] if start and start != best else []
    rows.append({"name": "Chosen", "point": best})
    for scenario in (scenario for scenario, _ in study.scenarios if scenario.parameters):
        rows.append({"name": f"Chosen, in {scenario.name}", "point": best, "parameters": scenario.parameters})
    with at(given):
        return OptionList(read_options(rows, study).every, notes)
