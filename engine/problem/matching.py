"""Finding a run's value for each measurement: by time where that is known, and never by a guess that goes unsaid."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from twinopt.engine.errors import InputError
from twinopt.engine.files.text import fold, without_unit
from twinopt.engine.files.times import is_time_name, name_and_unit, rises
from twinopt.engine.records import SeriesOutputs, series_in
from twinopt.engine.series import CLOCK, DATE, DAY, Series, Times, too_long
from twinopt.engine.space.axes import Floats, Mask
from twinopt.engine.units import seconds_in

MONTHS_IN = {"month": 1, "year": 12}
SERIAL_OF_1970 = 25_569
# After the name of a table's column, this means its last row.
LAST = "[-1]"


@dataclass(frozen=True, eq=False)
class Measured:
    """One output's measurements in one experiment, with NaN for a gap.

    scale, errors: each residual is divided by the first, and by its own entry in the second.
    case: the place of the experiment's parameters among the problem's cases. `experiment` is its name.
    optional: whether it is a column of a file that may be no output at all, and is then left out.
    errors_from: the optional column that `errors` come from. They do not apply if the model has such an output.
    fault: what is wrong with an optional column, which matters only if it is an output.
    errors_fault: the same of its errors.
    may_be_time: whether its values rise, in a table that has no known column of times.
    """

    name: str
    values: Floats
    times: Times | None = None
    scale: float = 1.0
    errors: Floats | None = None
    case: int = 0
    experiment: str = ""
    optional: bool = False
    errors_from: str = ""
    fault: str = ""
    errors_fault: str = ""
    may_be_time: bool = False

    @functools.cached_property
    def known(self) -> Mask:
        return ~np.isnan(self.values)

    @functools.cached_property
    def targets(self) -> Floats:
        return self.values[self.known]

    @functools.cached_property
    def moments(self) -> Floats:
        """The distinct times of its rows, gaps included."""
        return np.unique(self.times.values) if self.times else np.empty(0)

    def place(self, number: int) -> str:
        """Where one of the `targets` stands, for people."""
        row = int(np.flatnonzero(self.known)[number])
        return f"{self.times.name} = {self.times.shown(self.times.values[row])}" if self.times else f"row {row + 1}"


@dataclass(frozen=True)
class Sampling:
    """`model.time`: the `step` between the values of a series, in `unit`, and the time of the first.

    timed: whether the model is known to give times, so that a run without them must come from an earlier release.
    """

    step: float | None = None
    unit: str = ""
    start: Times | None = None
    timed: bool = False


class Matching(NamedTuple):
    """How a run's `length` values were matched, in words. If `assumed`, that rests on something that nobody stated."""

    text: str
    assumed: bool = False
    length: int = 1


class UnmatchedError(Exception):
    """This run has no value for some measurement, though another may."""


@dataclass(frozen=True)
class _Names:
    """What the names of a run's outputs tell. `listed` has the elements of each short series, and their places."""

    listed: Mapping[str, Mapping[str, float]]
    every: list[str]
    folded: dict[str, str] = field(default_factory=dict)

    def find(self, heading: str) -> str | None:
        if heading in self.every:
            return heading
        return self.folded.get(fold(heading)) or self.folded.get(fold(without_unit(heading)))


@functools.lru_cache(maxsize=16)
def names_of(numbers: tuple[str, ...], packed: tuple[str, ...] = ()) -> _Names:
    found, single = series_in(numbers, least=1).items(), set(numbers)
    # Beside an output wait, wait_95 and wait_99 are no series.
    listed = {stem: own for stem, own in found if f"{stem}_0" in own or (len(own) > 1 and stem not in single)}
    every = list(dict.fromkeys([*packed, *listed, *numbers]))
    return _Names(listed, every, {fold(name): name for name in reversed(every)})


