"""A series while its experiments come in, and the few figures that are kept of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any

import numpy as np

from twinopt.engine.experiment.summary import Summary, checkpoints
from twinopt.engine.problem.pareto import Normalisation, non_dominated
from twinopt.engine.problem.problem import Problem
from twinopt.engine.space.axes import Floats
from twinopt.engine.statistics.means import box
from twinopt.report.data import by_method
from twinopt.sweeps import criteria
from twinopt.sweeps.plan import SweepTable

SPREAD = np.linspace(0, 1, 33).tolist()
BEST_SHARE = 0.25


@dataclass(frozen=True, slots=True)
class FinishedSeries:
    """`bands` holds the quartiles of the best so far at each checkpoint, and `spread` quantiles of all values.

    fresh, doubt: as in `Summary`, as means over the repeats.
    curve_budget: the largest budget of any series on its model, whose checkpoints all their curves have.
    summaries: those of its repeats, if they are kept.
    """

    number: int
    method: str
    settings: dict[str, Any]
    figures: criteria.SeriesResults
    best: dict[str, Any] | None
    runs: int
    failed: int
    generated: int
    bands: Floats
    spread: Floats
    fresh: Floats
    doubt: float
    budget: int
    curve_budget: int
    summaries: dict[int, Summary]


@dataclass(eq=False)
class RunningSeries:
    number: int
    method: str
    settings: dict[str, Any]
    key: bytes
    budget: int
    curve_budget: int
    summaries: dict[int, Summary] = field(default_factory=dict)

    def enter(self, repeat: int, summary: Summary) -> None:
        if self.budget != self.curve_budget:
            places = np.searchsorted(checkpoints(self.budget), checkpoints(self.curve_budget), side="right") - 1
            summary = replace(summary, curve=[summary.curve[place] for place in places])
        self.summaries[repeat] = summary

    def finish(self, sign: float, keeping: bool) -> FinishedSeries:
        summaries = [self.summaries[repeat] for repeat in sorted(self.summaries)]
        values = sign * np.array([summary.value for summary in summaries], dtype=float)
        counts, spread = [summary.generated for summary in summaries], np.empty(0)
        if any(counts):
            extremes = [value for summary in summaries for value in summary.extremes]
            spread = criteria.pooled([summary.sketch for summary in summaries], counts, SPREAD)
            spread[[0, -1]] = min(extremes), max(extremes)
        generated = np.sort(sign * spread[::8]) if any(counts) else None
        figures = criteria.SeriesResults(
            values, np.array([summary.found_at for summary in summaries], dtype=float), generated
        )
        # An experiment that has found nothing yet counts as the worst.
        curves = np.sort(sign * np.array([summary.curve for summary in summaries], dtype=float), axis=0)
        bands = sign * curves[np.rint(np.multiply([0.25, 0.5, 0.75], len(curves) - 1)).astype(int)]
        best = summaries[int(np.nan_to_num(values, nan=math.inf).argmin())].best
        runs, failed = sum(summary.runs for summary in summaries), sum(summary.failed for summary in summaries)
        seeds = min(len(summary.fresh) for summary in summaries)
        fresh = np.mean([summary.fresh[:seeds] for summary in summaries], axis=0)
        doubt = sum(summary.doubt for summary in summaries) / len(summaries)
        return FinishedSeries(
            self.number,
            self.method,
            self.settings,
            figures,
            best,
            runs,
            failed,
            sum(counts),
            bands,
            spread,
            fresh,
            doubt,
            self.budget,
            self.curve_budget,
            self.summaries if keeping else {},
        )


def score_series(
    finished: Sequence[FinishedSeries], model: str, sign: float, budget: int, optimum: float | None, table: SweepTable
) -> list[dict[str, Any]]:
    """The series of one model as plain data, with their criteria."""
    known = None if optimum is None else sign * optimum
    figures = criteria.criteria(
        [entry.figures for entry in finished], budget, known, table.epsilon, table.quartile_weights
    )
    rows = []
    for entry, five, score in zip(
        finished, figures.tolist(), criteria.scores(figures, table.weights).tolist(), strict=True
    ):
        values = sign * entry.figures.values
        found = values[~np.isnan(values)]
        rows.append(
            {
                "number": entry.number + 1,
                "model": model,
                "method": entry.method,
                "settings": entry.settings,
                **{f"f{place}": figure for place, figure in enumerate(five, start=1)},
                "score": score,
                "top": False,
                "best": entry.best,
                "values": plain_floats(values),
                "quality": box(found).tolist() if len(found) else None,
                "speed": box(entry.figures.found_at).tolist(),
                "generated": entry.spread[::8].tolist() or None,
                "runs": entry.runs,
                "failed": entry.failed,
            }
        )
    for group in by_method(rows).values():
        for row in sorted(group, key=itemgetter("score", "number"))[: math.ceil(BEST_SHARE * len(group))]:
            row["top"] = True
    return rows


def plain_floats(values: Floats) -> list[Any]:
    """Nested lists with None for NaN, which JSON lacks."""
    return list(np.where(np.isnan(values), None, values.astype(object)).tolist())  # type: ignore[call-overload]


def by_hypervolume(series: list[dict[int, Summary]], problem: Problem, budget: int) -> list[dict[int, Summary]]:
    """The summaries of each series, as if the objective had been to maximise the hypervolume of the front.

    All the experiments of a sweep are measured in one region.
    """
    every = np.array([costs for summaries in series for summary in summaries.values() for costs in summary.front])
    if not len(every):
        return series
    normalisation = Normalisation.of(every[non_dominated(every)], problem.constrained_objectives)
    return [
        {repeat: _measured(own, normalisation, budget) for repeat, own in summaries.items()} for summaries in series
    ]


def _measured(summary: Summary, normalisation: Normalisation, budget: int) -> Summary:
    width = len(normalisation.best)
    trail = np.reshape(summary.trail, (-1, 1 + width))
    curve = [normalisation.hypervolume(trail[trail[:, 0] <= runs, 1:]) for runs in checkpoints(budget)]
    return replace(
        summary,
        value=normalisation.hypervolume(np.array(summary.front)) if summary.front else None,
        found_at=int(trail[-1, 0]) if len(trail) else budget,
        sketch=curve,
        extremes=[curve[0], curve[-1]],
        curve=list(curve),
        doubt=0.0,
    )
