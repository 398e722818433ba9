"""Finding what a problem uses in the records of runs, however the model spells it."""

import copy
import math
from collections.abc import Collection, Sequence
from typing import Self

import numpy as np

from twinopt.engine.errors import InputError, SeriesFoundError, at, shorten, suggest
from twinopt.engine.expression import Expression, written
from twinopt.engine.files.text import fold
from twinopt.engine.problem.derived import TIME, DerivedOutput, spelling
from twinopt.engine.problem.fit import Fit
from twinopt.engine.problem.matching import LAST
from twinopt.engine.problem.metadata import MetadataChecker
from twinopt.engine.problem.objective import ONLY_OUTPUT, SeriesElements
from twinopt.engine.records import Failure, Outputs, Record, SeriesOutputs, disagreements, series_in
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space
from twinopt.engine.terms import Term

CONSTRAINTS = "objective.constraints"
MOST_ELEMENTS = 1000


class OutputReader:
    """For a problem with these expressions, each given with its place in the study, and perhaps a `fit`.

    names: the outputs that the expressions name, and `inputs` those of the model that they come from.
    statistics: the outputs that are taken over a point's runs. A record holds its own run's value under that name.
    only: whether the objective is the model's only output.
    """

    def __init__(
        self, box: Space, expressions: Sequence[tuple[str, Expression]], fit: Fit | None, series: SeriesElements
    ) -> None:
        self._box, self._fit, self._series = box, fit, series
        self._expressions = [(place, each) for place, each in expressions if ONLY_OUTPUT not in each.outputs]
        self.only = len(self._expressions) < len(expressions)
        self._derived: dict[str, tuple[str, DerivedOutput]] = {}
        risky = any(expression.pooled for _, expression in expressions)
        for place, expression in self._expressions:
            with at(place):
                if risky:
                    # The mean of every score then follows from statistics of the outputs, as a risk does.
                    expression.linearise()
                self._derived |= {
                    name: (place, DerivedOutput(term, box, risky)) for name, term in expression.terms.items()
                }
        derived = [each for _, each in self._derived.values()]
        self.statistics: dict[str, Term] = {each.term.name: each.term for each in derived if each.term.statistic}
        named = {name for _, expression in self._expressions for name in expression.outputs}
        self.names = sorted(named.union(*series.values()))
        # Those that a constraint could limit element by element, if they turn out to be series.
        self._limited = named.difference(
            self._derived, *(each.outputs for place, each in expressions if place != CONSTRAINTS or each.pooled)
        )
        self._plain = [name for name in self.names if name not in self._derived]
        self.inputs = sorted({*self._plain, *(name for each in derived for name in each.inputs)})
        users: list[Expression | DerivedOutput] = [*(expression for _, expression in expressions), *derived]
        self.variables = sorted({name for each in users for name in each.variables} - series.keys())
        self.measured = list(dict.fromkeys(each.name.removesuffix(LAST) for each in fit.data)) if fit else []
        self.metadata_checker = MetadataChecker(
            [*self.inputs, *self.measured], self.only, bool(fit or derived or self._limited or series)
        )
        self._in_terms = {fold(name) for each in derived for name in each.inputs}
        self._formats = _Formats()
        if fit:
            fit.derived = set(self._derived)

    def with_fit(self, fit: Fit) -> Self:
        reader = copy.copy(self)
        reader._fit = fit
        return reader

    def forget(self) -> None:
        """Forget what the series of runs have shown, before an experiment. They may have come from an earlier model."""
        self._formats.clear()
        if self._fit:
            self._fit.forget()

    def uses(self, output: str) -> bool:
        """Whether the scores may depend on an output, which may be an element of a series."""
        if self.only or self._fit or output in self.names:
            return True
        return not self._in_terms.isdisjoint(map(fold, [output, *series_in([output], 1)]))

    def check(self, outputs: Collection[str], packed: Collection[str] = ()) -> None:
        """Fail unless a model with these outputs, and these `packed` series, can be scored."""
        outputs = [name for name in outputs if name not in self._derived]
        if self.only and packed and not outputs:
            raise InputError('objective: the model gives only series; say what counts, as in minimise = "max(value)"')
        if self.only and len(outputs) > 1:
            listed = shorten(", ".join(outputs))
            raise InputError(f'objective: the model has several outputs ({listed}); say which: minimise = "..."')
        if self._fit:
            self._fit.check(outputs, packed)
        for place, expression in self._expressions:
            for name in sorted(n for n in expression.outputs - expression.terms.keys() if spelling(n, outputs) is None):
                if spelling(name, [*series_in(outputs), *packed]) and name in self._limited:
                    continue
                if spelling(name, [*series_in(outputs), *packed]):
                    raise InputError(f"{place}: {name} is a series; write max({name}), mean({name}[10:]) or {name}[-1]")
                cure = suggest(name, [*outputs, *self._box.variables], written)
                raise InputError(f"{place}: unknown name {name!r}; {cure}")
        for place, derived in self._derived.values():
            with at(place):
                derived.check_names(outputs, [*packed, TIME])

    def check_runs(self, runs: Sequence[Outputs]) -> None:
        """Fail if the study is to blame that these normalised runs have no score."""
        packed = [run for run in runs if isinstance(run, SeriesOutputs)]
        if len(packed) == len(runs) and all(run.fault for run in packed):
            raise InputError(packed[0].fault)
        numbers = list(dict.fromkeys(name for run in runs for name in run))
        self.check(numbers, list(dict.fromkeys(name for run in packed for name in run.lengths)))
        for place, derived in self._derived.values():
            with at(place):
                derived.check_run(max(runs, key=len))

    def normalise(self, records: list[Record], points: Points | None = None, cases: Sequence[int] = ()) -> list[Record]:
        """Records with the derived outputs, and spelt as the study is: a program may print "Total Cost".

        A run that has no value for some measurement of a fit has failed. If the fit has several cases, `cases` has that
        of each run.
        """
        records = self.metadata_checker.apply(records)
        records = list(map(self._with_elements, records)) if self._series else records
        first = next((record for record in records if isinstance(record, dict)), None)
        if first is not None and not all(map(first.__contains__, self._plain)):
            if found := self._series_among(first):
                raise SeriesFoundError(found)
            own = {spelling(name, first): name for name in self._plain}
            records = [r if isinstance(r, Failure) else _like(r, {own.get(k, k): r[k] for k in r}) for r in records]
        if first is None or not (self._derived or self._fit):
            return records
        own_cases: Sequence[int | None] = cases or [None] * len(records)
        self._check_formats(records, points, own_cases)
        return self._worked_out(records, points, own_cases)

    def _series_among(self, run: Outputs) -> dict[str, list[str]]:
        """The elements of each series of this run that a constraint names as it would a number."""
        listed, packed, found = series_in(run), getattr(run, "lengths", {}), {}
        for name in sorted(name for name in self._limited if spelling(name, run) is None):
            if stem := spelling(name, listed):
                found[name] = list(listed[stem])
            elif stem := spelling(name, packed):
                if packed[stem] > MOST_ELEMENTS:
                    cause = f"{name} has {packed[stem]:,} values, and at most {MOST_ELEMENTS:,} can each have a limit"
                    raise InputError(
                        f"{CONSTRAINTS}: {cause}; return fewer, or limit each run's worst with max({name})"
                    )
                found[name] = [f"{stem}_{place}" for place in range(packed[stem])]
        return found

    def _with_elements(self, run: Record) -> Record:
        """The run with an output for each element of the limited series. If one has another length, it has failed."""
        for name, elements in self._series.items() if isinstance(run, dict) else ():
            assert isinstance(run, dict)
            stem, _, last = elements[-1].rpartition("_")
            packed = getattr(run, "series", {}).get(stem) if elements[-1] not in run else None
            if len(packed.values) != len(elements) if packed else last.isdecimal() and f"{stem}_{int(last) + 1}" in run:
                return Failure(f"the series {name} had {len(elements)} values in the first run, and not in this one")
            run = _like(run, run | dict(zip(elements, packed.values.tolist(), strict=True))) if packed else run
        return run

    def _worked_out(self, records: list[Record], points: Points | None, cases: Sequence[int | None]) -> list[Record]:
        if self._derived:
            rows = [{} if isinstance(record, Failure) else record for record in records]
            table = np.column_stack([derived(points, rows) for _, derived in self._derived.values()]).tolist()
            # They go first, as they are what the study is about and a series may be long.
            records = [
                r if isinstance(r, Failure) else _like(r, dict(zip(self._derived, values, strict=True)) | r)
                for r, values in zip(records, table, strict=True)
            ]
        if fit := self._fit:
            records = [
                r if isinstance(r, Failure) else fit.matched(SeriesOutputs(r, getattr(r, "series", None)), case)
                for r, case in zip(records, cases, strict=True)
            ]
        for run in (run for run in records if isinstance(run, SeriesOutputs)):
            # An experiment holds all its runs in memory. A term may be worked out again, so it keeps its series.
            timed = fold(TIME) in self._in_terms
            run.series = {name: each for name, each in run.series.items() if timed or fold(name) in self._in_terms}
        return records

    def _check_formats(self, records: list[Record], points: Points | None, cases: Sequence[int | None]) -> None:
        """Earlier releases stored no times and only a table's last row. Such runs must not be mixed with whole ones."""
        formats = self._formats
        for row, run in enumerate(records):
            if isinstance(run, dict) and not isinstance(run, SeriesOutputs):
                formats.plain.add(hash(frozenset(run)))
            elif isinstance(run, SeriesOutputs) and len(run) and (names := hash(frozenset(run))) not in formats.tried:
                formats.tried.add(names)
                lists = {name: each for name, each in run.series.items() if not each.times and name not in run}
                both: list[Record] = [SeriesOutputs(run, run.series), SeriesOutputs(run, lists)]
                whole, old = self._worked_out(both, None if points is None else points[[row, row]], [cases[row]] * 2)
                if getattr(old, "fault", "") != getattr(whole, "fault", "") or disagreements(whole, old, 1e-6):
                    formats.needed.add(names)
        if formats.needed & formats.plain:
            cause = "some stored runs lack the series that this study needs, as they were imported or made before 0.3.0"
            raise InputError(f"{cause}; run with --resimulate, or give the model a new version")

    def column(self, name: str, runs: Sequence[Outputs], missing: float = math.nan) -> list[float]:
        """One output of some normalised records."""
        if name != ONLY_OUTPUT:
            return [run.get(name, missing) for run in runs]
        size = 1 + len(self._derived)
        return [next(reversed(run.values())) if len(run) == size else missing for run in runs]

    def failure(self, record: Record) -> Failure | None:
        """Why a run gives no score, if its record shows that."""
        if isinstance(record, Failure):
            return record
        if self._fit and isinstance(record, SeriesOutputs) and (cause := self._fit.lacking(record)):
            return Failure(cause)
        for name in self.names:
            if not math.isfinite(record.get(name, math.nan)):
                return Failure(f"the output {name} is {record.get(name, 'missing')}")
        return None


class _Formats:
    """Sets of names, by their hashes: those of runs without packed series, and those whose scores depend on such."""

    def __init__(self) -> None:
        self.plain, self.tried, self.needed = set[int](), set[int](), set[int]()

    def clear(self) -> None:
        for each in (self.plain, self.tried, self.needed):
            each.clear()


def _like(record: Outputs, numbers: Outputs) -> Outputs:
    """These numbers, with the series of that record."""
    return SeriesOutputs(numbers, record.series) if isinstance(record, SeriesOutputs) else numbers
