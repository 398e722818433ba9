"""What a run is worth to `auto`: its expected improvement, by its point and by its seeds, alone or in a batch."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.special import erfcx, ndtr

from twinopt.engine.methods.auto.model import SURE, ModelList, ScorePosterior
from twinopt.engine.methods.auto.replications import NEW, SeedBlocks
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points

# A run of the leader beside the point's counts as half a run, since later points on that block share it.
PAIR_COST = 1.5
# One step ahead, a repeat looks better than it is: it refines a leader that the search may leave behind.
REPEAT_COST, CAREFUL_REPEAT_COST = 5.0, 2.0
# No run is worth making for a point that trails the leader by this many standard deviations.
HOPELESS = 5.0
# The standard deviations by which a careful choice wants the constraints kept.
CAUTION = 1.0

DRAWS = 128
# The candidates weighed: this many of the best, and as many from the rest of the better half.
POOL = 96


@dataclass(frozen=True)
class RunChoice:
    """A point on a block, beside the leader if `paired`. It should remove this `share` of the uncertainty about it."""

    point: Points
    block: int
    paired: bool
    share: float


def acquisition(models: ModelList, points: Points, beta: float) -> Floats:
    """The log of each point's expected improvement, or of its chance to be feasible while the leader is not.

    `beta` is a factor on the uncertainty about the objective.
    """
    posterior = models.posterior(points)
    if not models.feasible:
        return posterior.log_chance()
    lead = posterior.over(models.leader)
    return log_expected_improvement(lead.mean, beta * lead.deviation) + _log_odds(models, posterior, beta)


def choose_runs(models: ModelList, fresh: Points, seeds: SeedBlocks, beta: float) -> list[RunChoice]:
    """The runs worth making, best first.

    The leaders compete with the `fresh` points, on blocks that they have not run. The list is empty if nothing can
    overtake the leader.
    """
    runs, repeats = models.runs, len(models.leaders)
    points, options = np.vstack([models.leaders, fresh]), [*seeds.open, NEW]
    posterior = models.posterior(points)
    lead = posterior.over(models.leader)
    hopeful = posterior.log_chance() > -(HOPELESS**2) / 2
    hopeful &= lead.mean > -HOPELESS * lead.deviation * lead.shares.any(axis=0)
    if models.feasible and not hopeful[1:].any():
        return []
    sizes = np.array([*(len(runs.blocks[block]) for block in seeds.open), seeds.size])
    alone, apart = np.zeros((len(posterior.means), len(options), len(points))), np.zeros((3, len(options), len(points)))
    for term, (mean, own) in enumerate(zip(posterior.means, posterior.posteriors, strict=True)):
        alone[term], of_difference = mean.variance_reduction(posterior.inputs, own, np.array(options), sizes)
        apart += lead.shares[term] * of_difference
    settled = _log_settled(posterior, alone)
    if models.feasible:
        odds, deviations = _log_odds(models, posterior, beta), beta * lead.deviation * np.sqrt(apart)
        single, pair = (
            log_expected_improvement(lead.mean, deviation) + odds + settled for deviation in deviations[::2]
        )
        # The leader's run can only reveal a change of mind, not the lead that a candidate is already thought to have.
        single[:, 0] = (log_expected_improvement(-np.abs(lead.mean), deviations[1]) + odds)[:, 1:].max(axis=1)
    else:
        single, pair = posterior.log_chance() + settled, np.full(settled.shape, -np.inf)
    single[[[runs.has(point, block) for point in points] for block in options]] = -np.inf
    pair[-1, 0] = -np.inf
    values = np.vstack([single, pair[-1] - math.log(PAIR_COST)])
    values[:, :repeats] -= math.log(REPEAT_COST if beta >= 1 else CAREFUL_REPEAT_COST)
    best, ways = values.max(axis=0), values.argmax(axis=0)
    apart[0, :, 0] = apart[1].max(axis=1)
    shares = np.vstack([apart[0], apart[2, -1]]) if models.feasible and lead.shares.any() else 1.0
    shares = shares * np.exp(2 * np.vstack([settled, settled[-1]]))
    return [
        RunChoice(points[row], [*options, NEW][ways[row]], ways[row] == len(options), shares[ways[row], row])
        for row in np.argsort(-best, kind="stable")
        if best[row] > -np.inf
    ]


def _log_odds(models: ModelList, posterior: ScorePosterior, beta: float) -> Floats:
    """The log of the chance that each point is feasible and no mere twin of another."""
    odds = posterior.log_chance(CAUTION * (beta < 1 and models.noisy))
    return odds + models.tie_model.log_chance(posterior.points) if models.tie_model else odds


def _log_settled(posterior: ScorePosterior, reductions: Floats) -> Floats:
    """The log of the share of a point's gain that a run on each block would make certain to keep the constraints."""
    risks = np.array([ndtr(-lead.mean / lead.deviation) for lead in posterior.constraint_margins]) + 1e-300
    if not len(risks):
        return np.zeros(reductions.shape[1:])
    learnt = np.sqrt([(lead.shares[:, None] * reductions).sum(axis=0) for lead in posterior.constraint_margins])
    learnt = (risks[:, None] * learnt).sum(axis=0) / risks.sum(axis=0)
    return np.asarray(np.log((1 - (risks.sum(axis=0) / (1 - SURE)).clip(0, 1) * (1 - learnt)).clip(1e-12)))


def log_expected_improvement(lead: Floats, deviation: Floats) -> Floats:
    """log E[max(0, X)] for a normal X of mean `lead`, accurate far into the tail."""
    deviation = np.maximum(deviation, 1e-9 * np.abs(lead) + 1e-300)
    z = (lead / deviation).clip(-1e4)
    above, below = z.clip(0), z.clip(None, 0)
    near = np.log(above * ndtr(above) + np.exp(-(above**2) / 2) / math.sqrt(2 * math.pi))
    tail = np.log(1 / math.sqrt(2 * math.pi) + below * erfcx(-below / math.sqrt(2)) / 2) - below**2 / 2
    return np.asarray(np.log(deviation) + np.where(z > 0, near, tail))


def greedy_batch(models: ModelList, ranked: Points, size: int, beta: float, rng: Generator) -> Points:
    """Up to `size` of the candidates, which greedily raise the expected best of them and of the points still out.

    The best candidates are nearly alike, so each is chosen for what it adds.
    The expectation is over joint draws of the surrogates (Wilson, Hutter and Deisenroth, 2018).
    """
    runs, rest = models.runs, ranked[POOL : len(ranked) // 2]
    pool = np.vstack([ranked[:POOL], rest[:: max(1, len(rest) // POOL)]])
    out = runs.points[runs.pending[-POOL:]]
    out = out[models.box.holds(out)]
    scores = models.posterior(np.vstack([models.leaders[:1], out, pool])).draws(DRAWS, beta, rng)
    gains = (scores[:, :1, 0] - scores[:, 1:, 0]).clip(0) if models.feasible else np.ones((1, 1))
    gains = gains * (scores[:, 1:, 1:] <= 0).all(axis=2)
    reached, gains = gains[:, : len(out)].max(axis=1, initial=0), gains[:, len(out) :]
    odds = np.exp(models.tie_model.log_chance(pool)) if models.tie_model else 1.0
    chosen: list[int] = []
    while len(chosen) < size and (added := (gains - reached[:, None]).clip(0).sum(axis=0) * odds).any():
        chosen.append(int(added.argmax()))
        reached = np.maximum(reached, gains[:, chosen[-1]])
    return np.vstack([pool[chosen], rng.permutation(np.delete(pool, chosen, axis=0))])[:size]
