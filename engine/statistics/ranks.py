"""Comparing results by their ranks, which need no common scale and have a place for a search that found nothing."""

import math

import numpy as np

from twinopt.engine.space.axes import Floats
from twinopt.engine.statistics.means import LEVEL, ROUNDING, Interval, mean_of, standard_error

# Fewer values than this may all be equal by chance, and then give no interval.
LEAST_EQUAL = 5


def shares_beaten(costs: Floats) -> Floats:
    """For each cost, the share of the others that are higher. An equal one counts as half, and NaN is the highest."""
    known = np.where(np.isnan(costs), np.inf, costs)
    ordered = np.sort(known, axis=None)
    rounding = np.where(np.isfinite(known), ROUNDING * np.abs(known), 0)
    lower, up_to = ordered.searchsorted(known - rounding), ordered.searchsorted(known + rounding, side="right")
    return np.asarray(1 - (lower + up_to - 1) / 2 / (costs.size - 1) if costs.size > 1 else np.full(costs.shape, 0.5))


def students_interval(values: Floats, level: float = LEVEL) -> Interval | None:
    """That of the mean. Ranks have no long tail, so it needs no allowance for one."""
    from scipy.special import stdtrit

    if len(values) < (2 if np.ptp(values) > 1e-12 * np.abs(values).max() else LEAST_EQUAL):
        return None
    mean, half = mean_of(values), float(stdtrit(len(values) - 1, (1 + level) / 2)) * standard_error(values)
    return mean - half, mean + half


def level_for_all_pairs(count: int) -> float:
    """The leader of `count` is known only afterwards, so any pair of them might have been compared (Bonferroni)."""
    return 1 - (1 - LEVEL) / max(1, math.comb(count, 2))
