"""The buffer-metamodel paper's four measures of error, and the regression that it holds its network against."""

from dataclasses import dataclass

import numpy as np

from twinopt.engine.space.axes import Floats


@dataclass(frozen=True)
class Errors:
    """`percent_error` is the mean of each deviation as a share of its true value; None if one of those is 0."""

    rmse: float
    mean_deviation: float
    largest_deviation: float
    percent_error: float | None


def errors_of(predicted: Floats, actual: Floats) -> Errors:
    deviations = np.abs(predicted - actual)
    percent = float(100 * np.mean(deviations / np.abs(actual))) if actual.all() else None
    return Errors(float(np.sqrt(np.mean(deviations**2))), float(deviations.mean()), float(deviations.max()), percent)


def regress(inputs: Floats, targets: Floats, unseen: Floats) -> tuple[str, Floats]:
    """The kind of regression, and its predictions for `unseen` inputs.

    It is exponential, y = exp(a + b·x), unless a target has no logarithm; then it is linear.
    """
    exponential = bool((targets > 0).all())
    values = np.log(targets) if exponential else targets
    centre = inputs.mean(axis=0)
    predicted = values.mean() + (unseen - centre) @ np.linalg.lstsq(inputs - centre, values - values.mean())[0]
    return ("exponential", np.exp(predicted.clip(max=300))) if exponential else ("linear", predicted)
