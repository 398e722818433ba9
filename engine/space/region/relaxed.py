"""A box in which every row of indices is a point, so that a region can move each dimension on its own."""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twinopt.engine.space.box import Box
from twinopt.engine.space.combinatorial import Permutation
from twinopt.engine.space.points import Points

# The values of a sort key for each place in a permutation. With so many, two keys are seldom equal.
SPREAD = 1024


class RelaxedBox(Box):
    """Each permutation among the `named` variables has a sort key for each item, and each pick may hold repeats.

    That one item comes before another is then a linear constraint.
    """

    def __init__(self, box: Box, named: Collection[str]) -> None:
        vars(self).update(vars(box))
        places = [self.places[name] for name in [*named, *box.conditions.deciders(named)]]
        self._relaxed = [(place, kind) for place, kind in box.arrangements if place in places]
        self._sorted = [place for place, kind in self._relaxed if isinstance(kind, Permutation)]
        self.top, self.unordered = box.top.copy(), box.unordered.copy()
        for place in self._sorted:
            self.top[place], self.unordered[place] = SPREAD * box.levels[place] - 1, False

    def relax(self, points: Points) -> Points:
        points = points.copy() if self._sorted else points
        for place in self._sorted:
            points[:, place] = SPREAD * points[:, place].argsort(axis=1) + SPREAD // 2
        return points

    def tighten(self, points: Points) -> Points:
        points = points.copy() if self._relaxed else points
        for place, kind in self._relaxed:
            part = points[:, place]
            points[:, place] = part.argsort(axis=1, kind="stable") if place in self._sorted else kind.repair(part)
        return np.asarray(points)

    def columns(self, points: Points, names: Iterable[str]) -> dict[str, NDArray[Any]]:
        return super().columns(self.tighten(points), names)
