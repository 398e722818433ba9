"""An experiment in a few hundred bytes, which is all that a sweep keeps of it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from twinopt.engine.experiment.loop import ExperimentLoop
from twinopt.engine.experiment.outcome import Outcome
from twinopt.engine.experiment.run_log import History
from twinopt.engine.problem.pareto import MultiObjective, non_dominated

SKETCH = 64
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


def checkpoints(budget: int) -> list[int]:
    """Numbers of runs from 1 to the budget, closer together at the start, where a search moves most."""
    return sorted({round(1 + (budget - 1) * (step / (CHECKPOINTS - 1)) ** 2) for step in range(CHECKPOINTS)})


def summarise(experiment: ExperimentLoop, history: History, outcome: Outcome) -> Summary:
    plan = experiment.plan
    scores, sign = history.scores[history.searched], plan.objective.sign
    values = np.sort(sign * scores[~np.isnan(scores[:, 0]), 0])
    ranks = np.arange(len(values)) if len(values) <= SKETCH else ((np.arange(SKETCH) + 0.5) * len(values) / SKETCH)
    so_far = np.fmin.accumulate(np.append(np.nan, np.where((scores[:, 1:] <= 0).all(axis=1), scores[:, 0], np.nan)))
    curve = sign * so_far[np.minimum(checkpoints(plan.budget), len(scores))]
    found = outcome.best is not None and outcome.feasible
    return Summary(
        best=outcome.best,
        value=outcome.objective if found else None,
        found_at=1 + int(history.rows_of(experiment.space.encode(outcome.best or {}))[0]) if found else plan.budget,
        runs=len(history.records),
        failed=outcome.failed,
        stopped=experiment.stopped or "interrupted",
        generated=len(values),
        sketch=values[ranks.astype(int)].tolist(),
        extremes=values[[0, -1]].tolist() if len(values) else [],
        curve=[None if np.isnan(value) else value for value in curve.tolist()],
        **(
            _fronts(plan.objective, history, outcome, plan.budget) if isinstance(plan.objective, MultiObjective) else {}
        ),
    )


def _fronts(multi: MultiObjective, history: History, outcome: Outcome, budget: int) -> dict[str, Any]:
    scores = history.scores[history.searched]
    runs = np.flatnonzero(~np.isnan(scores[:, 0]) & (scores[:, 1:] <= 0).all(axis=1))
    rows = history.searched[runs]
    costs = multi.costs(history.points[rows], history.records_at(rows))
    kept = np.unique(np.concatenate([non_dominated(costs[runs < last]) for last in checkpoints(budget)]))
    return {
        "front": [(multi.signs * list(design["objectives"].values())).tolist() for design in outcome.front],
        "trail": np.column_stack([runs + 1, costs])[kept].tolist(),
    }
