"""A saved result as options for `evaluate`, which then gives a second opinion on it."""

import json
import os
from pathlib import Path
from typing import Any

from twinopt.engine.errors import InputError, at, warn
from twinopt.report.document import read_result
from twinopt.report.wording import assignments
from twinopt.studies.options import OptionList, read_options
from twinopt.studies.study import Study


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
