"""One point's runs, and what can be said from them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import Any, Self

import numpy as np

from twinopt.engine.experiment.noise import NoiseProfile
from twinopt.engine.expression import Columns, gap
from twinopt.engine.problem.fit import Fit
from twinopt.engine.problem.objective import Constraint
from twinopt.engine.space.axes import Indices
from twinopt.engine.space.points import Points
from twinopt.engine.statistics.means import LEVEL, Sample, mean_of
from twinopt.engine.statistics.risks import Risk, Statistic, paired_difference


@dataclass(frozen=True, eq=False)
class Measurement:
    """`rows` are those of the history. Failed runs are left out of every figure."""

    noise: NoiseProfile
    point: Points
    rows: Indices

    @classmethod
    def on(cls, noise: NoiseProfile, point: Points, first: int) -> Self:
        """The point's runs on the replications from `first` on, up to the first that is missing.

        If time ran out, the runs that came in ahead of their turn would be the quick ones, and no fair sample.
        """
        history = noise.history
        rows = history.rows_of(point)
        rows = rows[history.replications[rows] >= first]
        rows = rows[history.replications[rows].argsort()]
        return cls(noise, point, rows[history.replications[rows] == first + np.arange(len(rows))])

    @cached_property
    def scored(self) -> Indices:
        return self.rows.compress(~np.isnan(self.noise.history.scores[self.rows, 0]))

    @property
    def runs(self) -> int:
        return len(self.scored)

    @cached_property
    def samples(self) -> list[Sample]:
        """The cost, then the margin on each constraint."""
        history, rows = self.noise.history, self.scored
        if not self.runs:
            return []
        samples = self.noise.scores(self.point, history.scores[rows], history.records_at(rows))
        objective = self.noise.objective
        if (expression := objective.expression) and expression.pooled:
            samples[0] = self._risk(expression.outputs, lambda columns: objective.sign * expression(columns))
        for column, constraint in enumerate(objective.output_constraints, start=1):
            if constraint.pooled:
                samples[column] = self._risk(constraint.low.outputs | constraint.high.outputs, constraint.margin)
        return samples

    @cached_property
    def outputs(self) -> dict[str, Sample]:
        """A sample of each output, and the estimate of each risk."""
        outputs = dict(self._by_run)
        for name, term in self.noise.objective.statistics.items():
            if name in outputs and term.statistic == "mean":
                del outputs[name]
            elif name in outputs:
                outputs[name] = self._risk({name}, itemgetter(name))
        return outputs

    @cached_property
    def _by_run(self) -> dict[str, Sample]:
        return self.noise.outputs(self.point, self.noise.history.records_at(self.scored))

    def _risk(self, names: set[str], function: Callable[[Columns], Any]) -> Risk:
        objective = self.noise.objective
        variables = objective.space.columns(self.point[None], objective.variables)
        statistics = {name: Statistic(objective.statistics[name], self._by_run[name]) for name in sorted(names)}
        return Risk.of(statistics, lambda columns: function({**variables, **columns}))

    @property
    def feasible(self) -> bool:
        return self.runs > 0 and all(margin.mean <= 0 for margin in self.samples[1:])

    def minus(self, other: Self) -> Sample | None:
        """Its cost less the other's, on the seeds on which both have one. They may come from two experiments."""
        own, theirs = (side.noise.history.replications[side.scored] for side in (self, other))
        _, *places = np.intersect1d(own, theirs, return_indices=True)
        if not len(places[0]):
            return None
        return paired_difference(self.samples[0], other.samples[0], *places)

    def value(self, unbiased: bool = True) -> dict[str, Any]:
        """The point and its objective. Only `unbiased` runs, which did not pick the point, give an interval."""
        objective = self.noise.objective
        value = (-self.samples[0] if objective.maximise else self.samples[0]) if self.runs else None
        mean, interval = value.mean if value else None, value.interval() if value and unbiased else None
        if value and isinstance(objective, Fit):
            mean, interval = objective.estimate(self.noise.history.records_at(self.scored))
        point = objective.space.decode(self.point[None])[0]
        return {"point": point, "objective": mean, "interval": interval if unbiased else None}

    def describe(self, unbiased: bool = True) -> dict[str, Any]:
        """The same, with the outputs and the constraints."""
        outputs = self.outputs
        constraints = zip(self.noise.objective.output_constraints, self.samples[1:], strict=False)
        return self.value(unbiased) | {
            "outputs": {name: sample.mean for name, sample in outputs.items()},
            "output_intervals": {name: sample.interval() if unbiased else None for name, sample in outputs.items()},
            "feasible": self.feasible,
            "constraints": [self._constraint(constraint, margin, unbiased) for constraint, margin in constraints],
            **self._objectives(unbiased),
        }

    def _objectives(self, unbiased: bool) -> dict[str, Any]:
        each = {name: replace(self, noise=own).value(unbiased) for name, own in self.noise.by_objective.items()}
        keys = (("objectives", "objective"), ("intervals", "interval")) if each else ()
        return {plural: {name: value[key] for name, value in each.items()} for plural, key in keys}

    def _constraint(self, constraint: Constraint, margin: Sample, unbiased: bool) -> dict[str, Any]:
        return {
            "constraint": constraint.text,
            "met": margin.mean <= 0,
            "slack": self._slack(constraint),
            "interval": (-margin).interval() if unbiased else None,
            "confidence": margin.chance_at_most(0) if unbiased else None,
            "runs_needed": margin.runs_until(_settled)
            if unbiased and margin.informative and not _settled(margin)
            else None,
        }

    def _slack(self, constraint: Constraint) -> float:
        """What the mean has to spare, without the allowance for rounding that a margin has in it."""
        objective = self.noise.objective
        points = np.tile(self.point, (self.runs, 1))
        columns = objective.space.columns(points, objective.variables)
        columns |= objective.columns(points, self.noise.history.records_at(self.scored))
        with np.errstate(all="ignore"):
            spare, rounding = (
                np.atleast_1d(part) for part in gap(constraint.high.sized(columns), constraint.low.sized(columns))
            )
        return float(f"{mean_of(spare):.12g}") if abs(mean_of(spare)) > rounding.mean() else 0.0


def _settled(margin: Sample) -> bool:
    """Whether the constraint is shown to hold, or to be broken."""
    return any(bound is not None and bound <= 0 for bound in (margin.upper(LEVEL), (-margin).upper(LEVEL)))
