"""A sweep of a study with several aims ranks by hypervolume, in one region for all its experiments."""

from dataclasses import replace

import numpy as np

from twinopt.engine.experiment.summary import Summary, checkpoints
from twinopt.engine.problem.multi_objective import MultiObjective
from twinopt.engine.problem.pareto import Normalisation, non_dominated


def by_hypervolume(series: list[dict[int, Summary]], multi: MultiObjective, budget: int) -> list[dict[int, Summary]]:
    """The summaries of each series, as if the objective had been to maximise the hypervolume of the front."""
    every = np.array([costs for summaries in series for summary in summaries.values() for costs in summary.front])
    if not len(every):
        return series
    normalisation = Normalisation.of(every[non_dominated(every)], multi.bounded)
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
    )
