"""Several points at once. The most promising candidates are nearly alike, so each is chosen for what it adds."""

import numpy as np
from numpy.random import Generator

from twinopt.engine.methods.auto.view import View
from twinopt.engine.space.points import Points

DRAWS = 128
# The candidates weighed: this many of the best, and as many from the rest of the better half.
POOL = 96


def varied(view: View, ranked: Points, size: int, daring: float, rng: Generator) -> Points:
    """Up to `size` of the candidates, which greedily raise the expected best of them and of the points still out.

    The expectation is over joint draws of the surrogates (Wilson, Hutter and Deisenroth, 2018).
    """
    runs, rest = view.runs, ranked[POOL : len(ranked) // 2]
    pool = np.vstack([ranked[:POOL], rest[:: max(1, len(rest) // POOL)]])
    out = runs.points[runs.pending[-POOL:]]
    out = out[view.box.holds(out)]
    scores = view.forecast(np.vstack([view.leaders[:1], out, pool])).draws(DRAWS, daring, rng)
    gains = (scores[:, :1, 0] - scores[:, 1:, 0]).clip(0) if view.feasible else np.ones((1, 1))
    gains = gains * (scores[:, 1:, 1:] <= 0).all(axis=2)
    reached, gains = gains[:, : len(out)].max(axis=1, initial=0), gains[:, len(out) :]
    odds = np.exp(view.plateaus.log_chance(pool)) if view.plateaus else 1.0
    chosen: list[int] = []
    while len(chosen) < size and (added := (gains - reached[:, None]).clip(0).sum(axis=0) * odds).any():
        chosen.append(int(added.argmax()))
        reached = np.maximum(reached, gains[:, chosen[-1]])
    return np.vstack([pool[chosen], rng.permutation(np.delete(pool, chosen, axis=0))])[:size]
