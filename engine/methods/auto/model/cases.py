"""How `auto` takes scores over the scenarios of a robust study, and in which of them a point should run."""

from dataclasses import dataclass, replace

import numpy as np

from twinopt.engine.methods.auto import tuning
from twinopt.engine.methods.auto.data.rows import SearchData
from twinopt.engine.problem.cases import Rule
from twinopt.engine.space.axes import Floats, Indices


@dataclass(frozen=True)
class CaseWeights:
    """Some of the problem's cases, by their `places`. A case with a weight of 0 counts only for the constraints."""

    places: Indices
    weights: Floats
    rule: Rule
    objectives: int

    @classmethod
    def of(cls, runs: SearchData) -> "CaseWeights":
        weights = np.array([case.weight for case in runs.whole.cases]) if runs.cases > 1 else np.ones(1)
        return cls(np.arange(runs.cases), weights / weights.sum(), runs.whole.rule, len(runs.whole.objectives))

    def combine(self, scores: Floats) -> Floats:
        """From [score, draw, case, point] to [score, draw, point]. A constraint is judged by its worst case."""
        if len(self.places) == 1:
            return scores[:, :, 0]
        costs, margins = scores[: self.objectives], scores[self.objectives :]
        costs = costs[:, :, self.weights > 0].max(axis=2) if self.rule == "worst" else self.weights @ costs
        return np.concatenate([costs, margins.max(axis=2)])

    def deciding(self, scores: Floats) -> "CaseWeights":
        """A few cases that stand for all, at a point whose expected scores are these, as [score, case].

        They are the worst for each score, and some from across the range of the first objective. Each takes the
        weights of the cases that are nearest to it in that.
        """
        if len(self.places) <= tuning.MOST_CASES:
            return self
        weighed = np.flatnonzero(self.weights)
        ordered = weighed[scores[0, weighed].argsort(kind="stable")]
        spread = ordered[np.searchsorted(self.weights[ordered].cumsum(), [1 / 6, 1 / 2, 5 / 6])]
        counted = np.where((np.arange(len(scores)) >= self.objectives)[:, None] | (self.weights > 0), scores, -np.inf)
        worst = np.argsort(-counted[np.ptp(scores, axis=1) > 0], axis=1, kind="stable")[:, :2]
        kept = np.union1d(worst, spread if self.rule == "mean" and np.ptp(scores[0]) else ordered[-1:])
        takers = kept[self.weights[kept] > 0]
        nearest = takers[np.abs(scores[0, :, None] - scores[0, takers]).argmin(axis=1)]
        nearest[takers] = takers
        weights = np.bincount(nearest, self.weights, len(self.places)).astype(float)
        return replace(self, places=kept, weights=weights[kept])

    def influence(self, scores: Floats) -> Floats:
        """[case, point]: how much of the doubt about each point is due to each case, from [score, draw, case, point].

        It is the share of the draws in which a case decides a score, or its weight in a mean, times its spread.
        """
        cases, spreads = np.arange(len(self.places))[:, None], scores.std(axis=1)
        counted = scores.copy()
        counted[: self.objectives, :, self.weights == 0] = -np.inf
        shares = (counted.argmax(axis=2)[:, :, None] == cases).mean(axis=1)
        if self.rule == "mean":
            shares[: self.objectives] = self.weights[:, None]
        shares *= spreads * (spreads > 1e-9 * np.abs(scores).max(axis=1))
        shares /= shares.sum(axis=1, keepdims=True).clip(1e-300)
        broken = (scores[self.objectives :] > 0).any(axis=2).mean(axis=1)
        shares[self.objectives :] *= (0.1 + np.sqrt(broken))[:, None]
        return np.asarray(shares.sum(axis=0) + 1e-9)
