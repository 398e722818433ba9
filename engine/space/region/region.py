"""The part of a space that the constraints on variables allow."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.random import Generator

from twinopt.engine.errors import InputError, shorten
from twinopt.engine.expression import Expression
from twinopt.engine.space.axes import Floats, Indices, Mask
from twinopt.engine.space.box import Box
from twinopt.engine.space.region.linear import LinearRow, dimensions_of, rows_of
from twinopt.engine.space.region.polytope import Polytope
from twinopt.engine.space.region.relaxed import RelaxedBox
from twinopt.engine.space.region.violation import Violation
from twinopt.engine.space.region.walks import Walk

# A group whose bounds hold this few points is listed.
LISTED = 250_000
# Drawing from the bounds and dropping what breaks a constraint is exact, and quick enough down to this share.
ROOMY = 0.02
# The allowed points that are kept for repairs to fall back on and for walks to start from.
ANCHORS = 256
# The most numbers that a temporary array should hold.
CHUNK = 1_000_000


class Region:
    """Constraints over a box. Building it fails if it holds no point."""

    def __init__(self, whole: Box, constraints: Sequence[Expression]) -> None:
        self.constraints = list(constraints)
        self._box = box = RelaxedBox(whole, {name for constraint in constraints for name in constraint.variables})
        linked: list[tuple[set[int], list[int]]] = []
        for number, constraint in enumerate(constraints):
            dimensions, members = dimensions_of(constraint, box) or {0}, [number]
            for other in [other for other in linked if not dimensions.isdisjoint(other[0])]:
                linked.remove(other)
                dimensions, members = dimensions | other[0], members + other[1]
            linked.append((dimensions, sorted(members)))
        # Constraints that only narrow the bounds are all dealt with in one step.
        self._floor, self._ceiling = np.zeros_like(box.top), box.top.copy()
        self._groups = []
        for dimensions, members in linked:
            group = _Group(box, sorted(dimensions), [constraints[number] for number in members])
            if group.bounds is None:
                self._groups.append(group)
            else:
                self._floor[group.dimensions], self._ceiling[group.dimensions] = group.bounds

    def allows(self, points: Indices) -> Mask:
        """Whether each point meets every constraint."""
        points = self._box.relax(points)
        allowed: Mask = np.asarray(((points >= self._floor) & (points <= self._ceiling)).all(axis=1))
        for group in self._groups:
            allowed &= group.allows(points[:, group.dimensions].astype(float))
        return allowed

    def repair(self, points: Indices, rng: Generator) -> Indices:
        """The points, with each one that breaks a constraint replaced by an allowed one near it."""
        points = np.minimum(np.maximum(self._box.relax(points), self._floor), self._ceiling)
        for group in self._groups:
            part = points[:, group.dimensions].astype(float)
            if len(broken := np.flatnonzero(~group.allows(part))):
                points[broken[:, None], group.dimensions] = group.repair(part[broken], rng)
        return self._box.settle(self._box.tighten(points))

    def sample(self, size: int, rng: Generator) -> Indices:
        """Allowed points, spread over the region."""
        points = rng.integers(self._floor, self._ceiling + 1, size=(size, self._box.n))
        for group in self._groups if size else ():
            points[:, group.dimensions] = group.sample(size, rng)
        return self._box.settle(self._box.tighten(points), rng)


class _Group:
    """Dimensions that constraints tie together. Its points have only those, as whole numbers held in floats."""

    def __init__(self, box: Box, dimensions: list[int], constraints: list[Expression]) -> None:
        self.dimensions = np.array(dimensions)
        self._box, self._constraints = box, constraints
        self._unordered = box.unordered[dimensions]
        rows: list[LinearRow] = []
        self._others: list[Expression] = []
        for constraint in constraints:
            if (linear := rows_of(constraint, box)) is None:
                self._others.append(box.conditions.waived(constraint))
            else:
                rows += linear
        self._names = sorted({name for constraint in self._others for name in constraint.variables})
        self._violations = [Violation(constraint.tree, box.shapes) for constraint in self._others]
        jumps = self._unordered.any() or any(box.variables[name].arrangement for name in self._names)
        self._smooth = all(violation.smooth for violation in self._violations) and not jumps
        self._polytope = polytope = Polytope(rows, dimensions, box.top[dimensions])
        if polytope.empty:
            raise self._nothing(proven=True)
        self.bounds = None if self._others or len(polytope.matrix) else (polytope.floor, polytope.ceiling)
        if self.bounds:
            return

        # A generator of its own makes the region the same for every search.
        rng = np.random.default_rng(0)
        levels = (polytope.ceiling - polytope.floor + 1).astype(np.int64).tolist()
        tried = self._draw(min(4096, CHUNK // len(levels)), rng)
        self._anchors = tried[self.allows(tried)]
        self._share = len(self._anchors) / len(tried)
        self._listed = self._share < ROOMY and math.prod(levels) <= LISTED
        if self._listed:
            self._anchors = self._list(levels)
        else:
            self._anchors = self._anchors[:ANCHORS] if self._share >= ROOMY else self._search(rng)
        if not len(self._anchors):
            raise self._nothing(proven=self._listed or polytope.empty)
        if self._share < ROOMY and not self._listed:
            # They were found on the region's edges, and must walk for long enough to forget that.
            self._anchors = np.resize(self._anchors, (ANCHORS, len(dimensions)))
            moves = min(20 + 3 * len(dimensions) + 10 * len(polytope.matrix), 1200)
            for _ in range(10):
                moved = self._move(self._anchors, moves, rng)
                if not self._smooth:
                    # A point that is hard to reach must not be lost again.
                    distinct = rng.permutation(np.unique(np.vstack([moved, self._anchors]), axis=0))
                    moved = np.resize(distinct, moved.shape)
                self._anchors = moved

    def allows(self, points: Floats) -> Mask:
        allowed = self._polytope.allows(points)
        if self._others:
            columns = self._columns(points)
            with np.errstate(all="ignore"):
                for constraint in self._others:
                    met = np.asarray(constraint(columns)) > 0
                    allowed &= met.all(axis=0) if constraint.count else met
        return allowed

    def repair(self, points: Floats, rng: Generator) -> Floats:
        positions = self._polytope.project(points)
        points = self._polytope.round(positions, rng)
        if not self._smooth and not self._listed:
            points = self._descend(points, 14, rng)
        if (broken := ~self.allows(points)).any():
            anchors = self._nearest(positions[broken], rng)
            points[broken] = anchors if self._listed else self._approach(anchors, positions[broken], rng)
        return points

    def sample(self, size: int, rng: Generator) -> Floats:
        if self._share >= ROOMY:
            batches, wanted = [], size
            while wanted > 0:
                drawn = self._draw(min(int(1.3 * wanted / self._share) + 8, CHUNK // len(self.dimensions)), rng)
                batches.append(drawn[self.allows(drawn)])
                wanted -= len(batches[-1])
            return np.concatenate(batches)[:size]
        anchors = self._anchors
        points = anchors[rng.choice(len(anchors), size, replace=self._listed or size > len(anchors))]
        return points if self._listed else self._move(points, 10 + 2 * len(self.dimensions), rng)

    @cached_property
    def _walk(self) -> Walk:
        return Walk(self._polytope, np.random.default_rng(1))

    def _move(self, points: Floats, moves: int, rng: Generator) -> Floats:
        if not self._smooth:
            # Where allowed points lie apart no walk gets from one to the next, but a jump and a descent may.
            first, second = self._anchors[rng.integers(len(self._anchors), size=(2, len(points)))]
            jumped = points + rng.standard_normal(points.shape) * np.abs(first - second) * rng.random((len(points), 1))
            landed = self._descend(self._settle(jumped, rng), 4, rng)
            points = np.where(self.allows(landed)[:, None], landed, points)
        if self._others:
            return self._walk.run_by_trial(
                points, self._anchors, self.allows, min(moves, 150 if self._smooth else 40), rng
            )
        return self._walk.run_by_trial(self._walk.run(points, moves, rng), self._anchors, self.allows, 2, rng)

    def _columns(self, points: Floats) -> dict[str, Floats]:
        whole = np.zeros((len(points), self._box.n), dtype=np.int64)
        whole[:, self.dimensions] = np.minimum(np.maximum(points, self._polytope.floor), self._polytope.ceiling)
        return self._box.columns(whole, self._names)

    def _draw(self, size: int, rng: Generator) -> Floats:
        floor, ceiling = self._polytope.floor, self._polytope.ceiling
        return np.asarray(floor + np.floor(rng.random((size, len(floor))) * (ceiling - floor + 1)))

    def _list(self, levels: list[int]) -> Floats:
        total, chunk, found = math.prod(levels), max(1, CHUNK // self._box.n // 4), []
        for begin in range(0, total, chunk):
            numbers = np.arange(begin, min(begin + chunk, total))
            points = np.tile(self._polytope.floor, (len(numbers), 1))
            for column in np.flatnonzero(np.array(levels) > 1):
                numbers, index = np.divmod(numbers, levels[column])
                points[:, column] += index
            found.append(points[self.allows(points)])
        return np.concatenate(found)

    def _settle(self, points: Floats, rng: Generator) -> Floats:
        return self._polytope.round(self._polytope.project(points), rng)

    def _search(self, rng: Generator) -> Floats:
        """Some allowed points of a region that is too small to hit by chance."""
        polytope = self._polytope
        points = self._settle(self._draw(min(ANCHORS, CHUNK // 10 // len(self.dimensions)), rng), rng)
        if not polytope.allows(points).any():
            if (position := polytope.solve()) is None:
                return points[:0]
            points = self._settle(np.tile(position, (len(points), 1)), rng)
        points = points[polytope.allows(points)]
        if self._others and len(points):
            points = np.resize(points, (ANCHORS, points.shape[1]))
            points = self._descend(self._walk.run(points, 5 * points.shape[1], rng), 400, rng, patience=40)
        return np.asarray(np.vstack([self._anchors, points[self.allows(points)]])[:ANCHORS])

    def _violation(self, points: Floats) -> Floats:
        columns = self._columns(points)
        with np.errstate(all="ignore"):
            total = sum(violation(columns) for violation in self._violations)
        return np.where(self._polytope.allows(points), total, np.inf)

    def _descend(self, points: Floats, rounds: int, rng: Generator, patience: int | None = None) -> Floats:
        """Change a few variables at a time, keeping changes that break the constraints no more than before.

        With `patience`, it ends that many rounds after half of the points are allowed, or after progress stops.
        """
        points, costs = points.copy(), self._violation(points)
        polytope, n = self._polytope, points.shape[1]
        totals = []
        while (rounds := rounds - 1) >= 0 and len(rows := np.flatnonzero(costs > 0)):
            totals.append(costs.sum())
            if patience and len(totals) > patience and totals[-1] > 0.99 * totals[-patience]:
                break
            if patience and 2 * len(rows) < len(points):
                rounds = min(rounds, patience)
            tries = max(3, min(32, 2048 // len(rows), CHUNK // 20 // n // len(rows)))
            trials = np.repeat(points[rows], tries, axis=0)
            each = np.arange(len(trials))
            scales = rng.random(len(trials)) ** 0.5
            for chance in (1, 0.5, 0.2):
                columns = rng.integers(n, size=len(trials))
                widths = polytope.widths[columns]
                steps = np.ceil(widths**scales * rng.random(len(trials))) * rng.choice([-1, 1], len(trials))
                moved = np.where(
                    self._unordered[columns], rng.integers(widths + 1), trials[each, columns] + steps
                ).clip(polytope.floor[columns], polytope.ceiling[columns])
                trials[each, columns] = np.where(rng.random(len(trials)) < chance, moved, trials[each, columns])
            if patience:
                # The differences between points that are all on their way down show the shape of the valley.
                first, second, third = rng.integers(len(points), size=(3, len(rows)))
                leader = np.where(costs[third] < costs[rows], third, rows)
                jump = (points[leader] - points[rows] + points[first] - points[second]) * rng.random((len(rows), 1))
                trials[::tries] = np.rint(points[rows] + jump).clip(polytope.floor, polytope.ceiling)
            if (outside := ~polytope.allows(trials)).any():
                trials[outside] = self._settle(trials[outside], rng)
            violations = self._violation(trials).reshape(len(rows), tries)
            # Of the trials that are allowed, the nearest.
            distances = self._distance(trials.reshape(len(rows), tries, n), points[rows, None])
            best = np.where(violations > 0, violations, -1 / (1 + distances)).argmin(axis=1)
            least = violations[np.arange(len(rows)), best]
            better = least <= costs[rows]
            points[rows[better]] = trials[np.arange(len(rows)) * tries + best][better]
            costs[rows[better]] = least[better]
        return points

    def _distance(self, first: Floats, second: Floats) -> Floats:
        apart = np.where(self._unordered, first != second, (first - second) / self._polytope.widths)
        return np.asarray((apart**2).sum(axis=-1))

    def _nearest(self, positions: Floats, rng: Generator) -> Floats:
        """The anchor nearest to each position. A shuffle settles ties."""
        anchors = rng.permutation(self._anchors)
        ordered, widths = ~self._unordered, self._polytope.widths
        scaled = ((anchors - anchors[0]) / widths)[:, ordered]
        nearest = []
        for batch in np.array_split(positions, math.ceil(len(positions) * len(anchors) / CHUNK)):
            distances = (scaled**2).sum(axis=1) - 2 * ((batch - anchors[0]) / widths)[:, ordered] @ scaled.T
            for column in np.flatnonzero(self._unordered):
                distances += batch[:, column, None] != anchors[:, column]
            nearest.append(distances.argmin(axis=1))
        return np.asarray(anchors[np.concatenate(nearest)])

    def _approach(self, anchors: Floats, positions: Floats, rng: Generator) -> Floats:
        """The last allowed point on the way from each anchor to its position, by bisection."""
        polytope, points = self._polytope, anchors.copy()
        reached = np.zeros((len(points), 1))
        turns = rng.random(points.shape)
        longest = np.abs(positions - anchors).max()
        for halving in range(1, min(16, int(longest).bit_length() + 3)):
            share = reached + 0.5**halving
            between = np.where(self._unordered, turns < share, share) * (positions - anchors) + anchors
            trials = self._settle(between, rng) if polytope.equal.any() else np.rint(between)
            allowed = self.allows(trials)
            points[allowed], reached[allowed] = trials[allowed], share[allowed]
        return points

    def _nothing(self, proven: bool) -> InputError:
        texts = shorten(" and ".join(repr(shorten(constraint.text, 60)) for constraint in self._constraints), 200)
        if proven:
            return InputError(f"no point on the grid meets {texts}; loosen a constraint, or change the bounds or steps")
        cure = "narrow the bounds to where such points lie, or loosen a constraint (an == can become a narrow band)"
        return InputError(f"could not find a point on the grid that meets {texts}; {cure}")
