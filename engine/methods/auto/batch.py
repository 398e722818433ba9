"""Several points at once. The most promising candidates are nearly alike, so each is chosen for what it adds."""

import numpy as np
from numpy.random import Generator

from twinopt.engine.methods.auto.model import ModelList
from twinopt.engine.space.points import Points

DRAWS = 128
# The candidates weighed: this many of the best, and as many from the rest of the better half.
POOL = 96


def greedy_batch(models: ModelList, ranked: Points, size: int, beta: float, rng: Generator) -> Points:
    """Up to `size` of the candidates, which greedily raise the expected best of them and of the points still out.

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
