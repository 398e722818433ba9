"""A trust region about the leader, for models without noise.

The surrogates have a length for each variable, and so are slow in a narrow valley that runs across them. Here the runs
nearest the leader are interpolated by a quadratic plus a smooth remainder, in axes that follow the valley.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.linalg import cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from twinopt.engine.methods.auto.data import SearchData
from twinopt.engine.problem.problem import costs_of
from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.space.points import Points
from twinopt.engine.surrogates.gp.kernel import cholesky

MOST_VARIABLES, MOST_ROWS = 20, 300
# The runs interpolated, for each term of the quadratic.
ROWS_PER_TERM = 2.3
# The remainder's squared length and its variance, where the runs that would fix a quadratic lie within a length of 1.
SQUARED_LENGTH, REMAINDER = 4.0, 5.0
# The axes are stretched by this power of the curvature. The square root would make the valley round, but it bends.
STRETCH = 0.2
FIRST_RADIUS = 0.1
# A step that ends within this share of its length from a run adds nothing, so the run goes where least is known.
CLOSE = 0.15
# That is about this share of the step away from its end.
SPREAD = 0.35
# The weight that a step's gain keeps from one result to the next.
MEMORY = 0.9
# Its steps also improve its model, so it may gain this many times less than other runs.
PATIENCE = 10.0


@dataclass(frozen=True)
class _Interpolant:
    """Interpolates each column of the scores at `sites`."""

    sites: Floats
    weights: Floats

    def __call__(self, at: Floats) -> tuple[Floats, Floats]:
        """Each score at one position, and its gradient."""
        products, offsets = self.sites @ at, self.sites - at
        smooth = REMAINDER * np.exp(-(offsets**2).sum(axis=1) / (2 * SQUARED_LENGTH))
        slopes = (1 + 2 * products)[:, None] * self.sites + smooth[:, None] * offsets / SQUARED_LENGTH
        return (1 + products + products**2 + smooth) @ self.weights, self.weights.T @ slopes

    def curvature(self) -> Floats:
        """The objective's second derivatives at the origin."""
        sites, weights = self.sites, self.weights[:, 0]
        smooth = REMAINDER * weights * np.exp(-(sites**2).sum(axis=1) / (2 * SQUARED_LENGTH)) / SQUARED_LENGTH
        return np.asarray(
            (sites.T * (2 * weights + smooth / SQUARED_LENGTH)) @ sites - smooth.sum() * np.eye(len(sites.T))
        )


