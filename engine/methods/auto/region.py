"""Where surrogates hold and candidates are drawn: the whole space, or a trust region about the leader."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from twinopt.engine.methods.auto import tuning
from twinopt.engine.methods.auto.design import squared_distances
from twinopt.engine.methods.auto.profiles import ProfileBasis
from twinopt.engine.space.axes import Floats, Indices, Mask
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space


class SearchRegion:
    """The whole space.

    low, high: the corners of a box round it, in grid steps, and `width` is their distance.
    free, ordered: the dimensions that have more than one value, and those of them that are not choices.
    size: the number of its coordinates.
    """

    local = False

    def __init__(self, space: Space) -> None:
        self.space, self.low, self.high = space, np.zeros_like(space.top), space.top
        self.free = np.flatnonzero(space.top > 0) if space.top.any() else np.arange(1)
        self.ordered = self.free[~space.unordered[self.free]]
        self.size = len(self.ordered)

    @property
    def width(self) -> Indices:
        return np.asarray(np.maximum(self.high - self.low, 1))

    def coordinates(self, points: Points) -> Floats:
        """The ordered dimensions, from 0 to 1 across the region."""
        return self.space.unit(points)[:, self.ordered]

    def offsets(self, changes: Floats) -> Floats:
        """The grid steps along the ordered dimensions that make these changes in the coordinates."""
        return np.asarray(changes * self.space.top[self.ordered])

    def holds(self, points: Points) -> Mask:
        return np.ones(len(points), dtype=bool)

    def projected(self, points: Points) -> Points:
        """The nearest points that are being searched, which may rule out fine detail or long steps."""
        return points


class ProfileRegion(SearchRegion):
    """The whole space about `centre`, with each profile in the coordinates of a basis that suits so many `rows`.

    plain: the ordered dimensions that belong to no profile. Their coordinates come first.
    """

    def __init__(self, space: Space, centre: Points, rows: int) -> None:
        super().__init__(space)
        self.bases = [(place, ProfileBasis(place.stop - place.start, period, rows)) for place, period in space.profiles]
        self.plain = np.setdiff1d(self.ordered, np.r_[tuple(place for place, _ in self.bases)])
        self.size, unit = len(self.plain) + sum(basis.size for _, basis in self.bases), space.unit(centre[None])
        directions, self._details = [np.eye(space.n)[self.plain]], []
        for place, basis in self.bases:
            directions.append(basis.directions(unit[0, place]) @ np.eye(space.n)[place])
            # The centre keeps its own detail, as today's roster may have some, but not that which is only rounding.
            detail = basis.detail(unit[:, place]) * space.top[place]
            self._details.append(detail * (np.abs(detail) > 0.75))
        self._directions = (np.vstack(directions) * space.top)[:, self.ordered]

    def coordinates(self, points: Points) -> Floats:
        unit = self.space.unit(points)
        return np.hstack([unit[:, self.plain], *(basis.coefficients(unit[:, place]) for place, basis in self.bases)])

    def details(self, points: Points) -> list[Floats]:
        """For each profile, what the coordinates leave out."""
        return [basis.detail(self.space.unit(points)[:, place]) for place, basis in self.bases]

    def offsets(self, changes: Floats) -> Floats:
        return np.asarray(changes @ self._directions)

    def projected(self, points: Points) -> Points:
        points, top = points.copy(), self.space.top
        for (place, basis), detail in zip(self.bases, self._details, strict=True):
            if not basis.is_fine:
                smooth = basis.profiles(basis.coefficients((points[:, place] - detail) / top[place].clip(1)))
                points[:, place] = (smooth * top[place] + detail).round().clip(0, top[place])
        return points


class TrustRegion(SearchRegion):
    """A box about `centre` that takes in the `size` nearest of some points, which are `members`.

    So it shrinks as the runs gather about an optimum, and follows them along a valley. Its axes are those of the
    `curvature` that the surrogates of the regions before it showed: short across a valley, and long along it.
    A surrogate of the whole box misleads at its edges, so candidates stay within `radius`, or two steps of the grid.
    """

    local = True

    def __init__(
        self, space: Space, centre: Points, points: Points, size: int, curvature: Floats | None, radius: float
    ) -> None:
        super().__init__(space)
        self._centre, ordered = centre, self.ordered
        self._fine = fine = np.flatnonzero(space.top[ordered] >= tuning.FINE)
        self._curvature = np.eye(len(fine)) if curvature is None else curvature
        values, vectors = np.linalg.eigh(self._curvature)
        axes = np.eye(len(ordered))
        axes[np.ix_(fine, fine)] = vectors * _evened(values) ** tuning.STRETCH
        axes /= space.top[ordered, None]
        self._metric = axes[np.ix_(fine, fine)]
        self._radius = max(radius, 2 * np.linalg.norm(self._metric, axis=1).max(initial=0))
        places = (points - centre)[:, ordered] @ axes
        by_choices = squared_distances(space, np.where(space.unordered, points, centre), centre[None])[:, 0]
        self.members = ((places**2).sum(axis=1) + by_choices).argsort(kind="stable")[:size]
        reach = np.abs(places[self.members]).max(axis=0)
        reach = np.maximum(reach, reach.max(initial=0) / 4) + 2 * np.abs(axes).max(axis=0, initial=0)
        self._axes = axes / (2 * reach)
        self._back = np.linalg.inv(self._axes)
        self.low, self.high, half = self.low.copy(), self.high.copy(), np.ceil(np.abs(self._back).sum(axis=0) / 2)
        self.low[ordered], self.high[ordered] = (
            (centre[ordered] + side * half).clip(0, space.top[ordered]) for side in (-1, 1)
        )

    def coordinates(self, points: Points) -> Floats:
        return np.asarray(0.5 + (points - self._centre)[:, self.ordered] @ self._axes)

    def offsets(self, changes: Floats) -> Floats:
        return np.asarray(changes @ self._back)

    def holds(self, points: Points) -> Mask:
        return np.asarray((np.abs(self.coordinates(points) - 0.5) <= 0.5).all(axis=1))

    def lengths(self, moves: Points) -> Floats:
        """In the continuous variables, along the region's axes. Without curvature, 1 is a variable's whole range."""
        return np.asarray(np.linalg.norm(moves[:, self.ordered[self._fine]] @ self._metric, axis=1))

    def projected(self, points: Points) -> Points:
        if self._radius == np.inf:
            return points
        moves, columns = points.clip(self.low, self.high) - self._centre, self.ordered[self._fine]
        shares = np.minimum(self._radius / self.lengths(moves).clip(1e-100), 1)
        moves[:, columns] = (moves[:, columns] * shares[:, None]).round()
        return np.asarray(self._centre + moves)

    def survey(self, merit: Callable[[Points], Floats], rng: Generator) -> tuple[Floats, Points]:
        """Fit a quadratic to a surrogate's `merit`. Returns the curvature for the next region, and Newton's steps."""
        n, columns, space = len(self._fine), self.ordered[self._fine], self.space
        if not 0 < n <= tuning.MOST_CURVED:
            return self._curvature, self._centre[None][:0]
        one, other = np.triu_indices(n)
        axes, back = self._axes[np.ix_(self._fine, self._fine)], self._back[np.ix_(self._fine, self._fine)]

        def moved(changes: Floats) -> Points:
            points = np.tile(self._centre, (len(changes), 1))
            points[:, columns] = (points[:, columns] + changes @ back).round().clip(0, space.top[columns])
            return points

        points = moved(rng.standard_normal((2 * (len(one) + n) + 10, n)) * tuning.SURVEY / np.sqrt(n))
        places = (points - self._centre)[:, columns] @ axes / tuning.SURVEY
        terms = np.column_stack([np.ones(len(places)), places, places[:, one] * places[:, other]])
        weights = np.linalg.solve(terms.T @ terms + 1e-9 * np.eye(terms.shape[1]), terms.T @ merit(points))
        second = np.zeros((n, n))
        second[one, other] = weights[1 + n :]
        values, vectors = np.linalg.eigh(second + second.T)
        dampings = np.abs(values).max() * np.geomspace(1e-5, 1, 12)[:, None] + 1e-300
        steps = -(weights[1 : 1 + n] @ vectors / (np.abs(values) + dampings)) @ vectors.T
        in_ranges = space.top[columns, None] * axes @ vectors
        values, vectors = np.linalg.eigh((in_ranges * np.abs(values)) @ in_ranges.T)
        latest = (vectors * _evened(values)) @ vectors.T
        curvature = self._curvature + tuning.CURVATURE_WEIGHT * (latest - self._curvature)
        return curvature, moved((steps * tuning.SURVEY).clip(-1, 1))


def _evened(values: Floats) -> Floats:
    """Their sizes, within four decades and with a product of 1."""
    logs = np.log(np.abs(values).clip(1e-4 * np.abs(values).max(initial=0) + 1e-300))
    return np.asarray(np.exp(logs - logs.sum() / max(len(logs), 1)))
