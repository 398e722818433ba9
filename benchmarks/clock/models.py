"""How long a run takes. Each sleeping worker loads this file, so it imports little."""

import random
import time

import numpy as np

# The standard deviation of the logarithm of a run's time.
SIGMA = 0.5


def duration(x, seed):
    """The seconds that a run takes: log-normal with a mean of 1, and the same whoever asks for it."""
    return random.Random(repr((x, seed))).lognormvariate(-(SIGMA**2) / 2, SIGMA)


class Sleeper:
    """A model that takes as long as it does on the simulated clock, and says when."""

    def __init__(self, exact):
        self.exact = exact

    def __call__(self, x, seed):
        began = time.time()
        time.sleep(duration(x, seed))
        return self.exact(np.array(x["x"]), seed) | {"began": began, "ended": time.time()}
