"""A profile in a few numbers: the heights of its shape at some knots, and a factor on that shape for each period.

There are more knots as the runs grow in number, until each element can move by itself.
"""

import numpy as np

from twinopt.engine.methods.auto import tuning
from twinopt.engine.space.axes import Floats


class ProfileBasis:
    """For a list of `count` elements, after so many `rows`. Profiles and coefficients run from 0 to 1.

    size, knots: the number of coefficients, and how many of the first are heights.
    is_fine: whether the knots can grow no further, so that what they leave out is searched as well.
    """

    def __init__(self, count: int, period: int | None, rows: int) -> None:
        span = period or count
        self._phases, self._periods = np.arange(count) % span, np.arange(count) // span
        periods = int(self._periods[-1]) + 1
        self._factor_hats = _hats(periods, min(periods, tuning.MOST_FACTORS), False)[:, : periods * (periods > 1)]
        factors, ladder = self._factor_hats.shape[1], [min(span, tuning.MOST_KNOTS)]
        while ladder[0] >= 2 * tuning.LEAST_KNOTS:
            ladder.insert(0, ladder[0] // 2)
        due = [knots for knots in ladder if rows < tuning.REFINING * (knots + factors) ** 2]
        self.is_fine, self.knots = not due, (due or ladder[::-1])[0]
        self._shape_hats, self.size = _hats(span, self.knots, bool(period)), self.knots + factors
        self._to_knots = np.linalg.pinv(self._shape_hats[self._phases]).T
        self._to_factors = np.linalg.pinv(self._factor_hats).T

    def coefficients(self, profiles: Floats) -> Floats:
        """A factor of 1 has the coefficient 0.5."""
        heights, members = profiles @ self._to_knots, np.eye(len(self._factor_hats))[self._periods]
        shapes = (heights @ self._shape_hats.T)[:, self._phases] + tuning.PROFILE_FLOOR
        factors = ((profiles + tuning.PROFILE_FLOOR) * shapes) @ members / (shapes**2 @ members).clip(1e-9)
        return np.hstack([heights, factors @ self._to_factors / 2])

    def profiles(self, coefficients: Floats) -> Floats:
        heights, factors = np.split(coefficients, [self.knots], axis=1)
        shapes = (heights @ self._shape_hats.T)[:, self._phases] + tuning.PROFILE_FLOOR
        scales = (2 * factors @ self._factor_hats.T)[:, self._periods] if factors.size else 1
        return np.asarray(shapes * scales - tuning.PROFILE_FLOOR)

    def detail(self, profiles: Floats) -> Floats:
        """What the coefficients leave out."""
        return np.asarray(profiles - self.profiles(self.coefficients(profiles)))

    def directions(self, profile: Floats) -> Floats:
        """[coefficient, element]: how a profile changes with each."""
        own = self.coefficients(profile[None])
        return np.asarray(self.profiles(own + np.eye(self.size)) - self.profiles(own))


def _hats(length: int, knots: int, cyclic: bool) -> Floats:
    """[element, knot]: the weights that join evenly spaced knots by straight lines."""
    places = np.arange(knots) * (length / knots if cyclic else (length - 1) / max(knots - 1, 1))
    return np.array(
        [np.interp(np.arange(length), places, own, period=length if cyclic else None) for own in np.eye(knots)]
    ).T
