"""Measuring the winner on fresh seeds, and on the same seeds each design that the report will set beside it.

Its runs go to the questions in the order in which a reader asks them: how good is the winner, is it better than the
start point, does it keep the constraints, and what do the designs around it give.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from twinopt.engine.experiment.confirmation.evidence import Evidence, Stage
from twinopt.engine.experiment.findings import LEAST_SHOWN
from twinopt.engine.experiment.measurement import Measurement
from twinopt.engine.experiment.near_misses import nearest_misses
from twinopt.engine.methods.base import Request
from twinopt.engine.problem.problem import Problem
from twinopt.engine.seeds import ESTIMATION
from twinopt.engine.space.points import Points, distinct
from twinopt.engine.statistics.means import FEW, LEVEL, Sample

# The fewest seeds on which the start point is compared with the winner, and those of the first look at the two.
LEAST_PAIRS, FIRST_LOOK = 3, 8
# The first look settles the start point's constraints only if it is this sure, which leaves a later 95% all but intact.
BEYOND_DOUBT = 0.99
# Runs that would only just settle a constraint do so in half of all studies, so the winner gets this many times more.
HEADROOM = 1.5
MOST_NEAR_MISSES, MOST_NEIGHBOUR_SEEDS = 3, 16


def fresh(count: int) -> range:
    return range(ESTIMATION, ESTIMATION + count)


def estimate(evidence: Evidence, finalists: Points, runs: int, for_winner: int) -> Stage[int]:
    """Spend `runs` on the first of the finalists and its companions. Returns the number of its seeds."""
    problem, winner, start = evidence.problem, finalists[:1], evidence.problem.space.baseline
    starts = winner[:0] if start is None or (start == winner).all() else start[None]
    pairs = (yield from _pairs(evidence, winner, starts, runs, for_winner)) if len(starts) else 0
    for_winner = _to_settle(evidence, winner[0], for_winner, runs - pairs) if not problem.has_front else for_winner
    spare, least = runs - pairs - max(pairs, for_winner), max(LEAST_SHOWN, problem.runs_for_interval)
    others, each = winner[:0], 0
    for group in _companions(evidence, finalists) if spare >= least else ():
        group = _without(distinct(group), np.vstack([winner, starts])) if len(group) else group
        if 0 < least * len(group) <= spare:
            others, each = group, max(least, min(spare // len(group), runs // (len(group) + 2 + len(starts))))
            each = each if problem.has_front else min(each, max(least, MOST_NEIGHBOUR_SEEDS))
            break
    seeds = runs - pairs - each * len(others)
    yield from evidence.run(Request(winner, fresh(seeds)), Request(starts, fresh(pairs)), Request(others, fresh(each)))
    return seeds


def _pairs(evidence: Evidence, winner: Points, starts: Points, runs: int, for_winner: int) -> Stage[int]:
    """The start point's seeds: about as many as the winner's, unless there is no noisy gain to settle."""
    problem, needed = evidence.problem, evidence.problem.runs_for_interval
    # A risk's own interval comes first, if there are runs enough for one and not for two.
    most = runs - needed if needed <= runs < 2 * needed else runs // 2
    if most < LEAST_PAIRS:
        return 0
    first, full = min(most, max(FIRST_LOOK, needed, runs // 8)), min(most, max(for_winner, 2 * runs // 5))
    if first >= full or problem.has_front:
        return first
    if not problem.constraints:
        return first if problem.objective.known else full
    yield from evidence.run(Request(np.vstack([winner, starts]), fresh(first)))
    # The gain itself never ends the comparison, since stopping at a large one would flatter it.
    margins = evidence.on(starts[0], fresh(first)).margins
    broken = any(_beyond_doubt(margin) and margin.mean > 0 for margin in margins)
    return first if broken or (problem.objective.known and all(map(_beyond_doubt, margins))) else full


def _to_settle(evidence: Evidence, winner: Points, least: int, most: int) -> int:
    """The winner's seeds: `least`, or more if its earlier runs foresee that those would settle a constraint.

    The fresh runs have no say in this, since stopping once they look clear would make a wrong verdict more likely.
    """
    earlier = Measurement.within(evidence.noise, winner, range(ESTIMATION))
    for margin in (margin for margin in earlier.margins if margin.informative and margin.mean <= 0):
        sizes = (size for size in range(least, most + 1, 1 + most // 30) if _is_met(margin, size / HEADROOM))
        least = next(sizes, most if least < most and _is_met(margin, most) else least)
    return least


def _is_met(margin: Sample, runs: float) -> bool:
    bound = replace(margin, size=max(2, int(runs))).upper(LEVEL)
    return bound is not None and bound <= 0


def _beyond_doubt(margin: Sample) -> bool:
    """Runs that are all alike have nothing more to show either."""
    bounds = margin.interval(BEYOND_DOUBT)
    return not margin.informative or (bounds is not None and not bounds[0] <= 0 <= bounds[1])


def _companions(evidence: Evidence, finalists: Points) -> Iterator[Points]:
    """Groups of designs that are worth measuring together, from the most that could be wished for to the least."""
    problem, winner = evidence.problem, finalists[0]
    if problem.has_front:
        yield from (finalists[:count] for count in range(len(finalists), 1, -1))
        return

    def wanting(points: Points) -> Points:
        """With a known objective nothing needs pairing, and the runs that a design already has may be enough."""
        if not problem.objective.known:
            return points
        enough = max(FEW, problem.runs_for_interval)
        return points.compress([len(evidence.noise.history.rows_of(point)) < enough for point in points], axis=0)

    misses = nearest_misses(Measurement.of(evidence.noise, winner), least=1)[:MOST_NEAR_MISSES]
    missed = wanting(np.array([miss.point for miss in misses], dtype=np.int64).reshape(-1, len(winner)))
    neighbours = problem.space.adjacent(winner)
    for group in (neighbours, neighbours[_savings(problem, neighbours, winner) > 0]):
        yield np.vstack([group := wanting(group), missed])
        yield group
    yield from (missed[:count] for count in range(len(missed), 0, -1))


def _savings(problem: Problem, points: Points, winner: Points) -> Points:
    """By how much each point is cheaper than the winner, or if that is not known, how far it is a step down."""
    if not problem.objective.known:
        return np.asarray((winner - points).sum(axis=1))
    every = np.vstack([winner, points])
    costs = np.broadcast_to(problem.evaluate(0, problem.columns(every, np.empty((len(every), 0)))), len(every))
    return np.asarray(costs[0] - costs[1:])


def _without(points: Points, others: Points) -> Points:
    return points.compress((points[:, None] != others).any(axis=2).all(axis=1), axis=0)
