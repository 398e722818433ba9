"""What all of an experiment's runs show of the noise, put to work on the few runs that a statement rests on.

It only ever says what else a run might have given. It never moves a mean, so the search's luck cannot bias one.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from twinopt.engine.experiment.run_log import History
from twinopt.engine.problem.objective import Objective
from twinopt.engine.problem.pareto import MultiObjective
from twinopt.engine.records import Failure, Record
from twinopt.engine.seeds import SECOND_LOOK
from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.space.points import Points, distinct
from twinopt.engine.space.space import Space
from twinopt.engine.statistics.means import Sample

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
# A sample's `possible` values, and its `tail`.
TailShape: TypeAlias = tuple[tuple[float, ...], tuple[float, ...]]

MOST_OUTLIER_RUNS, LEAST_OUTLIER_RUNS = 400, 15
OUTLIER_NEIGHBOURS = 4
# How far an outlier stands above its neighbours, in standard deviations of the runs in good places.
OUTLIER_HEIGHT = 6
MOST_OUTLIERS = 2


class NoiseProfile:
    """With `neighbours`, the runs of other repeated points are searched for rare jumps and long tails."""

    def __init__(self, objective: Objective, history: History, neighbours: bool = True) -> None:
        self.objective, self.history, self._use_neighbours = objective, history, neighbours
        self._flags: dict[str, set[float] | None] = {}
        self._counts: dict[str, bool] = {}
        self._known = [objective.expression is not None and not objective.expression.outputs]
        self._known += [False] * len(objective.output_constraints)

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
    def by_objective(self) -> "dict[str, NoiseProfile]":
        """With several objectives, the noise profile of each as if it were the objective."""
        if not isinstance(objective := self.objective, MultiObjective):
            return {}
        history, each = self.history, {}
        for place, named in enumerate(objective.objectives):
            scores = (alone := objective.with_primary(place)).score(history.points, history.records)
            each[named.name] = NoiseProfile(alone, replace(history, scores=scores), self._use_neighbours)
        return each

    def scores(self, point: Points, scores: Floats, records: Sequence[Record]) -> list[Sample]:
        """A sample for each column of a point's `scores`, without its failed runs. One at least must have a score."""
        good = ~np.isnan(scores[:, 0])
        own, record = scores[good], records[int(good.argmax())]
        shapes = _shapes(own, self._neighbours(point, lambda rows: self.history.scores[rows]))
        events = self._events(point, record)
        counted = self._counted(point, own, list(itertools.compress(records, good)))
        samples = []
        for column, (values, known) in enumerate(zip(own.T, self._known, strict=True)):
            # An output that was never seen to change may be no event at all. Only a limit on its share says so.
            flips = [
                (float(pair[0, column]), float(pair[1, column]))
                for pair, seen in events
                if pair[0, column] != pair[1, column] and (seen or (column and _straddles(pair[:, column])))
            ]
            if len(flips) == 1 and np.isin(values, flips[0]).all():
                samples.append(Sample(values, flips[0], closed=True))
            else:
                centre = float(np.median(values))
                moved = [value for off, on in flips for value in (centre + off - on, centre + on - off)]
                jumps, tail = shapes[column]
                possible = (*jumps, *(moved if not np.ptp(values) else ()))
                samples.append(Sample(values, possible, tail, exact=known, counted=counted.get(column)))
        return samples

    def outputs(self, point: Points, records: Sequence[Record]) -> dict[str, Sample]:
        """A sample of each output that these runs gave."""
        names = list(dict.fromkeys(name for record in records if not isinstance(record, Failure) for name in record))
        own = _table(records, names)
        neighbours = self._neighbours(point, lambda rows: _table(self.history.records_at(rows), names))
        samples = {}
        for name, column, shape in zip(names, own.T, _shapes(own, neighbours), strict=True):
            if len(values := column[np.isfinite(column)]):
                flag = set(values.tolist()) <= {0, 1} and self._flag(name) == {0, 1}
                plain = Sample(values, *shape, counted=(0.0, 1.0) if self._is_count(name) else None)
                samples[name] = Sample(values, (0.0, 1.0), closed=True) if flag else plain
        return samples

    def _is_count(self, name: str) -> bool:
        """Whether an output has been a whole number, and not negative, in every run."""
        if name not in self._counts:
            seen = (record.get(name, 0.0) for record in self.history.records if not isinstance(record, Failure))
            self._counts[name] = all(value >= 0 and value % 1 == 0 for value in seen)
        return self._counts[name]

    def _counted(self, point: Points, scores: Floats, records: list[Any]) -> dict[int, tuple[float, float]]:
        """The columns of a point's scores that follow one count along a straight line: that line's start and slope."""
        lines = {}
        for name in filter(self._is_count, self.objective.outputs if self.objective.expression else records[0]):
            own = np.array([record.get(name, np.nan) for record in records])
            # The line must go on beyond the counts that these runs gave.
            tried = np.array([0, 1, own.max() + 1, 4 * own.max() + 8])
            given = self.objective.score(np.tile(point, (4, 1)), [records[0] | {name: count} for count in tried])
            zero, step = given[0], given[1] - given[0]
            off = np.abs(zero + np.append(tried, own)[:, None] * step - np.vstack([given, scores])).max(axis=0)
            for column in np.flatnonzero(off < 1e-6 * np.abs(step)).tolist():
                lines[column] = float(zero[column]), float(step[column])
        return lines

    def _flag(self, name: str) -> set[float] | None:
        """The values that an output has taken, if it has only ever been 0 or 1."""
        if name not in self._flags:
            seen = {record.get(name, 0.0) for record in self.history.records if not isinstance(record, Failure)}
            self._flags[name] = seen if seen <= {0, 1} else None
        return self._flags[name]

    def _events(self, point: Points, record: Record) -> list[tuple[Floats, bool]]:
        """For each output that is 0 or 1: this run's scores with it off and on, and whether both have been seen."""
        assert not isinstance(record, Failure)
        events = []
        for name in self.objective.outputs if self.objective.expression else record:
            if record[name] in (0, 1) and (seen := self._flag(name)):
                pair = self.objective.score(np.array([point, point]), [record | {name: 0.0}, record | {name: 1.0}])
                if not np.isnan(pair).any():
                    events.append((pair, len(seen) == 2))
        return events

    def _neighbours(self, point: Points, read: Callable[[Indices], Floats]) -> list[Neighbour]:
        if not self._use_neighbours or not self.repeated:
            return []
        space, scores = self.objective.space, self.history.scores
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
        return [((), ())] * own.shape[1]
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
            if len(runs) >= LEAST_FOR_TAIL:
                larger, standard = alike & (len(runs) > most), (runs - runs.mean(axis=0)) / runs.std(axis=0)
                most[larger], skewness[larger] = len(runs), (standard**3).mean(axis=0)[larger]
            down = np.fmin(down, np.where(alike, ordered[0] - level, 0))
            up = np.fmax(up, np.where(alike, ordered[-1] - level, 0))
        spread = np.fmax(spread, deviation * max(1, LEAST_FOR_SPREAD / len(own)) ** 2)
        least = np.maximum(JUMP * spread, 1e-9 * np.abs(centre))
        # Unless there are well more of them, the neighbours' runs say no more of the tail than its own.
        tails = np.where(skewness > 0, up, down) * (np.abs(skewness) > LONG_TAILED) * (most >= 1.3 * len(own))
        return [
            (_beyond(middle, both, far), _beyond(middle, [tail], 0))
            for middle, far, tail, *both in zip(centre, least, tails, down, up, strict=True)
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
