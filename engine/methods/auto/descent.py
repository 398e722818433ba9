"""The next profile to run where a series is modelled: many changes of single elements at once, on that model.

It is Thompson sampling: each choice descends on another draw of what the series may be.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from twinopt.engine.methods.auto import tuning
from twinopt.engine.methods.auto.candidates import allowed
from twinopt.engine.methods.auto.model.model_list import ModelList
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points


class Merits(NamedTuple):
    """For each point: its cost, by how much its elements break their limits, and its worst margin on any other."""

    costs: Floats
    excess: Floats
    margins: Floats

    @classmethod
    def of(cls, models: ModelList, points: Points) -> "Merits":
        targets, scores = models.targets, models.expected(points)
        others = np.delete(scores, [0, *np.flatnonzero(targets.by_element)], axis=0)
        return cls(scores[0], targets.excess_of_elements(points), others.max(axis=0, initial=-np.inf).clip(-1e100))


def descend(models: ModelList, start: Points, boldness: float, rng: Generator) -> Points:
    """With a `boldness` of 0 it looks for the next leader, by cautious predictions.

    Changes that each keep the limits may break a few together, so a step down is followed by steps that mend those.
    """
    region, series = models.region, models.targets.series
    assert series
    low, high = ((models.targets.centre + side * series.reach).clip(0, region.high) for side in (-1, 1))
    point, columns = start.clip(low, high), region.ordered
    with models.targets.drawn(boldness, rng):
        for mending in [False, *[True] * tuning.MENDING_STEPS]:
            if mending and not models.targets.excess_of_elements(point[None])[0]:
                break
            steps = (
                np.ceil(series.reach[columns] * rng.uniform(0, 0.5 if mending else 0.8) ** 2).astype(np.int64).clip(1)
            )
            trials = np.tile(point, (1 + 2 * len(columns), 1))
            trials[1 + np.arange(2 * len(columns)), columns.repeat(2)] += np.column_stack([steps, -steps]).ravel()
            trials = trials.clip(low, high)
            mixed = _mixtures(trials, Merits.of(models, trials), mending, rng)
            if len(candidates := allowed(region, np.vstack([point, mixed]), rng)):
                costs, excess, margins = Merits.of(models, candidates)
                point = candidates[np.lexsort((costs, excess * mending + margins.clip(0)))[0]]
    return point if region.space.allows(point[None])[0] else start


def _mixtures(trials: Points, merits: Merits, mending: bool, rng: Generator) -> Points:
    """Points that make some of the changes that help alone. Each puts its own price on the limit that they share."""
    costs, excess, margins = ((values[1:] - values[0]).reshape(-1, 2) for values in merits)
    moving, size = margins != 0, tuning.MIXTURES
    rates = np.abs(costs[moving] / margins[moving]) if moving.any() else np.zeros(1)
    changes = costs + np.quantile(rates, rng.random(size))[:, None, None] * margins
    if mending:
        # Of the elements that would each mend a limit, the one that does most for it is enough.
        gains = np.pad(-excess.min(axis=1), 2)
        most = np.lib.stride_tricks.sliding_window_view(gains, 5).max(axis=1)
        changes = np.broadcast_to(excess * (gains[2:-2] >= most / 2)[:, None], changes.shape)
    else:
        # A change that makes a broken limit a little worse is mended afterwards.
        changes = np.where(excess > tuning.SLIGHT_EXCESS * np.abs(excess).mean(), np.inf, changes)
    helps, better = changes.min(axis=2) < 0, changes.argmin(axis=2)
    # Neighbours act on each other, so most mixtures leave gaps between the elements that they change.
    taken = helps & ((np.arange(len(costs)) + rng.integers(6, size=(size, 1))) % rng.integers(1, 4, (size, 1)) == 0)
    taken &= rng.random(taken.shape) < rng.uniform(0, 3, (size, 1))
    chosen = np.stack([taken & (better == 0), taken & (better == 1)], axis=2).reshape(size, -1)
    return np.asarray(trials[0] + (chosen @ (trials[1:] - trials[0]).astype(float)).round().astype(np.int64))
