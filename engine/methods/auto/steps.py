"""Steps of an `auto` search that make several good changes at once, as random moves seldom would."""

import numpy as np
from numpy.random import Generator

from twinopt.engine.methods.auto.model import ModelList
from twinopt.engine.space.points import Points

# A sweep tries each of so many variables at these shares of its range, up and down.
MOST_SWEPT, REACHES = 100, (0.03, 0.1, 0.3)


def sweep(models: ModelList, start: Points, size: int, rng: Generator) -> Points:
    """Points that make many of the changes at once which each improve `start` alone."""
    box = models.box
    columns = rng.permutation(box.ordered)[:MOST_SWEPT]
    if len(columns) < 3:
        return models.leaders[:0]
    reach = np.ceil(np.outer(box.width[columns], REACHES) * rng.uniform(0.5, 1)).astype(np.int64)
    values = (start[columns, None] + np.hstack([0 * reach[:, :1], reach, -reach])).clip(
        box.low[columns, None], box.high[columns, None]
    )
    trials = np.tile(start, (values.size, 1))
    trials[np.arange(values.size), columns.repeat(values.shape[1])] = values.ravel()
    best = values[np.arange(len(columns)), models.expected(trials).reshape(values.shape).argmin(axis=1)]
    shares = (rng.random((size, len(columns))) < rng.uniform(0.3, 1.2, (size, 1))) * rng.uniform(0.5, 1.2, (size, 1))
    points = np.tile(start, (size, 1))
    points[:, columns] += (shares.clip(0, 1) * (best - start[columns])).round().astype(np.int64)
    return points


def blends(leader: Points, good: Points, size: int, models: ModelList, rng: Generator) -> Points:
    """Sums of the moves that led from the leader to good candidates: what helps alone often helps together."""
    if not len(good):
        return good
    first, second = good[rng.integers(len(good), size=(2, size))]
    weights = np.where(rng.random((size, 1)) < 0.5, 1, rng.uniform(0, 1.5, (size, 2))).T[:, :, None]
    summed = leader + (weights[0] * (first - leader) + weights[1] * (second - leader)).round().astype(np.int64)
    mixed = np.where(models.box.space.unordered, np.where(first == leader, second, first), summed)
    return np.asarray(mixed.clip(models.box.low, models.box.high))
