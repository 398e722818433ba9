"""How `auto` chooses its next runs from a view: first the points, then the seeds that would teach it most."""

import math

import numpy as np
from numpy.random import Generator

from twinopt.engine.methods.auto.moves import separations
from twinopt.engine.methods.auto.steps import blends, descent, differences
from twinopt.engine.methods.auto.view import View, log_improvement
from twinopt.engine.space.points import Points, distinct

# The block of a choice that calls for seeds not yet used.
NEW = -1
# Candidates in each round of the search for promising points. Each round starts from the best of those before.
ROUNDS = (200, 100, 100)
PARENTS = 5
SHORTLIST = 16
SCOUT_REACH, SIDESTEP_REACH = 0.1, 0.25
# Scouts that are less sure than this to be no tie come last.
NO_TIE = 0.8
# The rows that count as recent.
RECENT = 45
# A new block costs a run of the leader too, which later points on that block share.
NEW_COST = 1.5
# One step ahead, a repeat looks better than it is: it refines a leader that the early search will leave behind.
REPEAT_COST = 5.0
# No run is worth making for a point that trails the leader by this many standard deviations.
HOPELESS = 5.0


def shortlist(view: View, size: int, daring: float, spacing: float, rng: Generator) -> Points:
    """The most promising points not yet tried, best first. Those within `spacing` of a leader come last."""
    box, runs = view.box, view.runs
    least = min(0.1, max(0.003, 0.5 / box.width.max()))
    origins = view.leaders[[0, 0, 0, *range(min(len(view.leaders), PARENTS))]]
    points, promise = view.leaders[:0], np.empty(0)
    for turn, count in enumerate(ROUNDS):
        drawn = box.moves(origins, count, least, rng)
        if turn:
            drawn = np.vstack([drawn, box.allowed(blends(view.leaders[0], points[:12], count // 2, view, rng), rng)])
        else:
            aimed = [differences(view, count // 3, rng), descent(view) if daring < 1 else points]
            anywhere = box.space.sample(count // 8, rng)
            drawn = np.vstack([drawn, box.allowed(np.vstack(aimed), rng), anywhere[box.holds(anywhere)]])
        drawn = distinct(np.vstack([points, drawn[runs.untried(drawn)]]))[len(points) :]
        if len(drawn):
            crowded = separations(box.space, drawn, view.leaders).min(axis=1) < spacing**2
            points, promise = (
                np.vstack([points, drawn]),
                np.concatenate([promise, view.promise(drawn, daring) - 1e9 * crowded]),
            )
            order = np.argsort(-promise, kind="stable")
            points, promise = points[order], promise[order]
            origins = points[:PARENTS]
    return points[:size]


def scouts(view: View, size: int, rng: Generator) -> Points:
    """Points that look good and lie far from all that were tried, however sure the surrogate is of them."""
    points = view.box.moves(view.leaders[:1], ROUNDS[-1], SCOUT_REACH, rng)
    points = points[view.runs.untried(points)]
    if not len(points):
        return points
    room = separations(view.box.space, points, view.runs.points[-1000:]).min(axis=1)
    look = view.objective.expected(points)
    unlikely = (math.log(0.1) - view.log_chance(points)).clip(0)
    if view.plateaus:
        unlikely += (math.log(NO_TIE) - view.plateaus.log_chance(points)).clip(0)
    ranks = np.lexsort((look, unlikely)).argsort() + (-room).argsort(kind="stable").argsort()
    return np.asarray(points[ranks.argsort(kind="stable")[:size]])


def sidesteps(view: View, size: int, rng: Generator) -> Points:
    """The leader with one variable moved to where no recent point has had it.

    While other bottlenecks hide a variable's effect, a surrogate learns that it has none, and never moves it again.
    """
    space, leader = view.box.space, view.leaders[0]
    columns, downwards = np.divmod(rng.permutation(2 * space.n)[: ROUNDS[-1]], 2)
    points = np.tile(leader, (len(columns), 1))
    steps = np.ceil(SIDESTEP_REACH * space.top[columns]).astype(np.int64)
    points[np.arange(len(columns)), columns] += np.where(downwards, -steps, steps)
    points = view.box.allowed(points.clip(0, space.top), rng)
    points = points[view.runs.untried(points)]
    # The design has had every variable everywhere, but in poor company.
    recent = view.runs.points[2 * space.n + 2 :][-RECENT:]
    room = space.unit(np.abs(points[:, None] - np.vstack([leader, recent])).min(axis=1)).max(axis=1)
    return np.asarray(points[np.argsort(-room, kind="stable")[:size]])


def with_seeds(
    view: View, fresh: Points, blocks: list[int], new_size: int, daring: float, early: bool
) -> list[tuple[Points, int]]:
    """Points and the block for each, best first, by the improvement that the run is expected to reveal.

    A leader competes with the `fresh` points, on a block that it has not run. The list is empty if nothing can
    overtake the leader. `early` holds repeats back.
    """
    runs = view.runs
    points = np.vstack([view.leaders, fresh])
    lead, deviation, worth = view.prospects(points)
    hopeful = (lead > -HOPELESS * deviation) & (view.log_chance(points) > -(HOPELESS**2) / 2)
    if not hopeful[1:].any():
        return []
    size = len(runs.blocks[blocks[-1]])
    lessons = view.objective.process.lessons(view.inputs(points), np.array(blocks), size, new_size)
    of_point, of_pair = (log_improvement(lead, daring * lesson) + worth for lesson in lessons[::2])
    # The leader's run can only reveal a change of mind, not the lead that a candidate is already thought to have.
    of_leader = log_improvement(-np.abs(lead), daring * lessons[1]) + worth
    of_point[:, 0] = of_leader[:, 1:].max(axis=1)
    of_point[[[runs.has(point, block) for point in points] for block in blocks]] = -np.inf
    of_pair[0] = -np.inf
    if early:
        of_point[:, : len(view.leaders)] -= math.log(REPEAT_COST)
        of_pair[: len(view.leaders)] -= math.log(REPEAT_COST)
    values = np.vstack([of_point, of_pair - math.log(NEW_COST)])
    options, best = [*blocks, NEW], values.max(axis=0)
    order = np.argsort(-best, kind="stable")
    return [(points[row], options[values[:, row].argmax()]) for row in order if best[row] > -np.inf]
