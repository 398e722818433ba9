"""What is expected of an objective before any run: that it is shaped like a bowl, and that its inputs act much alike.

People put bounds round the values that they think good, and a process with a flat mean is most hopeful in the corners.
The bowl keeps the first runs away from there. A slope and a bend that all inputs share are learnt from fewer runs than
a curve for each. The curves are still there, so enough runs overrule all of this.
"""

import math

import numpy as np

from twinopt.engine.space.axes import Floats
from twinopt.engine.surrogates.gp.kernel import warp_inputs

# In standard deviations of the targets, over random points: the bowl, and the doubt about the shared slope and bend.
DEPTH, SLOPE, BEND = 0.35, 0.7, 0.5


class Bowl:
    """A trend in the first inputs, one for each of `warps`. The higher a warp, the lower that input's best value."""

    def __init__(self, warps: Floats) -> None:
        self._warps = warps

    def __call__(self, inputs: Floats) -> tuple[Floats, Floats]:
        """The prior mean, and features with a standard normal weight each."""
        count = len(self._warps)
        centred = warp_inputs(inputs, self._warps) - 0.5
        # Each has a variance of 1 where the inputs are uniform.
        slope = centred.sum(axis=1) * math.sqrt(12 / max(count, 1))
        bend = (centred**2 - 1 / 12).sum(axis=1) * math.sqrt(180 / max(count, 1))
        return DEPTH * bend, np.column_stack([SLOPE * slope, BEND * bend])
