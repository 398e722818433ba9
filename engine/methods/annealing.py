"""Simulated annealing (section 2.2.6 of the shared-cache paper, and the buffer-metamodel paper)."""

import itertools
import math
from collections import abc
from typing import ClassVar, Literal, Self

from numpy.random import Generator
from pydantic import Field, model_validator

from twinopt.engine.methods.base import Method, Search
from twinopt.engine.methods.parts.moves import CHANGES, RADIUS, Moves
from twinopt.engine.problem.problem import INFEASIBLE
from twinopt.engine.settings import Size
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space

# By default the temperature starts at this share of a typical rise in cost, and ends at this share of its start.
START_SHARE, END_SHARE = 0.5, 0.02
# The weight of the latest rise in the typical one, which is a running geometric mean.
RECENCY = 0.05
BLOCK = 256


class Annealing(Method):
    """Tries one neighbour at a time, and accepts a worse one with a chance that falls as it cools.

    Without `steps`, the first cooling takes 50 + 10n moves. Each later one is twice as long, and starts from the best
    point.
    """

    sequential: ClassVar[bool] = True

    move: Literal["step", "resample"] = Field(
        "step", description="Whether a variable moves to a value nearby, or to any other value."
    )
    radius: int | None = Field(None, ge=1, description=RADIUS)
    changes: Size = Field(Size(1), description=CHANGES)
    steps: int | None = Field(
        None, ge=1, description="Moves in a cooling, after which it starts afresh. Default: ever longer coolings."
    )
    start_temperature: float | None = Field(
        None, gt=0, description="In the objective's units. Default: half of a typical rise, measured as it goes."
    )
    end_temperature: float | None = Field(
        None, gt=0, description="In the objective's units. Default: a fiftieth of the start."
    )
    cooling: Literal["geometric", "lundy-mees"] = Field(
        "geometric", description="Whether the temperature falls by a constant factor, or as T / (1 + βT)."
    )
    cooling_rate: float | None = Field(
        None, ge=0, lt=1, description="Share by which it first falls. Default: what reaches the end in `steps`."
    )
    cool_after: Literal["move", "worse"] = Field(
        "move", description="Whether it cools after every move, or only after accepting a worse point."
    )
    return_to_best: bool = Field(False, description="Whether to go back to the best point when `patience` runs out.")
    patience: int = Field(10, ge=1, description="Moves in a row without a new best, for `return_to_best`.")

    @model_validator(mode="after")
    def _cools(self) -> Self:
        start, end = self.start_temperature, self.end_temperature
        if start and end and end > start:
            raise ValueError(f"end_temperature ({end}) is above start_temperature ({start}); swap them")
        return self

    def search(self, space: Space, rng: Generator) -> Search:
        point = space.first(1, rng)
        cost = float((yield point)[0])
        if self.steps:
            yield from self._cool(space, rng, point, cost, self.steps)
            return
        # Doubling gives a cooled answer at any budget, without the search depending on the budget.
        for cycle in itertools.count():
            point, cost = yield from self._cool(space, rng, point, cost, (50 + 10 * space.n) * 2**cycle)

    def temperature(self, coolings: int, steps: int, rise: float) -> float:
        """The temperature after so many `coolings` of `steps`, where a move uphill is typically by `rise`."""
        hot = self.start_temperature or max(START_SHARE * rise, self.end_temperature or 0)
        cold = self.end_temperature or END_SHARE * hot
        rate, progress = self.cooling_rate, coolings / max(steps - 1, 1)
        if not cold:
            return 0.0
        if self.cooling == "geometric":
            return max(cold, hot * (math.pow(cold / hot, progress) if rate is None else (1 - rate) ** coolings))
        # T / (1 + βT) adds β to 1 / T at each step.
        return max(cold, hot / (1 + (progress * (hot / cold - 1) if rate is None else coolings * rate / (1 - rate))))

    def _cool(
        self, space: Space, rng: Generator, point: Points, cost: float, steps: int
    ) -> abc.Generator[Points, Floats, tuple[Points, float]]:
        """One cooling from `point`. Returns the best point that it met, and its cost."""
        moves = Moves(space, rng, self.radius, self.changes, anywhere=self.move == "resample")
        best, record = point, cost
        coolings = rises = idle = 0
        log_rise = 0.0
        for _, offset, luck in zip(range(steps), moves.steps(), _exponentials(rng), strict=False):
            trial = moves.apply(point, offset)
            tried = float((yield trial)[0])
            worse = tried > cost
            accepted = not worse
            if worse and tried < INFEASIBLE:
                rises += 1
                log_rise += (math.log(tried - cost) - log_rise) * max(RECENCY, 1 / rises)
                # Metropolis: `luck` exceeds x with the chance exp(-x).
                accepted = tried - cost < luck * self.temperature(coolings, steps, math.exp(log_rise))
            if accepted:
                point, cost = trial, tried
            coolings += self.cool_after == "move" or (worse and accepted)
            idle += 1
            if cost < record:
                best, record, idle = point, cost, 0
            elif self.return_to_best and idle >= self.patience and cost > record:
                point, cost, idle = best, record, 0
        return best, record


def _exponentials(rng: Generator) -> abc.Iterator[float]:
    while True:
        yield from rng.standard_exponential(BLOCK).tolist()
