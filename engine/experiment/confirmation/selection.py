"""Choosing among the search's best points, on paired seeds that the search never used."""

import math

import numpy as np

from twinopt.engine.experiment.confirmation.evidence import Evidence, Stage
from twinopt.engine.experiment.history import History
from twinopt.engine.experiment.measurement import Measurement
from twinopt.engine.methods.base import Request
from twinopt.engine.problem.problem import INFEASIBLE, Problem, costs_of
from twinopt.engine.seeds import SELECTION
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points, distinct
from twinopt.engine.statistics.means import FEW, LEVEL, Sample, standard_error
from twinopt.engine.statistics.risks import Risk

# A method that has a favourite has already done much of the choosing.
MOST_FINALISTS, MOST_WITH_A_FAVOURITE = 8, 4
# A point that is judged on fewer seeds could still be far better, or far less safe, than they show.
SEEDS_IN_A_ROUND = 5
# Backing off looks for a safer point these places further down the ranking.
BACK_OFF_STEPS = np.array([1, 2, 4, 8])
# A favourite loses to a rival that is this sure of the constraints, or to any that keeps them once it is this sure not
# to.
CONVINCING = 0.85
# The confidence with which a point should keep a limit on a risk, and what must do if the runs are too few for that.
CAUTIONS = (0.6, 0.3)
# In standard deviations. The luckiest of a few hundred runs lies about three below its mean.
CLEAR_LEAD = 4


def select(evidence: Evidence, proposed: Points | None, fixed_seeds: bool, until: int, most: int) -> Stage[Points]:
    """The winner, and then the other finalists. `proposed` are the method's own, the most promising first.

    It ends when the evidence has cost `until` runs, or `most` if the winner turns out to fail on some seeds.
    """
    problem, history, flaky = evidence.problem, evidence.noise.history, evidence.noise.flaky
    ranked, feasible = ranked_points(history)
    proposed = ranked[:0] if proposed is None else proposed
    favoured, ranking = len(proposed) > 0, distinct(np.vstack([proposed, ranked[:feasible]]))
    if problem.fit and len(ranking) and not (problem.constraints or flaky):
        # The mean of a few seeds is noisy, and noise adds to a misfit, so a race would go to the quietest point.
        return ranking[:1]
    if len(ranking) > 1 and (flaky or (problem.constraints and fixed_seeds)):
        ranked, favoured = (yield from _back_off(evidence, ranking, until, flaky)), True
    elif favoured:
        # A method's estimates may be wrong, so a point that did far better than its favourite gets a hearing.
        challenged = not (problem.constraints or problem.statistics) and _clearly_beats(history, ranked[0], ranking[0])
        ranked, favoured = distinct(np.vstack([ranking[:1], ranked[: int(challenged)], proposed])), not challenged
    if favoured and problem.statistics:
        # The few runs of a race say too little of a tail to overturn a favourite.
        return ranked[:1]
    finalists = yield from _sequential_halving(evidence, ranked, until, favoured)
    if not flaky and (chosen := evidence.on(finalists[0], range(SELECTION, SELECTION + until))).runs < len(chosen.rows):
        ranking = distinct(np.vstack([finalists, ranking]))
        return (yield from _back_off(evidence, ranking, most - FEW, flaky=True))[:1]
    return finalists


def ranked_points(history: History) -> tuple[Points, int]:
    """The points that gave results, best first, and how many of them looked feasible."""
    rows, costs = history.ranking()
    if np.isfinite(costs[0]):
        return history.points[rows[np.isfinite(costs)]], int((costs < INFEASIBLE).sum())
    # Each has failed on some seed.
    failed = history.failed
    groups = [rows for rows in history.groups() if not failed[rows].all()] or history.groups()[:1]
    groups.sort(key=lambda rows: (failed[rows].mean(), np.nansum(history.scores[rows, 0]) / len(rows)))
    return history.points[[rows[0] for rows in groups]], len(groups)


def _clearly_beats(history: History, point: Points, other: Points) -> bool:
    """Whether the point's mean in the search lies further below the other's than the noise of either reaches."""
    own, theirs = (history.scores[history.rows_of(each), 0] for each in (point, other))
    return len(theirs) > 1 and bool(own.mean() < theirs.mean() - CLEAR_LEAD * max(own.std(), theirs.std(ddof=1)))


