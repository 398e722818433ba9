"""Aimed steps from the leader of an `auto` search, for the directions that random moves would miss."""

import numpy as np
from numpy.random import Generator
from scipy.optimize import minimize

from twinopt.engine.methods.auto.view import View
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points

# The surrogate's slope is followed in variables with more steps than this, unless there are too many of them.
FINE, MOST_FINE = 30, 40
# A sweep tries each of so many variables at these shares of its range, up and down.
MOST_SWEPT, REACHES = 100, (0.03, 0.1, 0.3)


def differences(view: View, size: int, rng: Generator) -> Points:
    """Steps from the leader along the differences between good points, which follow a valley whatever its direction."""
    box, leaders = view.box, view.leaders
    one, other = leaders[rng.integers(len(leaders), size=(2, size))]
    steps = np.where(box.space.unordered, 0, (one - other) * np.exp(rng.uniform(-1.5, 1, (size, 1))))
    return np.asarray((leaders[0] + steps.round().astype(np.int64)).clip(box.low, box.high))


def descent(view: View) -> Points:
    """Points on the way from the leader to the surrogate's nearest minimum. On a fine grid, chance would miss it."""
    box, leader = view.box, view.leaders[0]
    fine = ~box.space.unordered & (box.width > FINE)
    if not 1 < fine.sum() <= MOST_FINE:
        return view.leaders[:0]
    widths = box.width[fine]
    nudges = np.maximum(widths // 1000, 1)
    ahead = np.eye(len(leader), dtype=np.int64)[fine] * nudges[:, None]
    stencil = np.vstack([np.zeros_like(leader), ahead, -ahead])
    start = view.leader.scores[0, 0]
    unit = np.ptp(view.expected(view.leaders)) or 1.0

    def moved(move: Floats) -> Points:
        point: Points = leader.copy()
        point[fine] += (np.nan_to_num(move) * widths).round().astype(np.int64)
        return point

    def slope(move: Floats) -> tuple[float, Floats]:
        values = (view.expected((moved(move) + stencil).clip(box.low, box.high)) - start) / unit
        return values[0], np.subtract(*values[1:].reshape(2, -1)) * widths / (2 * nudges)

    bounds = np.column_stack([box.low - leader, box.high - leader])[fine] / widths[:, None]
    options = {"maxfun": 15, "maxls": 5, "ftol": 0, "gtol": 0}
    found = minimize(slope, np.zeros(len(widths)), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return np.array([moved(share * found.x) for share in (1, 0.8, 0.5, 0.25)]).clip(box.low, box.high)


def sweep(view: View, start: Points, size: int, rng: Generator) -> Points:
    """Points that make many of the changes at once which each improve `start` alone."""
    box = view.box
    columns = rng.permutation(box.ordered)[:MOST_SWEPT]
    if len(columns) < 3:
        return view.leaders[:0]
    reach = np.ceil(np.outer(box.width[columns], REACHES) * rng.uniform(0.5, 1)).astype(np.int64)
    values = (start[columns, None] + np.hstack([0 * reach[:, :1], reach, -reach])).clip(
        box.low[columns, None], box.high[columns, None]
    )
    trials = np.tile(start, (values.size, 1))
    trials[np.arange(values.size), columns.repeat(values.shape[1])] = values.ravel()
    best = values[np.arange(len(columns)), view.expected(trials).reshape(values.shape).argmin(axis=1)]
    shares = (rng.random((size, len(columns))) < rng.uniform(0.3, 1.2, (size, 1))) * rng.uniform(0.5, 1.2, (size, 1))
    points = np.tile(start, (size, 1))
    points[:, columns] += (shares.clip(0, 1) * (best - start[columns])).round().astype(np.int64)
    return points


def blends(leader: Points, good: Points, size: int, view: View, rng: Generator) -> Points:
    """Sums of the moves that led from the leader to good candidates: what helps alone often helps together."""
    if not len(good):
        return good
    first, second = good[rng.integers(len(good), size=(2, size))]
    weights = np.where(rng.random((size, 1)) < 0.5, 1, rng.uniform(0, 1.5, (size, 2))).T[:, :, None]
    summed = leader + (weights[0] * (first - leader) + weights[1] * (second - leader)).round().astype(np.int64)
    mixed = np.where(view.box.space.unordered, np.where(first == leader, second, first), summed)
    return np.asarray(mixed.clip(view.box.low, view.box.high))
