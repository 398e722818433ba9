"""One point's runs, and what can be said from them."""

from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import Self

import numpy as np

from twinopt.engine.experiment.findings import (
    LEAST_SHOWN,
    ConstraintFinding,
    Design,
    OutputFindings,
    RunCounts,
    ValueFinding,
    Verdict,
)
from twinopt.engine.experiment.history import History
from twinopt.engine.experiment.noise import NoiseProfile
from twinopt.engine.experiment.run_log import NOT_A_POINT
from twinopt.engine.expression import Sized, gap
from twinopt.engine.problem.fit import estimate_misfit
from twinopt.engine.problem.objective import Constraint
from twinopt.engine.seeds import PILOT, SELECTION
from twinopt.engine.space.axes import Indices
from twinopt.engine.space.points import Points
from twinopt.engine.statistics.means import LEVEL, Sample, mean_of
from twinopt.engine.statistics.risks import Risk, Statistic
from twinopt.engine.statistics.worst_case import WorstCase, cost_difference


def unbroken_rows(history: History, point: Points, first: int) -> Indices:
    """The point's runs on the replications from `first` on, up to the first that is missing.

    If time ran out, the runs that came in ahead of their turn would be the quick ones, and no fair sample.
    """
    rows = history.rows_of(point)
    rows = rows[history.replications[rows] >= first]
    rows = rows[history.replications[rows].argsort()]
    return np.asarray(rows[history.replications[rows] == first + np.arange(len(rows))])


