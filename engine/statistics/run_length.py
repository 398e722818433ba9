"""How many runs a precision takes, and how much of each run is warm-up."""

import math

import numpy as np
from scipy.special import stdtrit

from twinopt.engine.space.axes import Floats
from twinopt.engine.statistics.means import LEVEL

BATCH = 5
# The batches without which a series is too short to judge, and those at its end that are always kept.
LEAST_BATCHES, LAST_BATCHES = 10, 5


def replications_for(mean: float, deviation: float, share: float) -> int:
    """The fewest runs whose interval, by Student's t, reaches no further than this share of the mean to each side."""
    ratio = (deviation / (share * abs(mean))) ** 2
    runs = max(2, math.ceil(stdtrit(1e9, (1 + LEVEL) / 2) ** 2 * ratio))
    while runs < 1e6 and stdtrit(runs - 1, (1 + LEVEL) / 2) ** 2 * ratio > runs:
        runs += 1
    return runs


def warm_up(series: Floats) -> int | None:
    """How many of the first values to leave out, by White's MSER-5. None if it has not settled by its middle.

    That is the cut after which the means of batches of five give the smallest standard error.
    """
    batches = series[: len(series) // BATCH * BATCH].reshape(-1, BATCH).mean(axis=1)
    backwards, counts = batches[::-1] - batches[-1], np.arange(1, len(batches) + 1)
    squares = (backwards**2).cumsum() - backwards.cumsum() ** 2 / counts
    cut = int((squares / counts**2)[::-1][: len(batches) - LAST_BATCHES + 1].argmin())
    return BATCH * cut if cut <= len(batches) / 2 else None
