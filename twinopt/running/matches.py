"""What `twinopt check` shows of a calibration: the first few measurements, each beside the value that a run gives."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from twinopt.engine.problem.fit import Fit
from twinopt.engine.records import Record, SeriesOutputs
from twinopt.report.wording import aligned, counted, number

FIRST, MOST_SERIES = 4, 12


def matches_of(fit: Fit, records: Sequence[Record]) -> dict[str, Any]:
    """From normalised records, one for each case."""
    series: list[dict[str, Any]] = []
    for run in (run for run in records if isinstance(run, SeriesOutputs)):
        fit.simulated([run])
        for place, simulated in run.simulated.items():
            own, errors = fit.data[place], fit.errors_of(place)
            shown = np.unique([*range(min(FIRST, len(simulated))), len(simulated) - 1]).tolist()
            rows = [
                {"at": own.place(row), "measured": float(own.targets[row]), "simulated": float(simulated[row])}
                for row in shown
            ]
            rows = [
                each | {"error": None if errors is None else float(errors[row])}
                for row, each in zip(shown, rows, strict=True)
            ]
            series.append({"name": own.name, "experiment": own.experiment or None, "measurements": len(simulated)})
            series[-1] |= {"matched": run.matching[place].text, "assumed": run.matching[place].assumed, "rows": rows}
    meant = {name for place in fit.used for name in (fit.data[place].name, fit.data[place].errors_from)}
    unused = [*fit.ignored, *(each.name for each in fit.data if each.name not in meant)]
    return {"series": series, "unused": list(dict.fromkeys(unused))}


def describe_matches(found: dict[str, Any]) -> Iterator[str]:
    for each in found["series"][:MOST_SERIES]:
        name = each["name"] + f" ({each['experiment']})" * bool(each["experiment"])
        yield f"{name}: {counted(each['measurements'], 'measurement')}, matched {each['matched']}"
        table = [("", "measured", "simulated")]
        for row in each["rows"]:
            table.append(
                (
                    row["at"],
                    number(row["measured"]) + (f" ± {number(row['error'])}" if row["error"] else ""),
                    number(row["simulated"]),
                )
            )
        table[-1:-1] = [("...", "", "")] * (each["measurements"] > len(each["rows"]))
        yield from [*aligned(table, "  "), ""]
    if more := len(found["series"][MOST_SERIES:]):
        yield from [f"--json shows {more} more measured outputs.", ""]
    if found["unused"]:
        yield from [f"Columns that are left out, as the model has no such output: {', '.join(found['unused'])}", ""]
