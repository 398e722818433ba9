"""The engine's Gaussian process, fitted to the points of a search as the report has them."""

from dataclasses import dataclass

import numpy as np

from twinopt.engine.space.axes import Floats, Indices, Mask

# Values are spread widely if the highest tenth is this many times the lowest.
WIDE = 30
MOST_INPUTS = 24
# Rarer choices of a variable are not told apart.
MOST_CHOICES = 8


@dataclass(frozen=True)
class TailCompression:
    """Nearly linear for the bulk of the values, logarithmic in a long tail, and capped at `low` and `high`.

    Without it, a few dreadful points would decide both the fit and its test, and the good ones would all look alike.
    """

    centre: float
    width: float
    low: float
    high: float

    @classmethod
    def of(cls, values: Floats) -> "TailCompression":
        low, centre, high = np.quantile(values, [0.1, 0.5, 0.9]).tolist()
        if low == high:
            low, high = float(values.min()), float(values.max())
        spread = high - low
        # Waits and queues span decades, and what matters lies at their low end. This is next to a logarithm.
        if values.min() >= 0 and 0 < WIDE * low < high:
            return cls(0.0, low / 10, 0.0, high + 2 * spread)
        width = max(4 * float(np.median(np.abs(values - centre))), spread / 30)
        return cls(centre, width, low - 2 * spread, high + 2 * spread)

    def compress(self, values: Floats) -> Floats:
        return np.asarray(np.nan_to_num(np.arcsinh((values.clip(self.low, self.high) - self.centre) / self.width)))

    def expand(self, targets: Floats) -> Floats:
        return np.asarray(self.centre + self.width * np.sinh(targets))

    def caps(self, values: Floats) -> Mask:
        return (values < self.low) | (values > self.high)


class Surrogate:
    """Points lie along the report's dimensions, with a choice as its index. A target is the mean of `counts` runs.

    kept: the dimensions that it takes account of.
    """

    def __init__(self, points: Floats, targets: Floats, counts: Floats, unordered: Mask) -> None:
        # SciPy takes a while to load, and a report without a surrogate does not need it.
        from twinopt.engine.surrogates.gp.process import regress

        self._low, self._span = points.min(axis=0), np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1)
        self.kept = _screen(np.where(unordered, points, (points - self._low) / self._span), targets, unordered)
        self._choices = {column: commonest(points[:, column]) for column in self.kept if unordered[column]}
        self._regression = regress(self._inputs(points), targets, counts)

    def predict(self, points: Floats) -> tuple[Floats, Floats]:
        """The mean and its standard deviation."""
        return self._regression.predict(self._inputs(points))

    def _inputs(self, points: Floats) -> Floats:
        units = ((points - self._low) / self._span).clip(0, 1)
        columns = [points[:, [c]] == self._choices[c] if c in self._choices else units[:, [c]] for c in self.kept]
        return np.hstack(columns).astype(float)


def commonest(choices: Floats) -> Floats:
    values, counts = np.unique(choices, return_counts=True)
    return values[np.argsort(-counts, kind="stable")[:MOST_CHOICES]]


def _screen(inputs: Floats, targets: Floats, unordered: Mask) -> Indices:
    """The inputs that vary or, of too many, those whose quarters (or choices) differ most in the target."""
    varying = np.flatnonzero(np.ptp(inputs, axis=0) > 0)
    if len(varying) <= MOST_INPUTS:
        return varying
    centred, strengths = targets - targets.mean(), []
    for column in varying:
        groups = (inputs[:, column] * (1 if unordered[column] else 3.999)).astype(int)
        sizes = np.bincount(groups)
        between = (np.bincount(groups, centred) ** 2 / sizes.clip(min=1)).sum()
        strengths.append(between - np.count_nonzero(sizes) * centred.var())
    return np.sort(varying[np.argsort(strengths)[-MOST_INPUTS:]])