def match(measured: Measured, output: str, run: SeriesOutputs, sampling: Sampling) -> tuple[Floats, Matching]:
    """The run's value of `output` for each of the targets. An InputError says that no run is likely to have them."""
    names, theirs, rows = names_of(tuple(run), tuple(run.series)), measured.times, len(measured.values)
    over_time = theirs is not None and len(measured.moments) > 1
    last_row = output in run and (measured.name.endswith(LAST) or (rows == 1 and theirs is None))
    series = None if last_row else _series(output, run, names, packed=theirs is not None)
    if series is None or (len(series.values) == 1 and output not in run.series):
        if over_time and theirs and not last_row and output in run and names.find(theirs.name) in run:
            cause = f"the model gives one value of {output}, at one {theirs.name}, and the measurements are a series"
            raise InputError(f"{cause}; give all its values, or run with --resimulate if an earlier release stored it")
        values = np.full(rows, run[output] if series is None else series.values[0])
        how = "the last value" if output in run.series else "the model's one number"
        matching = Matching(f"each with {how}" if rows > 1 else f"with {how}", over_time and not last_row)
    elif theirs is None:
        if output in run and output not in names.listed and len(series.values) != rows:
            cause = f"{output} is a column of {len(series.values):,} rows, and its {rows:,} measurements have no times"
            raise InputError(
                f'{cause}; add a column of times, or call the measurements "{output}{LAST}" for its last row'
            )
        values = np.append(series.values, np.full(rows, np.nan))[:rows]
        matching = Matching("row by row, from the first", len(series.values) > rows)
    else:
        own, matching = _times(measured, series, _own_times(output, series, theirs, run, names), sampling)
        values = _interpolated(measured, output, series, own)
    values, length = values[measured.known], 1 if series is None else len(series.values)
    if (lost := ~np.isfinite(values)).any():
        cure = "give a finite value for each measurement" + ", or name a column of times as measured.time" * (
            not theirs
        )
        raise UnmatchedError(
            f"the output {output} has {length} values, and none for {measured.place(int(lost.argmax()))}; {cure}"
        )
    return values, matching._replace(length=length)


def _series(name: str, run: SeriesOutputs, names: _Names, packed: bool = True) -> Series | None:
    """An FMU has a series in both forms: at every step if `packed`, or else at a few samples."""
    if name in run.series and (packed or name not in names.listed):
        if run.series[name].dropped:
            raise InputError(too_long(name, run.series[name].dropped))
        return run.series[name]
    if name not in names.listed:
        return None
    places = np.array(list(names.listed[name].values()))
    indexed = not np.array_equal(places, np.arange(len(places)))
    return Series(
        np.array([run[element] for element in names.listed[name]]), Times("index", places) if indexed else None
    )


def _own_times(output: str, series: Series, theirs: Times, run: SeriesOutputs, names: _Names) -> Times | None:
    """The times that the model gives for a series: in its table or its index, or as another series."""

    def axis(name: str) -> Times | None:
        if name == output or (other := _series(name, run, names)) is None or len(other.values) < 2:
            return None
        if other.times and np.array_equal(other.values, other.times.numbers):
            return other.times
        return Times(name, other.values, name_and_unit(name)[1])

    def likely() -> Iterator[str]:
        for name in (*run.series, *names.listed):
            family, _, ending = name.rpartition("_")
            times = run.series[name].times if name in run.series else None
            if (
                is_time_name(name)
                or (family and output.startswith(f"{family}_") and is_time_name(ending))
                or (times and times.unit == DATE and times.name == name)
            ):
                yield name

    same, *usual = (name and axis(name) for name in map(names.find, (theirs.name, "time", "t")))
    others = [each for each in map(axis, likely()) if each and rises(each.values)]
    stated = [each for each in (same, series.times, *usual) if each]
    if fitting := [each for each in (*stated, *others) if len(each.values) == len(series.values)]:
        return min(fitting, key=lambda each: (each.unit == DATE) != (theirs.unit == DATE))
    for each in stated:
        cause = f"the output {output} has {len(series.values)} values, and {each.name} has {len(each.values)}"
        raise UnmatchedError(f"{cause}; give a time for each")
    return None


