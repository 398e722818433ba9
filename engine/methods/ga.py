"""A genetic algorithm on binary genes (Table 2 of the shared-cache paper, which names none of its types).

A gene is the Gray code of a variable's grid index, so that neighbouring values are one flip apart.
"""

from typing import ClassVar, Literal

import numpy as np
from numpy.random import Generator
from pydantic import Field

from twinopt.engine.methods.base import Search, finite_costs
from twinopt.engine.methods.parts.moves import Moves, inherit, shuffle
from twinopt.engine.methods.parts.population import Chance, Generational, check_batch
from twinopt.engine.settings import Size
from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space

# Mutation flips one of a gene's leading bits. The rest of a long gene would change nothing worth a run.
LEADING_BITS = 12


class GeneticAlgorithm(Generational):
    """Genetic algorithm: crosses and mutates the bits of good points."""

    fewest: ClassVar[int] = 2
    breadth: ClassVar[float] = 3

    population: Size | None = Field(None, description="Members at first, raised to 2 if fewer. Default: 3 × (2 + √n).")
    max_population: Size | None = Field(None, description="Size up to which it may double. Default: it never grows.")
    generations: int = Field(6, ge=1, description="Generations without a new best after which the population doubles.")
    replacement: Literal["steady-state", "generational"] = Field(
        "steady-state", description="Whether children compete with the members, or replace all but the best."
    )
    selection: Literal["tournament", "roulette", "rank", "truncation"] = Field(
        "tournament", description="How a parent is picked. Truncation picks from the better half."
    )
    tournament_size: Size = Field(Size(3), description="Members in a tournament.")
    crossover: Chance = Field(0.9, description="Chance that a child has two parents.")
    crossover_type: Literal["uniform", "fixed-point", "one-point", "two-point", "arithmetic"] = Field(
        "uniform", description="How the parents' bits are mixed. Arithmetic takes a point between the two."
    )
    crossover_point: Chance = Field(0.5, description="fixed-point: where each gene is cut, from first bit to last.")
    mutation: float | None = Field(None, ge=0, le=1, description="Chance that a gene has a bit flipped. Default: 1/n.")

    def check(self, space: Space) -> None:
        super().check(space)
        check_batch("max_population", self._largest(space), space)

    def search(self, space: Space, rng: Generator) -> Search:
        size, moves, bits = self.size(space), Moves(space, rng), np.frexp(space.top)[1].astype(np.int64)
        points, idle = space.first(size, rng), 0
        costs = yield points
        while True:
            order = costs.argsort(kind="stable")[:size]
            points, costs = points[order], costs[order]
            steady = self.replacement == "steady-state"
            brood = size if steady else size - 1
            mothers, fathers = points[self._parents(costs, 2 * brood, space, rng)].reshape(2, brood, space.n)
            positions = self._mutate(self.cross(mothers, fathers, bits, space, rng), bits, space, rng)
            children = moves.apart(space.snap(positions, rng), mothers)
            if idle >= self.generations and size < self._largest(space):
                newcomers = space.sample(min(size, self._largest(space) - size), rng)
                children, size, idle = np.concatenate([children, newcomers]), size + len(newcomers), 0
            tried = yield children
            idle = 0 if tried.min() < costs[0] else idle + 1
            survivors = None if steady else 1
            points, costs = np.concatenate([children, points[:survivors]]), np.concatenate([tried, costs[:survivors]])

    def cross(self, mothers: Points, fathers: Points, bits: Indices, space: Space, rng: Generator) -> Indices:
        """The children's Gray codes, for genes of so many `bits`."""
        size = len(mothers)
        fathers = np.where(rng.random((size, 1)) < self.crossover, fathers, mothers)
        if self.crossover_type == "arithmetic":
            shares = rng.random((size, 1))
            between = np.rint(mothers + shares * (fathers - mothers)).astype(np.int64)
            inherit(space, between, mothers, fathers, shares, rng)
            return to_gray(between)
        if self.crossover_type == "uniform":
            mask = rng.bit_generator.random_raw(mothers.shape).view(np.int64)
        elif self.crossover_type == "fixed-point":
            head = 1 + np.rint(2 * self.crossover_point * (np.maximum(bits - 2, 0) // 2)).astype(np.int64)
            mask = (1 << np.maximum(bits - head, 0)) - 1
        else:
            cuts = rng.integers(1, max(bits.sum(), 2), (2, size, 1))
            tails = (1 << np.minimum(np.maximum(bits.cumsum() - cuts, 0), bits)) - 1
            mask = tails[0] if self.crossover_type == "one-point" else tails[0] ^ tails[1]
        genes = to_gray(mothers) ^ (to_gray(mothers ^ fathers) & mask)
        for place, arrangement in space.arrangements:
            genes[:, place] = to_gray(arrangement.blend(mothers[:, place], fathers[:, place], 0.5, rng))
        return genes

    def _largest(self, space: Space) -> int:
        return self.max_population.given(space.n) if self.max_population else 0

    def _parents(self, costs: Floats, count: int, space: Space, rng: Generator) -> Indices:
        """Ranks in a population that is sorted, the best first."""
        size, luck = len(costs), rng.random(count)
        if self.selection == "tournament":
            # The least of m uniform draws, without making them all.
            return (size * (1 - (1 - luck) ** (1 / self.tournament_size.given(space.n)))).astype(np.int64)
        if self.selection == "truncation":
            return ((size + 1) // 2 * luck).astype(np.int64)
        weights = np.arange(size, 0.0, -1)
        if self.selection == "roulette":
            finite = finite_costs(costs)
            weights = (finite[-1] - finite) / (finite[-1] - finite[0] or 1) + 1 / size
        ends = weights.cumsum()
        return np.asarray(ends.searchsorted(luck * ends[-1]))

    def _mutate(self, genes: Indices, bits: Indices, space: Space, rng: Generator) -> Indices:
        """Grid positions from the genes, with some bits flipped."""
        chance = min(1 / space.n, 0.5) if self.mutation is None else self.mutation
        draws = rng.random((2, *genes.shape))
        places = np.maximum(bits - 1 - (draws[0] * np.minimum(bits, LEADING_BITS)).astype(np.int64), 0)
        positions = from_gray(genes ^ (((draws[1] < chance) & ~space.unordered) << places), int(bits.max()))
        shuffle(space, positions, chance, rng)
        return positions


def to_gray(indices: Indices) -> Indices:
    return indices ^ (indices >> 1)


def from_gray(codes: Indices, bits: int) -> Indices:
    for power in range(bits.bit_length()):
        codes = codes ^ (codes >> (1 << power))
    return codes
