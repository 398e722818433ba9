"""The network filter: a point is not simulated if a network expects it to be far worse than the best so far."""

import math
from typing import Literal

import numpy as np
from numpy.random import Generator
from pydantic import Field

from twinopt.engine.methods.base import Answer, Request, Searcher, Task
from twinopt.engine.methods.parts.visited import RunMeans
from twinopt.engine.problem.problem import INFEASIBLE
from twinopt.engine.records import Failure, Record
from twinopt.engine.settings import Settings
from twinopt.engine.space.axes import Floats, Mask
from twinopt.engine.space.points import Points
from twinopt.engine.surrogates.networks import gauss_newton
from twinopt.engine.surrogates.networks.network import Activation, Network, inputs_of

DISCARDED = Failure("the filter discarded it")
# By default the network is trained again when the points have grown by this share.
GROWTH = 0.2
# After so many requests or points in a row were discarded, the most promising one is simulated. A wrong network would
# otherwise never learn better, and the experiment would take the method for stalled.
MOST_REQUESTS, MOST_POINTS = 50, 200


class Filter(Settings):
    """The `filter` table of a study."""

    multiplier: float = Field(2.0, ge=0, description="Standard deviations above the best at which to discard.")
    warm_up: int = Field(50, ge=3, description="Points to simulate before the first training.")
    retrain_every: int | None = Field(None, ge=1, description="New points between trainings. Default: a fifth more.")
    sample: int = Field(200, ge=3, le=10_000, description="Most points to train on, drawn at random from all.")
    neurons: int = Field(15, ge=1, le=200, description="Neurons in the hidden layer.")
    activation: Activation = Field("sigmoid", description="The hidden neurons' activation.")
    trainer: Literal["gauss-newton", "scatter"] = Field("gauss-newton", description="The fast one, or the paper's.")
    evaluations: int = Field(50_000, ge=1, description="Evaluations of the error in each training by `scatter`.")

    def wrap(self, searcher: Searcher, task: Task) -> Searcher:
        return Filtered(searcher, task, self)

    def train(self, inputs: Floats, targets: Floats, rng: Generator) -> Network:
        if self.trainer == "gauss-newton":
            return gauss_newton.train(inputs, targets, self.neurons, self.activation, rng)
        from twinopt.engine.surrogates.networks import scatter_training

        return scatter_training.train(inputs, targets, self.neurons, self.activation, rng, self.evaluations)

    def cut_off(self, best: float, targets: Floats) -> float:
        """The prediction above which a point is discarded (section 2 of the network-filter paper)."""
        return best + self.multiplier * float(np.std(targets, ddof=1))