def _times(measured: Measured, series: Series, own: Times | None, sampling: Sampling) -> tuple[Floats, Matching]:
    """The time of each value of a series, on the scale of the measurements' own times."""
    theirs, moments, length = measured.times, measured.moments, len(series.values)
    assert theirs
    counted = own is not None and not own.unit and np.array_equal(own.values, np.arange(length))
    if sampling.step and (own is None or (counted and theirs.unit in (DATE, CLOCK))):
        times, matching = _converted(_sampled(measured, sampling, length), measured, sampling, "model.time")
        assumed = matching.assumed or (theirs.unit == DATE and not sampling.start)
        return times, matching._replace(assumed=assumed)
    # Beside the model's dates, plain numbers that are no dates in any notation are places.
    if own is not None and (
        own.unit != DATE or theirs.unit or _are_serial(theirs) or moments[0] >= own.values.min() - 365 * DAY
    ):
        return _converted(own, measured, sampling, f"the model's {own.name}")
    if sampling.timed:
        cause = f"some stored runs lack the times of {measured.name}, as they were imported or made before 0.3.0"
        raise InputError(f"{cause}; run with --resimulate, or give the model a new version")
    if length == len(moments):
        steps = np.diff(moments)
        uneven = len(steps) > 1 and steps.max() > 1.12 * steps.min()
        return moments, Matching("one to one in the order of time, as the model gives no times", bool(uneven))
    first = theirs.shown(moments[0])
    day = DAY if theirs.unit == DATE else 1 if _are_serial(theirs) else None
    if day and not ((moments - moments[0]) % day).any():
        text = f"as one value a day from {first}, since the model gives no times"
        return moments[0] + day * np.arange(length, dtype=float), Matching(text, True)
    if theirs.unit not in (DATE, CLOCK) and not (moments % 1).any():
        text = f"by place, since the model gives no times: {theirs.name} = 0 is its first value, 1 its second"
        return np.arange(length, dtype=float), Matching(text, True)
    cause = f"{measured.name} is measured at {len(moments):,} times, and the model gives {length:,} values without any"
    raise InputError(f"{cause}; return them as a series named time, or state them as model.time = {_example(measured)}")


def _are_serial(times: Times) -> bool:
    """Whether these are dates from 1927 to 2119 that a spreadsheet has saved as its numbers for them."""
    named = not times.unit and fold(times.name) in ("date", "datetime", "timestamp", "datum", "fecha")
    return named and times.values.min() > 10_000 and times.values.max() < 80_000


def _sampled(measured: Measured, sampling: Sampling, length: int) -> Times:
    assert measured.times
    assert sampling.step
    steps, start, size = sampling.step * np.arange(length), sampling.start, seconds_in(sampling.unit)
    if start is None and measured.times.unit == DATE:
        start = Times("", measured.moments[:1], DATE, measured.times.zone)
    if start is None or start.unit not in (DATE, CLOCK):
        return Times("time", steps + (start.values[0] if start else 0), sampling.unit)
    if size:
        return Times("time", start.values[0] + size * steps, start.unit, start.zone)
    if sampling.unit not in MONTHS_IN:
        raise InputError('model.time.step: between dates or clock times it needs a unit; write it like "1 h"')
    month = np.datetime64(int(start.values[0] + (start.zone or 0)), "s").astype("datetime64[M]")
    firsts = (month + (MONTHS_IN[sampling.unit] * steps).astype(int)).astype("datetime64[s]").astype(float)
    return Times("time", firsts - firsts[0] + start.values[0], DATE, start.zone)


def _converted(own: Times, measured: Measured, sampling: Sampling, source: str) -> tuple[Floats, Matching]:
    theirs, moments = measured.times, measured.moments
    assert theirs
    size, their_size = (1.0 if each.unit in (DATE, CLOCK) else seconds_in(each.unit) for each in (own, theirs))
    if own.unit == DATE:
        return _from_dates(own, theirs, source)
    if theirs.unit not in (DATE, CLOCK):
        their_size = their_size or (3600 if own.unit == CLOCK else None)
        ratio = size / their_size if size and their_size else 1.0
        times, units = own.values * ratio, f", converted from {own.unit} to {theirs.unit or 'h'}" * (ratio != 1)
        # Times that span very different lengths are probably in different units.
        unlike = not (size and their_size) and 0 < 20 * np.ptp(moments) < np.ptp(times)
        doubt = f", of whose span of {np.ptp(times):g} the measurements cover only {np.ptp(moments):g}" * bool(unlike)
        return times, Matching(f"by {source}{units}{doubt}", bool(unlike))
    unit = own.unit or (sampling.unit if sampling.step == 1 else "")
    whole_days = theirs.unit == DATE and not ((moments - moments[0]) % DAY).any()
    if not size and theirs.unit == DATE and own.values[0] > 1e8:
        return _from_dates(Times(own.name, own.values, DATE, 0.0), theirs, f"{source}, in seconds from 1970")
    if not (size := size or seconds_in(unit) or (DAY if whole_days else None)):
        cause = f"the measurements have {'dates' if theirs.unit == DATE else 'clock times'}, and {source} has no unit"
        key = f'model.time = {{ step = "1 h", start = "{theirs.shown(moments[0])}" }}'
        raise InputError(f"{cause}; call it {own.name}_h or the like, or state its unit as in {key}")
    start = sampling.start if sampling.start and sampling.start.unit in (DATE, CLOCK) else None
    if start and own.unit != CLOCK:
        begun = Times(own.name, start.values[0] + size * (own.values - own.values[0]), start.unit, start.zone)
        return _converted(begun, measured, Sampling(), f"{source} from {start.shown(start.values[0])}")
    origin = (
        0.0 if theirs.unit == CLOCK else moments[0] - (own.unit == CLOCK) * ((moments[0] + (theirs.zone or 0)) % DAY)
    )
    if own.unit == theirs.unit:
        return own.values, Matching(f"by {source}")
    text = f"by {source}, taken to count {'the time' if unit else 'days'} from {theirs.shown(origin)}"
    return origin + size * own.values, Matching(text, theirs.unit == DATE or moments[0] > 0)


