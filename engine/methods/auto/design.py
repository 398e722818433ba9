"""The first points of a search, and the distance between points."""

import functools

import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist

from twinopt.engine.methods.auto import tuning
from twinopt.engine.methods.auto.profiles import ProfileBasis
from twinopt.engine.methods.parts.moves import latin_hypercube
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space
from twinopt.engine.surrogates.encoding import PermutationEncoder

_encoder_of = functools.cache(PermutationEncoder)


def is_small(space: Space) -> bool:
    return space.size <= 100 * tuning.SMALL and space.listed is not None and len(space.listed) <= tuning.SMALL


def initial_design(space: Space, size: int, known: int, rng: Generator) -> Points:
    """All of a small space. Of any other, the middle and then a Latin hypercube, less the first `known` points.

    Points that break a constraint give way to random ones, since repair would bunch them up on the boundary.
    """
    if is_small(space) and space.listed is not None:
        return rng.permutation(space.listed)
    points = latin_hypercube(space, size, rng)
    points[0] = space.settle(np.where(space.unordered, points[:1], space.top // 2))[0]
    for place, period in space.profiles:
        # Independent elements would give profiles that are all jagged, and all alike on the whole.
        basis, top = ProfileBasis(place.stop - place.start, period, 0), space.top[place]
        heights = rng.uniform(0.2, 0.9, (size - 1, 1)) + tuning.DESIGN_SHAPE * rng.uniform(
            -0.5, 0.5, (size - 1, basis.size)
        )
        heights[:, basis.knots :] = 0.5
        points[1:, place] = (basis.profiles(heights) * top).round().clip(0, top)
    points = space.settle(points, rng) if space.profiles else points
    if (broken := ~space.allows(points)).any():
        points[broken] = space.sample(int(broken.sum()), rng)
    return points[known:]


def squared_distances(space: Space, points: Points, others: Points) -> Floats:
    """The squared distance from each point to each of `others`, in ranges. Another choice is half a range away."""
    ordered, choices = ~space.unordered, space.unordered & ~space.arranged
    squares = cdist(space.unit(points)[:, ordered], space.unit(others)[:, ordered], "sqeuclidean")
    if choices.any():
        squares += cdist(points[:, choices], others[:, choices], "hamming") * choices.sum() / 4
    for place, kind in space.arrangements:
        encode = _encoder_of(kind)
        one, other = encode(points[:, place]), encode(others[:, place])
        apart = (one**2).sum(axis=1)[:, None] + (other**2).sum(axis=1) - 2 * one @ other.T
        squares += apart.clip(0) / len(encode.widths)
    return np.asarray(squares)
