"""A problem: the function from statistics of a model's outputs to objectives and constraints.

Runs pass through three forms.

- A *record* is what one run gave, in one case.
- A *table* has a row for each point and replication. Its columns are the problem's `quantities`, then the residuals of
  a fit, and last a 0 if the row has a record in every case. What is not known is NaN.
- *Scores* have the same rows. Their columns are each objective as a value to minimise, and then the margin on each
  constraint, which is at most 0 where that holds. A row that has failed is all NaN.

A front has several objectives, a risk is a quantity that is taken over a point's runs, a fit has the misfit for its
objective, and scenarios are several cases. They are independent of each other.
"""

import copy
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from twinopt.engine.errors import InputError, shorten
from twinopt.engine.expression import Columns
from twinopt.engine.problem.cases import Case, Rule, aggregate
from twinopt.engine.problem.fit import Fit, misfit_shares, rms
from twinopt.engine.problem.objective import Constraint, Objective, SeriesElements, read_constraints
from twinopt.engine.problem.outputs import CONSTRAINTS, OutputReader
from twinopt.engine.problem.uncertain import UncertainInputs
from twinopt.engine.records import Failure, Record
from twinopt.engine.space.axes import Floats, Mask
from twinopt.engine.space.points import Points, keys_of
from twinopt.engine.space.space import Space
from twinopt.engine.statistics import risks

MOST_OBJECTIVES = 4
# A point that breaks a constraint on outputs costs at least this: more than any that does not.
INFEASIBLE = 1e100


class Quantity(NamedTuple):
    """An output in one case."""

    output: str
    case: int = 0


