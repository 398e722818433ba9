"""Several objectives at once. A run's score holds the first, and `costs` gives them all."""

import copy
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from twinopt.engine.errors import InputError, at, shorten
from twinopt.engine.expression import Columns, Expression
from twinopt.engine.objective import Limit, Objective
from twinopt.engine.records import Record
from twinopt.engine.space.axes import Floats, Mask
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space

MOST_AIMS = 4


@dataclass(frozen=True)
class Aim:
    """One of several objectives."""

    name: str
    text: str
    maximise: bool

    @property
    def sign(self) -> float:
        return -1.0 if self.maximise else 1.0


class _Cost(Limit):
    """An aim in the place of a limit, so that it has a column among the scores."""

    def margin(self, columns: Columns) -> Any:
        return self.low(columns) - self.high(columns)


class Aims(Objective):
    """A run fails unless every aim has a value."""

    def __init__(self, box: Space, aims: Sequence[Aim], constraints: Sequence[str] = ()) -> None:
        if len(aims) > MOST_AIMS:
            cure = "turn some into constraints, or add up those in the same unit"
            raise InputError(f"objective: {len(aims)} objectives are more than the {MOST_AIMS} it can weigh; {cure}")
        self.aims, self.expressions = list(aims), [_expression(aim, box) for aim in aims]
        for place, aim in enumerate(aims):
            if any(aim.name == other.name or aim.text == other.text for other in aims[:place]):
                raise InputError(f"objective: {shorten(aim.name)!r} is given twice; keep one")
        super().__init__(box, aims[0].text, aims[0].maximise, constraints)
        self.signs = np.array([aim.sign for aim in aims])
        self._uses += [(_place(aim), expression) for aim, expression in zip(aims, self.expressions, strict=True)]
        self._gather(box)

    @property
    def bounded(self) -> Mask:
        """Whether a constraint says how bad each aim may be."""
        sides = [[(limit.low, limit.high)[aim.maximise].outputs for limit in self.limits] for aim in self.aims]
        return np.array(
            [bool(own.outputs) and own.outputs in side for own, side in zip(self.expressions, sides, strict=True)]
        )

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"aims": [asdict(aim) for aim in self.aims]}

    def apply(self, points: Points, outputs: Columns, values: Floats | None = None) -> Floats:
        scores = super().apply(points, outputs, values)
        scores[~np.isfinite(self._costs(points, outputs)).all(axis=1)] = np.nan
        return scores

    def costs(self, points: Points, records: Sequence[Record]) -> Floats:
        """A row for each run, with each aim as a value to minimise. It means nothing for a run that has no score."""
        return self._costs(points, self.columns(points, records))

    def alone(self, place: int) -> "Aims":
        """The same study, with the aim at `place` in the first column of the scores."""
        alone, aim = copy.copy(self), self.aims[place]
        alone.expression, alone.text = self.expressions[place], aim.text
        alone.maximise, alone.sign = aim.maximise, aim.sign
        return alone

    def widened(self) -> Objective:
        """An objective whose scores have a column for each aim, and then those of the limits."""
        wide, zero = Objective.__new__(Objective), Expression("0", {})
        vars(wide).update(vars(self))
        costs = [
            _Cost(aim.name, *((zero, expression) if aim.maximise else (expression, zero)), strict=False)
            for aim, expression in zip(self.aims, self.expressions, strict=True)
        ]
        wide.limits = [*costs[1:], *self.limits]
        return wide

    def _costs(self, points: Points, outputs: Columns) -> Floats:
        columns = {**outputs, **self.space.columns(points, self.variables)}
        with np.errstate(all="ignore"):
            values = [np.broadcast_to(expression(columns), len(points)) for expression in self.expressions]
        return np.asarray(np.column_stack(values) * self.signs)


def _place(aim: Aim) -> str:
    return f"objective.{'maximise' if aim.maximise else 'minimise'}" + f".{aim.name}" * (aim.name != aim.text)


def _expression(aim: Aim, box: Space) -> Expression:
    with at(_place(aim)):
        expression = Expression(aim.text, box.shapes)
        if expression.count:
            raise InputError(f"{shorten(aim.text)!r} is a list; wrap it in sum(), min() or max()")
    return expression
