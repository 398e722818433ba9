"""NSGA-II (Deb, Pratap, Agarwal and Meyarivan, 2002), with simulated binary crossover and polynomial mutation."""

from typing import ClassVar

import numpy as np
from numpy.random import Generator
from pydantic import Field

from twinopt.engine.methods.base import Answer, Request, Searcher, Task
from twinopt.engine.methods.parts.moves import Moves, inherit, shuffle
from twinopt.engine.methods.parts.population import Chance, Coefficient, Generational
from twinopt.engine.problem.pareto import pareto_ranks
from twinopt.engine.problem.problem import INFEASIBLE
from twinopt.engine.settings import Size
from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.space.points import Points, keys_of
from twinopt.engine.space.space import Space


class Nsga2(Generational):
    """NSGA-II: a genetic algorithm for several objectives, which keeps undominated and well-spread points."""

    several: ClassVar[bool] = True
    fewest: ClassVar[int] = 4
    breadth: ClassVar[float] = 4

    population: Size | None = Field(None, description="Members, raised to 4 if fewer. Default: 4 × (2 + √n).")
    crossover: Chance = Field(0.9, description="Chance that a child has two parents.")
    crossover_index: Coefficient = Field(10, description="The larger, the nearer a child stays to its parents.")
    mutation: float | None = Field(None, ge=0, le=1, description="Chance that a variable mutates. Default: 1/n.")
    mutation_index: Coefficient = Field(10, description="The larger, the shorter a mutation's step.")

    def start(self, task: Task) -> Searcher:
        return _Generations(self, task)

    def children(self, ranked: Points, space: Space, rng: Generator) -> Floats:
        """Positions for a generation, from members that are sorted, the best first."""
        size = self.size(space)
        mothers, fathers = ranked[rng.integers(len(ranked), size=(2, 2, size)).min(axis=0)]
        fathers = np.where(rng.random((size, 1)) < self.crossover, fathers, mothers)
        luck, crossed, swapped, mutated, step = rng.random((5, *mothers.shape))
        beta = np.where(luck < 0.5, 2 * luck, 0.5 / (1 - luck)) ** (1 / (self.crossover_index + 1))
        blended = (mothers + fathers + np.where(swapped < 0.5, beta, -beta) * (mothers - fathers)) / 2
        chance = min(1 / space.n, 0.5) if self.mutation is None else self.mutation
        delta = np.sign(step - 0.5) * (1 - (1 - np.abs(2 * step - 1)) ** (1 / (self.mutation_index + 1))) * space.top
        # A step shorter than the grid's would be rounded away.
        delta = np.copysign(np.maximum(np.abs(delta), 1), delta)
        positions: Floats = np.where(crossed < 0.5, blended, mothers) + (mutated < chance) * delta
        inherit(space, positions, mothers, fathers, 0.5, rng)
        shuffle(space, positions, chance, rng)
        return positions


class _Generations(Searcher):
    """The members' `costs` have a column for each objective, and last the cost that ranks infeasible points."""

    def __init__(self, method: Nsga2, task: Task) -> None:
        self._method, self._task, self._moves = method, task, Moves(task.space, task.rng)
        self.restart(task.space.start)

    def restart(self, start: Points | None) -> bool:
        space = self._task.space.starting_at(start)
        self._next: Points | None = space.first(self._method.size(space), self._task.rng)
        self._members: tuple[Points, Floats] | None = None
        return True

    def ask(self) -> Request | None:
        points, self._next = self._next, None
        return None if points is None else Request(points, range(self._task.replications or 1))

    def tell(self, request: Request, answer: Answer) -> None:
        problem, space, rng, points = self._task.problem, self._task.space, self._task.rng, request.points
        values_by_objective = (
            answer.scores[..., : len(problem.objectives)].mean(1) if problem.has_front else answer.costs
        )
        costs = np.column_stack([values_by_objective, answer.costs])
        if self._members:
            points, costs = np.vstack([points, self._members[0]]), np.vstack([costs, self._members[1]])
        once = np.unique(keys_of(points), return_index=True)[1]
        kept = once[ranking(costs[once, :-1], costs[once, -1])[: self._method.size(space)]]
        self._members = points[kept], costs[kept]
        children = space.snap(self._method.children(points[kept], space, rng), rng)
        self._next = self._moves.apart(children, np.resize(points[kept], children.shape))


def ranking(values_by_objective: Floats, costs: Floats) -> Indices:
    """Feasible points by their front and then by their room in it. After them the others, by their `costs`."""
    feasible = np.flatnonzero(costs < INFEASIBLE)
    depths, room = np.where(costs < INFEASIBLE, 0, costs), np.zeros(len(costs))
    depths[feasible] = pareto_ranks(values_by_objective[feasible])
    for depth in np.unique(depths[feasible]):
        front = feasible[depths[feasible] == depth]
        for values in values_by_objective[front].T:
            order = values.argsort(kind="stable")
            room[front[order[1:-1]]] += (values[order[2:]] - values[order[:-2]]) / (np.ptp(values) or 1)
            room[front[order[[0, -1]]]] = np.inf
    return np.asarray(np.lexsort((-room, depths)))