class Problem:
    """What is optimised, over `space`: the part of `box` that the constraints on variables allow.

    constraints: those on outputs, each once for every case. `constraint_texts` has all, as the study gives them.
    quantities: what the scores depend on, and `uses` has those of each column of the scores.
    statistics: the quantities that are taken over a point's runs, by their column in a table.
    series: the elements of the series that constraints name. A model shows them only when it runs.
    uncertain: the parameters that each replication draws anew.
    level_costs: what a run costs at each level of fidelity. The first level is the real one, and only it has rows in a
        history. The others, from the dearest to the cheapest, are for a search to learn from.
    """

    def __init__(
        self,
        box: Space,
        objectives: Sequence[Objective],
        constraints: Sequence[str] = (),
        fit: Fit | None = None,
        series: SeriesElements | None = None,
    ) -> None:
        _check_objectives(objectives)
        self.uncertain, self.level_costs = UncertainInputs({}), [1.0]
        self.objectives, self.constraint_texts, self.fit = list(objectives), list(constraints), fit
        self.space, self._in_any_case = read_constraints(box, constraints, series)
        self.series, self._box = dict(series or {}), box
        first, *further = ([(each.place, each.expression)] if each.expression else [] for each in objectives)
        sides = [(CONSTRAINTS, side) for own in self._in_any_case for side in (own.low, own.high)]
        # This is the order of the derived outputs in a result.
        expressions = [*first, *sides, *(pair for own in further for pair in own)]
        self.outputs = OutputReader(box, expressions, fit, self.series)
        self._lay_out([Case()], "mean")

    @classmethod
    def of(cls, box: Space, text: str | None = None, maximise: bool = False, constraints: Sequence[str] = ()) -> Self:
        """A problem with one objective. Without a text, that is the model's only output."""
        return cls(box, [Objective.read(box, text, maximise)], constraints)

    def over(self, cases: Sequence[Case] = (Case(),), rule: Rule = "mean") -> Self:
        """The same with each objective taken over these cases by the `rule`, and each constraint in all of them."""
        problem = copy.copy(self)
        problem._lay_out(cases, rule)
        return problem

    def in_experiment(self, case: int) -> Self:
        """A fit to the measurements of just one of its cases."""
        problem = self.over()
        assert self.fit
        problem.fit = self.fit.in_case(case)
        problem.outputs = self.outputs.with_fit(problem.fit)
        return problem

    def within(self, space: Space) -> Self:
        problem = copy.copy(self)
        problem.space = space
        return problem

    def with_series(self, series: SeriesElements) -> Self:
        """The same, now that these outputs are known to be series."""
        problem = copy.copy(self)
        read = type(self)(self._box, self.objectives, self.constraint_texts, self.fit, {**self.series, **series})
        problem.series, problem.outputs, problem._in_any_case = read.series, read.outputs, read._in_any_case
        problem._lay_out(self.cases, self.rule)
        return problem

    def in_stretches(self, most: int) -> Self:
        """The same with each constraint on a series split into at most so many, on neighbouring elements."""
        problem = copy.copy(self)
        problem._in_any_case = [
            replace(each, stretch=range(part[0], part[-1] + 1)) if each.count else each
            for each in self._in_any_case
            for part in np.array_split(np.arange(each.count or 1), min(most, each.count or 1))
        ]
        problem._lay_out(self.cases, self.rule)
        return problem

    def with_uncertain(self, uncertain: UncertainInputs) -> Self:
        problem = copy.copy(self)
        problem.uncertain = uncertain
        return problem

    def with_levels(self, costs: Sequence[float]) -> Self:
        problem = copy.copy(self)
        problem.level_costs = list(costs)
        return problem

    def _lay_out(self, cases: Sequence[Case], rule: Rule) -> None:
        self.cases, self.rule = list(cases), rule
        self._weighed = [place for place, case in enumerate(cases) if case.weight]
        self.constraints: list[Constraint] = [
            replace(constraint, case=place, text=f"{constraint.text} in {case.name}" if case.name else constraint.text)
            for constraint in self._in_any_case
            for place, case in enumerate(cases)
        ]
        self.uses = [{Quantity(n, case) for n in each.outputs for case in self._weighed} for each in self.objectives]
        self.uses += [{Quantity(name, each.case) for name in each.outputs} for each in self.constraints]
        every = set[Quantity]().union(*self.uses)
        self.quantities = sorted(every, key=lambda each: (each.output, each.case > 0, cases[each.case].name))
        terms = self.outputs.statistics
        self.statistics = {
            place: terms[each.output] for place, each in enumerate(self.quantities) if each.output in terms
        }

    @property
    def objective(self) -> Objective:
        """The first objective, by which points are ranked where one number is needed."""
        return self.objectives[0]

    @property
    def run_costs(self) -> list[float]:
        """How much of the budget a run takes, for each model that may run: every case, level by level."""
        return [level * case.cost for level in self.level_costs for case in self.cases]

    @property
    def has_front(self) -> bool:
        return len(self.objectives) > 1

    @property
    def signs(self) -> Floats:
        return np.array([objective.sign for objective in self.objectives])

    @property
    def constrained_objectives(self) -> Mask:
        """Whether a constraint says how bad each objective may be."""
        return np.array(
            [
                bool(own.outputs)
                and any((each.low, each.high)[own.maximise].outputs == own.outputs for each in self.constraints)
                for own in self.objectives
            ]
        )

    @property
    def runs_for_value(self) -> int:
        """The runs of a point that give a rough value of every statistic."""
        return max(map(risks.runs_for_value, self.statistics.values()), default=1)

    @property
    def runs_for_interval(self) -> int:
        return max(map(risks.runs_for_interval, self.statistics.values()), default=2)

    def describe(self) -> dict[str, Any]:
        """The problem as plain data, for a result's `study`."""
        first = self.objective
        described: dict[str, Any] = {"objective": first.text, "maximise": first.maximise}
        described["constraints"] = self.constraint_texts
        parts = [first.expression, *(side for each in self._in_any_case for side in (each.low, each.high))]
        if self.has_front:
            parts += [each.expression for each in self.objectives]
        if pooled := [part.text for part in parts if part and part.pooled]:
            described |= {"risks": pooled, "runs_for_interval": self.runs_for_interval}
        if self.has_front:
            described["aims"] = [{"name": o.name, "text": o.text, "maximise": o.maximise} for o in self.objectives]
        if self.series:
            described["series"] = {name: list(elements) for name, elements in self.series.items()}
        if self.uncertain:
            described["uncertain"] = self.uncertain.describe()
        return described | ({"fit": self.fit.digest()} if self.fit else {})

    def table(self, *records: Sequence[Record]) -> Floats:
        """From normalised records, a list for each case. An empty record stands for a run that was not asked for."""
        runs: list[Any] = [
            [{} if type(r) is Failure else r for r in own] if Failure in map(type, own) else own for own in records
        ]
        columns: list[Any] = [self.outputs.column(output, runs[case]) for output, case in self.quantities]
        table = np.array([*columns, [0.0] * len(runs[0])]).T
        if self.fit:
            table = np.hstack([table[:, :-1], self.fit.residuals(*records), table[:, -1:]])
        for own, given in zip(runs, records, strict=True):
            if not all(own):
                table[[not run for run in own], -1] = math.nan
                table[[type(record) is Failure for record in given]] = math.nan
        return table

    def residuals(self, table: Floats) -> Floats:
        # Sums over a row must not depend on how the table lies in memory.
        return np.ascontiguousarray(table[:, len(self.quantities) : -1])

    def pool(self, points: Points, table: Floats) -> Floats:
        """The table with each statistic taken over all the rows of its point that have every quantity."""
        if not self.statistics or not len(table):
            return table
        table = table.copy(order="F")
        for rows in _groups(points, np.asarray(np.isfinite(table[:, : len(self.quantities)]).all(axis=1))):
            for column, term in self.statistics.items():
                table[rows, column] = risks.value_of(term, table[rows, column])
        return table

    def score(self, points: Points, table: Floats) -> Floats:
        """The scores of each row by itself. The table's value of a statistic is taken for the point's."""
        scores = self.apply(points, table, rms(self.residuals(table)) if self.fit else 0.0)
        scores[np.isnan(table[:, -1])] = math.nan
        return scores

    def pooled_scores(self, points: Points, table: Floats, totals: dict[bytes, Floats] | None = None) -> Floats:
        """The same, but so that the mean over a point's rows is the score of its means.

        The mean of each run's own misfit would be lowest where the model has least noise, and that of each run's worst
        case or element would count the noise as well. `totals` keeps each point's sums by case between calls.
        """
        scores, totals = self.score(points, table), {} if totals is None else totals
        scored = ~np.isnan(scores[:, 0])
        for place in (place for place, each in enumerate(self.constraints) if each.count):
            margins = self.element_margins(place, points, table)
            for rows in (rows for rows in _groups(points, scored) if len(rows) > 1):
                scores[rows, len(self.objectives) + place] = margins[margins[:, rows].sum(axis=1).argmax(), rows]
        if self.fit:
            residuals = self.residuals(table)
            for rows in (rows for rows in _groups(points, scored) if len(rows) > 1):
                scores[rows, 0] = misfit_shares(residuals[rows])
        elif self.rule == "worst" and len(self._weighed) > 1 and scored.any():
            columns, keys = self.columns(points[scored], table[scored]), keys_of(points[scored])
            with np.errstate(all="ignore"):
                costs = np.array(
                    [[np.broadcast_to(cost, len(keys)) for cost in self._costs(o, columns)] for o in self.objectives]
                )
            for key, own in zip(keys, costs.T, strict=True):
                totals[key] = totals.get(key, 0) + own
            worst = np.array([totals[key].argmax(axis=0) for key in keys]).T
            scores[scored, : len(self.objectives)] = np.take_along_axis(costs, worst[:, None], axis=1)[:, 0].T
        return scores

    def element_margins(self, place: int, points: Points, values: Floats) -> Floats:
        """[element, row], for the constraint at this place among them."""
        constraint = self.constraints[place]
        with np.errstate(all="ignore"):
            margins = constraint.margins(self.columns(points, values)[constraint.case])
        return np.broadcast_to(margins, (len(margins), len(points)))

    def score_runs(self, points: Points, records: Sequence[Record]) -> Floats:
        """The scores of normalised records in a problem of one case, each by itself apart from the statistics."""
        return self.score(points, self.pool(points, self.table(records)))

    def apply(self, points: Points, values: Floats, misfit: Floats | float = 0.0) -> Floats:
        """The scores for these values of the quantities, whether measured or predicted."""
        columns, scores = self.columns(points, values), np.empty((len(points), len(self.uses)))
        with np.errstate(all="ignore"):
            for place in range(len(self.uses)):
                scores[:, place] = self.evaluate(place, columns, misfit)
            if not math.isfinite(scores.sum()):
                scores[~np.isfinite(scores).all(axis=1)] = math.nan
        return scores

    def columns(self, points: Points, values: Floats, quantities: Iterable[Quantity] | None = None) -> list[Columns]:
        """For each case, what its expressions read. `values` has a column for each of the quantities."""
        variables = self.space.columns(points, self.outputs.variables)
        by_case = [dict(variables) for _ in self.cases]
        for (output, case), column in zip(quantities or self.quantities, values.T, strict=False):
            by_case[case].setdefault(output, column)
        return list(by_case)

    def evaluate(self, place: int, columns: Sequence[Columns], misfit: Floats | float = 0.0) -> Any:
        """One column of the scores."""
        if place >= len(self.objectives):
            constraint = self.constraints[place - len(self.objectives)]
            return constraint.margin(columns[constraint.case])
        costs = self._costs(self.objectives[place], columns, misfit)
        return aggregate(costs, [self.cases[case].weight for case in self._weighed], self.rule)

    def _costs(self, objective: Objective, columns: Sequence[Columns], misfit: Floats | float = 0.0) -> list[Any]:
        expression = objective.expression
        return [objective.sign * expression(columns[case]) for case in self._weighed] if expression else [misfit]

    def failure(self, *records: Record) -> Failure:
        """Why a row with these records, one for each case, has no score."""
        found = [
            (case, record) for case, record in zip(self.cases, records, strict=True) if isinstance(record, Failure)
        ]
        found += [(c, f) for c, record in zip(self.cases, records, strict=True) if (f := self.outputs.failure(record))]
        for case, failure in found:
            return replace(failure, reason=f"in {case.name}: {failure.reason}") if case.name else failure
        return Failure("the objective or a constraint is not a finite number")


