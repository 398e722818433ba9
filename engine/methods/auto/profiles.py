"""The moves of `auto` on a profile: smooth changes, from the whole list down to one element."""

import numpy as np
from numpy.random import Generator

from twinopt.engine.methods.auto import tuning
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space


def reshaped(space: Space, points: Points, rng: Generator, least: float = 0.0) -> Points:
    """The points with each profile changed, by `least` of its range or more at some element."""
    points = points.copy()
    for place, period in space.profiles:
        top, profiles = space.top[place], points[:, place]
        changes = sum(_bumps(*profiles.shape, period, rng) * (rng.random((len(points), 1)) < p) for p in tuning.BUMPS)
        changes = changes / np.abs(changes).max(axis=1, keepdims=True).clip(1e-9)
        smallest = max(least, tuning.LEAST_MOVE, 0.6 / top.max())
        sizes = np.exp(rng.uniform(np.log(smallest), np.log(max(0.3, 1.5 * smallest)), (len(points), 1)))
        evened = rng.random((len(points), 1)) < tuning.EVENED * (not least)
        changes = np.where(evened, _evening(profiles, period, rng), sizes * top * changes)
        points[:, place] = (profiles + changes).round().clip(0, top)
    return points


def _bumps(size: int, count: int, period: int | None, rng: Generator) -> Floats:
    """A bell of any width and sign. With a period, it comes in every one, in some that follow each other, or in one."""
    places, span = np.arange(count), period or count
    away = np.abs(places % span - rng.uniform(-0.5, span - 0.5, (size, 1)))
    away = np.minimum(away, span - away) if period else away
    widths = np.exp(rng.uniform(np.log(0.4), np.log(span / 2), (size, 1)))
    bumps = rng.standard_normal((size, 1)) * np.exp(-0.5 * (away / widths) ** 2)
    periods = -(-count // span)
    lengths = np.where(rng.random((size, 1)) < 0.5, periods, rng.integers(1, periods + 1, (size, 1)))
    return np.asarray(bumps * ((places // span - rng.integers(periods, size=(size, 1))) % periods < lengths))


def _evening(profiles: Points, period: int | None, rng: Generator) -> Floats:
    """Changes that draw each element towards its neighbours, or towards those a period away, or push it from them."""
    padded = np.pad(profiles, ((0, 0), (1, 1)), mode="edge")
    targets = (padded[:, :-2] + padded[:, 2:] + profiles) / 3
    if period:
        shifted = (np.roll(profiles, period, axis=1) + np.roll(profiles, -period, axis=1) + profiles) / 3
        targets = np.where(rng.random((len(profiles), 1)) < 0.5, shifted, targets)
    targets = np.where(rng.random((len(profiles), 1)) < 0.25, profiles.mean(axis=1, keepdims=True), targets)
    return np.asarray((targets - profiles) * rng.uniform(-0.3, 1, (len(profiles), 1)))
