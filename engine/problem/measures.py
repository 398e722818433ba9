"""The measures of a fit. Each is written as residuals, whose root mean square is lowest where the measure is best."""

import math
from typing import Literal, TypeAlias

import numpy as np

from twinopt.engine.space.axes import Floats

Measure: TypeAlias = Literal["rmse", "log", "nse", "kge"]
# Under these, every output counts alike, however many measurements it has.
EFFICIENCIES = ("nse", "kge")
# Measurements that include 0 are raised by this share of their mean before a logarithm is taken.
OFFSET = 0.01


def width_of(measure: Measure, count: int) -> int:
    """The number of residuals for so many measurements of one output."""
    return count + 2 * (measure == "kge")


def objection(measure: Measure, measured: Floats) -> str:
    """Why this measure cannot be taken of these measurements, if so."""
    if measure == "log" and (measured.min() < 0 or not measured.any()):
        return f"has the value {measured.min():g}, which has no logarithm"
    if measure in EFFICIENCIES and not np.ptp(measured):
        return f"does not vary, and {measure} compares with its variation"
    if measure == "kge" and abs(measured.mean()) <= 1e-9 * measured.std():
        return "has the mean 0, by which kge would divide"
    return ""


def residuals_of(measure: Measure, simulated: Floats, measured: Floats, errors: Floats | None = None) -> Floats:
    """A row for each run. Their squares add up to the number of measurements times the square of the misfit.

    The square of that misfit is 1 - NSE under "nse", and the misfit itself is 1 - KGE under "kge".
    """
    if measure == "kge":
        return _kling_gupta(simulated, measured)
    if measure == "log":
        offset = 0.0 if measured.all() else OFFSET * measured.mean()
        ratios = _logarithm(simulated + offset, 1e-6 * (measured + offset).min()) - np.log(measured + offset)
        return np.asarray(ratios if errors is None else ratios * (measured + offset) / errors)
    differences = simulated - measured if errors is None else (simulated - measured) / errors
    return np.asarray(differences / spread(measured, errors) if measure == "nse" else differences)


def spread(measured: Floats, errors: Floats | None = None) -> float:
    """The root mean square of the residuals that the best constant would leave."""
    weights = np.ones(len(measured)) if errors is None else errors**-2.0
    return math.sqrt((weights * (measured - np.average(measured, weights=weights)) ** 2).mean())


def _logarithm(values: Floats, floor: float) -> Floats:
    """Below the floor it goes on falling, so that a run that gives 0 or less is poor, and has not failed."""
    return np.asarray(np.log(np.maximum(values, floor)) - np.log1p(np.maximum(floor - values, 0) / floor))


def _kling_gupta(simulated: Floats, measured: Floats) -> Floats:
    """Gupta and others (2009): 1 - KGE is the length of (r - 1, ratio of deviations - 1, ratio of means - 1).

    1 - r is half the mean square of the differences between the standardised series. Its part is spread over those,
    which tells a least-squares search far more than one number would.
    """
    mean, deviation = simulated.mean(axis=1, keepdims=True), simulated.std(axis=1, keepdims=True)
    flat = deviation <= 1e-12 * np.abs(mean)
    apart = (
        np.where(flat, 0, (simulated - mean) / np.where(flat, 1, deviation))
        - (measured - measured.mean()) / measured.std()
    )
    square = (apart**2).mean(axis=1, keepdims=True)
    ratios = np.hstack([deviation / measured.std() - 1, mean / measured.mean() - 1])
    return np.hstack([apart * np.where(flat, 1, np.sqrt(square) / 2), ratios * math.sqrt(len(measured))])
