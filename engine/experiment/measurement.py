"""One point's runs, and what can be said from them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import Any, Self

import numpy as np

from twinopt.engine.experiment.evidence import Evidence
from twinopt.engine.expression import Columns, gap
from twinopt.engine.fit import Fit
from twinopt.engine.objective import Limit
from twinopt.engine.risk import Risk, Statistic, less
from twinopt.engine.space.axes import Indices
from twinopt.engine.space.points import Points
from twinopt.engine.statistics import LEVEL, Sample, mean_of


@dataclass(frozen=True, eq=False)
class Measurement:
    """`rows` are those of the history. Failed runs are left out of every figure."""

    evidence: Evidence
    point: Points
    rows: Indices

    @classmethod
    def on(cls, evidence: Evidence, point: Points, first: int) -> Self:
        """The point's runs on the replications from `first` on, up to the first that is missing.

        If time ran out, the runs that came in ahead of their turn would be the quick ones, and no fair sample.
        """
        history = evidence.history
        rows = history.rows_of(point)
        rows = rows[history.replications[rows] >= first]
        rows = rows[history.replications[rows].argsort()]
        return cls(evidence, point, rows[history.replications[rows] == first + np.arange(len(rows))])

    @cached_property
    def scored(self) -> Indices:
        return self.rows.compress(~np.isnan(self.evidence.history.scores[self.rows, 0]))

    @property
    def runs(self) -> int:
        return len(self.scored)

    @cached_property
    def samples(self) -> list[Sample]:
        """The cost, then the margin on each limit."""
        history, rows = self.evidence.history, self.scored
        if not self.runs:
            return []
        samples = self.evidence.scores(self.point, history.scores[rows], history.records_at(rows))
        goal = self.evidence.objective
        if (expression := goal.expression) and expression.pooled:
            samples[0] = self._risk(expression.outputs, lambda columns: goal.sign * expression(columns))
        for column, limit in enumerate(goal.limits, start=1):
            if limit.pooled:
                samples[column] = self._risk(limit.low.outputs | limit.high.outputs, limit.margin)
        return samples

    @cached_property
    def outputs(self) -> dict[str, Sample]:
        """A sample of each output, and the estimate of each risk."""
        outputs = dict(self._by_run)
        for name, term in self.evidence.objective.statistics.items():
            if name in outputs and term.statistic == "mean":
                del outputs[name]
            elif name in outputs:
                outputs[name] = self._risk({name}, itemgetter(name))
        return outputs

    @cached_property
    def _by_run(self) -> dict[str, Sample]:
        return self.evidence.outputs(self.point, self.evidence.history.records_at(self.scored))

    def _risk(self, names: set[str], function: Callable[[Columns], Any]) -> Risk:
        goal = self.evidence.objective
        variables = goal.space.columns(self.point[None], goal.variables)
        statistics = {name: Statistic(goal.statistics[name], self._by_run[name]) for name in sorted(names)}
        return Risk.of(statistics, lambda columns: function({**variables, **columns}))

    @property
    def feasible(self) -> bool:
        return self.runs > 0 and all(margin.mean <= 0 for margin in self.samples[1:])

    def less(self, other: Self) -> Sample | None:
        """Its cost less the other's, on the seeds on which both have one. They may come from two experiments."""
        own, theirs = (side.evidence.history.replications[side.scored] for side in (self, other))
        _, *places = np.intersect1d(own, theirs, return_indices=True)
        if not len(places[0]):
            return None
        return less(self.samples[0], other.samples[0], *places)

    def value(self, honest: bool = True) -> dict[str, Any]:
        """The point and its objective. Only `honest` runs, which did not pick the point, give an interval."""
        objective = self.evidence.objective
        value = (-self.samples[0] if objective.maximise else self.samples[0]) if self.runs else None
        mean, interval = value.mean if value else None, value.interval() if value and honest else None
        if value and isinstance(objective, Fit):
            mean, interval = objective.estimate(self.evidence.history.records_at(self.scored))
        point = objective.space.decode(self.point[None])[0]
        return {"point": point, "objective": mean, "interval": interval if honest else None}

    def describe(self, honest: bool = True) -> dict[str, Any]:
        """The same, with the outputs and the constraints."""
        outputs = self.outputs
        limits = zip(self.evidence.objective.limits, self.samples[1:], strict=False)
        return self.value(honest) | {
            "outputs": {name: sample.mean for name, sample in outputs.items()},
            "output_intervals": {name: sample.interval() if honest else None for name, sample in outputs.items()},
            "feasible": self.feasible,
            "constraints": [self._constraint(limit, margin, honest) for limit, margin in limits],
            **self._aims(honest),
        }

    def _aims(self, honest: bool) -> dict[str, Any]:
        each = {name: replace(self, evidence=own).value(honest) for name, own in self.evidence.by_aim.items()}
        keys = (("objectives", "objective"), ("intervals", "interval")) if each else ()
        return {plural: {name: value[key] for name, value in each.items()} for plural, key in keys}

    def _constraint(self, limit: Limit, margin: Sample, honest: bool) -> dict[str, Any]:
        return {
            "constraint": limit.text,
            "met": margin.mean <= 0,
            "slack": self._slack(limit),
            "interval": (-margin).interval() if honest else None,
            "confidence": margin.chance_at_most(0) if honest else None,
            "runs_needed": margin.runs_until(_settled) if honest and margin.telling and not _settled(margin) else None,
        }

    def _slack(self, limit: Limit) -> float:
        """What the mean has to spare, without the allowance for rounding that a margin has in it."""
        objective = self.evidence.objective
        points = np.tile(self.point, (self.runs, 1))
        columns = objective.space.columns(points, objective.variables)
        columns |= objective.columns(points, self.evidence.history.records_at(self.scored))
        with np.errstate(all="ignore"):
            spare, rounding = (np.atleast_1d(part) for part in gap(limit.high.sized(columns), limit.low.sized(columns)))
        return float(f"{mean_of(spare):.12g}") if abs(mean_of(spare)) > rounding.mean() else 0.0


def _settled(margin: Sample) -> bool:
    """Whether the limit is shown to hold, or to be broken."""
    return any(bound is not None and bound <= 0 for bound in (margin.upper(LEVEL), (-margin).upper(LEVEL)))
