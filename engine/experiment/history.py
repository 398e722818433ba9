"""The finished runs of an experiment, with their scores."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from twinopt.engine.problem.problem import Problem, costs_of
from twinopt.engine.records import Failure, Record
from twinopt.engine.seeds import SELECTION
from twinopt.engine.space.axes import Floats, Indices, Mask
from twinopt.engine.space.points import Points


@dataclass(frozen=True)
class History:
    """A row for each point and replication, in the order asked.

    by_case: for each case of the problem, the record of each row.
    records: those of the first case, or the failure of any.
    table, scores: as in `Problem`. The first `objectives` columns of the scores are objectives.
    retired: the replications that the search gave up, since they failed at every point.
    """

    points: Points
    replications: Indices
    by_case: Sequence[list[Record]]
    records: list[Record]
    table: Floats
    scores: Floats
    objectives: int
    retired: tuple[int, ...] = ()

    @classmethod
    def of(
        cls,
        problem: Problem,
        points: Points,
        replications: Indices,
        *by_case: list[Record],
        retired: tuple[int, ...] = (),
    ) -> Self:
        """From normalised records."""
        table, records = problem.table(*by_case), by_case[0]
        scores = problem.pooled_scores(points, problem.pool(points, table))
        if len(by_case) > 1:
            records = [
                problem.failure(*row) if Failure in map(type, row) else row[0] for row in zip(*by_case, strict=True)
            ]
        return cls(points, replications, by_case, records, table, scores, len(problem.objectives), retired)

    @classmethod
    def empty(cls, problem: Problem) -> Self:
        points = np.empty((0, problem.space.n), np.int64)
        return cls.of(problem, points, np.empty(0, np.int64), *([] for _ in problem.cases))

    def in_case(self, problem: Problem, case: int) -> "History":
        """The same rows, as if that case were the only one."""
        return History.of(problem.over(), self.points, self.replications, self.by_case[case])

    @property
    def failed(self) -> Mask:
        return np.isnan(self.scores[:, 0])

    @property
    def feasible(self) -> Mask:
        """Whether each row has scores, and keeps the constraints by itself."""
        return np.asarray(~self.failed & (self.scores[:, self.objectives :] <= 0).all(axis=1))

    @property
    def searched(self) -> Indices:
        """The rows that belong to the search, and not to its confirmation."""
        own = self.replications < SELECTION
        return np.flatnonzero(own & ~np.isin(self.replications, self.retired) if self.retired else own)

    def ranking(self) -> tuple[Indices, Floats]:
        """The points of the search, best first by their means: each one's first row, and its cost."""
        rows = self.searched
        if not self.replications[rows].any():
            # Every point ran once.
            costs = costs_of(self.scores[rows], self.objectives)
            return rows[order := costs.argsort(kind="stable")], costs[order]
        first, group, counts = _grouped(self.points[rows])
        means = np.column_stack([np.bincount(group, column) for column in self.scores[rows].T]) / counts[:, None]
        costs = costs_of(means, self.objectives)
        order = np.lexsort((first, costs))
        return rows[first[order]], costs[order]

    def means(self, least: int) -> tuple[Indices, Floats]:
        """For each point that has `least` runs with a score: the first of those rows, and the means of its scores."""
        rows = np.flatnonzero(~self.failed)
        first, group, counts = _grouped(self.points[rows])
        sums = np.column_stack([np.bincount(group, column, len(first)) for column in self.scores[rows].T])
        return rows[first[counts >= least]], (sums / counts[:, None])[counts >= least]

    def rows_of(self, point: Points) -> Indices:
        return np.flatnonzero((self.points == point).all(axis=1))

    def groups(self, least: int = 1) -> list[Indices]:
        """The rows of each point that has `least` runs or more, in the order in which the points were first asked."""
        first, group, counts = _grouped(self.points)
        rows, ends = group.argsort(kind="stable"), counts.cumsum()
        return [rows[ends[place] - counts[place] : ends[place]] for place in first.argsort() if counts[place] >= least]

    def records_at(self, rows: Indices, case: int | None = None) -> list[Record]:
        records = self.records if case is None else self.by_case[case]
        return [records[row] for row in rows]

    def failure(self, problem: Problem, row: int) -> Failure:
        """Why this row has no score."""
        return problem.failure(*(records[row] for records in self.by_case))

    def shown(self, problem: Problem) -> list[Record]:
        """The records as a user should see them, with the point's value under the name of each statistic."""
        quantities = {column: problem.quantities[column] for column in problem.statistics}
        if not (names := {column: output for column, (output, case) in quantities.items() if not case}):
            return self.records
        pooled = problem.pool(self.points, self.table)[:, list(names)].tolist()
        return [
            record if isinstance(record, Failure) else record | dict(zip(names.values(), values, strict=True))
            for record, values in zip(self.records, pooled, strict=True)
        ]


def _grouped(points: Points) -> tuple[Indices, Indices, Indices]:
    """Each distinct point's first row, each row's distinct point, and how often each of those comes."""
    whole = np.ascontiguousarray(points).view(f"V{points.itemsize * points.shape[1]}").ravel()
    return np.unique(whole, return_index=True, return_inverse=True, return_counts=True)[1:]
