"""The residuals of a fit, kept in as few numbers as their differences need."""

import math

import numpy as np

from twinopt.engine.methods.auto import tuning
from twinopt.engine.space.axes import Floats, Indices


class Residuals:
    """For each row, a vector whose length is the root mean square of its residuals.

    Its elements are coordinates along orthonormal directions, one more for each row that needs it. So ten years of
    hourly measurements cost a surrogate no more than a hundred do. The first element is the length of what the
    directions leave over, which is next to nothing unless there are too many of them.
    """

    def __init__(self) -> None:
        self._directions = np.empty((0, 0))
        self._count = 0
        self._coordinates: dict[int, Floats] = {}

    def __setitem__(self, row: int, residuals: Floats) -> None:
        rest = residuals.clip(-1e100, 1e100) / math.sqrt(len(residuals))
        if not self._directions.size:
            self._directions = np.empty((min(len(rest), tuning.MOST_DIRECTIONS), len(rest)))
        directions, along, length = self._directions[: self._count], np.zeros(self._count), np.linalg.norm(rest)
        # Gram and Schmidt's method needs a second pass to be exact.
        for _ in range(2):
            along += (part := directions @ rest)
            rest = rest - part @ directions
        left = float(np.linalg.norm(rest))
        if left > 1e-9 * length and self._count < len(self._directions):
            self._directions[self._count], along, left = rest / left, np.append(along, left), 0.0
            self._count += 1
        self._coordinates[row] = np.append(left, along)

    def __getitem__(self, rows: Indices) -> Floats:
        vectors = np.zeros((len(rows), 1 + self._count))
        for vector, row in zip(vectors, rows.tolist(), strict=True):
            vector[: len(self._coordinates[row])] = self._coordinates[row]
        return vectors
