"""The points that `auto` weighs for its next run, found by searching its surrogates."""

import math

import numpy as np
from numpy.random import Generator

from twinopt.engine.methods.auto.acquisition import acquisition
from twinopt.engine.methods.auto.model import ModelList
from twinopt.engine.methods.auto.moves import squared_distances
from twinopt.engine.space.points import Points, distinct

# Candidates in each round of the search for promising points. Each round starts from the best of those before.
FIRST_ROUND, ROUND = 200, 100
# The rounds go on while they raise the best log acquisition value by this much.
LEAST_ROUNDS, MOST_ROUNDS, LEAST_GAIN = 3, 8, 0.1
PARENTS = 5
# The rounds that also sweep all variables of the best candidate.
SWEEPS = (1, 3)
EXPLORATION_REACH, AXIS_MOVE_REACH = 0.1, 0.25
# Exploration points that are less sure than this to be no tie come last.
NO_TIE = 0.8
# None goes where it is less likely than this to keep the constraints.
EXPLORATION_CHANCE = 0.05
# The rows that count as recent.
RECENT = 45

# A sweep tries each of so many variables at these shares of its range, up and down.
MOST_SWEPT, SWEEP_REACHES = 100, (0.03, 0.1, 0.3)


def optimise_acquisition(models: ModelList, beta: float, spacing: float, deep: bool, rng: Generator) -> Points:
    """Points not yet tried, the most promising first. Those within `spacing` of a leader come last.

    A `deep` search sweeps all variables, and goes on for as long as it gains.
    """
    box, runs = models.box, models.runs
    least = min(0.1, max(0.003, 0.5 / box.width.max()))
    origins = models.leaders[[0, 0, 0, *range(min(len(models.leaders), PARENTS))]]
    if len(out := runs.points[runs.pending[-ROUND:]]) > 1:
        # Results come late, and the surrogates may already expect more of some points that are out.
        origins = np.vstack([origins, out[np.argsort(-acquisition(models, out, 0.5))[:PARENTS]]])
    points, values = models.leaders[:0], np.empty(0)
    for turn in range(MOST_ROUNDS if deep else LEAST_ROUNDS):
        drawn, before = box.moves(origins, ROUND if turn else FIRST_ROUND, least, rng), values.max(initial=-np.inf)
        if deep and turn in SWEEPS and len(points):
            drawn = np.vstack([drawn, box.allowed(sweep(models, points[0], ROUND // 2, rng), rng)])
        if turn:
            drawn = np.vstack(
                [drawn, box.allowed(blends(models.leaders[0], points[:12], ROUND // 2, models, rng), rng)]
            )
        else:
            others = box.space.sample(FIRST_ROUND // 8, rng)
            drawn = np.vstack([drawn, others[box.holds(others)]])
        drawn = distinct(np.vstack([points, drawn[runs.untried(drawn)]]))[len(points) :]
        if len(drawn):
            crowded = squared_distances(box.space, drawn, models.leaders).min(axis=1) < spacing**2
            values = np.concatenate([values, acquisition(models, drawn, beta) - 1e9 * crowded])
            order = np.argsort(-values, kind="stable")
            points, values = np.vstack([points, drawn])[order], values[order]
            origins = points[:PARENTS]
        if turn + 1 >= LEAST_ROUNDS and values.max(initial=-np.inf) <= before + LEAST_GAIN:
            break
    return points


def exploration_points(models: ModelList, size: int, rng: Generator) -> Points:
    """Points that look good and lie far from all that were tried, however sure the surrogate is of them."""
    points = models.box.moves(models.leaders[:1], ROUND, EXPLORATION_REACH, rng)
    points = points[models.runs.untried(points)]
    if not len(points):
        return points
    room = squared_distances(models.box.space, points, models.runs.points[-1000:]).min(axis=1)
    posterior = models.posterior(points)
    unlikely = np.zeros(len(points))
    if models.tie_model:
        unlikely += (math.log(NO_TIE) - models.tie_model.log_chance(points)).clip(0)
    ranks = np.lexsort((posterior.scores[:, 0], unlikely)).argsort() + (-room).argsort(kind="stable").argsort()
    order = ranks.argsort(kind="stable")
    return np.asarray(points[order[posterior.log_chance()[order] > math.log(EXPLORATION_CHANCE)][:size]])


def axis_moves(models: ModelList, size: int, rng: Generator) -> Points:
    """The leader with one variable moved to where no recent point has had it.

    While other bottlenecks hide a variable's effect, a surrogate learns that it has none, and never moves it again.
    """
    space, leader = models.box.space, models.leaders[0]
    columns, downwards = np.divmod(rng.permutation(2 * space.n)[:ROUND], 2)
    points = np.tile(leader, (len(columns), 1))
    steps = np.ceil(AXIS_MOVE_REACH * space.top[columns]).astype(np.int64)
    points[np.arange(len(columns)), columns] += np.where(downwards, -steps, steps)
    points = models.box.allowed(points.clip(0, space.top), rng)
    points = points[models.runs.untried(points)]
    # The design has had every variable everywhere, but only at points that were poor otherwise.
    recent = models.runs.points[2 * space.n + 2 :][-RECENT:]
    room = space.unit(np.abs(points[:, None] - np.vstack([leader, recent])).min(axis=1)).max(axis=1)
    return np.asarray(points[np.argsort(-room, kind="stable")[:size]])


def sweep(models: ModelList, start: Points, size: int, rng: Generator) -> Points:
    """Points that make many of the changes at once which each improve `start` alone."""
    box = models.box
    columns = rng.permutation(box.ordered)[:MOST_SWEPT]
    if len(columns) < 3:
        return models.leaders[:0]
    reach = np.ceil(np.outer(box.width[columns], SWEEP_REACHES) * rng.uniform(0.5, 1)).astype(np.int64)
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
