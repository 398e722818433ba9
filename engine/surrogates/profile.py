"""What a Gaussian process sees of a profile: a list whose neighbours are alike, as the staff of each hour are."""

import math

import numpy as np

from twinopt.engine.space.axes import Floats

# The most waves of a period that one period has to itself, and those of the whole list that count as coarse.
OWN_WAVES, COARSE_WAVES = 2, 4
# The most inputs of any one set.
WIDEST = 64


class ProfileEncoder:
    """Sets of inputs, from coarse to fine, on how far each element lies from a centre. The process weighs the sets.

    Most sets are sums of those distances under smooth or periodic weights. So a slope that is learnt at one element
    holds in part for its neighbours, and for the same place in each period. The last are sums of their squares.
    """

    def __init__(self, count: int, period: int | None) -> None:
        places = np.arange(count)
        waves = np.cos(math.pi * np.outer(places + 0.5, places[:WIDEST]) / count) / (1 + places[:WIDEST] / COARSE_WAVES)
        shapes = [waves[:, : COARSE_WAVES + 1], waves[:, COARSE_WAVES + 1 :]]
        if period:
            periods = np.eye(-(-count // period))[places // period]
            own = (periods[:, :, None] * _harmonics(places, period, OWN_WAVES)[:, None]).reshape(count, -1)
            shapes = [
                _harmonics(places, period, min(period, WIDEST) // 2),
                *[own] * (own.shape[1] <= 4 * WIDEST),
                waves,
            ]
        self._shapes = [*(shape for shape in shapes if shape.size), np.eye(count)]
        self._coarse = self._shapes[0][:, : 2 * OWN_WAVES + 1]
        self.widths = [shape.shape[1] for shape in (*self._shapes, self._coarse, self._coarse)]
        self._centre, self._scales = np.full(count, 0.5), np.ones(len(self.widths))

    def __call__(self, profiles: Floats) -> Floats:
        return np.hstack([part / scale for part, scale in zip(self._sets(profiles), self._scales, strict=True)])

    def fit(self, profiles: Floats) -> None:
        """Centre it on the first of these, and scale each set so that the others are about 1 apart."""
        self._centre = profiles[0]
        self._scales = np.array([math.sqrt(2 * part.var(axis=0).sum()) or 1.0 for part in self._sets(profiles)])

    def _sets(self, profiles: Floats) -> list[Floats]:
        away = profiles - self._centre
        # Too little is often far worse than too much, so each side has its own curvature.
        squares = [away.clip(*side) ** 2 @ self._coarse for side in ((0, None), (None, 0))]
        return [*(away @ shape for shape in self._shapes[:-1]), away, *squares]


def _harmonics(places: Floats, period: int, count: int) -> Floats:
    """A constant, and then a cosine and a sine for each wave of the period. Quicker waves are lower."""
    orders = np.arange(1, count + 1)
    angles = 2 * math.pi * np.outer(places, orders) / period
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=2) / orders[:, None] ** 0.75
    return np.column_stack([np.ones(len(places)), waves.reshape(len(places), -1)])
