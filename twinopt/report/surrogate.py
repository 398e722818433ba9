"""A small Gaussian process in NumPy alone.

The engine's needs SciPy, whose import would take longer than the whole report.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from twinopt.engine.space.axes import Floats, Mask

MOST_TUNED = 128
STEPS = 25


@dataclass(frozen=True)
class Surrogate:
    """Inputs lie in [0, 1], or are the index of a choice where `unordered`. A target is the mean of `counts` runs.

    The kernel is Matérn 5/2. `logs` has the logarithms of each input's weight, of the signal and of the noise.
    """

    inputs: Floats
    targets: Floats
    counts: Floats
    unordered: Mask
    logs: Floats

    def predict(self, inputs: Floats) -> tuple[Floats, Floats]:
        """The mean and its standard deviation."""
        signal, noise = np.exp(self.logs[-2:])
        centre, scale = self.targets.mean(), self.targets.std() or 1.0
        inverse = np.linalg.inv(self._covariance(self.inputs) + np.diag(noise / self.counts))
        across = self._covariance(inputs)
        shares = across @ inverse
        variance = (signal - (shares * across).sum(axis=1)).clip(min=0)
        return centre + shares @ (self.targets - centre), scale * np.sqrt(variance)

    def _covariance(self, inputs: Floats) -> Floats:
        squares = np.zeros((len(inputs), len(self.inputs)))
        for weight, gaps in zip(np.exp(self.logs), _gaps(inputs, self.inputs, self.unordered), strict=False):
            squares += weight * gaps
        return np.asarray(np.exp(self.logs[-2]) * _matern(squares)[0])


def fit(inputs: Floats, targets: Floats, counts: Floats, unordered: Mask) -> Surrogate:
    """Climb the marginal likelihood of the first points by resilient steps, which need no line search."""
    some, size = slice(MOST_TUNED), inputs.shape[1]
    gaps = np.array(list(_gaps(inputs[some], inputs[some], unordered)))
    standard = (targets[some] - targets.mean()) / (targets.std() or 1.0)
    logs = np.log([1 / size] * size + [1, 0.1])
    low, high = np.log([1e-5] * size + [0.01, 1e-5]), np.log([100] * size + [100, 10])
    steps, before = np.full(size + 2, 0.5), np.zeros(size + 2)
    for _ in range(STEPS):
        weights, (signal, noise) = np.exp(logs[:-2]), np.exp(logs[-2:])
        kernel, slope = _matern(np.tensordot(weights, gaps, 1))
        inverse = np.linalg.inv(signal * kernel + np.diag(noise / counts[some]))
        solved = inverse @ standard
        # Each derivative of the likelihood is this matrix summed against the covariance's own derivative.
        pull = np.outer(solved, solved) - inverse
        signs = np.sign(
            [*np.tensordot(gaps, pull * slope), (pull * kernel).sum(), pull.diagonal() @ (1 / counts[some])]
        )
        steps = (steps * np.where(signs * before < 0, 0.5, 1.2)).clip(max=1)
        logs, before = (logs + signs * steps).clip(low, high), signs
    return Surrogate(inputs, targets, counts, unordered, logs)


def _gaps(first: Floats, second: Floats, unordered: Mask) -> Iterator[Floats]:
    """Squared distances along each input. Any two choices are equally far apart."""
    for left, right, choice in zip(first.T, second.T, unordered, strict=True):
        gaps = np.subtract.outer(left, right) ** 2
        yield np.minimum(gaps, 1) if choice else gaps


def _matern(squares: Floats) -> tuple[Floats, Floats]:
    """The kernel, and its derivative by the squared distance."""
    distance = np.sqrt(5 * squares)
    decay = np.exp(-distance)
    return (1 + distance + 5 / 3 * squares) * decay, -5 / 6 * (1 + distance) * decay
