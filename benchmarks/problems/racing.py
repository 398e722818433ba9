"""The problems that are run against the clock. A sleeping worker loads this file, so it imports little."""

import random
import time
from typing import Any

import numpy as np

from benchmarks.problems.base import Outputs, Problem, Term, counts

# The standard deviation of the logarithm of a run's time.
SIGMA = 0.5


class Line(Problem):
    """Twenty buffers between machines that jam. The worst jams count most, and each buffer helps the one before."""

    name, group, fixed, SIZE = "line-20", "clock", True, 20

    def draw(self, rng: np.random.Generator) -> None:
        self.jams = np.random.default_rng(self.SIZE).gamma(2, 1, self.SIZE)
        self.variables, self.draws = {"x": counts(0, 20, self.SIZE)}, self.SIZE
        self.objectives = [Term("delay", round(0.1 / self.SIZE ** (2 / 3), 4))]

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        delays = self.jams / (1 + x + 0.3 * np.roll(x, -1, axis=-1))
        shared = (luck * delays).sum(axis=-1) / delays.sum(axis=-1)
        return {"delay": np.linalg.norm(delays, 3, axis=-1) * (1 + 0.1 * shared)}

    def run(self, x: np.ndarray, seed: int, **parameters: float) -> dict[str, Any]:
        """A little of the noise is the point's own."""
        own = np.random.default_rng([seed, *x.astype(int).tolist()]).standard_normal()
        return {"delay": super().run(x, seed)["delay"] * (1 + 0.002 * own)}


def duration(point: dict[str, Any], seed: int) -> float:
    """The seconds that a run takes: log-normal with a mean of 1, and the same whoever asks for it."""
    return random.Random(repr((point, seed))).lognormvariate(-(SIGMA**2) / 2, SIGMA)


class Sleeper:
    """A model that takes as long as it does on the simulated clock, and says when."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def __call__(self, x: dict[str, Any], seed: int) -> dict[str, float]:
        began = time.time()
        time.sleep(duration(x, seed))
        return self.problem.run(self.problem.box.flatten(x), seed) | {"began": began, "ended": time.time()}
