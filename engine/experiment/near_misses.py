"""What the constraints cost: the designs that beat the winner on the objective, and come nearest to keeping them."""

import numpy as np

from twinopt.engine.experiment.measurement import Measurement
from twinopt.engine.problem.objective import Constraint
from twinopt.engine.space.axes import Floats
from twinopt.engine.statistics.means import LEVEL

MOST_MISSES, MOST_EXAMINED = 5, 30
# A quantity that is off its limit by more than this factor is not near it.
FARTHEST = 4


def nearest_misses(best: Measurement, least: int) -> list[Measurement]:
    """Of the designs with `least` runs or more, each on all its runs: nearest first, and each better than the last.

    A design is only as near as its runs can vouch for, so that a lucky one cannot hide one that is well measured.
    """
    noise, problem, history = best.noise, best.noise.problem, best.noise.history
    if not problem.constraints or problem.has_front or not best.runs:
        return []
    rows, means = history.means(least)
    limits = np.array(list(map(_limit, problem.constraints)))
    scales = np.where(limits, np.abs(limits), np.median(np.abs(means[:, 1:]), axis=0) if len(rows) else 1).clip(1e-300)
    # With noise in the objective, a design must look better than the winner can be.
    reach = (best.samples[0].interval() or (best.samples[0].mean,))[0]
    shares = means[:, 1:].clip(0) / scales
    near = (shares <= np.where(limits < 0, 1 - 1 / FARTHEST, FARTHEST - 1)).all(axis=1)
    places = np.flatnonzero(near & (means[:, 0] < reach - 1e-12 * abs(reach)))
    places = places[np.lexsort((means[places, 0], shares[places].sum(axis=1)))]
    # Without noise the means are all that there is to know, and only those that lead so far can be among the misses.
    places = places[_leading(means[places, 0])] if noise.exact or least == 1 else places
    designs = [Measurement.of(noise, point) for point in history.points[rows[places[:MOST_EXAMINED]]]]
    designs = [design for design in designs if design.runs >= least and (design.point != best.point).any()]
    designs.sort(key=lambda design: (_distance(design, scales), design.samples[0].mean))
    leading = _leading(np.array([design.samples[0].mean for design in designs]))
    return [design for design, leads in zip(designs, leading, strict=True) if leads][:MOST_MISSES]


def _leading(costs: Floats) -> list[bool]:
    """Whether each is lower than all before it."""
    return list(costs < np.minimum.accumulate(np.append(np.inf, costs))[:-1])


def _distance(design: Measurement, scales: Floats) -> float:
    bounds = [margin.mean if (bound := margin.upper(LEVEL)) is None else bound for margin in design.margins]
    return float((np.array(bounds).clip(0) / scales).sum())


def _limit(constraint: Constraint) -> float:
    """A constant ceiling, the negative of a constant floor, or else 0."""
    for side, sign in ((constraint.high, 1), (constraint.low, -1)):
        if not (side.outputs or side.variables):
            return sign * float(side({}))
    return 0.0
