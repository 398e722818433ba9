"""The grid points that meet a set of linear rows, and the way to a near one from a point that does not."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.random import Generator

from twinopt.engine.expression import TOLERANCE
from twinopt.engine.space.axes import EXACT_IN_A_FLOAT, Floats, Indices, Mask
from twinopt.engine.space.region import lattice
from twinopt.engine.space.region.linear import LinearRow

PROJECTIONS = 30
# How many variables are weighed for each correction after rounding.
CANDIDATES = 6
# Equations are solved in whole numbers up to this many variables.
LARGEST_LATTICE = 300
# The MILP solver's tolerances are too coarse to prove anything about whole numbers larger than this.
LARGEST_TRUSTED = 1e7


class Polytope:
    """low <= matrix @ x <= high, and floor <= x <= ceiling. Whole numbers are held in floats, for BLAS's speed.

    empty: whether it is already plain that there is no such point.
    """

    def __init__(self, rows: Sequence[LinearRow], dimensions: Sequence[int], top: Indices) -> None:
        column = {dimension: place for place, dimension in enumerate(dimensions)}
        self.floor, self.ceiling = np.zeros(len(top)), top.astype(float)
        limits: dict[tuple[tuple[int, int], ...], tuple[float, float]] = {}
        for row in rows:
            low, high = limits.get(row.terms, (-math.inf, math.inf))
            limits[row.terms] = max(low, row.low), min(high, row.high)
        self.empty = any(low > high or not (terms or low <= 0 <= high) for terms, (low, high) in limits.items())
        for terms in [terms for terms in limits if len(terms) < 2]:
            low, high = limits.pop(terms)
            for place in [column[dimension] for dimension, _ in terms]:
                self.floor[place], self.ceiling[place] = max(0, low), min(self.ceiling[place], high)
        self.matrix = np.zeros((len(limits), len(top)))
        self._terms = [{column[dimension]: value for dimension, value in terms} for terms in limits]
        for coefficients, terms_of_row in zip(self.matrix, self._terms, strict=True):
            coefficients[list(terms_of_row)] = list(terms_of_row.values())
        self._limits = list(limits.values())
        self.equal: Mask = np.array([low == high for low, high in self._limits], dtype=bool)
        self.low, self.high = np.array(self._limits, dtype=float).reshape(-1, 2).T.copy()
        # A sum that outgrows a float's 53 bits is rounded, so an equation on it needs some room.
        self._reach = np.abs(self.matrix) @ top
        room = np.where(self.equal & (self._reach >= EXACT_IN_A_FLOAT), TOLERANCE / 100 * self._reach, 0)
        self.low, self.high = self.low - room, self.high + room
        self._tighten()
        self.widths = np.maximum(self.ceiling - self.floor, 1)
        self._norms = np.sqrt(((self.matrix * self.widths) ** 2).sum(axis=1))

    def _tighten(self) -> None:
        """Narrow each variable's bounds to what the rows leave it."""
        rows, columns = np.nonzero(self.matrix)
        values = self.matrix[rows, columns]
        rising = values > 0
        error = np.where(self._reach < EXACT_IN_A_FLOAT, 0, TOLERANCE * self._reach)
        for _ in range(min(len(self.matrix), 200) + 2):
            floor, ceiling = self.floor[columns], self.ceiling[columns]
            least = np.bincount(rows, values * np.where(rising, floor, ceiling), len(self.matrix))
            most = np.bincount(rows, values * np.where(rising, ceiling, floor), len(self.matrix))
            above, below = self.high - least + error, most - self.low + error
            if (above < 0).any() or (below < 0).any() or (self.floor > self.ceiling).any():
                self.empty = True
                return
            above, below = np.minimum(above, 2 * self._reach)[rows], np.minimum(below, 2 * self._reach)[rows]
            np.minimum.at(self.ceiling, columns, floor + np.where(rising, above, below) // np.abs(values))
            np.maximum.at(self.floor, columns, ceiling - np.where(rising, below, above) // np.abs(values))
            if (floor == self.floor[columns]).all() and (ceiling == self.ceiling[columns]).all():
                return
        self.empty |= bool((self.floor > self.ceiling).any())

    def allows(self, points: Floats) -> Mask:
        sums = points @ self.matrix.T
        inside = ((points >= self.floor) & (points <= self.ceiling)).all(axis=1)
        return np.asarray(inside & ((sums >= self.low) & (sums <= self.high)).all(axis=1))

    def excess(self, sums: Floats) -> Floats:
        """How far each row's sum is above its upper limit (positive) or below its lower one (negative)."""
        return np.asarray(sums - np.minimum(np.maximum(sums, self.low), self.high))

    def project(self, points: Floats) -> Floats:
        """Positions near the points that meet the rows, or nearly so, with distance as a share of each range.

        Each step goes to the plane that the broken rows add up to, and moves only the variables that have room.
        With one row that ends at the nearest position.
        """
        positions = np.minimum(np.maximum(points, self.floor), self.ceiling)
        rows, moving, last = np.arange(len(points)), positions, np.zeros_like(positions)
        for _ in range(PROJECTIONS if len(self.matrix) else 0):
            excess = self.excess(moving @ self.matrix.T)
            if not (far := (np.abs(excess) > 0.1).any(axis=1)).all():
                rows, moving, excess, last = rows[far], moving[far], excess[far], last[far]
            if not len(rows):
                break
            excess /= self._norms
            slope = (excess / self._norms) @ self.matrix * self.widths
            if len(self.matrix) > 1:
                # Not undoing the last step avoids a zigzag between rows, as in conjugate gradients.
                undone = np.minimum(np.vecdot(slope, last), 0) / np.maximum(np.vecdot(last, last), 1e-100)
                slope -= undone[:, None] * last
            slope *= np.where(slope > 0, moving > self.floor, moving < self.ceiling)
            length = np.vecdot(excess, excess) / np.maximum(np.vecdot(slope, slope), 1e-100)
            free = moving - length[:, None] * slope * self.widths
            moving = np.minimum(np.maximum(free, self.floor), self.ceiling)
            last = slope * (moving == free).all(axis=1)[:, None]
            positions[rows] = moving
        return np.asarray(positions)

    def round(self, positions: Floats, rng: Generator) -> Floats:
        """Grid points near positions that meet the rows. Most will meet them too, but the caller must check."""
        # Carrying each remainder on to the next variable keeps a sum, and rounds up with the remainder's own chance.
        signs = np.where(self.matrix.sum(axis=0) < 0, -1, 1)
        order = rng.permutation(len(signs))
        points: Floats = np.floor(positions * signs)
        carried = (positions * signs - points)[:, order].cumsum(axis=1) + rng.random((len(points), 1))
        points[:, order] += np.diff(np.floor(carried), axis=1, prepend=0)
        points = np.clip(points * signs, self.floor, self.ceiling)
        rows = np.arange(len(points))
        if len(self.matrix) > 2:
            # Rounding all variables at one threshold keeps their order, where a chain of rows asks for that.
            alike = np.clip(np.floor(positions + rng.random((len(points), 1))), self.floor, self.ceiling)
            mine, theirs = (np.count_nonzero(self.excess(p @ self.matrix.T), axis=1) for p in (points, alike))
            points = np.where((theirs < mine)[:, None], alike, points)
        for turn in range(6 + 2 * math.isqrt(len(self.floor)) if len(self.matrix) else 0):
            sums = points[rows] @ self.matrix.T
            broken = self.excess(sums).any(axis=1)
            if not broken.any():
                return points
            rows = rows[broken]
            columns, steps = self._correction(points[rows], positions[rows], sums[broken], turn < 2, rng)
            points[rows, columns] += steps
        if self.equal.any() and self._lattice is not None:
            origin, basis, inverse = self._lattice
            times = np.rint((positions[rows] - origin) @ inverse)
            solved = origin + times @ basis
            points[rows] = np.where(self.allows(solved)[:, None], solved, points[rows])
        return points

    def _correction(
        self, points: Floats, positions: Floats, sums: Floats, gentle: bool, rng: Generator
    ) -> tuple[Indices, Floats]:
        """For each point, one variable to move and how far, to mend a broken row picked at random.

        The move that mends most is taken or, if `gentle`, the one that mends most for its length.
        """
        each = np.arange(len(points))
        excess = self.excess(sums)
        before = np.abs(excess) @ (1 / self._norms)
        row = ((excess != 0) * (1 + rng.random(excess.shape))).argmax(axis=1)
        excess = excess[each, row][:, None]
        coefficients = self.matrix[row]
        way = -np.sign(coefficients * excess)
        room = np.where(way > 0, self.ceiling - points, points - self.floor) * np.abs(way)
        # Those that rounding took the other way come first. Chance breaks ties, so that no variable is favoured.
        merit = np.where(room > 0, np.clip(way * (positions - points), -1, 1) + rng.random(points.shape), -9)
        columns = np.argsort(-merit, axis=1)[:, :CANDIDATES]
        picked = each[:, None], columns
        needed = np.abs(excess) / np.maximum(np.abs(coefficients[picked]), 1)
        needed = np.where(self.equal[row][:, None], np.maximum(np.rint(needed), 1), np.ceil(needed))
        steps = way[picked] * np.minimum(needed, room[picked])
        left = np.abs(self.excess(sums[:, None] + steps[:, :, None] * self.matrix.T[columns])) @ (1 / self._norms)
        if gentle:
            left = np.where(left < before[:, None], 2 * left + np.abs(steps) / self.widths[columns], 9 + left)
        best = np.where(steps != 0, left, np.inf).argmin(axis=1)
        return columns[each, best], steps[each, best]

    def whole(self, rows: Indices, columns: Indices) -> lattice.Whole:
        """Part of the matrix in exact integers."""
        places = columns.tolist()
        part = [[self._terms[row].get(place, 0) for place in places] for row in rows]
        return np.array(part, dtype=object).reshape(len(rows), len(places))

    @cached_property
    def _solved(self) -> tuple[lattice.Whole, lattice.Whole] | None:
        """The lattice of the equations, measured from `floor`, over the variables that can move."""
        rows, free = np.flatnonzero(self.equal), np.flatnonzero(self.floor < self.ceiling)
        floor = self.floor.astype(np.int64).tolist()
        targets = [int(self._limits[r][0]) - sum(v * floor[c] for c, v in self._terms[r].items()) for r in rows]
        return lattice.solve(self.whole(rows, free), targets, self.widths[free])

    @cached_property
    def _lattice(self) -> tuple[Floats, Floats, Floats] | None:
        if len(self.floor) > LARGEST_LATTICE or self._solved is None:
            return None
        solution, steps = self._solved
        free = self.floor < self.ceiling
        origin, basis = self.floor.copy(), np.zeros((len(steps), len(free)))
        origin[free] += solution.astype(float)
        basis[:, free] = steps.astype(float)
        return origin, basis, np.linalg.pinv(basis / self.widths) / self.widths[:, None]

    def solve(self) -> Floats | None:
        """A position that meets the rows, from SciPy's MILP solver. Sets `empty` if it proves that there is none."""
        if len(self.floor) <= LARGEST_LATTICE and self._solved is None and self._reach.max() < EXACT_IN_A_FLOAT:
            self.empty = True
            return None
        from scipy.optimize import Bounds, LinearConstraint, milp

        # A variable with very many steps is given to the solver as a real number from 0 to 1.
        whole = self.widths <= LARGEST_TRUSTED
        scale = np.where(whole, 1, self.widths)
        sizes = np.maximum(np.abs(self.matrix * scale).max(axis=1) / 1e4, 1)
        base = self.matrix @ self.floor
        rows = LinearConstraint(
            self.matrix * scale / sizes[:, None], (self.low - base) / sizes, (self.high - base) / sizes
        )
        bounds = Bounds(0, (self.ceiling - self.floor) / scale)
        options = {"node_limit": 20_000, "time_limit": 20}
        found = milp(np.zeros(len(scale)), constraints=rows, integrality=whole, bounds=bounds, options=options)
        self.empty = found.status == 2
        return None if found.x is None else np.asarray(self.floor + np.rint(found.x * scale))
