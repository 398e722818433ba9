"""The end of an experiment: choose among the finalists on paired seeds, then measure the winner on fresh ones."""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from twinopt.engine.experiment.ledger import History
from twinopt.engine.methods.base import Answer, Request
from twinopt.engine.objective import Objective, costs_of
from twinopt.engine.records import Record
from twinopt.engine.seeds import ESTIMATION, SELECTION
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points
from twinopt.engine.statistics import standard_error

MOST_FINALISTS = 8
LEAST_ESTIMATION = 6
# A model that has shown no noise in the search must repeat itself on this many fresh seeds to be spared the rest.
NOISE_FREE_RUNS = 5


@dataclass(frozen=True)
class Confirmation:
    """Scores have one row for each replication, and the columns of `Objective.score`.

    finalists: the winner, then the others from the last dropped to the first.
    selection: each finalist's scores on the paired seeds that it ran. Row i has the same seed for all.
    estimation, records: the winner's runs on fresh seeds.
    baseline: the start point's scores on the first of those same seeds, if it is another point.
    """

    finalists: Points
    selection: list[Floats]
    estimation: Floats
    records: list[Record]
    baseline: Floats | None


Stages: TypeAlias = Generator[list[Request], list[Answer], Confirmation]


def confirm(history: History, proposed: Points | None, objective: Objective, runs: int) -> Stages:
    """Spend at most `runs`: about half on the choice, and the rest on the estimate and the start point."""
    rows, costs = history.ranking()
    ranked = history.points[rows[: max(1, np.isfinite(costs).sum())]]
    candidates = ranked if proposed is None or not len(proposed) else proposed
    noise_free = _noise_free(history)
    choosing = 0 if noise_free else max(0, min(runs // 2, runs - LEAST_ESTIMATION))
    size = max(1, min(len(candidates), MOST_FINALISTS, math.isqrt(choosing)))
    finalists, selection = yield from _halve(candidates[:size], choosing, favoured=candidates is proposed)

    left = runs - sum(map(len, selection))
    start = objective.space.baseline
    paired = 0 if start is None or (start == finalists[0]).all() or left < LEAST_ESTIMATION else left // 3
    own = left - paired
    if noise_free and own > NOISE_FREE_RUNS:
        (first,) = yield [Request(finalists[:1], range(ESTIMATION, ESTIMATION + NOISE_FREE_RUNS))]
        if (first.scores[0] == history.scores[history.rows_of(finalists[0])[0]]).all():
            own, paired = NOISE_FREE_RUNS, min(paired, 2)
    requests = [Request(finalists[:1], range(ESTIMATION, ESTIMATION + own))]
    if paired and start is not None:
        requests.append(Request(start[None], range(ESTIMATION, ESTIMATION + paired)))
    winner, *baseline = yield requests
    return Confirmation(
        finalists, selection, winner.scores[0], winner.records, baseline[0].scores[0] if paired else None
    )


def _noise_free(history: History) -> bool:
    """Whether every point that ran twice scored the same again, and two such points differ from each other."""
    _, first, group, counts = np.unique(
        history.points, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    repeated = history.scores[first[counts > 1]]
    same = np.array_equal(history.scores, history.scores[first[group.ravel()]], equal_nan=True)
    return same and len(np.unique(repeated[~np.isnan(repeated[:, 0])], axis=0)) > 1


def _halve(
    finalists: Points, runs: int, favoured: bool
) -> Generator[list[Request], list[Answer], tuple[Points, list[Floats]]]:
    """Sequential halving: each round has an equal share of the runs, and drops the worse half.

    A `favoured` first finalist has all the search's evidence behind it, which a few runs should not lightly overturn.
    """
    scores: list[list[Floats]] = [[] for _ in finalists]
    alive, dropped = list(range(len(finalists))), list[int]()
    done = 0
    while len(alive) > 1:
        each = max(1, runs // math.ceil(math.log2(len(alive))) // len(alive))
        (answer,) = yield [Request(finalists[alive], range(SELECTION + done, SELECTION + done + each))]
        for finalist, new in zip(alive, answer.scores, strict=True):
            scores[finalist].extend(new)
        done += each
        runs -= each * len(alive)
        favourite = alive.index(0) if favoured and 0 in alive else None
        alive = [alive[place] for place in _order(np.array([scores[finalist] for finalist in alive]), favourite)]
        keep = (len(alive) + 1) // 2
        alive, dropped = alive[:keep], alive[keep:] + dropped
    order = alive + dropped
    return finalists[order], [np.array(scores[finalist]) for finalist in order]


def _order(scores: Floats, favourite: int | None) -> list[int]:
    """Fewest failed runs first, then by the mean. Ties keep the order of the search.

    The others must beat the `favourite` by a standard error of the paired difference, and keep each limit by one.
    """
    failed = np.isnan(scores[:, :, 0]).sum(axis=1)
    means = np.nansum(scores, axis=1) / np.maximum(scores.shape[1] - failed, 1)[:, None]
    if favourite is not None and scores.shape[1] > 1:
        doubtful = scores.copy()
        doubtful[:, :, 0] -= scores[favourite, :, 0]
        doubtful[favourite] = 0
        # A standard error from very few runs is often far too small.
        caution = 1 + 2 / (scores.shape[1] - 1)
        means += caution * np.nan_to_num(np.apply_along_axis(standard_error, 1, doubtful))
    order: list[int] = np.lexsort((costs_of(means), failed)).tolist()
    return order
