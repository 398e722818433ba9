"""The next profile to run where a series is modelled: many changes of single elements at once, on that model.

It is Thompson sampling: each choice descends on another draw of what the series may be.
"""

import numpy as np
from numpy.random import Generator

from twinopt.engine.methods.auto import tuning
from twinopt.engine.methods.auto.candidates import allowed
from twinopt.engine.methods.auto.model import ModelList
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points


def descend(models: ModelList, start: Points, boldness: float, rng: Generator) -> Points:
    """With a `boldness` of 0 it looks for the next leader, by cautious predictions."""
    region, series = models.region, models.targets.series
    assert series
    low, high = (models.targets.centre + side * series.reach for side in (-1, 1))
    point, columns = start.clip(low, high), region.ordered
    with models.targets.drawn(boldness, rng):
        for _ in range(tuning.DESCENTS):
            steps = np.ceil(series.reach[columns] * rng.uniform(0, 0.7) ** 2).astype(np.int64).clip(1)
            trials = np.tile(point, (1 + 2 * len(columns), 1))
            trials[1 + np.arange(2 * len(columns)), columns.repeat(2)] += np.column_stack([steps, -steps]).ravel()
            trials = trials.clip(np.maximum(low, 0), np.minimum(high, region.high))
            mixed = _mixtures(trials, *_merits(models, trials), rng)
            candidates = allowed(region, np.vstack([point, mixed]), rng)
            costs, own, shared = _merits(models, candidates) if len(candidates) else (np.empty(0),) * 3
            point = candidates[np.lexsort((costs, (own + shared.clip(0)).round(9)))[0]] if len(costs) else point
    return point if region.space.allows(point[None])[0] else start


def _merits(models: ModelList, points: Points) -> tuple[Floats, Floats, Floats]:
    """Each point's cost, by how much its elements break their limits, and its worst margin on any other limit."""
    scores, excess = models.expected(points), models.targets.excess_of_elements(points)
    others = scores[1:][~np.append(models.targets.by_element[1:], [False] * models.targets.fails).astype(bool)]
    return scores[0], excess, others.max(axis=0) if len(others) else np.zeros(len(points))


def _mixtures(trials: Points, costs: Floats, own: Floats, shared: Floats, rng: Generator) -> Points:
    """Points that make some of the changes that help alone. Each puts its own price on the limit that they share."""
    costs, own, shared = ((values[1:] - values[0]).reshape(-1, 2) for values in (costs, own, shared))
    moving, size = shared != 0, tuning.MIXTURES
    rates = np.abs(costs[moving] / shared[moving]) if moving.any() else np.zeros(1)
    prices = np.quantile(rates, rng.random(size))[:, None, None]
    merits = costs + prices * shared + 1e6 * (np.abs(costs).max() or 1) * own / (np.abs(own).max() or 1)
    helps, better = merits.min(axis=2) < 0, merits.argmin(axis=2)
    # Neighbours act on each other, so most mixtures leave gaps between the elements that they change.
    strides = rng.integers(1, 4, (size, 1))
    taken = helps & ((np.arange(len(costs)) + rng.integers(6, size=(size, 1))) % strides == 0)
    taken &= rng.random(taken.shape) < rng.uniform(0, 3, (size, 1))
    changes = (trials[1:] - trials[0]).astype(float)
    chosen = np.stack([taken & (better == 0), taken & (better == 1)], axis=2).reshape(size, -1)
    return np.asarray(trials[0] + (chosen @ changes).round().astype(np.int64))
