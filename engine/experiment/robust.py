"""One objective over several scenarios.

A joint run is a point's run in each scenario on one seed. Its record holds the first scenario's outputs under their own
names, and the others' as "wait@peak". To a method these are just more outputs, and more limits.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from twinopt.engine.expression import Columns, Expression, Sized
from twinopt.engine.objective import Limit, Objective
from twinopt.engine.records import Failure, Record
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points

# What a joint record calls the output of a model that has only one.
SOLE = "value"


class Under(Expression):
    """An expression that reads its outputs from the columns with this `ending`."""

    def __init__(self, inner: Expression, ending: str) -> None:
        self.text, self.tree, self.count, self.variables = inner.text, inner.tree, inner.count, inner.variables
        self.outputs = {name + ending for name in inner.outputs}
        self._inner, self._ending, self.pooled = inner, ending, inner.pooled
        self._evaluate = lambda columns: inner(self._own(columns))
        self.sized = lambda columns: inner.sized(self._own(columns))

    def _own(self, columns: Columns) -> Columns:
        return {**columns, **{name: columns[name + self._ending] for name in self._inner.outputs}}

    def __reduce__(self) -> tuple[Any, ...]:
        return Under, (self._inner, self._ending)


class Blend(Expression):
    """The weighted mean of `parts`. Without weights, it is the worst of them for an objective with this `sign`."""

    def __init__(self, parts: Sequence[Expression], weights: Sequence[float] | None, sign: float) -> None:
        self.text, self.tree, self.count, self.variables = parts[0].text, parts[0].tree, None, parts[0].variables
        self.outputs = {name for part in parts for name in part.outputs}
        self.parts, self._weights, self._sign, self.pooled = parts, weights, sign, parts[0].pooled
        self._evaluate, self.sized = self._blend, self._sized

    def _blend(self, columns: Columns) -> Any:
        values = np.array(np.broadcast_arrays(*(part(columns) for part in self.parts)))
        if self._weights is None:
            return self._sign * (self._sign * values).max(axis=0)
        return values[0] + np.average(values - values[0], axis=0, weights=self._weights)

    def _sized(self, columns: Columns) -> Sized:
        return (value := self._blend(columns)), np.abs(value)

    def __reduce__(self) -> tuple[Any, ...]:
        return Blend, (self.parts, self._weights, self._sign)


class Robust(Objective):
    """The mean or the worst of `plain` over the scenarios that have a weight, with its limits in every scenario."""

    def __init__(self, plain: Objective, weights: dict[str, float], rule: Literal["mean", "worst"]) -> None:
        vars(self).update(vars(plain))
        self.plain, self.weights, self.rule = plain, weights, rule
        self._endings = [f"@{name}" if place or not plain.expression else "" for place, name in enumerate(weights)]
        counted = {ending: weight for ending, weight in zip(self._endings, weights.values(), strict=True) if weight}
        self._parts = [Under(plain.expression or Expression(SOLE, {}), ending) for ending in counted]
        self.expression = Blend(self._parts, list(counted.values()) if rule == "mean" else None, self.sign)
        self.limits = [
            Limit(f"{limit.text} in {name}", Under(limit.low, ending), Under(limit.high, ending), limit.strict)
            for limit in plain.limits
            for name, ending in zip(weights, self._endings, strict=True)
        ]
        sides = [self.expression, *(side for limit in self.limits for side in (limit.low, limit.high))]
        self.outputs = sorted({name for side in sides for name in side.outputs})
        every = {name + ending: term for name, term in plain.statistics.items() for ending in self._endings}
        self.statistics = {name: term for name, term in every.items() if name in self.outputs}

    def check(self, outputs: Collection[str]) -> None:
        self.plain.check(self.own(outputs))

    def own(self, outputs: Collection[str]) -> list[str]:
        """Those of a joint record's outputs that the model gave in the first scenario."""
        endings = tuple(filter(None, self._endings))
        return [name for name in outputs if not name.endswith(endings)]

    def respell(self, records: list[Any], points: Points | None = None) -> list[Record]:
        """Each of `records` is a tuple, with the record of each scenario."""
        each = [self.plain.respell(list(column), points) for column in zip(*records, strict=True)]
        return [self._joined(parts) for parts in zip(*each, strict=True)]

    def _joined(self, records: Sequence[Record]) -> Record:
        joint: dict[str, float] = {}
        for name, ending, record in zip(self.weights, self._endings, records, strict=True):
            if isinstance(record, Failure):
                return replace(record, reason=f"in {name}: {record.reason}")
            joint = joint or dict(record)
            joint |= {output + ending: record[output] for output in self.plain.outputs if output in record}
            if not self.plain.expression:
                joint[SOLE + ending] = (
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
