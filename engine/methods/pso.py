"""Particle swarm optimisation (section 2.2.10 of the shared-cache paper, which names none of its six strategies)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Literal, TypeAlias

import numpy as np
from numpy.random import Generator
from pydantic import Field

from twinopt.engine.methods.base import Search
from twinopt.engine.methods.parts.moves import Moves, inherit, shuffle
from twinopt.engine.methods.parts.population import Chance, Coefficient, Generational, converged
from twinopt.engine.settings import Size
from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space

# Inertia falls towards this, as in Shi and Eberhart's schedule.
LEAST_INERTIA = 0.4


@dataclass
class Memory:
    """Each particle's best point, its cost, and the generations since that improved."""

    points: Points
    costs: Floats
    idle: Indices


# Gives the points that pull on each particle: its own guide, and the swarm's.
Guides: TypeAlias = Callable[[Memory], tuple[Points, Points]]


class ParticleSwarm(Generational):
    """Particle swarm: particles fly on with inertia, pulled towards their own best point and the swarm's.

    With `"falling-inertia"`, inertia falls towards 0.4. `"constriction"` damps the velocity by Clerc and Kennedy's
    factor. With `"ageing-leader"`, a mutant challenges a leader that has brought no new best. With `"comprehensive"`,
    each variable learns from the particle's own best point or from another's, and with `"dimensions"` a few of them
    learn from the swarm's.
    """

    fewest: ClassVar[int] = 2
    breadth: ClassVar[float] = 3

    population: Size | None = Field(None, description="Particles, raised to 2 if fewer. Default: 3 × (2 + √n).")
    strategy: Literal["inertia", "falling-inertia", "constriction", "ageing-leader", "comprehensive", "dimensions"] = (
        Field("inertia", description="How velocities are damped, and whom a particle learns from.")
    )
    inertia: Coefficient = Field(0.6, description="Share of its velocity that a particle keeps.")
    cognitive: Coefficient = Field(1.6, description="Pull towards the particle's own best point.")
    social: Coefficient = Field(1.6, description="Pull towards the swarm's best point.")
    velocity_limit: float = Field(0.3, gt=0, le=1, description="Longest move, as a share of each range.")
    reduce_inertia: bool = Field(False, description="Whether inertia falls after a generation with no new best.")
    inertia_decay: Chance = Field(0.1, description="Share of its excess over 0.4 that inertia loses when it falls.")
    lifespan: int = Field(60, ge=1, description="ageing-leader: the age at which the leader is challenged.")
    leader_age: int = Field(0, ge=0, description="ageing-leader: the age at which a leader begins.")
    challenge: int = Field(2, ge=1, description="ageing-leader: generations that a challenger has to prove itself.")
    dimensions: Size = Field(Size(3), description="dimensions: variables that learn from the swarm's best point.")
    refresh_gap: int = Field(7, ge=1, description="comprehensive, dimensions: idle generations before new teachers.")

    def search(self, space: Space, rng: Generator) -> Search:
        size, moves, guides = self.size(space), Moves(space, rng), self._guides(space, rng)
        limit, inertia = np.maximum(self.velocity_limit * space.top, 1), self.inertia
        points = space.first(size, rng)
        positions, velocities = points.astype(np.float64), rng.uniform(-0.5, 0.5, points.shape) * limit
        memory = Memory(points.copy(), (yield points).copy(), np.zeros(size, dtype=np.int64))
        while True:
            own, shared = guides(memory)
            chances = rng.random((2, size, space.n))
            pull = self.cognitive * chances[0] * (own - positions) + self.social * chances[1] * (shared - positions)
            if self.strategy == "constriction":
                velocities = constriction(self.cognitive + self.social) * (velocities + pull)
            else:
                velocities = inertia * velocities + pull
            velocities = np.minimum(np.maximum(velocities, -limit), limit)
            flown = positions + velocities
            inherit(space, flown, own, shared, self.social / (self.cognitive + self.social or 1), rng)
            shuffle(space, flown, 0.5 / (space.n + 1), rng)
            points = moves.apart(space.snap(flown, rng), memory.points)
            # A particle that was mirrored or repaired lands there and stops. The others keep their fractions of a step.
            free = np.abs(flown - points) <= 0.5
            positions, velocities = np.where(free, flown, points), velocities * free
            costs = yield points
            stuck, kept = costs.min() >= memory.costs.min(), costs <= memory.costs
            memory.idle = (memory.idle + 1) * (costs >= memory.costs)
            memory.points[kept], memory.costs[kept] = points[kept], costs[kept]
            if self.strategy == "falling-inertia" or (self.reduce_inertia and stuck):
                inertia -= self.inertia_decay * max(0, inertia - LEAST_INERTIA)
            if stuck and converged(space, memory.points):
                return

    def _guides(self, space: Space, rng: Generator) -> Guides:
        if self.strategy == "ageing-leader":
            return AgeingLeader(self, space, rng)
        if self.strategy in ("comprehensive", "dimensions"):
            return Teachers(self, space, rng)
        return lambda memory: (memory.points, memory.points[memory.costs.argmin()])


