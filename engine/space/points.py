"""Batches of points, and telling their points apart."""

from typing import TypeAlias

import numpy as np

from twinopt.engine.space.axes import Indices

Points: TypeAlias = Indices


def keys_of(points: Points) -> list[bytes]:
    """`tobytes()` of each point, but quicker."""
    keys: list[bytes] = np.ascontiguousarray(points).view(f"V{points.itemsize * points.shape[1]}").ravel().tolist()
    return keys


def distinct(points: Points) -> Points:
    """The points without repeats, in their order."""
    return points[list(dict(zip(keys_of(points), range(len(points)), strict=True)).values())]
