"""The five criteria by which series are ranked (section 5 of the adaptive-network paper).

Everything here is to be minimised: the values of a maximised objective come negated.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from twinopt.engine.space.axes import Floats
from twinopt.engine.statistics.means import box

WEIGHTS = (0.22, 0.56, 0.12, 0.06, 0.04)
# From the best end. The paper does not publish its own, and equal ones would cancel the quartiles.
QUARTILE_WEIGHTS = (0.4, 0.3, 0.2, 0.1)
EPSILON = 0.001


@dataclass(frozen=True)
class SeriesResults:
    """The repeats of one setting of a method.

    values: each experiment's best value, or NaN if it found nothing feasible.
    found_at: the runs that each took to find it.
    generated: the box of all the values that the searches produced, or None if every run failed.
    """

    values: Floats
    found_at: Floats
    generated: Floats | None


def pooled(sketches: Sequence[Sequence[float]], counts: Sequence[int], shares: Sequence[float]) -> Floats:
    """Quantiles of several samples taken together, from evenly ranked values of each. Exact if those are all."""
    values = np.concatenate(sketches)
    weights = np.concatenate(
        [np.full(len(s), count / max(len(s), 1)) for s, count in zip(sketches, counts, strict=True)]
    )
    order = np.argsort(values, kind="stable")
    # Each value sits at the middle of the ranks that it stands for.
    ranks = np.cumsum(weights[order]) - (weights[order] + 1) / 2
    return np.asarray(np.interp(np.multiply(shares, sum(counts) - 1), ranks, values[order]))


def criteria(
    series: Sequence[SeriesResults],
    budget: int,
    optimum: float | None = None,
    epsilon: float = EPSILON,
    quartile_weights: Sequence[float] = QUARTILE_WEIGHTS,
) -> Floats:
    """f1 to f5 for each series of one model. Without an `optimum`, the best value found stands in."""
    found = np.concatenate([entry.values[~np.isnan(entry.values)] for entry in series])
    seen = np.concatenate([found, *(entry.generated for entry in series if entry.generated is not None)])
    if not len(found):
        return np.tile([0.0, 1, 1, 1, 1], (len(series), 1))
    best = found.min() if optimum is None else optimum
    # Under noise a single run can beat the best estimate, and f5 must not hold that against a method.
    lowest, worst = min(best, seen.min()), max(best, seen.max())

    def spread(figures: Floats, origin: float, scale: float) -> float:
        """Equations 9 to 14: the distance to the best end of a box, plus its weighted quarters."""
        return float(abs(figures[0] - origin) + np.diff(figures) @ quartile_weights) / scale if scale else 0.0

    rows = []
    for entry in series:
        values = np.nan_to_num(entry.values, nan=worst)
        # The factor lets a difference of exactly epsilon pass despite rounding.
        f1 = np.mean(np.abs(entry.values - best) <= epsilon * (1 + 1e-9))
        f2 = abs(values.min() - best) / (worst - lowest) if worst > lowest else 0.0
        f3 = spread(box(values), best, worst - lowest)
        f4 = spread(box(entry.found_at), 1, budget)
        f5 = 1.0 if entry.generated is None else spread(entry.generated, lowest, worst - lowest)
        rows.append([f1, 1, 1, f4, f5] if np.isnan(entry.values).all() else [f1, f2, f3, f4, f5])
    return np.asarray(np.clip(np.array(rows, dtype=float), 0, 1))


def scores(figures: Floats, weights: Sequence[float] = WEIGHTS) -> Floats:
    """Equation 17. Lower is better, so f1 counts as its complement."""
    return np.asarray(np.column_stack([1 - figures[:, 0], figures[:, 1:]]) @ weights)
