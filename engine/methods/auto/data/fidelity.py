"""What `auto` learns of the cheaper levels of fidelity from points that have run at the real one too."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.stats import rankdata

from twinopt.engine.methods.auto import tuning
from twinopt.engine.space.axes import Floats


class Levels:
    """The real level is 0, and the last is the cheapest.

    gaps: how far each is from the real one, as the logarithm of the ratio of their costs.
    factors: [level, quantity], what brings an output to its real size, as a total over fewer days needs.
    ignored: the levels whose results say too little of the real ones.
    """

    def __init__(self, costs: Sequence[float], quantities: int) -> None:
        self.costs, self.gaps = np.array(costs), -np.log(costs)
        self.factors = np.ones((len(costs), quantities))
        self.ignored: set[int] = set()

    def __len__(self) -> int:
        return len(self.costs)

    @property
    def trusted(self) -> list[int]:
        return [level for level in range(len(self)) if level not in self.ignored]

    def compare(self, level: int, real: Floats, rough: Floats) -> None:
        """Learn from the means of some points at both levels. The columns are the quantities, or else a misfit."""
        if not len(real):
            return
        for column in range(self.factors.shape[1]):
            self.factors[level, column] = _factor(real[:, column], rough[:, column], self.gaps[level])
        varied = [(own, other) for own, other in zip(real.T, rough.T, strict=True) if np.ptp(own)]
        agreement = [_agreement(*pair) for pair in varied]
        misleads = len(real) > tuning.DESIGN_PAIRS and bool(varied) and np.mean(agreement) < tuning.LEAST_AGREEMENT
        self.ignored = self.ignored | {level} if misleads else self.ignored - {level}


def _agreement(real: Floats, rough: Floats) -> float:
    """The lower of two correlations. That of the values may rest on one outlier, and that of the ranks is taken only
    over the first points, since the later ones are all about equally good.
    """
    first = [rankdata(values[: tuning.MOST_PAIRS_OF_LEVELS]) for values in (real, rough)]
    pairs = [(real, rough), *[first] * bool(np.ptp(first[0]))]
    return min(float(np.corrcoef(*pair)[0, 1]) if np.ptp(pair[1]) else 0.0 for pair in pairs)


def _factor(real: Floats, rough: Floats, gap: float) -> float:
    """The median ratio. One near 1, or near the ratio of the costs, is taken to be exactly that."""
    alike = np.sign(real) * np.sign(rough) > 0
    found = float(np.median(np.log(np.abs(real[alike])) - np.log(np.abs(rough[alike])))) if alike.any() else 0.0
    nearest = min(0.0, gap, key=lambda usual: abs(found - usual))
    return math.exp(nearest if abs(found - nearest) < tuning.USUAL_FACTOR else max(-30.0, min(found, 30.0)))