def constriction(pull: float) -> float:
    """Clerc and Kennedy's factor. Their formula needs a total pull above 4, so a weaker one takes that of 4.1."""
    pull = max(pull, 4.1)
    return 2 / (pull - 2 + math.sqrt(pull * (pull - 4)))


class AgeingLeader:
    """A leader that ages while the swarm finds no new best. When it is old, a mutant of it leads on trial."""

    def __init__(self, settings: ParticleSwarm, space: Space, rng: Generator) -> None:
        self._settings, self._moves = settings, Moves(space, rng, anywhere=True)
        self._leader = np.zeros(space.n, dtype=np.int64)
        self._challenger: Points | None = None
        self._record, self._age, self._trials = math.nan, 0, 0

    def __call__(self, memory: Memory) -> tuple[Points, Points]:
        settings, best = self._settings, memory.costs.argmin()
        self._age += 1
        if math.isnan(self._record) or memory.costs[best] < self._record:
            self._leader, self._record = memory.points[best].copy(), memory.costs[best]
            self._challenger, self._age = None, settings.leader_age
        elif self._challenger is None:
            if self._age >= settings.lifespan:
                self._challenger, self._trials = self._moves.around(self._leader, 1)[0], settings.challenge
        elif not memory.idle.all():
            self._leader, self._challenger, self._age = self._challenger, None, settings.leader_age
        else:
            self._trials -= 1
            if not self._trials:
                self._challenger = None
        return memory.points, self._leader if self._challenger is None else self._challenger


class Teachers:
    """Each variable of a particle learns from one teacher, until the particle has been idle too long.

    The teacher is the particle itself or the better of two others, or for a few `dimensions` the best of all.
    """

    def __init__(self, settings: ParticleSwarm, space: Space, rng: Generator) -> None:
        size = settings.size(space)
        self._rng, self._gap, self._columns = rng, settings.refresh_gap, np.arange(space.n)
        self._few = settings.dimensions.given(space.n) if settings.strategy == "dimensions" else 0
        # Liang's chances of learning from another particle, which run from 0.05 to 0.5.
        self._curiosity = 0.05 + 0.45 * np.expm1(np.linspace(0, 10, size))[:, None] / math.expm1(10)
        self._teachers = np.full((size, space.n), -1)
        self._follows_best = np.zeros((size, space.n), dtype=bool)

    def __call__(self, memory: Memory) -> tuple[Points, Points]:
        due = np.flatnonzero((memory.idle >= self._gap) | (self._teachers[:, 0] < 0))
        if len(due):
            shape = (len(due), len(self._columns))
            a, b = self._rng.integers(len(memory.costs), size=(2, *shape))
            draws = self._rng.random(shape)
            curious = (draws < self._curiosity[due]) | (draws == draws.min(axis=1, keepdims=True))
            self._teachers[due] = np.where(curious, np.where(memory.costs[a] <= memory.costs[b], a, b), due[:, None])
            self._follows_best[due] = self._rng.random(shape).argsort(axis=1) < self._few
            memory.idle[due] = 0
        taught = memory.points[self._teachers, self._columns]
        return taught, np.where(self._follows_best, memory.points[memory.costs.argmin()], taught)
