"""An FMU's inputs over time, from a table of measurements."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from twinopt.engine.errors import InputError, shorten
from twinopt.engine.files.observations import read_observations
from twinopt.engine.files.times import rises
from twinopt.engine.series import DATE, Times
from twinopt.engine.space.axes import Floats
from twinopt.engine.units import seconds_in
from twinopt.models_adapters.fmu.names import FmuVariables, checked


@dataclass(frozen=True)
class Signals:
    """table: a structured array as FMPy takes it, with the FMU's seconds and a column for each input that it drives.
    dates: the file's times if they are dates. The first is then the FMU's start.
    unused: the columns of numbers that are no variable of the FMU.
    """

    table: Any
    dates: Times | None
    unused: list[str]
    notes: list[str]

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(self.table.dtype.names[1:])

    @property
    def seconds(self) -> Floats:
        return np.asarray(self.table["time"])

    @property
    def step(self) -> float:
        """The usual time between two rows."""
        steps = np.diff(self.seconds)
        return float(np.median(steps[steps > 0]))


def read_signals(file: Path, names: FmuVariables, start: float) -> Signals:
    found = read_observations(file, names.inputs)
    if (times := found.times) is None:
        raise InputError(f"{file.name} has no column of times; call it time, and give the FMU's seconds or dates")
    if not rises(times.values):
        row = int((np.diff(times.values, prepend=-np.inf) < 0).argmax())
        raise InputError(f"{found.where(row)}: the times must rise, over two rows or more; sort the rows")
    if times.name.lower().removesuffix("s") in ("month", "year"):
        raise InputError(f"{file.name}: months and years differ in length; give the times as dates or in seconds")
    dated = times.unit == DATE
    seconds = start + times.values - times.values[0] if dated else times.values * (seconds_in(times.unit) or 1.0)
    columns, unused = {"time": seconds}, []
    for heading in (*found.numbers, *found.labels):
        if (variable := names.headed(heading)) is None:
            unused += [heading] * (heading in found.numbers)
        elif variable.name in names.inputs:
            if variable.name in columns:
                raise InputError(f"{file.name}: two columns drive {variable.name}; remove one")
            if heading in found.faults:
                raise InputError(found.faults[heading])
            values = found.numbers[heading] if heading in found.numbers else _named(variable, found.labels[heading])
            if (odd := found.suspect_code(values)) is not None:
                cause = (
                    f"{found.where(odd)}: {shorten(heading)} is {values[odd]:.10g}, which looks like a code for a gap"
                )
                raise InputError(f"{cause}; empty the cell")
            columns[variable.name] = _filled(variable, seconds, values)
    if len(columns) == 1:
        cure = f"name its columns {', '.join(names.inputs[:20])}" if names.inputs else "the FMU has none, so remove it"
        raise InputError(f"no column of {file.name} is an input of the FMU; {cure}")
    table = np.rec.fromarrays(list(columns.values()), dtype=[(name, float) for name in columns])
    return Signals(np.asarray(table), times if dated else None, unused, found.notes)


def _named(variable: Any, cells: list[str]) -> Floats:
    """Truth values, or the items of an enumeration."""
    truths = {"true": 1, "false": 0}
    return np.array([checked(variable, truths.get(cell.lower(), cell)) if cell else np.nan for cell in cells], float)


def _filled(variable: Any, seconds: Floats, values: Floats) -> Floats:
    """Across a gap a continuous input is interpolated, and any other keeps its value."""
    known = ~np.isnan(values)
    for value in np.unique(values[known]).tolist():
        checked(variable, value)
    if variable.variability == "continuous":
        return np.where(known, values, np.interp(seconds, seconds[known], values[known]))
    return np.asarray(values[known][(np.cumsum(known) - 1).clip(0)])