def costs_of(means: Floats, objectives: int = 1) -> Floats:
    """One number to minimise for each row of mean scores: feasible points, then infeasible ones, then failed (inf).

    Of several objectives it takes the first.
    """
    costs = means[:, 0]
    if means.shape[1] > objectives:
        violation = np.maximum(means[:, objectives:], 0).sum(axis=1)
        # The root keeps violations in tiny units apart when 1 is added.
        costs = np.where(violation > 0, INFEASIBLE * (1 + np.minimum(violation, INFEASIBLE) ** 0.25), costs)
    return np.asarray(np.fmin(costs, math.inf))


def _groups(points: Points, kept: Mask) -> Iterator[list[int]]:
    """The kept rows of each point. Points without columns count as all different."""
    groups: dict[object, list[int]] = {}
    for row, key in enumerate(keys_of(points) if points.size else range(len(kept))):
        if kept[row]:
            groups.setdefault(key, []).append(row)
    return iter(groups.values())


def _check_objectives(objectives: Sequence[Objective]) -> None:
    if (count := len(objectives)) > MOST_OBJECTIVES:
        cure = "turn some into constraints, or add up those in the same unit"
        raise InputError(f"objective: {count} objectives are more than the {MOST_OBJECTIVES} it can weigh; {cure}")
    for place, own in enumerate(objectives):
        if any(own.name == other.name or own.text == other.text for other in objectives[:place]):
            raise InputError(f"objective: {shorten(own.name)!r} is given twice; keep one")
