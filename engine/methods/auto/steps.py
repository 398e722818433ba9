"""Aimed steps from the leader of an `auto` search, for the directions that random moves would miss."""

import math

import numpy as np
from numpy.random import Generator
from scipy.optimize import minimize

from twinopt.engine.methods.auto.moves import separations
from twinopt.engine.methods.auto.view import View
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points

# The surrogate's slope is followed in variables with more steps than this, unless there are too many of them.
FINE, MOST_FINE = 30, 40
# A full quadratic is fitted in up to this many variables.
MOST_QUADRATIC = 20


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
    start = view.objective.expected(leader[None])
    unit = view.objective.scale.stretch(view.objective.scale.back(np.zeros(1)))

    def moved(move: Floats) -> Points:
        point: Points = leader.copy()
        point[fine] += (np.nan_to_num(move) * widths).round().astype(np.int64)
        return point

    def slope(move: Floats) -> tuple[float, Floats]:
        values = (view.objective.expected((moved(move) + stencil).clip(box.low, box.high)) - start) / unit
        return values[0], np.subtract(*values[1:].reshape(2, -1)) * widths / (2 * nudges)

    bounds = np.column_stack([box.low - leader, box.high - leader])[fine] / widths[:, None]
    options = {"maxfun": 15, "maxls": 5, "ftol": 0, "gtol": 0}
    found = minimize(slope, np.zeros(len(widths)), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return np.array([moved(share * found.x) for share in (1, 0.8, 0.5, 0.25)]).clip(box.low, box.high)


def blends(leader: Points, good: Points, size: int, view: View, rng: Generator) -> Points:
    """Sums of the moves that led from the leader to good candidates: what helps alone often helps together."""
    if not len(good):
        return good
    first, second = good[rng.integers(len(good), size=(2, size))]
    weights = np.where(rng.random((size, 1)) < 0.5, 1, rng.uniform(0, 1.5, (size, 2))).T[:, :, None]
    summed = leader + (weights[0] * (first - leader) + weights[1] * (second - leader)).round().astype(np.int64)
    mixed = np.where(view.box.space.unordered, np.where(first == leader, second, first), summed)
    return np.asarray(mixed.clip(view.box.low, view.box.high))


def newton(view: View, rng: Generator) -> Points:
    """The minimum of a quadratic through the runs nearest the leader, if that is new. For models without noise.

    A Gaussian process has a length for each variable, and so is slow in a narrow valley that runs across them.
    """
    runs, space, leader = view.runs, view.box.space, view.leaders[0]
    free = ~space.unordered & (space.top > 1)
    n = int(free.sum())
    rows = np.flatnonzero(runs.scored & (runs.points[:, ~free] == leader[~free]).all(axis=1))
    terms = (n + 1) * (n + 2) // 2
    if not 0 < n <= MOST_QUADRATIC or len(rows) <= terms:
        return view.leaders[:0]
    rows = rows[separations(space, runs.points[rows], leader[None])[:, 0].argsort(kind="stable")[: terms + 2 * n]]
    reach = np.maximum(np.abs(runs.points[rows] - leader).max(axis=0)[free], 1)
    moves, values = (runs.points[rows] - leader)[:, free] / reach, runs.scores[rows, 0]
    upper = np.triu_indices(n)
    basis = np.column_stack([np.ones(len(rows)), moves, moves[:, upper[0]] * moves[:, upper[1]]])
    weights = np.linalg.lstsq(basis, (values - values[0]) / (np.ptp(values) or 1), rcond=1e-10)[0]
    gradient, hessian = weights[1 : n + 1], np.zeros((n, n))
    hessian[upper] = weights[n + 1 :]
    hessian += hessian.T
    room = np.column_stack([-leader, space.top - leader])[free] / reach[:, None]
    found = minimize(
        lambda move: (move @ (gradient + hessian @ move / 2), gradient + hessian @ move),
        np.zeros(n),
        jac=True,
        method="L-BFGS-B",
        bounds=room.clip(-2, 2),
        options={"maxfun": 100, "ftol": 0, "gtol": 1e-12},
    )
    step = np.zeros_like(leader)
    step[free] = (np.nan_to_num(found.x) * reach).round()
    point = space.snap((leader + step).clip(0, space.top)[None], rng)
    return point[runs.untried(point) & (view.log_chance(point) > math.log(0.5))]
