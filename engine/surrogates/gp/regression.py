"""The plain use of the Gaussian process: fit it to values with independent noise, and predict."""

from dataclasses import dataclass

import numpy as np

from twinopt.engine.space.axes import Floats
from twinopt.engine.surrogates.gp.kernel import Kernel, Sites
from twinopt.engine.surrogates.gp.process import GaussianProcess

# The hyperparameters are fitted to this many of the first rows.
MOST_TUNED = 128
TUNING_STEPS = 30
WARP = 0.3


@dataclass(frozen=True)
class Regression:
    process: GaussianProcess
    centre: float
    spread: float

    def predict(self, inputs: Floats) -> tuple[Floats, Floats]:
        """The expected value at each row of `inputs`, and the standard deviation of that estimate."""
        posterior = self.process.posterior(inputs)
        return self.centre + self.spread * posterior.mean, self.spread * np.sqrt(posterior.variance)


def regress(inputs: Floats, values: Floats, counts: Floats | None = None) -> Regression:
    """`inputs` lie between 0 and 1, and each value is the mean of `counts` runs."""
    centre, spread = float(values.mean()), float(values.std()) or 1.0
    targets, sizes = (values - centre) / spread, np.ones(len(values)) if counts is None else counts
    blocks, some = np.arange(len(values)), slice(MOST_TUNED)
    kernel = Kernel(np.full(inputs.shape[1], WARP), noisy=True)
    kernel = kernel.fitted(Sites(inputs[some], blocks[some], sizes[some]), targets[some], TUNING_STEPS)
    return Regression(GaussianProcess(kernel, Sites(inputs, blocks, sizes), targets), centre, spread)
