"""Student's t statements about a mean, from independent runs."""

import math

import numpy as np

from twinopt.engine.space.axes import Floats

QUARTILES = (0, 0.25, 0.5, 0.75, 1)

LEVEL = 0.95


def interval(values: Floats) -> tuple[float, float] | None:
    """The 95% confidence interval of the mean; None for fewer than two values."""
    if len(values) < 2:
        return None
    from scipy.special import stdtrit

    mean = mean_of(values)
    half = float(stdtrit(len(values) - 1, (1 + LEVEL) / 2)) * standard_error(values)
    return mean - half, mean + half


def chance_at_most_zero(values: Floats) -> float | None:
    """The confidence that the mean is at most 0; None for fewer than two values."""
    if len(values) < 2:
        return None
    from scipy.special import stdtr

    error = standard_error(values)
    return float(stdtr(len(values) - 1, -values.mean() / error) if error else values[0] <= 0)


def mean_of(values: Floats) -> float:
    """The mean, without a rounding error if all values are the same."""
    return float(values[0] + (values - values[0]).mean())


def standard_error(values: Floats) -> float:
    """That of the mean of two or more values. Squaring them would overflow on a penalty such as 1e200."""
    return math.hypot(*(values - mean_of(values)).tolist()) / math.sqrt(len(values) * (len(values) - 1))


def box(values: Floats) -> Floats:
    """The minimum, the quartiles and the maximum."""
    return np.asarray(np.quantile(values, QUARTILES))
