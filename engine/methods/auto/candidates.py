"""The search for the points with the highest acquisition: an evolution of candidates on the surrogates."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from twinopt.engine.methods.auto import tuning
from twinopt.engine.methods.auto.model.model_list import ModelList
from twinopt.engine.methods.auto.region import SearchRegion
from twinopt.engine.methods.parts.moves import rearrange
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points, distinct


def evolve(
    models: ModelList, worth: Callable[[Points], Floats], hints: Points, parents: int, rng: Generator
) -> tuple[Points, Floats]:
    """Candidates with their worth, the best first. Each generation descends from the best of all before it.

    The first descends from the leaders, and takes in the `hints`. A worth of minus infinity rules a point out.
    """
    region, size, leaders = models.region, tuning.GENERATION, models.leaders
    origins = leaders[: models.members] if models.members > 1 else leaders[[0, 0, *range(len(leaders))][: parents + 2]]
    trials = single_changes(region, leaders[0], rng)
    drawn = [hints, leaders[: size // 4], region.space.sample(size // 8, rng)]
    drawn.append(combinations(trials, -models.expected(trials)[0], size // 2, rng))
    points, values = leaders[:0], np.empty(0)
    for generation in range(tuning.GENERATIONS):
        drawn += [mutations(region, origins, size, rng), steps(region, origins, size // 12, rng)]
        if region.space.profiles:
            drawn[-2:] = drawn[-2][::3], drawn[-1], steps(region, origins, size, rng, sparse=True)
        if generation and generation % 2 == 0:
            trials = single_changes(region, origins[0], rng)
            drawn.append(combinations(trials, worth(trials).clip(-1e9), size // 3, rng))
        new, drawn = (
            distinct(np.vstack([points, allowed(region, region.projected(np.vstack(drawn)), rng)]))[len(points) :],
            [],
        )
        if len(new):
            points, values = np.vstack([points, new]), np.concatenate([values, worth(new)])
            order = np.argsort(-values, kind="stable")
            points, values = points[order], values[order]
            origins = points[:parents]
    return points[values > -np.inf], values[values > -np.inf]


def mutations(region: SearchRegion, origins: Points, size: int, rng: Generator) -> Points:
    """Points near `origins`, from a hair's breadth away to across the region.

    Most change a few variables. Some shift an amount from one variable to another, as a shared constraint demands,
    some set one variable to any value, and some swap the values of two that are alike.
    """
    space, free = region.space, region.free
    least = min(0.1, max(tuning.LEAST_MOVE, 0.5 / region.width.max()))
    start = origins[rng.integers(len(origins), size=size)]
    rows = np.arange(size)
    changed = np.zeros((size, space.n), dtype=bool)
    changed[:, free] = rng.random((size, len(free))) < len(free) ** -rng.uniform(0, 1.5, (size, 1))
    changed[rows, rng.choice(free, size)] = True
    reach = np.exp(rng.uniform(np.log(least), np.log(0.5), (size, 1))) * region.width
    steps = rng.standard_normal((size, space.n)) * reach
    steps = np.where(changed, np.copysign(np.maximum(np.abs(steps), 1), steps), 0)
    if len(region.ordered) > 1:
        shifts = rows[: size // 4]
        giver = rng.integers(len(region.ordered), size=len(shifts))
        taker = region.ordered[(giver + rng.integers(1, len(region.ordered), size=len(shifts))) % len(region.ordered)]
        giver = region.ordered[giver]
        amount = np.maximum(np.abs(rng.standard_normal(len(shifts))) * reach[shifts, giver], 1).round()
        room = np.minimum(start[shifts, giver] - region.low[giver], region.high[taker] - start[shifts, taker])
        steps[shifts], changed[shifts] = 0, False
        steps[shifts, giver], steps[shifts, taker] = -np.minimum(amount, room), np.minimum(amount, room)
    moved = start + steps.round().astype(np.int64)
    # Stopping every long move at the bounds would crowd the corners.
    moved[::2] = 2 * moved[::2].clip(region.low, region.high) - moved[::2]
    anywhere = rng.integers(region.low, region.high + 1, size=moved.shape)
    moved = np.where(changed & space.unordered, anywhere, moved)
    jumps, columns = rows[size // 4 : size // 2], rng.choice(free, size // 2 - size // 4)
    moved[jumps] = start[jumps]
    moved[jumps, columns] = anywhere[jumps, columns]
    swaps, (one, other) = rows[size // 2 :][: size // 8], rng.choice(free, (2, size // 8))
    alike = (space.top[one] == space.top[other]) & (start[swaps, one] != start[swaps, other])
    swaps, one, other = swaps[alike], one[alike], other[alike]
    moved[swaps] = start[swaps]
    moved[swaps, one], moved[swaps, other] = start[swaps, other], start[swaps, one]
    touched = moved != start
    moved[:, space.arranged] = start[:, space.arranged]
    rearrange(space, moved, touched, rng)
    return np.asarray(space.woken(moved, start, rng))


def steps(region: SearchRegion, origins: Points, size: int, rng: Generator, sparse: bool = False) -> Points:
    """Moves in all ordered variables at once, or if `sparse` in a few. They are longest where the region is."""
    points, n = origins[rng.integers(len(origins), size=size)], region.size
    lengths = np.geomspace(tuning.LEAST_MOVE, 0.5, size)[:, None] / np.sqrt(max(n, 1))
    changes = lengths * rng.standard_normal((size, n))
    if sparse:
        changes *= np.sqrt(n) * (rng.random((size, n)).argsort(axis=1) < n ** rng.uniform(0, 0.7, (size, 1)))
    points[:, region.ordered] += region.offsets(changes).round().astype(np.int64)
    return points


def single_changes(region: SearchRegion, start: Points, rng: Generator) -> Points:
    """`start`, and then for each axis of the region two points that move along it alone, one up and one down."""
    n = region.size
    reach = np.eye(n)[rng.permutation(n)[: tuning.MOST_SWEPT]] * rng.uniform(0.03, 0.3, n) * 0.2 ** rng.random()
    offsets = region.offsets(reach.repeat(2, axis=0) * np.resize([1, -1], (2 * len(reach), 1)))
    trials = np.tile(start, (1 + len(offsets), 1))
    trials[1:, region.ordered] += (np.sign(offsets) * np.ceil(np.abs(offsets))).astype(np.int64)
    return np.asarray(trials.clip(0, region.space.top))


def combinations(trials: Points, values: Floats, size: int, rng: Generator) -> Points:
    """Points that make many of those `single_changes` at once which raise the value.

    Among many variables, random moves would find these one at a time.
    """
    gains = (values[1:] - values[0]).reshape(-1, 2)
    count = len(gains)
    changes = (trials[1 + 2 * np.arange(count) + gains.argmax(axis=1)] - trials[0]) * (gains.max(axis=1) > 0)[:, None]
    ranks = (-gains.max(axis=1)).argsort(kind="stable").argsort() / max(count, 1)
    taken = ranks * rng.uniform(0.3, 1.7, (size, count)) < rng.uniform(0, 2, (size, 1))
    return np.asarray(trials[0] + (taken * rng.uniform(0.3, 1.2, (size, 1)) @ changes).round().astype(np.int64))


def allowed(region: SearchRegion, points: Points, rng: Generator) -> Points:
    """Those of the points that lie in the region and meet the constraints, and some of the others repaired."""
    space = region.space
    points = space.settle(points.clip(region.low, region.high), rng)
    if space.region:
        fine = space.allows(points)
        # Repair is slow.
        broken = rng.permutation(points[~fine])[: max(len(points) // 8, len(points) // 3 - int(fine.sum()))]
        points = np.vstack([points[fine], space.snap(broken, rng)]) if len(broken) else points[fine]
    return np.asarray(points[region.holds(points)])
