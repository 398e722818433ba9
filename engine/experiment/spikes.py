"""Runs of the search that look like a rare loss, at points that ran only once."""

import numpy as np

from twinopt.engine.experiment.run_log import History
from twinopt.engine.space.points import Points, distinct
from twinopt.engine.space.space import Space

MOST_OUTLIER_RUNS, LEAST_OUTLIER_RUNS = 400, 15
OUTLIER_NEIGHBOURS = 4
# How far a spike stands above its neighbours, in standard deviations of the runs in good places.
OUTLIER_HEIGHT = 6
MOST_OUTLIERS = 2


def find_outliers(history: History, space: Space) -> Points:
    """Points in good surroundings whose cost towers over them. A second run tells bad luck from a bad place."""
    rows = history.searched[-MOST_OUTLIER_RUNS:]
    rows = rows[~np.isnan(history.scores[rows, 0])]
    points: Points = history.points[rows]
    costs = history.scores[rows, 0]
    if len(rows) < LEAST_OUTLIER_RUNS:
        return points[:0]
    units = space.unit(points)
    squares = (units**2).sum(axis=1)
    apart = squares[:, None] + squares - 2 * units @ units.T
    np.fill_diagonal(apart, np.inf)
    # Rounding keeps the last digits of a matrix product from deciding between equal distances.
    around = np.sort(costs[apart.round(9).argpartition(OUTLIER_NEIGHBOURS, axis=1)[:, :OUTLIER_NEIGHBOURS]], axis=1)
    level = around[:, OUTLIER_NEIGHBOURS // 2 - 1]
    good = level <= np.median(level)
    with np.errstate(all="ignore"):
        low, high = np.quantile(costs[good], [0.16, 0.84])
        # One of the neighbours may be a spike too.
        outlying = np.flatnonzero(good & (costs - around[:, -2] > OUTLIER_HEIGHT * (high - low) / 2))
    found = points[outlying[level[outlying].argsort(kind="stable")]]
    found = distinct(found)[: 10 * MOST_OUTLIERS] if len(found) else found
    return found[[len(history.rows_of(point)) == 1 for point in found]][:MOST_OUTLIERS]