def _from_dates(own: Times, theirs: Times, source: str) -> tuple[Floats, Matching]:
    local = own.values + (own.zone or 0)
    if theirs.unit == CLOCK:
        return local - local[0] // DAY * DAY, Matching(f"by {source}, from its first day")
    if _are_serial(theirs):
        return local / DAY + SERIAL_OF_1970, Matching(f"by {source}, with {theirs.name} as a spreadsheet counts days")
    if theirs.unit != DATE:
        if not (size := seconds_in(theirs.unit)):
            return own.values, Matching(f"by {source}, with {theirs.name} in seconds from 1970", True)
        text = f"by {source}, with {theirs.name} = 0 at {own.shown(own.values[0])}"
        return (own.values - own.values[0]) / size, Matching(text, True)
    if (doubt := own.doubt or theirs.doubt) and own.doubt != theirs.doubt:
        raise InputError(doubt)
    if (own.zone is None) == (theirs.zone is None):
        return own.values, Matching(f"by {source}" + f", from {own.shown(own.values[0])}" * (source == "model.time"))
    zone = (theirs.zone if own.zone is None else own.zone) or 0
    text = f"by {source}, with dates that state no time zone taken to be in UTC{zone / 3600:+g}"
    return local - (theirs.zone or 0), Matching(text, True)


def _interpolated(measured: Measured, output: str, series: Series, own: Floats) -> Floats:
    theirs, values = measured.times, np.where(np.isinf(series.values), np.nan, series.values)
    assert theirs
    # A model may be worked out at the very times of the measurements, in whatever order those come.
    if np.array_equal(own, theirs.values):
        return values
    if rises(own[::-1]):
        own, values = own[::-1], values[::-1]
    if not rises(own) or np.unique(own, return_counts=True)[1].min() > 1:
        cause = "each comes more than once" if rises(own) else "they do not rise"
        raise UnmatchedError(f"the times of the output {output} cannot be used, as {cause}; give one series in order")
    slack = min(1e-6 * np.ptp(own), 1e-2 * np.ptp(own) / len(own))
    if (outside := ((theirs.values < own[0] - slack) | (theirs.values > own[-1] + slack))[measured.known]).any():
        span = f"from {theirs.shown(own[0])} to {theirs.shown(own[-1])}"
        place = measured.place(int(outside.argmax()))
        cause = f"the output {output} has {len(values)} values, {span}, and none for {place}"
        raise UnmatchedError(f"{cause}; cover all measured times, or if that span is wrong, set model.time")
    # A measurement at one of the model's times, but for rounding, gets that value whatever its neighbours are.
    last = (np.searchsorted(own, theirs.values + slack, "right") - 1).clip(0)
    on_time = series.held | (np.abs(own[last] - theirs.values) <= 1e-3 * slack)
    return np.where(on_time, values[last], np.interp(theirs.values, own, values))


def _example(measured: Measured) -> str:
    """A `model.time` that would give a value at the shortest step between the measurements."""
    assert measured.times
    step, start = float(np.diff(measured.moments).min(initial=np.inf)), measured.times.shown(measured.moments[0])
    step = 1.0 if step == np.inf else step
    if measured.times.unit not in (DATE, CLOCK):
        return f"{{ step = {step:g}, start = {start} }}"
    unit, size = next((u, s) for u, s in (("d", DAY), ("h", 3600), ("min", 60), ("s", 1)) if not step % s or s == 1)
    return f'{{ step = "{step / size:g} {unit}", start = "{start}" }}'
