"""What a calibration found: the simulation beside the data, how good the fit is, and what the data fix."""

import math
from typing import Any

import numpy as np

from twinopt.engine.experiment.measurement import Measurement
from twinopt.engine.experiment.ranges import EXACT, Profiles
from twinopt.engine.problem.fit import Fit, rms
from twinopt.engine.problem.matching import Matching, Measured
from twinopt.engine.problem.measures import Measure, objection, residuals_of
from twinopt.engine.records import SeriesOutputs
from twinopt.engine.series import CLOCK, DATE, DAY
from twinopt.engine.space.axes import Floats

# Fewer residuals than this show no pattern.
LEAST_FOR_PATTERN = 8
# Independent residuals follow each other more closely than this many standard errors in about one series of 100.
PATTERN = 2.33
# One run of a noisy model seldom lies further from the mean than this many times the usual distance.
STRAYING = 1.7


def describe_fit(fit: Fit, best: Measurement) -> dict[str, Any]:
    """The `fit` of an outcome."""
    problem, history = best.noise.problem, best.noise.history
    records = [history.records_at(best.scored, case) for case in range(len(history.by_case))]
    simulated = fit.simulated(*records)
    runs = [own[0] for own in records if isinstance(own[0], SeriesOutputs)]
    matchings = {place: matching for run in runs for place, matching in run.matching.items()}
    profiles, used = Profiles.of(problem, history, best.point), [fit.data[place] for place in simulated]
    meant = {each.name for each in used} | {each.errors_from for each in used}
    return {
        "clock": next((each.times.name for each in used if each.times), None),
        "measure": fit.measure,
        "series": [_series(fit, place, values, matchings[place]) for place, values in simulated.items()],
        "unused": list(dict.fromkeys([*fit.ignored, *(each.name for each in fit.data if each.name not in meant)])),
        **(profiles.describe() if profiles else {"ranges": {}, "tradeoffs": [], "tolerated": None, "better": None}),
    }


def _series(fit: Fit, place: int, simulated: Floats, matching: Matching) -> dict[str, Any]:
    own, errors = fit.data[place], fit.errors_of(place)
    times = own.times.values[own.known] if own.times else np.flatnonzero(own.known)
    order = times.argsort(kind="stable")
    measured, simulated, errors = own.targets[order], simulated[:, order], None if errors is None else errors[order]
    mean, (low, high) = simulated.mean(axis=0), np.quantile(simulated, [0.05, 0.95], axis=0)
    columns = {"measured": measured, "mean": mean, "low": low, "high": high, "errors": errors}
    return {
        "name": own.name,
        "experiment": own.experiment or None,
        "scale": own.scale,
        "rms": float(rms(mean - measured)),
        "length": matching.length,
        "rows": len(own.values),
        "matched": matching.text,
        "assumed": matching.assumed,
        **_quality("log" if fit.measure == "log" else "rmse", simulated, measured, errors, matching.length > 1),
        **_axis(own, times[order]),
        **{key: None if column is None else column.tolist() for key, column in columns.items()},
    }


def _axis(measured: Measured, times: Floats) -> dict[str, Any]:
    """Dates count in days from the file's first, and clock times in hours. Without times, these are row numbers."""
    if (own := measured.times) is None:
        return {"clock": None, "times": times.tolist(), "dates": None}
    numbers = (times - measured.moments[0]) / DAY if own.unit == DATE else times / 3600 if own.unit == CLOCK else times
    dates = own.written(times) if own.unit == DATE else None
    return {"clock": own.name + " (h)" * (own.unit == CLOCK), "times": numbers.tolist(), "dates": dates}


def _quality(
    measure: Measure, simulated: Floats, measured: Floats, errors: Floats | None, is_series: bool
) -> dict[str, Any]:
    """The share that is explained is judged on the scale on which the fit was made, against the best constant."""
    residuals, mean = residuals_of(measure, simulated, measured, errors), simulated.mean(axis=0)
    exact = rms(mean - measured) <= EXACT * rms(measured)
    found: dict[str, Any] = {"explained": None, "kge": None, "residuals": _verdict(residuals, bool(exact))}
    if is_series and len(measured) > 2 and np.ptp(measured):
        # The residuals of any two constants differ by a multiple of the weights, and the best leaves none of that.
        one, other = residuals_of(
            measure, np.outer([1, 2], np.full(len(measured), np.abs(measured).max())), measured, errors
        )
        weights = other - one
        variation = rms(one - weights * (one @ weights) / (weights @ weights))
        found["explained"] = 1 - float(rms(residuals.mean(axis=0)) / variation) ** 2
        if not objection("kge", measured):
            found["kge"] = 1 - math.sqrt((residuals_of("kge", mean[None], measured) ** 2).sum() / len(measured))
    return found


def _verdict(residuals: Floats, exact: bool) -> str | None:
    """Whether the residuals of some runs, in the order of time, are "negligible", like "noise", or show a "pattern"."""
    mean, (runs, count) = residuals.mean(axis=0), residuals.shape
    if exact:
        return "negligible"
    if count < LEAST_FOR_PATTERN:
        return None
    # The data are one more run, whose luck may last from one time to the next as that of the model's runs does.
    if runs > 1 and rms(mean) <= STRAYING * math.sqrt(residuals.var(axis=0, ddof=1).mean() * (1 + 1 / runs)):
        return "noise"
    # Ranks keep a few large residuals from hiding a pattern, and their signs let a constant bias count as one.
    ranks = np.sign(mean) * (1 + np.abs(mean).argsort().argsort())
    return "pattern" if ranks[1:] @ ranks[:-1] / (ranks @ ranks) > PATTERN / math.sqrt(count) else "noise"
