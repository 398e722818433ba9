"""Where a new point would only tie with an old one.

To the objective's surrogate, an untried twin of the leader is as good as the leader and a little in doubt, so a search
would try them all.
"""

import numpy as np
from scipy.special import log_ndtr

from twinopt.engine.methods.auto.data import SearchData
from twinopt.engine.methods.auto.encoding import InputEncoder
from twinopt.engine.methods.auto.response import for_tuning
from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.space.points import Points, distinct, keys_of
from twinopt.engine.surrogates.gp.kernel import Kernel, Sites
from twinopt.engine.surrogates.gp.process import GaussianProcess

FIT_STEPS = 12


class TieModel:
    """A surrogate of whether a point ties with another."""

    def __init__(self, runs: SearchData, inputs: InputEncoder, rows: Indices, kernel: Kernel) -> None:
        self._runs, self._inputs = runs, inputs
        self.kernel = kernel.fitted(*self._labelled(for_tuning(rows)), FIT_STEPS)

    def update(self, rows: Indices) -> None:
        self._process = GaussianProcess(self.kernel, *self._labelled(rows))

    def log_chance(self, points: Points) -> Floats:
        """The log of the chance that each point is no tie. A point already tried is not held back."""
        posterior = self._process.posterior(self._inputs(points))
        return np.where(self._runs.untried(points), log_ndtr(-posterior.mean / np.sqrt(posterior.variance)), 0.0)

    def _labelled(self, rows: Indices) -> tuple[Sites, Floats]:
        runs = self._runs
        points = distinct(runs.points[rows[runs.scored[rows]]])
        labels = np.array([1.0 if key in runs.ties.tied else -1.0 for key in keys_of(points)])
        return Sites(self._inputs(points), np.zeros(len(points), dtype=np.int64), np.ones(len(points))), labels
