"""The buffer-metamodel paper's method: fit a network to a random design, anneal on it, and simulate what that finds."""

import itertools
from collections import abc
from collections.abc import Callable
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from twinopt.engine.methods.annealing import Annealing
from twinopt.engine.methods.base import Answer, Method, Request, Searcher, Task
from twinopt.engine.methods.metamodel.annealer import Annealer, TrainingRegion
from twinopt.engine.methods.parts.moves import rearrange
from twinopt.engine.methods.parts.visited import RunMeans, Unseen
from twinopt.engine.problem.problem import INFEASIBLE, costs_of
from twinopt.engine.settings import Size
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points
from twinopt.engine.surrogates.networks.gauss_newton import train_validated
from twinopt.engine.surrogates.networks.network import Network, inputs_of

# The paper's design, and the largest share of the budget that the default one takes.
DESIGN, DESIGN_SHARE = 200, 0.6
# A later round adds this share to the points, so that a large budget needs few fits.
GROWTH = 0.2
# The most points that a network is fitted to. Beyond that, it gets the best and a random choice of the rest.
MOST_POINTS = 800


class MetamodelSearch(Method):
    """Fits a network to a random design, anneals on the network, and simulates what that finds.

    Each network is trained on 70% of the points and stopped by the rest. Later rounds fit again, after simulating the
    finalists and some points near them.
    """

    deliberate: ClassVar[bool] = True

    design: Size | None = Field(
        None, description="Random points to begin with. Default: 200 or 10n if more, within 60% of the budget."
    )
    neurons: int = Field(15, ge=1, le=200, description="Neurons in a network's hidden layer.")
    networks: int = Field(3, ge=1, le=100, description="Networks to average, each validated on other points.")
    seeds: int = Field(10, ge=1, le=10_000, description="Annealings in each round. Each gives a finalist.")
    steps: int | None = Field(None, ge=1, le=1_000_000, description="Moves in each. Default: 2,000, or 150n if less.")
    start_temperature: float | None = Field(
        None, gt=0, description="In the objective's units. Default: its standard deviation over random points."
    )
    end_temperature: float | None = Field(None, gt=0, description="Default: a 500th of the start.")
    rounds: int | None = Field(
        None,
        ge=1,
        description="Times to fit, anneal and simulate; the paper has 1. Default: until the budget is spent.",
    )

    @model_validator(mode="after")
    def _cools(self) -> Self:
        Annealing.read({"start_temperature": self.start_temperature, "end_temperature": self.end_temperature})
        return self

    def start(self, task: Task) -> Searcher:
        return Rounds(self, task)


class Rounds(Searcher):
    """Has one round out at a time."""

    def __init__(self, settings: MetamodelSearch, task: Task) -> None:
        self._settings, self._space, self._rng = settings, task.space, task.rng
        self._replications = range(task.replications or 1)
        self._affordable = max(1, task.budget // len(self._replications))
        self._seen, self._unseen = RunMeans(task.problem), Unseen(task.space)
        self._failed = np.empty((0, task.space.n), dtype=np.int64)
        self._batches = self._search()
        self._waiting = False

    def ask(self) -> Request | None:
        if self._waiting or (points := next(self._batches, None)) is None:
            return None
        self._waiting = True
        return Request(points, self._replications)

    def tell(self, request: Request, answer: Answer) -> None:
        self._seen.add(request, answer)
        self._failed = np.vstack([self._failed, request.points[np.isinf(answer.costs)]])[-MOST_POINTS:]
        self._waiting = False

    def _search(self) -> abc.Iterator[Points]:
        settings, space, rng = self._settings, self._space, self._rng
        usual = min(max(DESIGN, 10 * space.n), max(1, int(DESIGN_SHARE * self._affordable)))
        size = min(settings.design.given(space.n) if settings.design else usual, self._affordable)
        yield (points := self._filled(space.first(size, rng), size))
        total = len(points)
        for done in itertools.count(1):
            size = max(settings.seeds, int(GROWTH * total))
            if self._seen.scored < 2:
                points = self._filled(space.sample(size, rng), size)
            else:
                cost = self._fit()
                # A third of the seeds go anywhere and the others ever less far. Simulation shows which were right.
                shares = np.linspace(1.6, 0.6, settings.seeds)
                shares[: settings.seeds // 3 or 1] = np.inf
                annealer = Annealer(space, cost, TrainingRegion.of(self._seen.table()[0]), rng)
                finalists = annealer.run(shares, settings.steps, settings.start_temperature, settings.end_temperature)
                points = self._unseen.take(finalists)
                if done != settings.rounds:
                    size = max(0, size - len(points))
                    points = np.vstack([points, self._filled(self._around(finalists, size, cost), size)])
            yield points
            total += len(points)
            if done == settings.rounds or not len(points):
                return

    def _fit(self) -> Callable[[Points], Floats]:
        """The predicted cost: one network for the objective, one for each constraint, and one for failing."""
        points, means = self._seen.table()
        order = np.argsort(costs_of(means), kind="stable")
        self._rng.shuffle(order[MOST_POINTS // 2 :])
        points, means = points[order[:MOST_POINTS]], means[order[:MOST_POINTS]].clip(-INFEASIBLE, INFEASIBLE)
        networks = [self._train(points, column) for column in means.T]
        if len(self._failed):
            # Failing more often than not then counts as breaking a constraint.
            margins = np.repeat([-1.0, 1.0], [len(points), len(self._failed)])
            networks.append(self._train(np.vstack([points, self._failed]), margins))

        def cost(points: Points) -> Floats:
            inputs = inputs_of(self._space, points)
            return costs_of(np.array([network.predict(inputs) for network in networks]).T)

        return cost

    def _train(self, points: Points, targets: Floats) -> Network:
        inputs = inputs_of(self._space, points)
        return train_validated(inputs, targets, self._settings.neurons, self._settings.networks, self._rng)

    def _around(self, finalists: Points, size: int, cost: Callable[[Points], Floats]) -> Points:
        """Promising points near the finalists and the best so far, where the next fit most needs to be right."""
        space, rng = self._space, self._rng
        points, means = self._seen.table()
        leaders = np.vstack([finalists[:3], points[np.argsort(costs_of(means), kind="stable")[:3]]])
        centres = leaders[rng.integers(len(leaders), size=3 * size)]
        reach = np.maximum(space.top * 10 ** rng.uniform(-2, -0.6, (len(centres), 1)), 0.4)
        positions = centres + reach * rng.standard_normal(centres.shape) * ~space.arranged
        rearrange(space, positions, np.ones(centres.shape, dtype=bool), rng)
        nearby = space.snap(positions, rng)
        nearby = nearby[self._unseen.rows(nearby)] if size else nearby
        return nearby[np.argsort(cost(nearby), kind="stable")[: size - size // 4]]

    def _filled(self, points: Points, size: int) -> Points:
        """Those of the points that are new, and random ones to make up `size` if there are any left."""
        points = self._unseen.take(points)
        for attempt in range(4):
            if missing := size - len(points):
                listed = self._space.listed if attempt == 3 else None
                drawn = self._space.sample(2 * size, self._rng) if listed is None else self._rng.permutation(listed)
                points = np.vstack([points, self._unseen.take(drawn[self._unseen.rows(drawn)[:missing]])])
        return points
