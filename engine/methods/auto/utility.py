"""What each kind of goal wants, as a utility of the objectives that the acquisition tries to raise.

A utility has one or more parts. A set of points is worth the mean, over the parts, of the highest value among them.
"""

from typing import Protocol

import numpy as np
from numpy.random import Generator
from scipy.special import ndtri

from twinopt.engine.methods.auto import tuning
from twinopt.engine.methods.auto.model.model_list import ModelList
from twinopt.engine.problem.pareto import REFERENCE, Normalisation
from twinopt.engine.space.axes import Floats, Mask


class Utility(Protocol):
    """least: what a point that breaks a constraint is worth."""

    least: float

    def __call__(self, costs: Floats) -> Floats:
        """From [objective, draw, point] to [draw, point, part]."""


def utility_for(models: ModelList, rng: Generator) -> Utility:
    if not models.members:
        return Feasibility()
    if models.objectives == 1:
        return Improvement()
    return Hypervolume(
        models.scores[: models.members, : models.objectives], models.runs.problem.constrained_objectives, rng
    )


class Feasibility:
    """Until a point is known to keep the constraints, any that does is as good as another."""

    least = 0.0

    def __call__(self, costs: Floats) -> Floats:
        return np.ones((*costs.shape[1:], 1))


class Improvement:
    least = -np.inf

    def __call__(self, costs: Floats) -> Floats:
        return -costs[0, :, :, None]


class Hypervolume:
    """A hypervolume is the mean, over rays from the reference point, of a power of the distance to the front.

    That needs no division into boxes, and so costs the same for four objectives as for two (Golovin and Zhang, 2020).
    Each draw has rays of its own.
    """

    least = 0.0

    def __init__(self, front: Floats, bounded: Mask, rng: Generator) -> None:
        self._normalisation, shape = Normalisation.of(front, bounded), (len(bounded), tuning.DRAWS, tuning.RAYS)
        strata = (rng.random(shape).argsort(axis=2) + rng.uniform(0.01, 0.99, shape)) / tuning.RAYS
        rays = ndtri(0.5 + strata / 2)
        if len(bounded) == 2:
            rays = np.array([wave(strata[0] * np.pi / 2) for wave in (np.cos, np.sin)])
        self._slants = ((np.linalg.norm(rays, axis=0) / rays) ** len(bounded)).astype(np.float32)[:, :, None]

    def __call__(self, costs: Floats) -> Floats:
        room = (REFERENCE - self._normalisation.transform(np.moveaxis(costs, 0, -1))).clip(0, 2 * REFERENCE)
        room = (room ** len(costs)).astype(np.float32)
        volumes = room[..., :1] * self._slants[0]
        for column in range(1, len(costs)):
            np.minimum(volumes, room[..., column : column + 1] * self._slants[column], out=volumes)
        return np.asarray(volumes)
