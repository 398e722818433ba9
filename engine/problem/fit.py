"""Calibration: the objective is the root mean square of the residuals between a model's mean and measured data."""

import hashlib
import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from twinopt.engine.errors import InputError, shorten, suggest
from twinopt.engine.files.text import fold
from twinopt.engine.records import Failure, Outputs, Record, series_in
from twinopt.engine.space.axes import Floats, Mask
from twinopt.engine.statistics.means import LEVEL, Interval

_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]\s*$")


@dataclass(frozen=True)
class Measured:
    """One output's measurements, with NaN for a gap. Its residuals are divided by `scale`."""

    name: str
    values: Floats
    scale: float = 1.0

    @property
    def known(self) -> Mask:
        return ~np.isnan(self.values)


@dataclass(frozen=True)
class TimeColumn:
    """The time of each row of the measurements."""

    name: str
    times: Floats


class Fit:
    """Measurements, and their matching to a run.

    A series is matched to its measurements at the model's own times, if it returns a series named like the time
    column. Otherwise it is matched row by row, unless there is a time column and the lengths differ: a time is then a
    place in the series, or its index if it has one.
    An output that is a single number is compared with every row.

    derived: outputs that the study works out, and that the model does not give.
    """

    def __init__(self, data: Sequence[Measured], time_column: TimeColumn | None) -> None:
        self.data, self.time_column = list(data), time_column
        self.derived: set[str] = set()
        self.targets = np.concatenate([each.values[each.known] for each in data])
        self.scales = np.concatenate([np.full(each.known.sum(), each.scale) for each in data])
        self._layouts: dict[tuple[str, ...], dict[str, list[str]]] = {}

    def digest(self) -> str:
        data = [[each.name, each.scale, repr(each.values.tolist())] for each in self.data]
        time_column = self.time_column and [self.time_column.name, self.time_column.times.tolist()]
        return hashlib.sha256(repr([data, time_column]).encode()).hexdigest()

    def check(self, outputs: Collection[str]) -> None:
        layout = self.layout(outputs)
        for each in (each for each in self.data if not layout[each.name]):
            stems = dict.fromkeys(re.sub(r"_\d+$", "", name) for name in outputs)
            cure = f"{suggest(each.name, stems)}. A column of times must be named time; remove any other"
            raise InputError(f"objective.fit: the model has no output {shorten(each.name)!r}; {cure}")

    def layout(self, outputs: Collection[str]) -> dict[str, list[str]]:
        """For each measured output and for the clock, the model's outputs that make it up. There may be none."""
        if (key := tuple(outputs)) not in self._layouts:
            names = [each.name for each in self.data] + ([self.time_column.name] if self.time_column else [])
            layout = {name: _parts(name, outputs) for name in names}
            if self.time_column and len(layout[self.time_column.name]) < 2:
                layout[self.time_column.name] = max(_parts("time", outputs), _parts("t", outputs), key=len)
            own = [name for name in outputs if name not in self.derived]
            if len(self.data) == 1 and not layout[names[0]] and len(bare := _parts("value", own)) == len(own):
                layout[names[0]] = bare
            self._layouts = {**dict(list(self._layouts.items())[-16:]), key: layout}
        return self._layouts[key]

    def simulated(self, records: Sequence[Record]) -> Floats:
        """A row for each run, with its value for each of `targets`, or NaN."""
        table = np.full((len(records), len(self.targets)), np.nan)
        for row, record in enumerate(records):
            if isinstance(record, dict):
                table[row] = np.concatenate([self._matched(each, record)[each.known] for each in self.data])
        return table

    def residuals(self, records: Sequence[Record]) -> Floats:
        return np.asarray(((self.simulated(records) - self.targets) / self.scales).clip(-1e100, 1e100))

    def estimate(self, records: Sequence[Record]) -> tuple[float, Interval | None]:
        """The misfit of these runs' mean, and an interval for that of the true mean, which noise tends to exceed."""
        from scipy.special import stdtrit

        residuals = self.residuals(records)
        mean, (runs, count) = residuals.mean(axis=0), residuals.shape
        if not np.ptp(residuals, axis=0).any():
            return float(rms(residuals[0])), None
        unit = float(np.abs(residuals).max())
        noise = (residuals - mean) / unit / math.sqrt(count * runs * (runs - 1))
        centre, value = mean / unit / math.sqrt(count), float(rms(mean))
        # The squared mean less its bias, and the variance of that quadratic form.
        square = centre @ centre - (noise**2).sum()
        deviation = math.sqrt(4 * ((noise @ centre) ** 2).sum() + 2 * ((noise @ noise.T) ** 2).sum())
        half = float(stdtrit(runs - 1, (1 + LEVEL) / 2)) * deviation
        return value, (unit * math.sqrt(max(square - half, 0)), max(unit * math.sqrt(max(square + half, 0)), value))

    def _matched(self, measured: Measured, record: Outputs) -> Floats:
        layout, rows = self.layout(record), len(measured.values)
        series = np.array([record[name] for name in layout[measured.name]])
        series[np.isinf(series)] = np.nan
        if len(series) < 2:
            return np.full(rows, series[0] if len(series) else np.nan)
        own = np.array([record[name] for name in layout[self.time_column.name]]) if self.time_column else series[:0]
        if not self.time_column:
            return np.append(series, np.full(rows, np.nan))[:rows]
        if len(own) < 2:
            own, moments = _places(layout[measured.name]), np.unique(self.time_column.times)
            own = moments if len(own) == len(moments) and (own == np.arange(len(own))).all() else own
        if len(own) != len(series) or not (np.diff(own) >= 0).all():
            return np.full(rows, np.nan)
        times, slack = self.time_column.times, 1e-6 * np.ptp(own)
        return np.where((times < own[0] - slack) | (times > own[-1] + slack), np.nan, np.interp(times, own, series))

    def validated(self, record: Outputs) -> Record:
        """A run that has the outputs, but no value for some measurement, has failed."""
        layout = self.layout(record)
        for each in self.data if all(layout[each.name] for each in self.data) else ():
            if (lost := np.isnan(self._matched(each, record)) & each.known).any():
                row, length = int(lost.argmax()), len(layout[each.name])
                place, cure = f"row {row + 1}", "return a finite value for each row of the measurements"
                if self.time_column:
                    time = self.time_column.name
                    place = f"{time} = {self.time_column.times[row]:g}"
                    cure = f"cover all measured times, and return the rising times of the values as {time!r}"
                return Failure(f"the output {each.name} has {length} values, and none for {place}; {cure}")
        return record


def rms(residuals: Floats) -> Floats:
    return np.asarray(np.sqrt((residuals**2).mean(axis=-1)))


def misfit_shares(residuals: Floats) -> Floats:
    """Each run's share in the misfit of these runs' mean. The mean of the shares is that misfit."""
    mean = residuals.mean(axis=0)
    return np.asarray((residuals * (mean / (rms(mean) or 1))).mean(axis=1))


def _parts(name: str, outputs: Collection[str]) -> list[str]:
    """The output that a heading means, or the elements of that series."""
    found = series_in(outputs, least=1).items()
    # Beside an output wait, wait_95 and wait_99 are no series.
    series = {stem: own for stem, own in found if f"{stem}_0" in own or (len(own) > 1 and stem not in outputs)}
    stems = [*series, *outputs]
    alike = [stem for spelt in (name, _UNIT.sub("", name)) for stem in stems if fold(stem) == fold(spelt)]
    if not alike:
        return []
    stem = name if name in alike else alike[0]
    return list(series.get(stem, [stem]))


def _places(elements: list[str]) -> Floats:
    """The place or the time that each element of a series has in its name."""
    return np.array([float(name.rpartition("_")[2]) for name in elements])
