"""What all of an experiment's runs show of the noise, put to work on the few runs that a statement rests on.

It only ever says what else a run might have given. It never moves a mean, so the search's luck cannot bias one.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np

from twinopt.engine.experiment.history import History
from twinopt.engine.problem.problem import Problem, Quantity
from twinopt.engine.records import Failure, Record
from twinopt.engine.seeds import SECOND_LOOK
from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.space.points import Points, distinct
from twinopt.engine.space.space import Space
from twinopt.engine.statistics.means import FEW, Interval, Sample

# The noise at a point is compared with that at so many repeated points near it.
MOST_NEIGHBOURS = 40
# In standard deviations of a point's own runs: how near another's level must be, and how far out a run is a jump.
NEAR, JUMP = 3, 6
# The fewest runs whose spread says anything.
LEAST_FOR_SPREAD = 5
# So many runs of one point show a long tail if they are this skewed, which normal noise is about once in thirty.
LEAST_FOR_TAIL, LONG_TAILED = 26, 0.9

# A repeated point's runs, and whether it was repeated because its first run was an outlier.
Neighbour: TypeAlias = tuple[Floats, bool]
# A sample's `possible` values, its `tail` and its `shape`.
TailShape: TypeAlias = tuple[tuple[float, ...], tuple[float, ...], tuple[float, int]]

MOST_OUTLIER_RUNS, LEAST_OUTLIER_RUNS = 400, 15
OUTLIER_NEIGHBOURS = 4
# How far an outlier stands above its neighbours, in standard deviations of the runs in good places.
OUTLIER_HEIGHT = 6
MOST_OUTLIERS = 2


class NoiseProfile:
    """With `neighbours`, the runs of other repeated points are searched for rare jumps and long tails.

    reliable: False if one run may have changed the result of another, so that no interval can be given.
    exact: whether the model is declared free of noise.
    """

    def __init__(
        self, problem: Problem, history: History, neighbours: bool = True, reliable: bool = True, exact: bool = False
    ) -> None:
        self.problem, self.history, self._use_neighbours = problem, history, neighbours
        self.reliable, self.exact = reliable, exact
        self._seen: dict[Quantity, tuple[bool, set[float] | None]] = {}

    def interval(self, sample: Sample | None) -> Interval | None:
        return sample.interval() if sample and self.reliable else None

    @cached_property
    def repeated(self) -> list[Indices]:
        """The rows of each point that ran more than once."""
        return self.history.groups(least=2) if self.history.replications.any() else []

    @cached_property
    def noisy(self) -> bool:
        """Whether any point has scored differently on two seeds."""
        scores = np.nan_to_num(self.history.scores, nan=np.inf)
        return any((scores[rows] != scores[rows[0]]).any() for rows in self.repeated)

    @cached_property
    def flaky(self) -> bool:
        """Whether any point has failed on one seed and not on another."""
        failed = np.isnan(self.history.scores[:, 0])
        return any(0 < failed[rows].sum() < len(rows) for rows in self.repeated)

    @cached_property
    def by_case(self) -> "list[NoiseProfile]":
        """That of each case by itself."""
        histories = (self.history.in_case(self.problem, case) for case in range(len(self.problem.cases)))
        alone = self.problem.over()
        return [NoiseProfile(alone, own, self._use_neighbours, self.reliable, self.exact) for own in histories]

    def scores(self, point: Points, scores: Floats, table: Floats) -> list[Sample]:
        """A sample for each column of a point's `scores`, without its failed runs. One at least must have a score."""
        good, objectives = ~np.isnan(scores[:, 0]), self.problem.objectives
        own, table = scores[good], table[good]
        shapes = _shapes(own, self._neighbours(point, lambda rows: self.history.scores[rows]))
        events, counted = self._events(point, table[0]), self._counted(point, own, table)
        samples = []
        for column, values in enumerate(own.T):
            is_margin = column >= len(objectives)
            # An output that was never seen to change may be no event at all. Only a limit on its share says so.
            flips = [
                (float(pair[0, column]), float(pair[1, column]))
                for pair, seen in events
                if pair[0, column] != pair[1, column] and (seen or (is_margin and _straddles(pair[:, column])))
            ]
            if len(flips) == 1 and np.isin(values, flips[0]).all():
                samples.append(Sample(values, flips[0], closed=True))
            else:
                centre = float(np.median(values))
                moved = [value for off, on in flips for value in (centre + off - on, centre + on - off)]
                jumps, tail, shape = shapes[column]
                possible = (*jumps, *(moved if not np.ptp(values) else ()))
                known = not is_margin and objectives[column].known
                samples.append(Sample(values, possible, tail, exact=known, counted=counted.get(column), shape=shape))
        return samples

    def outputs(self, point: Points, rows: Indices, case: int = 0) -> dict[str, Sample]:
        """A sample of each output that these rows of the history gave in one case."""
        records = self.history.records_at(rows, case)
        names = list(dict.fromkeys(name for record in records if not isinstance(record, Failure) for name in record))
        own = _table(records, names)
        neighbours = self._neighbours(point, lambda others: _table(self.history.records_at(others, case), names))
        samples = {}
        for name, column, (jumps, tail, shape) in zip(names, own.T, _shapes(own, neighbours), strict=True):
            if len(values := column[np.isfinite(column)]):
                is_count, flags = self._kind(Quantity(name, case))
                plain = Sample(values, jumps, tail, counted=(0.0, 1.0) if is_count else None, shape=shape)
                samples[name] = Sample(values, (0.0, 1.0), closed=True) if flags == {0, 1} else plain
        return samples

    def _kind(self, quantity: Quantity) -> tuple[bool, set[float] | None]:
        """Whether it has been a count in every run, and the values that it has taken if it has only been 0 or 1."""
        if quantity not in self._seen:
            pairs = zip(self.history.by_case[quantity.case], self.history.records, strict=True)
            runs = [own for own, first in pairs if not isinstance(own, Failure) and not isinstance(first, Failure)]
            values = set(self.problem.outputs.column(quantity.output, runs, missing=0.0))
            is_count = all(value >= 0 and value % 1 == 0 for value in values)
            self._seen[quantity] = is_count, values if values <= {0, 1} else None
        return self._seen[quantity]

    def _scores_with(self, point: Points, row: Floats, column: int, values: Floats) -> Floats:
        """The scores that a row of the table would have with each of these values in one column."""
        table = np.tile(row, (len(values), 1))
        table[:, column] = values
        return self.problem.score(np.tile(point, (len(values), 1)), table)

    def _counted(self, point: Points, scores: Floats, table: Floats) -> dict[int, tuple[float, float]]:
        """The columns of a point's scores that follow one count along a straight line: that line's start and slope."""
        lines = {}
        for place in (place for place, quantity in enumerate(self.problem.quantities) if self._kind(quantity)[0]):
            own = table[:, place]
            # The line must go on beyond the counts that these runs gave.
            tried = np.array([0, 1, own.max() + 1, 4 * own.max() + 8])
            given = self._scores_with(point, table[0], place, tried)
            zero, step = given[0], given[1] - given[0]
            off = np.abs(zero + np.append(tried, own)[:, None] * step - np.vstack([given, scores])).max(axis=0)
            for column in np.flatnonzero(off < 1e-6 * np.abs(step)).tolist():
                lines[column] = float(zero[column]), float(step[column])
        return lines

    def _events(self, point: Points, row: Floats) -> list[tuple[Floats, bool]]:
        """For each quantity that is 0 or 1: this row's scores with it off and on, and whether both have been seen."""
        events = []
        for place, quantity in enumerate(self.problem.quantities):
            if row[place] in (0, 1) and (seen := self._kind(quantity)[1]):
                pair = self._scores_with(point, row, place, np.array([0.0, 1.0]))
                if not np.isnan(pair).any():
                    events.append((pair, len(seen) == 2))
        return events

    def _neighbours(self, point: Points, read: Callable[[Indices], Floats]) -> list[Neighbour]:
        if not self._use_neighbours or not self.repeated:
            return []
        space, scores = self.problem.space, self.history.scores
        others = self.history.points[[rows[0] for rows in self.repeated]]
        apart = np.where(space.unordered, others != point, np.abs(space.unit(others - point))).sum(axis=1)
        # Among equally distant points, one with many runs has more to show, and so has one with an outlier.
        had_outlier = np.array([self.history.replications[rows[-1]] == SECOND_LOOK for rows in self.repeated])
        nearest = np.argsort(~had_outlier * apart / np.array(list(map(len, self.repeated))), kind="stable")[
            :MOST_NEIGHBOURS
        ]
        groups = [self.repeated[place][~np.isnan(scores[self.repeated[place], 0])] for place in nearest]
        return [(read(rows), SECOND_LOOK in self.history.replications[rows]) for rows in groups if len(rows) > 1]