@dataclass(frozen=True, eq=False)
class Measurement:
    """`rows` are those of the history. Failed runs are left out of every figure."""

    noise: NoiseProfile
    point: Points
    rows: Indices

    @classmethod
    def on(cls, noise: NoiseProfile, point: Points, first: int) -> Self:
        return cls(noise, point, unbroken_rows(noise.history, point, first))

    @classmethod
    def within(cls, noise: NoiseProfile, point: Points, replications: range) -> Self:
        own = noise.history.replications[rows := noise.history.rows_of(point)]
        return cls(noise, point, rows[(own >= replications.start) & (own < replications.stop)])

    @classmethod
    def of(cls, noise: NoiseProfile, point: Points) -> Self:
        return cls.among(noise, point, noise.history.rows_of(point))

    @classmethod
    def among(cls, noise: NoiseProfile, point: Points, rows: Indices) -> Self:
        """These runs of the point, but for those on a retired seed, or on one that was picked for being hard."""
        own = noise.history.replications[rows]
        alone = (own >= SELECTION) & (own < PILOT) & ~np.isin(own - 1, own) & ~np.isin(own + 1, own)
        return cls(noise, point, rows[~alone & ~np.isin(own, noise.history.retired)])

    @cached_property
    def by_case(self) -> "list[Measurement]":
        """The same runs in each case by itself."""
        return [Measurement(noise, self.point, self.rows) for noise in self.noise.by_case]

    @cached_property
    def scored(self) -> Indices:
        return self.rows.compress(~np.isnan(self.noise.history.scores[self.rows, 0]))

    @property
    def runs(self) -> int:
        return len(self.scored)

    @property
    def design(self) -> Design:
        return self.noise.problem.space.decode(self.point[None])[0]

    @cached_property
    def samples(self) -> list[Sample]:
        """One for each column of the scores."""
        if not self.runs:
            return []
        problem, history = self.noise.problem, self.noise.history
        samples = self.noise.scores(self.point, history.scores[self.scored], history.table[self.scored])
        pooled = [objective.pooled for objective in problem.objectives] + [each.pooled for each in problem.constraints]
        samples = [self._risk(place) if pooled[place] else sample for place, sample in enumerate(samples)]
        for place, elements in self._elements.items():
            samples[len(problem.objectives) + place] = WorstCase.of(elements)
        if problem.rule == "worst" and len(problem.cases) > 1:
            cases = zip(problem.cases, self.noise.by_case, strict=True)
            counted = [Measurement(noise, self.point, self.scored) for case, noise in cases if case.weight]
            for place in (place for place, objective in enumerate(problem.objectives) if not objective.known):
                samples[place] = WorstCase.of([own.samples[place] for own in counted])
        return samples

    @cached_property
    def _elements(self) -> dict[int, list[Sample]]:
        """For the place of each constraint on a series, a sample of each element's margin."""
        problem, table = self.noise.problem, self.noise.history.table[self.scored]
        places, points = (p for p, each in enumerate(problem.constraints) if each.count), self.noise.history.points
        return {
            place: list(map(Sample, problem.element_margins(place, points[self.scored], table))) for place in places
        }

    @property
    def margins(self) -> list[Sample]:
        return self.samples[len(self.noise.problem.objectives) :]

    @cached_property
    def outputs(self) -> dict[str, Sample]:
        """In the first case: a sample of each output, and the estimate of each risk."""
        outputs = dict(self._outputs_in(0))
        for name, term in self.noise.problem.outputs.statistics.items():
            if name in outputs and term.statistic == "mean":
                del outputs[name]
            elif name in outputs:
                outputs[name] = Risk.of([Statistic(term, outputs[name])], itemgetter((slice(None), 0)))
        return outputs

    @cached_property
    def _outputs_by_case(self) -> dict[int, dict[str, Sample]]:
        return {}

    def _outputs_in(self, case: int) -> dict[str, Sample]:
        if case not in self._outputs_by_case:
            self._outputs_by_case[case] = self.noise.outputs(self.point, self.scored, case)
        return self._outputs_by_case[case]

    def _risk(self, place: int) -> Risk:
        """A column of the scores, as a function of the statistics that it uses."""
        problem, point = self.noise.problem, self.point[None]
        used = [quantity for quantity in problem.quantities if quantity in problem.uses[place]]
        statistics = [Statistic(problem.outputs.statistics[name], self._outputs_in(case)[name]) for name, case in used]
        return Risk.of(statistics, lambda values: problem.evaluate(place, problem.columns(point, values, used)))

    @property
    def feasible(self) -> bool:
        return self.runs > 0 and all(margin.mean <= 0 for margin in self.margins)

    def minus(self, other: "Measurement") -> Sample | None:
        """Its cost less the other's, on the seeds on which both have one. They may come from two experiments."""
        own, theirs = (side.noise.history.replications[side.scored] for side in (self, other))
        _, *places = np.intersect1d(own, theirs, return_indices=True)
        if not len(places[0]):
            return None
        return cost_difference(self.samples[0], other.samples[0], *places)

    def change_from(self, other: "Measurement") -> Sample | None:
        """The same with the objective's own sign."""
        change = self.minus(other)
        return -change if change and self.noise.problem.objective.maximise else change

    def value(self, unbiased: bool = True, place: int = 0) -> ValueFinding:
        """An objective. Only `unbiased` runs, which did not pick the point, give an interval."""
        problem, stated = self.noise.problem, unbiased and self.noise.reliable
        if not self.runs:
            return {"objective": None, "interval": None}
        if problem.fit:
            mean, interval = estimate_misfit(problem.residuals(self.noise.history.table[self.scored]))
            return {"objective": mean, "interval": interval if stated else None}
        value = -self.samples[place] if problem.objectives[place].maximise else self.samples[place]
        return {"objective": value.mean, "interval": value.interval() if stated else None}

    def describe(self, unbiased: bool = True) -> OutputFindings:
        """The objectives, the outputs and the constraints. Of several cases, the outputs are those in the first."""
        noise, outputs = self.noise, self.outputs
        value = self.value(unbiased)
        found: OutputFindings = {
            "objective": value["objective"],
            "interval": value["interval"],
            "outputs": {name: sample.mean for name, sample in outputs.items()},
            "output_intervals": {name: noise.interval(own) if unbiased else None for name, own in outputs.items()},
            "feasible": self.feasible,
            "constraints": [self._constraint(place, margin, unbiased) for place, margin in enumerate(self.margins)],
        }
        if noise.problem.has_front:
            values = {str(own.name): self.value(unbiased, place) for place, own in enumerate(noise.problem.objectives)}
            found["objectives"] = {name: value["objective"] for name, value in values.items()}
            found["intervals"] = {name: value["interval"] for name, value in values.items()}
        return found

    def counts(self) -> RunCounts:
        """Its runs, how many of them failed, and the first reason."""
        problem, failed = self.noise.problem, np.setdiff1d(self.rows, self.scored)
        error = self.noise.history.failure(problem, failed[0]).reason if len(failed) else None
        if not len(self.rows) and not problem.space.allows(self.point[None])[0]:
            error = NOT_A_POINT.reason
        return {"runs": len(self.rows), "failed": len(failed), "error": error}

    def _constraint(self, place: int, margin: Sample, unbiased: bool) -> ConstraintFinding:
        constraint = self.noise.problem.constraints[place]
        undecided = unbiased and margin.informative and not _settled(margin)
        scenario = self.noise.problem.cases[constraint.case].name
        found: ConstraintFinding = {
            "constraint": constraint.text.removesuffix(f" in {scenario}") if scenario else constraint.text,
            "verdict": self._verdict(margin, unbiased),
            "met": margin.mean <= 0,
            "slack": self._slack(constraint),
            "interval": self.noise.interval(-margin) if unbiased else None,
            "confidence": margin.chance_at_most(0) if unbiased and self.noise.reliable else None,
            "runs_needed": margin.runs_until(_settled) if undecided else None,
        }
        if constraint.count:
            left, right = (np.broadcast_to(side[0], (constraint.count, self.runs)) for side in self._sides(constraint))
            found["elements"] = {
                "left": left.mean(axis=1).tolist(),
                "right": right.mean(axis=1).tolist(),
                "intervals": [self.noise.interval(-each) if unbiased else None for each in self._elements[place]],
                "worst": int((left - right).mean(axis=1).argmax()),
            }
        return {**found, "scenario": scenario} if scenario else found

    def _verdict(self, margin: Sample, unbiased: bool) -> Verdict:
        """Runs that picked the point flatter it, so they can show a constraint to be broken, but not to be met."""
        by_mean: Verdict = "met" if margin.mean <= 0 else "broken"
        if self.noise.exact and self.noise.reliable:
            return by_mean
        shown = _settled(margin) if margin.informative else self.runs >= LEAST_SHOWN
        return by_mean if shown and self.noise.reliable and (unbiased or by_mean == "broken") else "undecided"

    def _slack(self, constraint: Constraint) -> float:
        """What the mean has to spare, without the allowance for rounding that a margin has in it."""
        with np.errstate(all="ignore"):
            spare, rounding = map(np.atleast_1d, gap(*self._sides(constraint)[::-1]))
        spare = spare[spare.mean(axis=1).argmin()] if constraint.count else spare
        return float(f"{mean_of(spare):.12g}") if abs(mean_of(spare)) > rounding.mean() else 0.0

    def _sides(self, constraint: Constraint) -> tuple[Sized, Sized]:
        problem, points = self.noise.problem, np.tile(self.point, (self.runs, 1))
        columns = problem.columns(points, problem.pool(points, self.noise.history.table[self.scored]))
        with np.errstate(all="ignore"):
            return constraint.sides(columns[constraint.case])


def _settled(margin: Sample) -> bool:
    """Whether the constraint is shown to hold, or to be broken."""
    return any(bound is not None and bound <= 0 for bound in (margin.upper(LEVEL), (-margin).upper(LEVEL)))
