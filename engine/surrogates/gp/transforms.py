"""The scale on which an output is smooth, such as the logarithm of a waiting time."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas
from scipy.special import expit, logit

from twinopt.engine.space.axes import Floats

# A gap between sorted values is a cliff if it is this many times as wide as all that lies below it.
CLIFF = 10


@dataclass(frozen=True)
class OutputTransform:
    """A logarithm that draws in a long upper tail, and is a straight line below `low`."""

    low: float
    knee: float
    centre: float = 0.0
    spread: float = 1.0

    @classmethod
    def standard(cls, values: Floats, knee: float) -> "OutputTransform":
        """The scale with this knee on which `values` have mean 0 and variance 1."""
        logs = cls(values.min(), knee).forward(values)
        return cls(values.min(), knee, logs.mean(), logs.std() or 1.0)

    def forward(self, values: Floats) -> Floats:
        above = (values - self.low) / self.knee
        return np.asarray((np.log1p(above.clip(0)) + above.clip(None, 0) - self.centre) / self.spread)

    def back(self, targets: Floats) -> Floats:
        logs = targets * self.spread + self.centre
        return np.asarray(self.low + self.knee * (np.expm1(logs.clip(0, 200)) + logs.clip(None, 0)))

    def stretch(self, values: Floats) -> Floats:
        """The change in a value for each unit of its target."""
        return np.asarray(self.spread * (self.knee + (values - self.low).clip(0)))


@dataclass(frozen=True)
class LogitTransform(OutputTransform):
    """The logarithm of the odds, for a mean that lies between `low` and `low + knee`."""

    def forward(self, values: Floats) -> Floats:
        return np.asarray((logit(((values - self.low) / self.knee).clip(1e-9, 1 - 1e-9)) - self.centre) / self.spread)

    def back(self, targets: Floats) -> Floats:
        return np.asarray(self.low + self.knee * expit((targets * self.spread + self.centre).clip(-20, 20)))

    def stretch(self, values: Floats) -> Floats:
        shares = ((values - self.low) / self.knee).clip(1e-9, 1 - 1e-9)
        return np.asarray(self.spread * self.knee * shares * (1 - shares))


@dataclass(frozen=True)
class SquareTransform(OutputTransform):
    """The same for the square of a positive value. A root mean square is a cone at its least, and its square a bowl."""

    def forward(self, values: Floats) -> Floats:
        return super().forward(values * np.abs(values))

    def back(self, targets: Floats) -> Floats:
        squares = super().back(targets)
        return np.asarray(np.sign(squares) * np.sqrt(np.abs(squares)))

    def stretch(self, values: Floats) -> Floats:
        return np.asarray(super().stretch(values**2) / (2 * values))


def ceiling(values: Floats) -> float:
    """Where to cut off values that lie beyond a cliff, such as a penalty, so that they do not drown the rest."""
    distinct = np.unique(values)
    below = distinct[:-1] - distinct[0]
    cliffs = np.flatnonzero((np.diff(distinct) > CLIFF * below) & (np.arange(len(below)) >= max(4, len(below) // 3)))
    return float(distinct[cliffs[0]] + below[cliffs[0]]) if len(cliffs) else np.inf


def likeliest_transform(
    lower: Floats, values: Floats, least_knee: float, most_knee: float = np.inf, exact: bool = False
) -> OutputTransform:
    """The scale under which `values` best suit the covariance whose Cholesky factor is `lower`."""

    def loss(scale: OutputTransform) -> float:
        white = blas.dtrsv(lower, scale.forward(values), lower=True)
        return float(len(values) * np.log(white @ white) / 2 + np.log(scale.stretch(values)).sum())

    knees, low = np.geomspace(least_knee, max(least_knee, min(most_knee, 30 * np.ptp(values))), 10), values.min()
    scales = [OutputTransform.standard(values, knee) for knee in knees]
    if exact and 0 < low < np.ptp(values) < 1e50:
        squared = (OutputTransform.standard(values**2, knee * (2 * low + knee)) for knee in knees)
        scales += [SquareTransform(**vars(scale)) for scale in squared]
    return min(scales, key=loss)