class Filtered(Searcher):
    """Passes on a searcher's requests less the discarded points, for which the searcher is told the prediction."""

    def __init__(self, searcher: Searcher, task: Task, settings: Filter) -> None:
        self._searcher, self._space, self._settings = searcher, task.space, settings
        # A stream of its own, so that a filter that discards nothing changes nothing.
        (self._rng,) = task.rng.spawn(1)
        self._seen = RunMeans(task.problem)
        self._passed: set[bytes] = set()
        self._saved: dict[bytes, int] = {}
        self._out: dict[Request, tuple[Request, Mask, Floats]] = {}
        self._network: Network | None = None
        self._targets = np.empty(0)
        self._due = settings.warm_up
        self._flying = self._idle_requests = self._idle_points = 0

    def ask(self) -> Request | None:
        # A method that keeps many points in flight would spend a small budget before the network had seen a result.
        warming = self._flying and self._seen.scored < self._settings.warm_up <= self._seen.scored + self._flying
        if warming or (request := self._searcher.ask()) is None:
            return None
        points = request.points
        if not isinstance(points, np.ndarray) or points.dtype != np.int64 or points.shape[1:] != (self._space.n,):
            return request  # The experiment says what is wrong with it.
        packed = self._space.layout.pack(points)
        new = np.array([point not in self._passed for point in packed], dtype=bool)
        discard, predicted = self._judge(points, new)
        fresh = [row for row in np.flatnonzero(discard).tolist() if packed[row] not in self._saved]
        self._idle_requests += bool(fresh)
        self._idle_points += len(fresh)
        if fresh and (discard == new).all() and self._overdue():
            discard[fresh[predicted[fresh].argmin()]] = False
        if (new & ~discard).any():
            self._idle_requests = self._idle_points = 0
        self._passed.update(point for point, dropped in zip(packed, discard.tolist(), strict=True) if not dropped)
        for row in np.flatnonzero(new).tolist():
            if packed[row] in self._passed:
                discard[row] = False
                self._saved.pop(packed[row], None)
            else:
                self._saved[packed[row]] = max(len(request.replications), self._saved.get(packed[row], 0))
        self._flying += int((~discard).sum())
        if not discard.any():
            return request
        passed = Request(points[~discard], request.replications)
        self._out[passed] = request, discard, predicted[discard]
        return passed

    def tell(self, request: Request, answer: Answer) -> None:
        self._seen.add(request, answer)
        self._flying -= len(request.points)
        if request not in self._out:
            self._searcher.tell(request, answer)
            return
        asked, discard, predicted = self._out.pop(request)
        size = len(asked.replications)
        costs, scores = np.empty(len(discard)), np.zeros((len(discard), *answer.scores.shape[1:]))
        costs[~discard], scores[~discard] = answer.costs, answer.scores
        costs[discard], scores[discard, :, 0] = predicted, predicted[:, None]
        real = iter(answer.records)
        records: list[Record] = [DISCARDED if dropped else next(real) for dropped in np.repeat(discard, size)]
        table = np.full((len(discard), *answer.table.shape[1:]), np.nan)
        table[~discard] = answer.table
        self._searcher.tell(asked, Answer(costs, scores, records, table))

    def restart(self, start: Points) -> bool:
        return self._searcher.restart(start)

    def estimate(self) -> tuple[Points, float] | None:
        return self._searcher.estimate()

    def width(self) -> int | None:
        return self._searcher.width()

    def finalists(self) -> Points | None:
        if (points := self._searcher.finalists()) is None:
            return None
        simulated = [point not in self._saved for point in self._space.layout.pack(points)]
        return points[simulated] if any(simulated) else None

    def counts(self) -> dict[str, int]:
        return self._searcher.counts() | {"filtered": sum(self._saved.values())}

    def _overdue(self) -> bool:
        return self._idle_requests >= MOST_REQUESTS or self._idle_points >= MOST_POINTS

    def _judge(self, points: Points, new: Mask) -> tuple[Mask, Floats]:
        """Which points to discard, and each one's prediction."""
        if new.any() and self._seen.scored >= self._due:
            self._retrain()
        if self._network is None or not new.any() or not self._seen.best < INFEASIBLE:
            return np.zeros(len(points), dtype=bool), np.zeros(len(points))
        predicted = self._network.predict(inputs_of(self._space, points))
        discard = new & (predicted > self._settings.cut_off(self._seen.best, self._targets))
        if discard.any():
            # One that is off the grid or breaks a constraint saves no run, and the experiment deals with it.
            discard &= ((points >= 0) & (points <= self._space.top)).all(axis=1)
            discard[discard] = self._space.allows(points[discard])
        return discard, predicted

    def _retrain(self) -> None:
        points, means = self._seen.table()
        self._due = self._seen.scored + (self._settings.retrain_every or math.ceil(GROWTH * len(points)))
        rows = self._rng.permutation(len(points))[: self._settings.sample]
        self._targets = means[rows, 0]
        varied = len(rows) > 1 and 0 < np.ptp(self._targets) < INFEASIBLE
        inputs = inputs_of(self._space, points[rows])
        self._network = self._settings.train(inputs, self._targets, self._rng) if varied else None
