"""An experiment in a few hundred bytes, which is all that a sweep keeps of it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from twinopt.engine.experiment.findings import Outcome
from twinopt.engine.experiment.history import History
from twinopt.engine.experiment.loop import ExperimentLoop
from twinopt.engine.experiment.measurement import unbroken_rows
from twinopt.engine.problem.pareto import non_dominated
from twinopt.engine.problem.problem import Problem
from twinopt.engine.seeds import ESTIMATION

SKETCH = 64
MOST_FRESH = 32
CHECKPOINTS = 24


@dataclass(frozen=True)
class Summary:
    """Values carry the objective's own sign. Stored in the cache as a table of these fields.

    value: the objective that a single run of this experiment reports; None if it found nothing feasible.
    found_at: the number of the run that first tried its best point.
    generated, sketch: how many values its search produced; and all of them, or SKETCH evenly ranked ones.
    extremes: the lowest and the highest of them.
    curve: the best feasible run so far, at each of `checkpoints(budget)`.
    front: with several objectives, the costs of each design of its front.
    trail: the number and the costs of each feasible run that was on the front of the runs at some checkpoint.
    fresh: the cost of its best point on each of the first fresh seeds, if `value` is a mean of those.
    doubt: half the width of the interval of `value`.
    """

    best: dict[str, Any] | None
    value: float | None
    found_at: int
    runs: int
    failed: int
    stopped: str
    generated: int
    sketch: list[float]
    extremes: list[float]
    curve: list[float | None]
    front: list[list[float]] = field(default_factory=list)
    trail: list[list[float]] = field(default_factory=list)
    fresh: list[float] = field(default_factory=list)
    doubt: float = 0.0


def checkpoints(budget: int) -> list[int]:
    """Numbers of runs from 1 to the budget, closer together at the start, where a search moves most."""
    return sorted({round(1 + (budget - 1) * (step / (CHECKPOINTS - 1)) ** 2) for step in range(CHECKPOINTS)})


def summarise(experiment: ExperimentLoop, history: History, outcome: Outcome) -> Summary:
    plan = experiment.plan
    scores, sign = history.scores[history.searched], plan.problem.objective.sign
    values = np.sort(sign * scores[~np.isnan(scores[:, 0]), 0])
    ranks = np.arange(len(values)) if len(values) <= SKETCH else ((np.arange(SKETCH) + 0.5) * len(values) / SKETCH)
    so_far = np.fmin.accumulate(np.append(np.nan, np.where(history.feasible[history.searched], scores[:, 0], np.nan)))
    curve = sign * so_far[np.minimum(checkpoints(plan.budget), len(scores))]
    found = outcome.best is not None and outcome.feasible
    best = plan.problem.space.encode(outcome.best or {}) if found else None
    is_a_mean = outcome.confirmed and not (plan.problem.objective.pooled or plan.problem.fit or plan.problem.has_front)
    fresh = (
        history.scores[unbroken_rows(history, best, ESTIMATION), 0] if best is not None and is_a_mean else so_far[:0]
    )
    return Summary(
        best=outcome.best,
        value=outcome.objective if found else None,
        found_at=plan.budget if best is None else 1 + int(history.rows_of(best)[0]),
        runs=len(history.records),
        failed=outcome.failed,
        stopped=experiment.stopped or "interrupted",
        generated=len(values),
        sketch=values[ranks.astype(int)].tolist(),
        extremes=values[[0, -1]].tolist() if len(values) else [],
        curve=[None if np.isnan(value) else value for value in curve.tolist()],
        fresh=fresh[np.isfinite(fresh).cumprod() > 0][:MOST_FRESH].tolist(),
        doubt=outcome.interval[1] / 2 - outcome.interval[0] / 2 if outcome.interval else 0.0,
        **(_fronts(plan.problem, history, outcome, plan.budget) if plan.problem.has_front else {}),
    )


def _fronts(problem: Problem, history: History, outcome: Outcome, budget: int) -> dict[str, Any]:
    runs = np.flatnonzero(history.feasible[history.searched])
    costs = history.scores[history.searched[runs], : history.objectives]
    kept = np.unique(np.concatenate([non_dominated(costs[runs < last]) for last in checkpoints(budget)]))
    return {
        "front": [(problem.signs * list(design["objectives"].values())).tolist() for design in outcome.front],
        "trail": np.column_stack([runs + 1, costs])[kept].tolist(),
    }
