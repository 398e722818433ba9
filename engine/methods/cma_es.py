"""CMA-ES (Hansen and Ostermeier, 2001), by the `cmaes` package, with restarts that double the population (IPOP)."""

import itertools
from typing import Any

import numpy as np
from numpy.random import Generator
from pydantic import Field

from twinopt.engine.methods.base import Method, Search, finite_costs
from twinopt.engine.methods.parts.population import check_batch
from twinopt.engine.settings import Size
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.space import Space

# With more variables than this, only the diagonal of the covariance is learnt.
MOST_CORRELATED = 100
MOST_DOUBLINGS = 5
# A point costs more by this share of the generation's range of costs for each squared range that it lies out of bounds.
OUT_OF_BOUNDS = 10


class CmaEs(Method):
    """CMA-ES: draws each generation from a normal distribution, whose shape it learns from the better points."""

    population: Size | None = Field(None, description="Points in a generation, at least 4. Default: 4 + 3 ln n.")
    spread: float = Field(0.25, gt=0, le=1, description="First standard deviation, as a share of each range.")

    def check(self, space: Space) -> None:
        check_batch("population", self._size(space), space)

    def search(self, space: Space, rng: Generator) -> Search:
        for restart in itertools.count():
            start = space.sample(1, rng) if restart else space.first(1, rng)
            yield start
            size = self._size(space) * 2 ** min(restart, MOST_DOUBLINGS)
            # The package wants two variables or more.
            strategy = self._strategy(np.resize(space.unit(start)[0], max(space.n, 2)), size, rng)
            while not strategy.should_stop():
                places = np.array([strategy.ask() for _ in range(size)])
                # Half a step beyond each bound gives the end values their full share after rounding.
                indices = (places[:, : space.n] * space.levels - 0.5).round().clip(0, space.top).astype(np.int64)
                costs = finite_costs((yield space.snap(indices, rng)))
                if (indices == indices[0]).all():
                    break
                outside = ((places - places.clip(0, 1)) ** 2).sum(axis=1)
                strategy.tell(list(zip(places, costs + OUT_OF_BOUNDS * (np.ptp(costs) or 1) * outside, strict=True)))

    def _size(self, space: Space) -> int:
        return max(4, self.population.given(space.n)) if self.population else 4 + int(3 * np.log(space.n))

    def _strategy(self, mean: Floats, size: int, rng: Generator) -> Any:
        from cmaes import CMA, SepCMA

        kind = CMA if len(mean) <= MOST_CORRELATED else SepCMA
        return kind(mean, self.spread, seed=int(rng.integers(2**31)), population_size=size)
