"""Several objectives at once. A run's score holds the first, and `costs` gives them all."""

import copy
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from twinopt.engine.errors import InputError, at, shorten
from twinopt.engine.expression import Columns, Expression
from twinopt.engine.problem.objective import Constraint, Objective
from twinopt.engine.records import Record
from twinopt.engine.space.axes import Floats, Mask
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space

MOST_OBJECTIVES = 4


@dataclass(frozen=True)
class NamedObjective:
    """One of several objectives."""

    name: str
    text: str
    maximise: bool

    @property
    def sign(self) -> float:
        return -1.0 if self.maximise else 1.0


class _ObjectiveColumn(Constraint):
    """An aim in the place of a limit, so that it has a column among the scores."""

    def margin(self, columns: Columns) -> Any:
        return self.low(columns) - self.high(columns)


class MultiObjective(Objective):
    """A run fails unless every aim has a value."""

    def __init__(self, box: Space, objectives: Sequence[NamedObjective], constraints: Sequence[str] = ()) -> None:
        if len(objectives) > MOST_OBJECTIVES:
            cure = "turn some into constraints, or add up those in the same unit"
            raise InputError(
                f"objective: {len(objectives)} objectives are more than the {MOST_OBJECTIVES} it can weigh; {cure}"
            )
        self.objectives, self.expressions = list(objectives), [_expression(named, box) for named in objectives]
        for place, named in enumerate(objectives):
            if any(named.name == other.name or named.text == other.text for other in objectives[:place]):
                raise InputError(f"objective: {shorten(named.name)!r} is given twice; keep one")
        super().__init__(box, objectives[0].text, objectives[0].maximise, constraints)
        self.signs = np.array([named.sign for named in objectives])
        self._uses += [
            (_place(named), expression) for named, expression in zip(objectives, self.expressions, strict=True)
        ]
        self._gather(box)

    @property
    def bounded(self) -> Mask:
        """Whether a constraint says how bad each aim may be."""
        sides = [
            [(constraint.low, constraint.high)[named.maximise].outputs for constraint in self.output_constraints]
            for named in self.objectives
        ]
        return np.array(
            [bool(own.outputs) and own.outputs in side for own, side in zip(self.expressions, sides, strict=True)]
        )

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"aims": [asdict(named) for named in self.objectives]}

    def apply(self, points: Points, outputs: Columns, values: Floats | None = None) -> Floats:
        scores = super().apply(points, outputs, values)
        scores[~np.isfinite(self._costs(points, outputs)).all(axis=1)] = np.nan
        return scores

    def costs(self, points: Points, records: Sequence[Record]) -> Floats:
        """A row for each run, with each aim as a value to minimise. It means nothing for a run that has no score."""
        return self._costs(points, self.columns(points, records))

    def with_primary(self, place: int) -> "MultiObjective":
        """The same study, with the aim at `place` in the first column of the scores."""
        alone, named = copy.copy(self), self.objectives[place]
        alone.expression, alone.text = self.expressions[place], named.text
        alone.maximise, alone.sign = named.maximise, named.sign
        return alone

    def as_columns(self) -> Objective:
        """An objective whose scores have a column for each aim, and then those of the limits."""
        wide, zero = Objective.__new__(Objective), Expression("0", {})
        vars(wide).update(vars(self))
        costs = [
            _ObjectiveColumn(named.name, *((zero, expression) if named.maximise else (expression, zero)), strict=False)
            for named, expression in zip(self.objectives, self.expressions, strict=True)
        ]
        wide.output_constraints = [*costs[1:], *self.output_constraints]
        return wide

    def _costs(self, points: Points, outputs: Columns) -> Floats:
        columns = {**outputs, **self.space.columns(points, self.variables)}
        with np.errstate(all="ignore"):
            values = [np.broadcast_to(expression(columns), len(points)) for expression in self.expressions]
        return np.asarray(np.column_stack(values) * self.signs)


def _place(named: NamedObjective) -> str:
    return f"objective.{'maximise' if named.maximise else 'minimise'}" + f".{named.name}" * (named.name != named.text)


def _expression(named: NamedObjective, box: Space) -> Expression:
    with at(_place(named)):
        expression = Expression(named.text, box.shapes)
        if expression.count:
            raise InputError(f"{shorten(named.text)!r} is a list; wrap it in sum(), min() or max()")
    return expression
