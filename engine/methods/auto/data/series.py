"""What `auto` learns from a series that is as long as a profile, such as the wait in each hour of a roster.

Each element depends mostly on the nearby elements of the profile, so one run tells something of every one of them.
"""

from collections.abc import Sequence

import numpy as np
from scipy.signal import lfilter

from twinopt.engine.methods.auto import tuning
from twinopt.engine.problem.problem import Problem
from twinopt.engine.records import Record, series_in
from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.space.points import Points
from twinopt.engine.surrogates.elements import ElementRegression


class SeriesData:
    """For each row, the means of the model's series that are as long as a profile.

    elements: for each of those series, the outputs that are its elements.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._rows = problem, dict[int, Floats]()
        self.elements: list[list[str]] = []

    def note(self, row: int, records: Sequence[Record]) -> None:
        problem, runs = self._problem, [record for record in records if isinstance(record, dict)]
        if runs and not self._rows:
            lengths, used = {place.stop - place.start for place, _ in problem.space.profiles}, problem.outputs.uses
            found = [list(names) for names in series_in(runs[0]).values() if len(names) in lengths]
            self.elements = sorted(found, key=lambda names: not used(names[0]))[: tuning.MOST_SERIES]
        if runs and self.elements:
            names = [name for own in self.elements for name in own]
            self._rows[row] = np.mean([[run.get(name, np.nan) for name in names] for run in runs], axis=0)

    def rows_among(self, rows: Indices) -> Indices:
        return rows[[row in self._rows for row in rows.tolist()]] if self._rows else rows[:0]

    def __getitem__(self, rows: Indices) -> Floats:
        """[row, element], one series after another. An element without a value, as in an hour without calls, is 0."""
        return np.nan_to_num([self._rows[row] for row in rows.tolist()], posinf=0, neginf=0).clip(-1e100, 1e100)


class SeriesModel:
    """Predicts the series about the first of the `points`, whose `values` are as in `SeriesData`.

    columns: for each of the problem's quantities that is an element, its place among them and among the values.
    """

    def __init__(
        self, problem: Problem, elements: list[list[str]], points: Points, values: Floats, sizes: Floats
    ) -> None:
        self._space, self._centre, self._lengths = problem.space, points[0], list(map(len, elements))
        places = {name: place for place, name in enumerate(name for own in elements for name in own)}
        self.columns = {at: places[name] for at, (name, _) in enumerate(problem.quantities) if name in places}
        self._steps = self._usual_steps(points)
        self._regressions = []
        for names, own in zip(elements, np.split(values.T, np.cumsum(self._lengths)[:-1]), strict=True):
            features, distances = self._features(points, len(names))
            weights = sizes * np.exp(-distances / (2 * tuning.SERIES_REACH**2)) + 1e-12
            self._regressions.append(ElementRegression(features, own, weights, _limit_on(problem, names, points[0])))
        self.size = sum(self._lengths)

    def __call__(self, points: Points, shifts: Floats) -> Floats:
        """[point, element], with each element moved by so many standard errors."""
        parts = zip(self._regressions, self._lengths, np.split(shifts, np.cumsum(self._lengths)[:-1]), strict=True)
        return np.vstack([model(self._features(points, length)[0], own) for model, length, own in parts]).T

    @property
    def reach(self) -> Indices:
        """How far from the centre each variable may be for the model to hold, in grid steps."""
        return np.asarray(np.ceil(tuning.SERIES_REACH * self._steps).astype(np.int64))

    def _usual_steps(self, points: Points) -> Floats:
        """How far the nearer points lie from the centre. All the elements of a profile share one figure."""
        away, top = np.abs(points - self._centre).astype(float), self._space.top.clip(1)
        nearer = away[
            (away / top).sum(axis=1).argsort(kind="stable")[: max(len(points) // 3, tuning.LEAST_SERIES_ROWS)]
        ]
        shares = np.sqrt(((nearer / top) ** 2).mean(axis=0))
        for place, _ in self._space.profiles:
            shares[place] = np.sqrt((shares[place] ** 2).mean())
        return np.asarray(np.maximum(shares.clip(tuning.LEAST_SERIES_STEP) * top, 1))

    def _features(self, points: Points, length: int) -> tuple[Floats, Floats]:
        """[element, point, feature], and the square of each point's distance as that element feels it."""
        space, away = self._space, ((points - self._centre) / self._steps).T
        away[space.unordered] = np.abs(np.sign(away[space.unordered]))
        features, distances, others = [np.ones((length, len(points)))], np.zeros((length, len(points))), space.top > 0
        for place in (place for place, _ in space.profiles if place.stop - place.start == length):
            own, others[place] = away[place], False
            padded = np.pad(own, ((2, 1), (0, 0)))
            # What went before may linger, as a backlog or a stock does.
            memories = [lfilter([0, 1 - kept], [1, -kept], own, axis=0) for kept in tuning.SERIES_MEMORIES]
            features += [own, own**2 / 2, padded[1:-2], padded[:-3], padded[3:], *memories]
            distances += lfilter([1], [1, -tuning.SERIES_MEMORIES[0]], own**2, axis=0)
        rest = away[others][: tuning.MOST_SERIES_VARIABLES]
        features += list(np.broadcast_to(rest[:, None], (len(rest), length, len(points))))
        return np.stack(features, axis=2), distances + (rest**2).sum(axis=0) / max(len(rest), 1)


def _limit_on(problem: Problem, elements: list[str], point: Points) -> float:
    """About how large the elements may be, or 0 if no constraint is on them."""
    nothing = np.zeros((1, len(problem.quantities)))
    places = [place for place, each in enumerate(problem.constraints) if each.count and elements[0] in each.outputs]
    sizes = [float(np.abs(problem.element_margins(place, point[None], nothing)).mean()) for place in places]
    return min((size for size in sizes if 1e-100 < size < 1e100), default=0.0)


def explaining_weights(series: Floats, values: Floats) -> Floats | None:
    """The weights of the sum of the elements that gives these values but for a constant, or None if there is none.

    It is a ridge regression about equal weights, judged by leaving out each run in turn.
    """
    # A run that has blown up would otherwise be all that counts.
    kept = np.abs(series - np.median(series, axis=0)).sum(axis=1)
    kept = 1 / np.maximum(kept / (np.median(kept) or 1), 1)
    inputs, targets = (
        (series - kept @ series / kept.sum()) * kept[:, None],
        (values - kept @ values / kept.sum()) * kept,
    )
    totals = inputs.sum(axis=1)
    covariance = np.outer(totals, totals) + inputs @ inputs.T
    if not targets.any() or not (size := np.trace(inputs @ inputs.T) / len(values)):
        return None
    sizes, directions = np.linalg.eigh(covariance + size * np.outer(kept, kept) * len(values))
    best, least = None, tuning.UNEXPLAINED * targets @ targets
    for ridge in size * np.geomspace(1e-6, 1, 4):
        inverse = directions / (sizes.clip(0) + ridge) @ directions.T
        if (misses := (dual := inverse @ targets) / inverse.diagonal()) @ misses < least:
            best, least = totals @ dual + inputs.T @ dual, misses @ misses
    return best
