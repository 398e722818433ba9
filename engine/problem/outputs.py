"""Finding what a problem uses in the records of runs, however the model spells it."""

import math
from collections.abc import Collection, Sequence

import numpy as np

from twinopt.engine.errors import InputError, at, shorten, suggest
from twinopt.engine.expression import Expression, written
from twinopt.engine.files.text import fold
from twinopt.engine.problem.derived import DerivedOutput, spelling
from twinopt.engine.problem.fit import Fit
from twinopt.engine.problem.metadata import MetadataChecker
from twinopt.engine.problem.objective import ONLY_OUTPUT
from twinopt.engine.records import Failure, Outputs, Record, series_in
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space
from twinopt.engine.terms import Term


class OutputReader:
    """For a problem with these expressions, each given with its place in the study, and perhaps a `fit`.

    names: the outputs that the expressions name, and `inputs` those of the model that they come from.
    statistics: the outputs that are taken over a point's runs. A record holds its own run's value under that name.
    only: whether the objective is the model's only output.
    """

    def __init__(self, box: Space, expressions: Sequence[tuple[str, Expression]], fit: Fit | None) -> None:
        self._box, self._fit = box, fit
        self._expressions = [(place, each) for place, each in expressions if ONLY_OUTPUT not in each.outputs]
        self.only = len(self._expressions) < len(expressions)
        self._derived: dict[str, tuple[str, DerivedOutput]] = {}
        risky = any(expression.pooled for _, expression in expressions)
        for place, expression in self._expressions:
            with at(place):
                if risky:
                    # The mean of every score then follows from statistics of the outputs, as a risk does.
                    expression.linearise()
                self._derived |= {name: (place, DerivedOutput(term, box)) for name, term in expression.terms.items()}
        derived = [each for _, each in self._derived.values()]
        self.statistics: dict[str, Term] = {each.term.name: each.term for each in derived if each.term.statistic}
        self.names = sorted({name for _, expression in self._expressions for name in expression.outputs})
        self._plain = [name for name in self.names if name not in self._derived]
        self.inputs = sorted({*self._plain, *(name for each in derived for name in each.inputs)})
        users: list[Expression | DerivedOutput] = [*(expression for _, expression in expressions), *derived]
        self.variables = sorted({name for each in users for name in each.variables})
        self.measured = [each.name for each in fit.data] if fit else []
        self.metadata_checker = MetadataChecker([*self.inputs, *self.measured], sole=self.only)
        if fit:
            fit.derived = set(self._derived)

    def uses(self, output: str) -> bool:
        """Whether the scores may depend on an output, which may be an element of a series."""
        if self.only or self._fit or output in self.names:
            return True
        derived = {fold(name) for _, each in self._derived.values() for name in each.inputs}
        return not derived.isdisjoint(map(fold, [output, *series_in([output], 1)]))

    def check(self, outputs: Collection[str]) -> None:
        """Fail unless a model with these outputs can be scored."""
        outputs = [name for name in outputs if name not in self._derived]
        if self.only and len(outputs) > 1:
            listed = shorten(", ".join(outputs))
            raise InputError(f'objective: the model has several outputs ({listed}); say which: minimise = "..."')
        if self._fit:
            self._fit.check(outputs)
        for place, expression in self._expressions:
            for name in sorted(n for n in expression.outputs - expression.terms.keys() if spelling(n, outputs) is None):
                if spelling(name, series_in(outputs)):
                    raise InputError(f"{place}: {name} is a series; write max({name}), mean({name}[10:]) or {name}[-1]")
                cure = suggest(name, [*outputs, *self._box.variables], written)
                raise InputError(f"{place}: unknown name {name!r}; {cure}")
        for place, derived in self._derived.values():
            with at(place):
                derived.check_names(outputs)

    def check_shapes(self, outputs: Collection[str]) -> None:
        """Fail unless a run with just these outputs has a series wherever one is needed, and only there."""
        for place, derived in self._derived.values():
            with at(place):
                derived.compile(outputs)

    def normalise(self, records: list[Record], points: Points | None = None) -> list[Record]:
        """Records with the derived outputs, and spelt as the study is: a program may print "Total Cost".

        A run that has no value for some measurement of a fit has failed.
        """
        records = self.metadata_checker.apply(records)
        first = next((record for record in records if type(record) is dict), None)
        if first is not None and not all(map(first.__contains__, self._plain)):
            own = {spelling(name, first): name for name in self._plain}
            records = [r if isinstance(r, Failure) else {own.get(key, key): r[key] for key in r} for r in records]
        if self._derived and first is not None:
            rows = [{} if isinstance(record, Failure) else record for record in records]
            table = np.column_stack([derived(points, rows) for _, derived in self._derived.values()]).tolist()
            # They go first, as they are what the study is about and a series may be long.
            records = [
                record if isinstance(record, Failure) else dict(zip(self._derived, values, strict=True)) | record
                for record, values in zip(records, table, strict=True)
            ]
        if fit := self._fit:
            return [record if isinstance(record, Failure) else fit.validated(record) for record in records]
        return records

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
        for name in self.names:
            if not math.isfinite(record.get(name, math.nan)):
                return Failure(f"the output {name} is {record.get(name, 'missing')}")
        return None