def _back_off(evidence: Evidence, ranked: Points, until: int, flaky: bool) -> Stage[Points]:
    """Move down the ranking to a point that keeps the constraints and does not fail. Returns the ranking from there on.

    A search on few seeds favours points that are only just good enough for those seeds. When a new seed shows that,
    points further down are tried on that very seed, where a single run says much. `flaky` is whether points are known
    to fail on some seeds.
    """
    problem, place, stride, first, last = evidence.problem, 0, 1, SELECTION, SELECTION
    horizon = until - evidence.spent
    # A tail needs two runs in it, or its one worst run would be taken for the limit.
    least = max(SEEDS_IN_A_ROUND, min(2 * problem.runs_for_value, horizon - len(BACK_OFF_STEPS)))
    while (left := until - evidence.spent) >= least:
        seeds = range(first, last := last + min(left, max(least, (last - first) // 3)))
        yield from evidence.run(Request(ranked[[place]], seeds))
        leader = evidence.on(ranked[place], seeds)
        if (violation := _violation(leader, horizon)) is None:
            if not flaky and all(_at_most_zero(margin, LEVEL, unknown=False) for margin in leader.margins):
                break
            continue
        hardest, allowed = violation
        # A point that is refuted at once was far from safe.
        stride = 2 * stride if first > SELECTION and len(seeds) == least else max(1, stride // 2)
        safer, reach = None, stride
        while safer is None and place + reach // 2 + 1 < len(ranked) and evidence.spent + len(BACK_OFF_STEPS) <= until:
            steps = np.unique(np.minimum(place + reach * BACK_OFF_STEPS, len(ranked) - 1))
            (answer,) = yield from evidence.run(Request(ranked[steps], range(hardest, hardest + 1)))
            passed = steps[(problem.score(ranked[steps], answer.table[:, 0]) <= allowed).all(axis=1)]
            safer, reach = int(passed[0]) if len(passed) else None, reach * 2 * int(BACK_OFF_STEPS[-1])
        if safer is None:
            break
        place, first = safer, last
    return ranked[place:]


def _violation(leader: Measurement, horizon: int) -> tuple[int, Floats] | None:
    """If its runs show a point to be unsafe: the hardest replication, and the most that a safe one scores there."""
    problem, history = leader.noise.problem, leader.noise.history
    scores = problem.score(history.points[leader.rows], history.table[leader.rows])
    replications = history.replications[leader.rows].tolist()
    if (failed := np.isnan(scores[:, 0])).any():
        return replications[failed.argmax()], np.full(scores.shape[1], np.inf)
    excess = np.array([0.0, *(_cautious(margin, horizon) for margin in leader.margins)])
    blind = _on_spread(problem)
    if not len(unsafe := np.flatnonzero((excess > 0) & ((scores.max(axis=0) > 0) | blind))):
        return None
    hardest = int(scores[:, unsafe[0]].argmax())
    allowed = np.append(np.inf, scores[hardest, 1:].clip(0))
    allowed[unsafe] = (scores[hardest] - excess)[unsafe]
    return replications[hardest], np.where(blind, np.inf, allowed)


def _cautious(margin: Sample, horizon: int) -> float:
    """Even with `horizon` runs, a mean that is within a standard error of its limit would stay in doubt."""
    if isinstance(margin, Risk):
        return next((bound for level in CAUTIONS if (bound := margin.upper(level)) is not None), margin.mean)
    return margin.mean + standard_error(margin.values) * math.sqrt(len(margin.values) / horizon)


def _on_spread(problem: Problem) -> list[bool]:
    """For each column of the scores, whether it has a standard deviation in it, of which one run says nothing."""
    spreads = {name for name, term in problem.outputs.statistics.items() if term.statistic == "std"}
    return [any(quantity.output in spreads for quantity in used) for used in problem.uses]


def _sequential_halving(evidence: Evidence, ranked: Points, until: int, favoured: bool) -> Stage[Points]:
    """Each round has an equal share of the runs, and drops the worse half.

    Returns the winner, then the others from the last dropped to the first. A `favoured` first point has other
    evidence behind it, which a few runs should not lightly overturn.
    """
    problem, runs = evidence.problem, max(0, until - evidence.spent)
    least = 2 * problem.runs_for_value if problem.statistics else 1
    size = min(len(ranked), MOST_WITH_A_FAVOURITE if favoured else MOST_FINALISTS, math.isqrt(runs), runs // least)
    alive, dropped, last = list(range(max(1, size))), list[int](), SELECTION
    while len(alive) > 1:
        each = (until - evidence.spent) // len(alive)
        rounds = min(math.ceil(math.log2(len(alive))), max(1, each // max(SEEDS_IN_A_ROUND, least)))
        seeds = range(SELECTION, last := last + each // rounds)
        yield from evidence.run(Request(ranked[alive], seeds))
        favourite = alive.index(0) if favoured and 0 in alive else None
        alive = [alive[place] for place in _order([evidence.on(point, seeds) for point in ranked[alive]], favourite)]
        keep = (len(alive) + 1) // 2 if rounds > 1 else 1
        alive, dropped = alive[:keep], alive[keep:] + dropped
    return ranked[alive + dropped]


def _order(rivals: list[Measurement], favourite: int | None) -> list[int]:
    """Fewest failed runs first, then by the mean. Ties keep the order of the search.

    The others must beat the `favourite` by a standard error of the paired difference.
    """
    columns = len(rivals[0].noise.problem.uses)
    means = np.array([[sample.mean for sample in rival.samples] or [0.0] * columns for rival in rivals])
    unproven = np.zeros(len(rivals), dtype=bool)
    if favourite is not None:
        for place, rival in enumerate(rivals):
            if (lead := rival.minus(rivals[favourite])) and (pairs := len(lead.values)) > 1:
                # A standard error from very few runs is often far too small.
                means[place, 0] += (1 + 2 / (pairs - 1)) * standard_error(lead.values)
        margins = [Measurement.of(rival.noise, rival.point).margins for rival in rivals] if columns > 1 else []
        if margins and not any(_at_most_zero(-own, CONVINCING) and own.mean > 0 for own in margins[favourite]):
            # Where the favourite itself is in doubt, a rival that came closer to the limit on the same seeds is too.
            doubtful = np.array([not _at_most_zero(own, CONVINCING) for own in margins[favourite]] or False)
            unproven = ((means[:, 1:] > means[favourite, 1:]) & doubtful).any(axis=1)
            unproven |= [not all(_at_most_zero(margin, CONVINCING) for margin in own) for own in margins]
            unproven[favourite], means[favourite, 1:] = False, 0
    failed = np.array([len(own.rows) - own.runs for own in rivals])
    order: list[int] = np.lexsort((costs_of(means), unproven, failed)).tolist()
    return order


def _at_most_zero(margin: Sample, level: float, unknown: bool = True) -> bool:
    """Where the runs give no bound, the mean decides if `unknown` allows it."""
    bound = margin.upper(level)
    return unknown and margin.mean <= 0 if bound is None else bound <= 0
