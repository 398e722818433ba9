"""Calibration: the objective is the root mean square of the residuals between a model's mean and measured data."""

import copy
import difflib
import hashlib
import math
import re
from collections.abc import Collection, Sequence
from typing import Self

import numpy as np

from twinopt.engine.errors import InputError, shorten, suggest
from twinopt.engine.files.text import fold
from twinopt.engine.problem.matching import LAST, Measured, Sampling, UnmatchedError, match, names_of
from twinopt.engine.problem.measures import EFFICIENCIES, Measure, objection, residuals_of, width_of
from twinopt.engine.records import Failure, Record, SeriesOutputs
from twinopt.engine.space.axes import Floats
from twinopt.engine.statistics.means import LEVEL, Interval

# A rising column that stays the same while the others take so many different courses holds times.
RUNS_TO_BLAME_TIME = 5


class Fit:
    """Measurements, and the residuals of runs against them.

    data: all the measurements. `places` are those among them that belong to the problem's cases.
    place: where the study gives them, for messages.
    derived: outputs that the study works out, and that the model does not give.
    ignored: the columns of files that are known to be no outputs.

    Only a run shows which optional columns are outputs. The others keep their residuals, as zeros, so that every table
    has the same width, and the rest are scaled to make up for them.
    """

    def __init__(
        self,
        data: Sequence[Measured],
        measure: Measure = "rmse",
        sampling: Sampling | None = None,
        place: str = "objective.fit",
        ignored: Sequence[str] = (),
    ) -> None:
        self.data, self.measure, self.sampling, self.place = list(data), measure, sampling or Sampling(), place
        self.places, self.ignored = list(range(len(data))), list(ignored)
        self.derived: set[str] = set()
        self._sole = len({each.name for each in data} - {each.errors_from for each in data}) == 1
        self._seen: set[int] = set()
        self._courses: dict[int, tuple[bytes, set[int]] | None] = {}
        for each in (each for each in data if not each.optional):
            self._admit(each, weighed=not each.errors_from)

    def in_case(self, case: int) -> Self:
        """The fit to the experiments that have the parameters of this case."""
        fit = copy.copy(self)
        fit.places = [place for place in self.places if self.data[place].case == case]
        return fit

    def forget(self) -> None:
        """Forget what runs have shown, since they may have been those of an earlier model."""
        self._seen.clear()
        self._courses.clear()

    @property
    def used(self) -> list[int]:
        """The places of the measurements that count."""
        return [place for place in self.places if place in self._seen or not self.data[place].optional]

    def digest(self) -> str:
        whole = hashlib.sha256(repr([self.measure, self.sampling.step, self.sampling.unit]).encode())
        for each in self.data:
            whole.update(repr([each.name, each.scale, each.case]).encode())
            starts = self.sampling.start.values if self.sampling.start else None
            for values in (each.values, each.errors, each.times.values if each.times else None, starts):
                whole.update(b"-" if values is None else np.nan_to_num(values, nan=np.inf).tobytes())
        return whole.hexdigest()

    def output_for(self, measured: Measured, numbers: Collection[str], packed: Collection[str] = ()) -> str | None:
        """The model's name for what was measured. A model that returns a bare number or list need not name it."""
        names = names_of(tuple(numbers), tuple(packed))
        if (found := names.find(measured.name.removesuffix(LAST))) or not self._sole:
            return found
        # The elements of a bare series with an index are named after their times.
        bare = {
            *self.derived,
            "value",
            *names.listed.get("value", ()),
            *(n for n in numbers if packed and not n[:1].isalpha()),
        }
        is_errors = any(each.errors_from == measured.name for each in self.data)
        return "value" if "value" in names.every and bare.issuperset(names.every) and not is_errors else None

    def check(self, numbers: Collection[str], packed: Collection[str] = ()) -> None:
        """Fail unless a model with these outputs has what was measured."""
        data = [self.data[place] for place in self.places]
        found = {each: self.output_for(each, numbers, packed) for each in data}
        stems = dict.fromkeys([*packed, *(re.sub(r"_\d+$", "", name) for name in numbers)])
        for each in (each for each in data if not found[each]):
            alone = not any(found[other] for other in data if other.experiment == each.experiment)
            if not each.optional or alone or self._is_misspelt(each, set(stems) - set(found.values())):
                cure = suggest(each.name, stems).rstrip(".")
                if each.optional:
                    keys = 'columns = { OUTPUT = "heading" } and time = "heading"'
                    cure += f"{'' if cure.endswith('?') else '.'} In [[measured]], {keys} say what each column is"
                raise InputError(f"{self.place}: the model has no output {shorten(each.name)!r}; {cure}")

    def _is_misspelt(self, measured: Measured, spare: Collection[str]) -> bool:
        is_errors = any(each.errors_from == measured.name for each in self.data)
        return not is_errors and bool(difflib.get_close_matches(fold(measured.name), list(map(fold, spare)), 1, 0.85))

    def matched(self, run: SeriesOutputs, case: int | None = None) -> Record:
        """The run with its values at the measured times. One that has the outputs, but not such a value, has failed."""
        places = [place for place in self.places if case in (None, self.data[place].case)]
        outputs = {place: self.output_for(self.data[place], run, run.series) for place in places}
        try:
            if None in outputs.values():
                (self if case is None else self.in_case(case)).check(run, run.series)
            for place, output in outputs.items():
                if output is not None:
                    own = self.data[place]
                    self._admit(own, not any(outputs[p] and self.data[p].name == own.errors_from for p in outputs))
                    run.simulated[place], run.matching[place] = match(own, output, run, self.sampling)
        except UnmatchedError as error:
            return Failure(str(error))
        except InputError as error:
            run.fault = str(error) if str(error).startswith((self.place, "model.")) else f"{self.place}: {error}"
            run.simulated.clear()
        self._look_for_times(run)
        return run

    def _admit(self, measured: Measured, weighed: bool) -> None:
        if fault := measured.fault or measured.errors_fault * weighed:
            raise InputError(f"{self.place}: {fault}")
        if cause := objection(self.measure, measured.targets):
            raise InputError(f'{self.place}: {measured.name} {cause}; leave it out, or set objective.measure = "rmse"')

    def _look_for_times(self, run: SeriesOutputs) -> None:
        for place, values in run.simulated.items():
            measured = self.data[place]
            if not measured.may_be_time or run.matching[place].length < 2 or np.allclose(values, measured.targets):
                continue
            known = self._courses.setdefault(place, (values.tobytes(), set()))
            if known is None or known[0] != values.tobytes():
                self._courses[place] = None
                continue
            known[1].add(hash(np.concatenate(list(run.simulated.values())).tobytes()))
            if len(known[1]) >= RUNS_TO_BLAME_TIME:
                cause = f"{measured.name} rises, and is the same in every run, so it looks like a column of times"
                cure = f'under [[measured]], write time = "{measured.name}", or time = false if it is none'
                raise InputError(f"{self.place}: {cause}; {cure}")

    def lacking(self, run: SeriesOutputs) -> str:
        """Why a run has no residuals, if it has none."""
        cases = {self.data[place].case for place in run.simulated}
        missing = [p for p in self.used if p not in run.simulated and self.data[p].case in cases]
        return run.fault or (f"the output {self.data[missing[0]].name} is missing" if missing else "")

    def errors_of(self, place: int) -> Floats | None:
        """What each residual of some measurements is divided by, besides their scale."""
        own, used = self.data[place], [self.data[other] for other in self.used]
        fitted = any(each.name == own.errors_from and each.experiment == own.experiment for each in used)
        return None if own.errors is None or fitted or self.measure == "kge" else own.errors[own.known]

    def simulated(self, *records: Sequence[Record]) -> dict[int, Floats]:
        """From normalised records, a list for each case: for each of the `used`, a row of values for each run.

        A single list may be that of any one case, and then gives only the places of that case.
        """
        shown = set[int]().union(*(run.simulated for runs in records for run in runs if isinstance(run, SeriesOutputs)))
        self._seen |= shown
        cases, found = {self.data[place].case for place in shown}, {}
        for place in (place for place in self.used if len(records) > 1 or self.data[place].case in cases):
            own = records[self.data[place].case if len(records) > 1 else 0]
            table = found[place] = np.full((len(own), len(self.data[place].targets)), np.nan)
            for row, run in enumerate(own):
                table[row] = run.simulated.get(place, np.nan) if isinstance(run, SeriesOutputs) else np.nan
        return found

    def residuals(self, *records: Sequence[Record]) -> Floats:
        """A row for each run, with the residuals of all experiments side by side. NaN for a run without them."""
        simulated = self.simulated(*records)
        return self.residuals_for(simulated) if simulated else np.full((len(records[0]), self._ends[-1]), np.nan)

    def residuals_for(self, simulated: dict[int, Floats]) -> Floats:
        ends, total = self._ends, sum(values.shape[1] for values in simulated.values())
        table = np.zeros((len(next(iter(simulated.values()))), ends[-1]))
        for place, begin, end in zip(self.places, [0, *ends], ends, strict=False):
            if (values := simulated.get(place)) is not None:
                own = self.data[place]
                share = len(simulated) * values.shape[1] if self.measure in EFFICIENCIES else total
                with np.errstate(all="ignore"):
                    residuals = residuals_of(
                        self.measure, values.clip(-1e100, 1e100), own.targets, self.errors_of(place)
                    )
                    table[:, begin:end] = residuals / own.scale * math.sqrt(ends[-1] / share)
        return np.asarray(table.clip(-1e100, 1e100))

    @property
    def _ends(self) -> list[int]:
        return list(np.cumsum([width_of(self.measure, len(self.data[place].targets)) for place in self.places]))


def estimate_misfit(residuals: Floats) -> tuple[float, Interval | None]:
    """The misfit of these runs' mean, and an interval for that of the true mean, which noise tends to exceed."""
    from scipy.special import stdtrit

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


def rms(residuals: Floats) -> Floats:
    return np.asarray(np.sqrt((residuals**2).mean(axis=-1)))


def misfit_shares(residuals: Floats) -> Floats:
    """Each run's share in the misfit of these runs' mean. The mean of the shares is that misfit."""
    mean = residuals.mean(axis=0)
    return np.asarray((residuals * (mean / (rms(mean) or 1))).mean(axis=1))
