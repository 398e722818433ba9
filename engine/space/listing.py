"""Counting the points of a box, and going through them."""

import math
from collections.abc import Iterator

import numpy as np

from twinopt.engine.space.box import Box
from twinopt.engine.space.points import Points
from twinopt.engine.space.variable import Variable

# A space up to this size is small enough to list.
LISTABLE = 250_000


class Listing:
    """A box in cases. Each has some settings of the variables that decide conditions, and the others that exist then.

    size: the number of points. If the deciding variables have too many settings to list, it is only an upper limit.
    """

    def __init__(self, box: Box) -> None:
        self._box = box
        deciding = box.conditions.deciders(box.conditions)
        deciders = [variable for name, variable in box.variables.items() if name in deciding]
        origin = np.concatenate([variable.default_indices for variable in box.variables.values()])[None]
        self._cases = [(origin, list(box.variables.values()))]
        if deciders and (count := math.prod(variable.size for variable in deciders)) * box.n <= 20 * LISTABLE:
            settings = np.concatenate(list(self._combine(origin, deciders, count)))
            patterns, numbers = np.unique(box.active(settings), axis=0, return_inverse=True)
            others = [(box.places[name].start, v) for name, v in box.variables.items() if name not in deciding]
            self._cases = [
                (settings[numbers == number], [variable for column, variable in others if active[column]])
                for number, active in enumerate(patterns)
            ]
        self.size = sum(len(origins) * math.prod(v.size for v in variables) for origins, variables in self._cases)

    def walk(self, chunk: int) -> Iterator[Points]:
        """Every point in order, at most `chunk` at a time."""
        for origins, variables in self._cases:
            yield from self._combine(origins, variables, chunk)

    def _combine(self, origins: Points, variables: list[Variable], chunk: int) -> Iterator[Points]:
        box, each = self._box, math.prod(variable.size for variable in variables)
        for begin in range(0, len(origins) * each, chunk):
            which, numbers = np.divmod(np.arange(begin, min(begin + chunk, len(origins) * each)), each)
            points = origins[which]
            for variable in reversed(variables):
                numbers, own = np.divmod(numbers, variable.size)
                points[:, box.places[variable.name]] = variable.numbered(own)
            yield points[(box.settle(points) == points).all(axis=1)] if box.conditions else points
