"""What a calibration found: the simulation beside the data, and how closely the data fix each variable."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from twinopt.engine.experiment.measurement import Measurement
from twinopt.engine.problem.fit import Fit, rms
from twinopt.engine.space.axes import Floats, Indices

# A fit is about as good if its misfit is higher by no more than this share.
AS_WELL = 0.1
# No misfit counts as less than this share of the data's own size, since data have only so many digits.
EXACT = 1e-3
# Two variables trade off if their errors are this correlated, and each is loose by this share of its size or range.
CORRELATED, LOOSE = 0.9, 0.05
# The cosine above which two variables have the same effect on the residuals.
SAME_EFFECT = 0.97
# Close runs on one seed agree, which passes for little noise and would give wild slopes.
LEAST_NOISE = 0.08


def describe_fit(fit: Fit, best: Measurement) -> dict[str, Any]:
    """The `fit` of an outcome."""
    records = best.noise.history.records_at(best.scored)
    simulated, series, begin = fit.simulated(records), [], 0
    for each in fit.data:
        rows = np.flatnonzero(each.known)
        own, begin = simulated[:, begin : begin + len(rows)], begin + len(rows)
        low, high = np.quantile(own, [0.05, 0.95], axis=0)
        columns = {"measured": each.values[rows], "mean": own.mean(axis=0), "low": low, "high": high}
        columns["times"] = fit.time_column.times[rows] if fit.time_column else rows
        order, misfit = columns["times"].argsort(kind="stable"), float(rms(columns["mean"] - columns["measured"]))
        described = {"name": each.name, "scale": each.scale, "rms": misfit}
        described["length"] = len(fit.layout(next(run for run in records if isinstance(run, dict)))[each.name])
        series.append(described | {"rows": len(each.values)} | {key: c[order].tolist() for key, c in columns.items()})
    return {
        "clock": fit.time_column and fit.time_column.name,
        "series": series,
        **_ranges(fit, best, fit.residuals(records)),
    }


def _ranges(fit: Fit, best: Measurement, residuals: Floats) -> dict[str, Any]:
    """How far each variable can move while the others make up for it, if the residuals were linear in them all."""
    from scipy.special import stdtrit

    space, point = best.noise.problem.space, best.point
    moving = np.flatnonzero(~space.unordered & (space.top > 0) & space.active(point[None])[0])
    if (found := _curvature(fit, best, moving)) is None:
        return {"ranges": {}, "tradeoffs": [], "tolerated": None}
    curvature, cosines = found
    square, (runs, count) = float(rms(residuals.mean(axis=0))) ** 2, residuals.shape
    # Few measurements leave more uncertainty than that, as their 95% confidence region shows.
    freedom = max(count - len(moving), 1)
    excess = square * max((1 + AS_WELL) ** 2 - 1, float(stdtrit(freedom, 0.975)) ** 2 / freedom * (count > len(moving)))
    excess += float(residuals.var(axis=0).mean()) / max(runs - 1, 1)
    excess += (EXACT * float(rms(fit.targets / fit.scales))) ** 2 or 1e-300
    # The last term keeps a direction that has no effect at all to about twice its range.
    precision = curvature / excess + 0.3 * np.eye(len(moving))
    halves = np.sqrt(np.linalg.inv(precision).diagonal())
    top, names = space.top[moving], [space.names[column] for column in moving]
    ends = np.tile(point, (3, 1))
    ends[:, moving] = (point[moving] + np.trunc(np.outer([-1, 0, 1], halves * top))).clip(0, top)
    cells, ranges, sizes = space.cells(ends), {}, []
    for name, column in zip(names, moving.tolist(), strict=True):
        low, value, high = (row[column] for row in cells)
        shares = (ends[:, column] / space.top[column]).tolist()
        ranges[name] = {"low": low, "value": value, "high": high, "shares": shares}
        numeric = all(isinstance(end, int | float) for end in (low, high))
        # The value itself, in ranges.
        size = abs(value) * (shares[2] - shares[0]) / abs(high - low) if numeric and low != high else 1.0
        sizes.append(min(size, 1.0) if low != high else np.inf)
    tradeoffs = [
        {"variables": [names[one], names[other]], "correlation": correlation}
        for one, other, correlation in _pairs(precision, cosines, np.array(sizes))
    ]
    return {"ranges": ranges, "tradeoffs": tradeoffs, "tolerated": (square + excess) ** 0.5}


def _pairs(precision: Floats, cosines: Floats, sizes: Floats) -> Iterator[tuple[int, int, float]]:
    """The variables that trade off.

    One of each pair is then held fixed, or its uncertainty would spread to all others.
    """
    free = np.arange(len(sizes))
    while True:
        shape, like = np.linalg.inv(precision[np.ix_(free, free)]), cosines[np.ix_(free, free)]
        halves = np.sqrt(shape.diagonal())
        correlations, loose = shape / np.outer(halves, halves), halves > LOOSE * sizes[free]
        # Where noise leaves many variables loose, no two seem correlated. Two with the same effect still trade off.
        correlations = np.where(np.abs(like) > SAME_EFFECT, -like, correlations)
        alike = np.triu((np.abs(correlations) > CORRELATED) & np.outer(loose, loose), 1)
        if not alike.any():
            return
        one, other = divmod(int((alike * (1 + np.abs(like))).argmax()), len(free))
        yield int(free[one]), int(free[other]), float(correlations[one, other])
        free = np.delete(free, one)


def _curvature(fit: Fit, best: Measurement, moving: Indices) -> tuple[Floats, Floats] | None:
    """That of the squared misfit, and the cosines between the variables' effects. None if the runs are too few.

    Both come from a local model of the search's runs.
    """
    from twinopt.engine.surrogates.quadratic import MOST_ROWS, LocalQuadratic

    history, noisy, n = best.noise.history, best.noise.noisy, len(moving)
    rows = history.searched[~np.isnan(history.scores[history.searched, 0])]
    steps = history.points[rows] - best.point
    alike = ~np.delete(steps, moving, axis=1).any(axis=1)
    rows, offsets = rows[alike], steps[alike][:, moving] / best.noise.problem.space.top[moving]
    distances = np.unique(np.linalg.norm(offsets, axis=1))
    if not n or len(np.unique(offsets, axis=0)) < 2 * n + 2:
        return None
    near = np.linalg.norm(offsets, axis=1).argsort(kind="stable")[:MOST_ROWS]
    unit = max(float(distances[: 2 * n + 2].max()), 1e-4)
    model = LocalQuadratic.about(offsets[near], fit.residuals(history.records_at(rows[near])), unit, noisy, LEAST_NOISE)
    slopes = model.slopes(np.zeros(n))
    values, axes = np.linalg.eigh(slopes.T @ slopes)
    # Noise in the slopes would pass for an effect.
    values -= noisy * (axes.T @ model.slope_errors(n) @ axes).diagonal()
    effects = slopes / np.linalg.norm(slopes, axis=0).clip(1e-300)
    return (axes * values.clip(0)) @ axes.T / len(slopes), effects.T @ effects