def _straddles(margins: Floats) -> bool:
    return bool(margins.min() <= 0 < margins.max())


def _table(records: Sequence[Record], names: list[str]) -> Floats:
    rows = [[record.get(name, np.nan) for name in names] for record in records if not isinstance(record, Failure)]
    return np.array(rows, dtype=float).reshape(len(rows), len(names))


def _shapes(own: Floats, neighbours: list[Neighbour]) -> list[TailShape]:
    """For each column, what a run would give if it jumped like its neighbours' runs, or went to the end of their tail.

    Only a point at about the same level, or with about the same usual spread, has a say: a poor one is often wilder.
    """
    if not neighbours or len(own) < 2:
        return [((), (), (0.0, 0))] * own.shape[1]
    with np.errstate(all="ignore"):
        centre, deviation = np.median(own, axis=0), own.std(axis=0, ddof=1)
        usual = np.median(np.abs(own - centre), axis=0)
        down, up, spread, most, skewness = np.zeros((5, own.shape[1]))
        for runs, had_outlier in neighbours:
            ordered = np.sort(runs, axis=0)
            below, above = ordered[(len(runs) - 1) // 2], ordered[len(runs) // 2]
            level = np.where(np.abs(below - centre) <= np.abs(above - centre), below, above)
            alike = np.abs(level - centre) <= NEAR * deviation + had_outlier * (above - below) / 3
            if len(runs) >= LEAST_FOR_SPREAD:
                alike |= np.median(np.abs(runs - level), axis=0) <= 2 * usual
                # Without a sixth at each end, so that the jumps themselves do not count.
                trimmed = ordered[(ends := -(-len(runs) // 6)) : -ends]
                spread = np.fmax(spread, np.where(alike, (trimmed[-1] - trimmed[0]) / 1.5, 0))
            if len(runs) >= FEW:
                larger, standard = alike & (len(runs) > most), (runs - runs.mean(axis=0)) / runs.std(axis=0)
                most[larger], skewness[larger] = len(runs), (standard**3).mean(axis=0)[larger]
            down = np.fmin(down, np.where(alike, ordered[0] - level, 0))
            up = np.fmax(up, np.where(alike, ordered[-1] - level, 0))
        spread = np.fmax(spread, deviation * max(1, LEAST_FOR_SPREAD / len(own)) ** 2)
        least = np.maximum(JUMP * spread, 1e-9 * np.abs(centre))
        # Unless there are well more of them, the neighbours' runs say no more of the tail than its own.
        most *= (most >= 1.3 * len(own)) & np.isfinite(skewness)
        tails = np.where(skewness > 0, up, down) * (np.abs(skewness) > LONG_TAILED) * (most >= LEAST_FOR_TAIL)
        shapes = zip(np.nan_to_num(skewness).tolist(), most.astype(int).tolist(), strict=True)
        return [
            (_beyond(middle, both, far), _beyond(middle, [tail], 0), shape)
            for middle, far, tail, shape, *both in zip(centre, least, tails, shapes, down, up, strict=True)
        ]


def _beyond(centre: float, moves: list[float], least: float) -> tuple[float, ...]:
    return tuple(float(centre + move) for move in moves if least < abs(move) < np.inf)


def find_outliers(history: History, space: Space) -> Points:
    """Points that cost far more than their good neighbours. A second run tells bad luck from a bad place."""
    rows = history.searched[-MOST_OUTLIER_RUNS:]
    rows = rows[~np.isnan(history.scores[rows, 0])]
    points: Points = history.points[rows]
    costs = history.scores[rows, 0]
    if len(rows) < LEAST_OUTLIER_RUNS:
        return points[:0]
    units = space.unit(points)
    squares = (units**2).sum(axis=1)
    apart = squares[:, None] + squares - 2 * units @ units.T
    np.fill_diagonal(apart, np.inf)
    # Rounding keeps the last digits of a matrix product from deciding between equal distances.
    around = np.sort(costs[apart.round(9).argpartition(OUTLIER_NEIGHBOURS, axis=1)[:, :OUTLIER_NEIGHBOURS]], axis=1)
    level = around[:, OUTLIER_NEIGHBOURS // 2 - 1]
    good = level <= np.median(level)
    with np.errstate(all="ignore"):
        low, high = np.quantile(costs[good], [0.16, 0.84])
        # One of the neighbours may be an outlier too.
        outlying = np.flatnonzero(good & (costs - around[:, -2] > OUTLIER_HEIGHT * (high - low) / 2))
    found = points[outlying[level[outlying].argsort(kind="stable")]]
    found = distinct(found)[: 10 * MOST_OUTLIERS] if len(found) else found
    return found[[len(history.rows_of(point)) == 1 for point in found]][:MOST_OUTLIERS]