class TrustRegion:
    """is_gaining: whether its runs have lately gained enough beside the attempt's others."""

    def __init__(self, runs: SearchData) -> None:
        self._runs, self._space = runs, runs.problem.space
        self._radius, self._curvature = FIRST_RADIUS, np.eye(0)
        # For each point that is out, the length of its step (0 if it only explores) and the cost that it set out from.
        self._steps: dict[bytes, tuple[float, float]] = {}
        self._least = math.inf
        # Fading sums of gains and of runs, for the other runs and for its own.
        self._gains, self._counts = np.zeros(2), np.ones(2)

    @property
    def is_gaining(self) -> bool:
        other, own = self._gains / self._counts
        return bool(PATIENCE * own > other)

    def note(self, row: int) -> None:
        cost = float(costs_of(self._runs.scores[[row]])[0])
        step, origin = self._steps.pop(self._runs.points[row].tobytes(), (None, 0.0))
        gain = self._least - cost if cost < self._least < 1e99 else 0.0
        self._least = min(self._least, cost)
        self._gains *= MEMORY
        self._gains[int(step is not None)] += gain
        self._counts = 1 + MEMORY * (self._counts - 1) + [step is None, step is not None]
        # A step that set out from an earlier leader says nothing against the present radius.
        if step and (cost < origin or origin <= self._least):
            self._radius = (
                max(self._radius, 2 * step) if cost < origin else max(0.7 * min(self._radius, step), self._radius / 2)
            )
        elif step is None and gain:
            self._radius = min(2 * self._radius, max(self._radius, FIRST_RADIUS))

    def step(self, rows: Indices, rng: Generator) -> Points:
        """A batch of one new point, or of none."""
        runs, space = self._runs, self._space
        scored = rows[runs.scored[rows]]
        leader = runs.points[scored[costs_of(runs.scores[scored]).argmin()]]
        free = ~space.unordered & (space.top > 1) & space.active(leader[None])[0]
        n, top = int(free.sum()), space.top[free]
        rows = rows[(runs.points[rows][:, ~free] == leader[~free]).all(axis=1)]
        out, rows, terms = rows[np.isnan(runs.failed[rows])], rows[runs.scored[rows]], (n + 1) * (n + 2) // 2
        if not 0 < n <= MOST_VARIABLES or len(rows) <= min(terms, 5 * n):
            return runs.points[:0]
        axes = self._axes(n) / top[:, None]
        distances = np.linalg.norm((runs.points[rows] - leader)[:, free] @ axes, axis=1)
        order = distances.argsort(kind="stable")[: min(int(ROWS_PER_TERM * terms), MOST_ROWS)]
        if not (unit := distances[order[: terms + 1]].max()):
            return runs.points[:0]
        rows, axes = rows[order], axes / unit
        sites, scores = (runs.points[rows] - leader)[:, free] @ axes, runs.scores[rows].copy()
        scores[:, 0] -= scores[0, 0]
        scores /= np.abs(scores[:terms]).max(axis=0).clip(1e-300)
        model = _Interpolant(sites, cho_solve((cholesky(_kernel(sites, sites), 1e-12), True), scores.clip(-1e6, 1e6)))
        self._learn(top[:, None] * axes @ model.curvature() @ axes.T * top)

        radius, back = min(self._radius, 0.5) / unit, np.linalg.inv(axes)
        move = _lowest(model, radius, back, leader[free], top)
        length, known = float(np.linalg.norm(move)), np.vstack([sites, (runs.points[out] - leader)[:, free] @ axes])
        moves, explores = move[None], cdist(move[None], known).min() < CLOSE * max(length, radius / 10)
        if explores:
            moves = rng.standard_normal((40, n))
            moves = move + moves * SPREAD * max(length, radius / 4) / np.linalg.norm(moves, axis=1)[:, None]
            self._radius *= 0.97
        points = np.tile(leader, (len(moves), 1))
        points[:, free] = (leader[free] + moves @ back).round().clip(0, top)
        points = space.snap(points[[_least_known((points - leader)[:, free] @ axes, known) if explores else 0]], rng)
        if runs.untried(points)[0]:
            self._steps[points[0].tobytes()] = 0.0 if explores else length * unit, self._least
            return points
        self._gains[1] = 0
        return points[:0]

    def _axes(self, n: int) -> Floats:
        if len(self._curvature) != n:
            self._curvature = np.eye(n)
        values, vectors = np.linalg.eigh(self._curvature)
        return np.asarray(vectors * _evened(values) ** STRETCH)

    def _learn(self, curvature: Floats) -> None:
        values, vectors = np.linalg.eigh(curvature)
        self._curvature += 0.3 * ((vectors * _evened(values)) @ vectors.T - self._curvature)


def _evened(values: Floats) -> Floats:
    """Their sizes, within four decades and with a product of 1."""
    logs = np.log(np.abs(values).clip(1e-4 * np.abs(values).max() + 1e-300))
    return np.asarray(np.exp(logs - logs.mean()))


def _kernel(one: Floats, other: Floats) -> Floats:
    products = one @ other.T
    smooth = REMAINDER * np.exp(-cdist(one, other, "sqeuclidean") / (2 * SQUARED_LENGTH))
    return np.asarray(1 + products + products**2 + smooth)


def _lowest(model: _Interpolant, radius: float, back: Floats, leader: Points, top: Indices) -> Floats:
    """The move to the model's least objective within the radius, the bounds and the constraints."""

    def room(move: Floats) -> Floats:
        place = (leader + move @ back) / top
        return np.concatenate([place, 1 - place, [1 - move @ move / radius**2], -1e-4 - model(move)[0][1:]])

    def slopes(move: Floats) -> Floats:
        return np.vstack([(back / top).T, -(back / top).T, -2 * move / radius**2, -model(move)[1][1:]])

    found = minimize(
        lambda move: tuple(part[0] for part in model(move)),
        np.zeros(len(top)),
        jac=True,
        method="SLSQP",
        constraints={"type": "ineq", "fun": room, "jac": slopes},
        options={"maxiter": 20, "ftol": 1e-9},
    )
    move = np.nan_to_num(found.x)
    return np.asarray(move * radius / max(radius, float(np.linalg.norm(move))))


def _least_known(sites: Floats, known: Floats) -> int:
    across = _kernel(known, sites)
    explained = (across * cho_solve((cholesky(_kernel(known, known), 1e-12), True), across)).sum(axis=0)
    return int((_kernel(sites, sites).diagonal() - explained).argmax())
