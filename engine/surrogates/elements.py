"""A small regression for each element of a series, all fitted at once. Each learns from the slopes of the others."""

import numpy as np

from twinopt.engine.space.axes import Floats

ROUNDS = 6
# The variance of a positive output is taken to grow as this power of its mean (Tweedie).
POWER = 1.6
# Values below this share of a typical one count as about nothing.
NEGLIGIBLE = 0.1
# An element that follows one this many times too high shows that one's backlog, and little of its own.
SWAMPED = 6
# The prior standard deviation of an element's level, and the least of a slope about that of all the elements.
LEVEL_SPREAD, LEAST_SPREAD = 5.0, 0.03
# An element's noise is pooled with that of the others as if those gave so many runs.
POOLED_RUNS = 6


class ElementRegression:
    """Generalised linear models, by reweighted least squares. An output that is never negative gets a logarithmic link.

    `features` are [element, run, feature], with a 1 first. `values` and `weights` are [element, run]. The first run
    is a typical one, unless a `limit` gives the size of the values that matter.
    """

    def __init__(self, features: Floats, values: Floats, weights: Floats, limit: float = 0.0) -> None:
        usual = (weights * values).sum(axis=1) / weights.sum(axis=1)
        self.logarithmic = bool(values.min() >= 0)
        typical = limit or values[:, 0].mean() or np.median(usual)
        self._unit = float(typical if self.logarithmic else values.std()) or 1.0
        self._offsets = np.zeros(len(values)) if self.logarithmic else usual
        values = (values - self._offsets[:, None]) / self._unit + NEGLIGIBLE * self.logarithmic
        if self.logarithmic:
            before = np.pad(values[:-1], ((1, 0), (0, 0))) / (SWAMPED * (1 if limit else max(1, values[:, 0].max())))
            weights = weights / (1 + before.clip(0, 1e6) ** 4)
        size = features.shape[2]
        means = np.sqrt(values * (usual / self._unit + NEGLIGIBLE)[:, None]) if self.logarithmic else values
        levels = np.log(means) if self.logarithmic else means
        self._highest = np.log(values.max()) + 1 if self.logarithmic else np.inf
        centre, spreads, noises = np.zeros(size), np.append(LEVEL_SPREAD, np.ones(size - 1)), np.ones(len(values))
        for _ in range(ROUNDS):
            slopes, variances = (means, means**POWER) if self.logarithmic else (np.ones_like(means),) * 2
            precisions = weights * slopes**2 / variances / noises[:, None]
            weighted = (features * precisions[:, :, None]).swapaxes(1, 2)
            targets = levels + ((values - means) / slopes).clip(None, 5 if self.logarithmic else np.inf)
            self._covariances = np.linalg.inv(weighted @ features + np.diag(spreads**-2))
            self._weights = self._covariances @ (weighted @ targets[:, :, None] + (centre / spreads**2)[:, None])
            levels = (features @ self._weights)[:, :, 0].clip(*self._limits)
            means = np.exp(levels) if self.logarithmic else levels
            squares = (weights * (values - means) ** 2 / (means**POWER if self.logarithmic else 1)).sum(axis=1)
            counts = weights.sum(axis=1)
            counts = (counts - size / 2).clip(counts / 3)
            noises = (squares + POOLED_RUNS * np.median(squares / counts)) / (counts + POOLED_RUNS) + 1e-8
            found, doubts = self._weights[:, 1:, 0], np.diagonal(self._covariances, axis1=1, axis2=2)[:, 1:]
            centre[1:], spreads[1:] = (
                found.mean(axis=0),
                np.sqrt(found.var(axis=0) + doubts.mean(axis=0) + LEAST_SPREAD**2),
            )

    def __call__(self, features: Floats, shifts: Floats) -> Floats:
        """[element, point]: the expected values, each element's moved by so many standard errors."""
        errors = np.sqrt(np.einsum("epf,epf->ep", features @ self._covariances, features).clip(0))
        moves = shifts[:, None] * errors
        # The error of a mean is about even on both sides, and not that of its logarithm.
        moves = np.sign(moves) * np.log1p(np.abs(moves)) if self.logarithmic else moves
        levels = ((features @ self._weights)[:, :, 0] + moves).clip(*self._limits)
        values = (np.exp(levels) - NEGLIGIBLE).clip(0) if self.logarithmic else levels
        return np.asarray(self._offsets[:, None] + self._unit * values)

    @property
    def _limits(self) -> tuple[float, float]:
        return (np.log(NEGLIGIBLE) - 2 if self.logarithmic else -np.inf), self._highest
