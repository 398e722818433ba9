"""A local model of many outputs at once: Taylor's expansion about a centre, with its remainder taken for noise.

Far runs thus count for little, and one mechanism serves for interpolating exact runs and for smoothing noisy ones.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from twinopt.engine.space.axes import Floats

MOST_ROWS = 600
# With more variables than this, the second derivatives across two of them are left to the remainder.
MOST_CROSSED = 16
# How fast an output bends, in turns across a range: that presumed for exact runs, and those tried on noisy ones.
CURVATURE, CURVATURES = 3.0, (1.0, 3.0, 9.0)
# The noise of a run that is tried, as the distance in ranges over which an output changes by as much.
NOISE_LEVELS = (1e-4, 1e-3, 0.005, 0.02, 0.08, 0.3)


@dataclass(frozen=True)
class LocalQuadratic:
    """Offsets from the centre are in ranges, and are divided by `unit` within.

    weights: a row for each term, and a column for each output.
    root: its product with its transpose is the covariance of the weights, up to a factor.
    variance: that factor, summed over the outputs.
    errors: for the nearer runs, what a model that had not seen each would have missed by.
    """

    unit: float
    weights: Floats
    root: Floats
    variance: float
    errors: Floats

    @classmethod
    def about(
        cls, offsets: Floats, values: Floats, unit: float, noisy: bool, least_noise: float = 0.0
    ) -> "LocalQuadratic":
        """`unit` is the distance at which the model is to be used."""
        distances = np.linalg.norm(offsets, axis=1)
        rows = distances.argsort(kind="stable")[:MOST_ROWS]
        terms, distances, values = _terms(offsets[rows] / unit), distances[rows], values[rows]
        n, near = offsets.shape[1], max(len(rows) // 2, min(len(rows), offsets.shape[1] + 2))
        level = np.median(values[: near if noisy else 1], axis=0)

        def fitted(curvature: float, noise: float) -> "LocalQuadratic":
            spreads = np.hypot(noise, curvature**2 * distances**3) / unit
            priors = np.concatenate([[1e-6], np.ones(n), np.full(terms.shape[1] - 1 - n, 1 / (curvature * unit))])
            left, right = np.linalg.qr(np.vstack([terms / spreads[:, None], np.diag(priors)]))
            left, root = left[: len(rows)], solve_triangular(right, np.eye(len(right)))
            weights = root @ (left.T @ ((values - level) / spreads[:, None]))
            weights[0] += level
            unseen = (1 - (left[:near] ** 2).sum(axis=1)).clip(1e-9)
            errors = (values[:near] - terms[:near] @ weights) / unseen[:, None]
            variance = ((errors**2).sum(axis=1) * unseen / spreads[:near] ** 2).mean()
            return cls(unit, weights, root, float(variance), errors)

        if not noisy:
            return fitted(CURVATURE, 1e-5 * unit)
        models = itertools.starmap(
            fitted, itertools.product(CURVATURES, [noise for noise in NOISE_LEVELS if noise >= least_noise])
        )
        return min(models, key=lambda model: np.linalg.norm(model.errors, axis=1).mean())

    def __call__(self, offsets: Floats) -> Floats:
        return _terms(offsets / self.unit) @ self.weights

    def slopes(self, offset: Floats) -> Floats:
        """[output, variable], for each range."""
        steps = self.unit * np.eye(len(offset))
        return np.asarray((self(offset + steps) - self(offset - steps)).T / (2 * self.unit))

    def slope_errors(self, n: int) -> Floats:
        """The covariance of the slopes at the centre in the `n` variables, summed over the outputs."""
        return np.asarray(self.variance * self.root[1 : n + 1] @ self.root[1 : n + 1].T / self.unit**2)

    def covariance_factors(self, offsets: Floats) -> Floats:
        """A row for each offset. The product of two is the covariance of the model there, up to a factor."""
        return _terms(offsets / self.unit) @ self.root


def _terms(offsets: Floats) -> Floats:
    n = offsets.shape[1]
    one, other = np.triu_indices(n) if n <= MOST_CROSSED else np.diag_indices(n)
    return np.column_stack([np.ones(len(offsets)), offsets, offsets[:, one] * offsets[:, other]])
