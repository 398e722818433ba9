"""One objective over several scenarios.

A joint run is a point's run in each scenario on one seed. Its record holds the first scenario's outputs under their own
names, and the others' as "wait@peak". To a method these are just more outputs, and more constraints.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from twinopt.engine.expression import Columns, Expression, Sized
from twinopt.engine.problem.objective import Constraint, Objective
from twinopt.engine.records import Failure, Record
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points

# What a joint record calls the output of a model that has only one.
SOLE = "value"


class InScenario(Expression):
    """An expression that reads its outputs from the columns with this `suffix`."""

    def __init__(self, inner: Expression, suffix: str) -> None:
        self.text, self.tree, self.count, self.variables = inner.text, inner.tree, inner.count, inner.variables
        self.outputs = {name + suffix for name in inner.outputs}
        self._inner, self._suffix, self.pooled = inner, suffix, inner.pooled
        self._evaluate = lambda columns: inner(self._own(columns))
        self.sized = lambda columns: inner.sized(self._own(columns))

    def _own(self, columns: Columns) -> Columns:
        return {**columns, **{name: columns[name + self._suffix] for name in self._inner.outputs}}

    def __reduce__(self) -> tuple[Any, ...]:
        return InScenario, (self._inner, self._suffix)


class ScenarioAggregate(Expression):
    """The weighted mean of `parts`. Without weights, it is the worst of them for an objective with this `sign`."""

    def __init__(self, parts: Sequence[Expression], weights: Sequence[float] | None, sign: float) -> None:
        self.text, self.tree, self.count, self.variables = parts[0].text, parts[0].tree, None, parts[0].variables
        self.outputs = {name for part in parts for name in part.outputs}
        self.parts, self._weights, self._sign, self.pooled = parts, weights, sign, parts[0].pooled
        self._evaluate, self.sized = self._aggregate, self._sized

    def _aggregate(self, columns: Columns) -> Any:
        values = np.array(np.broadcast_arrays(*(part(columns) for part in self.parts)))
        if self._weights is None:
            return self._sign * (self._sign * values).max(axis=0)
        return values[0] + np.average(values - values[0], axis=0, weights=self._weights)

    def _sized(self, columns: Columns) -> Sized:
        return (value := self._aggregate(columns)), np.abs(value)

    def __reduce__(self) -> tuple[Any, ...]:
        return ScenarioAggregate, (self.parts, self._weights, self._sign)


class RobustObjective(Objective):
    """The mean or the worst of `plain` over the scenarios that have a weight, with its constraints in each."""

    def __init__(self, plain: Objective, weights: dict[str, float], rule: Literal["mean", "worst"]) -> None:
        vars(self).update(vars(plain))
        self.plain, self.weights, self.rule = plain, weights, rule
        self._suffixes = [f"@{name}" if place or not plain.expression else "" for place, name in enumerate(weights)]
        counted = {suffix: weight for suffix, weight in zip(self._suffixes, weights.values(), strict=True) if weight}
        self._parts = [InScenario(plain.expression or Expression(SOLE, {}), suffix) for suffix in counted]
        self.expression = ScenarioAggregate(self._parts, list(counted.values()) if rule == "mean" else None, self.sign)
        self.output_constraints = [
            Constraint(
                f"{constraint.text} in {name}",
                InScenario(constraint.low, suffix),
                InScenario(constraint.high, suffix),
                constraint.strict,
            )
            for constraint in plain.output_constraints
            for name, suffix in zip(weights, self._suffixes, strict=True)
        ]
        sides = [
            self.expression,
            *(side for constraint in self.output_constraints for side in (constraint.low, constraint.high)),
        ]
        self.outputs = sorted({name for side in sides for name in side.outputs})
        every = {name + suffix: term for name, term in plain.statistics.items() for suffix in self._suffixes}
        self.statistics = {name: term for name, term in every.items() if name in self.outputs}

    def check(self, outputs: Collection[str]) -> None:
        self.plain.check(self.own(outputs))

    def own(self, outputs: Collection[str]) -> list[str]:
        """Those of a joint record's outputs that the model gave in the first scenario."""
        suffixes = tuple(filter(None, self._suffixes))
        return [name for name in outputs if not name.endswith(suffixes)]

    def normalise_records(self, records: list[Any], points: Points | None = None) -> list[Record]:
        """Each of `records` is a tuple, with the record of each scenario."""
        each = [self.plain.normalise_records(list(column), points) for column in zip(*records, strict=True)]
        return [self._joined(parts) for parts in zip(*each, strict=True)]

    def _joined(self, records: Sequence[Record]) -> Record:
        joint: dict[str, float] = {}
        for name, suffix, record in zip(self.weights, self._suffixes, records, strict=True):
            if isinstance(record, Failure):
                return replace(record, reason=f"in {name}: {record.reason}")
            joint = joint or dict(record)
            joint |= {output + suffix: record[output] for output in self.plain.outputs if output in record}
            if not self.plain.expression:
                joint[SOLE + suffix] = (
                    next(reversed(record.values())) if len(record) == 1 + len(self._derived) else math.nan
                )
        return joint

    def pooled(self, points: Points, records: Sequence[Record], seen: dict[bytes, Any]) -> Floats:
        """A point's worst scenario is that with the worst mean. The worst of each run would count the noise as well."""
        scores = self.score(points, records)
        if (
            self.rule == "mean"
            or (self.statistics and self._parts[0].pooled)
            or not len(rows := np.flatnonzero(~np.isnan(scores[:, 0])))
        ):
            return scores
        columns = self.columns(points[rows], [records[row] for row in rows])
        columns |= self.space.columns(points[rows], self.variables)
        with np.errstate(all="ignore"):
            costs = self.sign * np.column_stack([np.broadcast_to(part(columns), len(rows)) for part in self._parts])
        keys = [point.tobytes() for point in points[rows]]
        for key, own in zip(keys, costs, strict=True):
            seen[key] = seen.get(key, 0) + own
        scores[rows, 0] = costs[np.arange(len(rows)), [seen[key].argmax() for key in keys]]
        return scores
