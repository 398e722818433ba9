"""A trend for an output that is a sum of steep terms, one for each input, as the waits at some stations are.

Such an output is additive, but only its logarithm is smooth, and there the worst term hides the others. So each term
gets a smooth logarithm of its own. The process takes the trend's tangent in its coefficients, and so keeps their
uncertainty.
"""

import math

import numpy as np
from scipy.linalg import cho_solve

from twinopt.engine.space.axes import Floats
from twinopt.engine.surrogates.gp.kernel import cholesky
from twinopt.engine.surrogates.gp.transforms import OutputTransform

# Prior standard deviations: of the constant, in knees, and of each term's logarithm: its level, slope and first wave.
CONSTANT, LEVEL, SLOPE, WAVE = 1.5, 1.5, 4.0, 0.25
WAVES, DECAY = 7, 1.3
# What all terms have in common may be this many times as large.
SHARED = 2.0
STEPS = 40
# The misfit that is allowed for at first and at the least, in standard deviations of the targets.
FIRST_MISFIT, LEAST_MISFIT = 0.5, 0.03


class Bottlenecks:
    """Fitted to `targets`, which are values on `scale`, by damped Gauss-Newton steps."""

    def __init__(self, inputs: Floats, targets: Floats, scale: OutputTransform) -> None:
        self._scale, self._top, n = scale, targets.max(), inputs.shape[1]
        basis = _basis(inputs)
        slopes = np.linalg.solve(basis[:, :, 1].T @ basis[:, :, 1] + np.eye(n), basis[:, :, 1].T @ targets)
        coefficients = np.zeros((n + 1, basis.shape[2]))
        # All terms begin with the slope that most inputs seem to have.
        coefficients[n, 1] = np.tanh(slopes.sum() * scale.spread)
        self._coefficients, misfit, damping = np.append(0.0, coefficients), FIRST_MISFIT, 1.0
        fitted, tangent = self._at(basis, self._coefficients)
        for _ in range(STEPS):
            now, residuals = self._coefficients, targets - fitted
            misfit = max(min(misfit, 2 * float(residuals.std())), 0.8 * misfit, LEAST_MISFIT)
            curvature = tangent.T @ tangent / misfit**2 + (1 + damping) * np.eye(len(now))
            trial = now + cho_solve((cholesky(curvature), True), tangent.T @ residuals / misfit**2 - now)
            after = self._at(basis, trial)
            if ((targets - after[0]) ** 2 - residuals**2).sum() / misfit**2 < now @ now - trial @ trial:
                self._coefficients, (fitted, tangent), damping = trial, after, damping / 3
            else:
                damping = 8 * damping + 1

    def __call__(self, inputs: Floats) -> tuple[Floats, Floats]:
        """The tangent's value where all coefficients are 0, and features with a standard normal weight each."""
        fitted, tangent = self._at(_basis(inputs), self._coefficients)
        return fitted - tangent @ self._coefficients, tangent

    def _at(self, basis: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
        scale, (size, n, _) = self._scale, basis.shape
        parts = coefficients[1:].reshape(n + 1, -1)
        terms = np.exp(np.einsum("ijk,jk->ij", basis, parts[:n] + SHARED * parts[n]).clip(-30, 30)) / n
        own = terms[:, :, None] * basis
        values = scale.low + scale.knee * (CONSTANT * coefficients[0] - 1 + terms.sum(axis=1))
        tangent = np.column_stack([np.full(size, CONSTANT), own.reshape(size, -1), SHARED * own.sum(axis=1)])
        fitted = scale.forward(values)
        # Values beyond the highest may have been cut off there.
        fading = np.where(fitted > self._top, 0.1, 1.0)
        return fitted - (1 - fading) * (fitted - self._top), tangent * (fading * scale.knee / scale.stretch(values))[
            :, None
        ]


def _basis(inputs: Floats) -> Floats:
    orders = np.arange(1, WAVES + 1)
    waves = np.cos(inputs.astype(np.float32)[:, :, None] * (math.pi * (orders + 1)).astype(np.float32))
    return np.dstack([np.full(inputs.shape, LEVEL), SLOPE * (inputs - 0.5), waves * (WAVE * orders**-DECAY)])
