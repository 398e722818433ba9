"""What `auto` has asked for and been told. A row is one point on one block of seeds, in one case."""

from collections.abc import Iterable, Sequence

import numpy as np

from twinopt.engine.methods.auto import tuning
from twinopt.engine.methods.auto.data.fidelity import Levels
from twinopt.engine.methods.auto.data.residuals import Residuals
from twinopt.engine.methods.auto.data.risk import PointSample, RiskProxy
from twinopt.engine.methods.auto.data.series import SeriesData
from twinopt.engine.methods.auto.data.ties import Ties
from twinopt.engine.methods.base import Prior
from twinopt.engine.problem.problem import Problem, costs_of
from twinopt.engine.records import Record
from twinopt.engine.seeds import SELECTION
from twinopt.engine.space.axes import Floats, Indices, Mask
from twinopt.engine.space.points import Points, keys_of


class SearchData:
    """Rows in the order asked.

    whole, problem: the study's problem, and that of a single row. They differ if scenarios are run one at a time.
    cases: the number of those scenarios. The experiments of a fit always run together, and so count as one.
    series: what the rows show along a profile, if the study has one and is of a kind that can use that.
    unit: the runs that give one observation. It is 1, unless a risk needs several for its proxy.
    singles: each row's observations. They have a column for each score, then for each quantity, and last a 1 if they
        failed. `table` has their means, those that failed left out of all columns but the last.
    blocks, block_levels: the replications of each block, and its level of fidelity.
    rows: for each point, as bytes, its row for each block and case.
    asked: the points that this experiment has been answered on, as opposed to those it has only from the cache.
    """

    def __init__(self, problem: Problem, replications: int | None = None) -> None:
        self.whole, self.cases = problem, 1 if problem.fit else len(problem.cases)
        problem = problem.over() if self.cases > 1 else problem
        lengths = {place.stop - place.start for place, _ in problem.space.profiles}
        simple = not (
            self.cases > 1 or problem.level_costs[1:] or problem.statistics or problem.fit or problem.has_front
        )
        self.series = SeriesData(problem) if lengths and simple else None
        if not self.series or {len(elements) for elements in problem.series.values()} - lengths:
            problem = problem.in_stretches(tuning.MOST_STRETCHES)
        self.problem = problem
        self.proxies = [RiskProxy(problem, column) for column in problem.statistics]
        self.unit = 1 if all(proxy.exact(1) for proxy in self.proxies) else replications or tuning.RISK_RUNS
        self.blocks: list[range] = []
        self.block_levels: list[int] = []
        self.levels = Levels(problem.level_costs, len(problem.quantities))
        self.rows: dict[bytes, dict[tuple[int, int], int]] = {}
        self.asked: set[bytes] = set()
        self.singles: list[Floats] = []
        self.pending: list[int] = []
        self.ties, self.residuals = Ties(problem.space), Residuals()
        self._points = np.empty((64, problem.space.n), dtype=np.int64)
        self._places = np.empty((64, 2), dtype=np.int64)
        self._table = np.empty((64, len(problem.uses) + len(problem.quantities) + 1))
        # With risks or levels, the runs of each row, from which it is worked out again when those are better known.
        self._runs: dict[int, tuple[Floats, Sequence[Record]]] = {}
        self.calibrate()

    def __len__(self) -> int:
        return len(self.singles)

    @property
    def points(self) -> Points:
        return self._points[: len(self)]

    @property
    def block(self) -> Indices:
        return self._places[: len(self), 0]

    @property
    def case(self) -> Indices:
        return self._places[: len(self), 1]

    @property
    def level(self) -> Indices:
        return np.array(self.block_levels, dtype=np.int64)[self.block]

    @property
    def is_partial(self) -> bool:
        """Whether a row may show only a part of its point's worth, so that points are judged by the surrogates."""
        return self.cases > 1 or len(self.levels) > 1

    @property
    def table(self) -> Floats:
        return self._table[: len(self)]

    @property
    def scores(self) -> Floats:
        """The mean scores of each row's successful runs; NaN if it has none, or is still out."""
        return self.table[:, : len(self.problem.uses)]

    @property
    def failed(self) -> Floats:
        """The share of each row's runs that failed; NaN while it is out."""
        return self.table[:, -1]

    @property
    def told(self) -> Mask:
        return ~np.isnan(self.failed)

    @property
    def scored(self) -> Mask:
        return ~np.isnan(self.scores[:, 0])

    @property
    def needs_tails(self) -> bool:
        """Whether some proxy rests on the shape of a tail, which only many runs of one point can show."""
        return not all(proxy.exact(self.unit) for proxy in self.proxies)

    def size_of(self, block: int) -> int:
        """The observations in a row on this block."""
        return len(self.blocks[block]) // self.unit

    def sizes(self, rows: Indices) -> Floats:
        return np.array([len(self.blocks[block]) / self.unit for block in self.block[rows].tolist()])

    def open(self, size: int, level: int = 0) -> int:
        """Add a block of replications that no point has run at this level, for so many observations."""
        # The seeds of the confirmation must stay fresh. A million runs on new seeds leave nothing to learn anyway.
        ends = (block.stop for block, own in zip(self.blocks, self.block_levels, strict=True) if own == level)
        first = min(max(ends, default=0), SELECTION - size * self.unit)
        self.block_levels.append(level)
        self.blocks.append(range(first, first + size * self.unit))
        return len(self.blocks) - 1

    def has(self, point: Points, block: int, case: int = 0) -> bool:
        return (block, case) in self.rows.get(point.tobytes(), ())

    def rows_of(self, point: Points) -> Indices:
        return np.array(list(self.rows[point.tobytes()].values()))

    def real_rows(self, point: Points) -> int:
        """How many of a point's rows are at the real level of fidelity."""
        return sum(not self.block_levels[block] for block, _ in self.rows.get(point.tobytes(), ()))

    def untried(self, points: Points) -> Mask:
        return np.array([key not in self.rows for key in keys_of(points)], dtype=bool)

    def add(self, point: Points, block: int, case: int = 0) -> int:
        """The row for runs that are being asked for."""
        row = self.rows.setdefault(point.tobytes(), {}).setdefault((block, case), len(self))
        if row < len(self):
            return row
        if row == len(self._table):
            self._points, self._places = np.tile(self._points, (2, 1)), np.tile(self._places, (2, 1))
            self._table = np.tile(self._table, (2, 1))
        self._points[row], self._places[row], self._table[row] = point, (block, case), np.nan
        self.singles.append(self._table[:0])
        self.pending.append(row)
        return row

    def fill(self, row: int, table: Floats, records: Sequence[Record] = ()) -> None:
        """Enter a row's results. `table` is that of `problem`, and only risks and series need the records."""
        if row not in self.pending:
            return
        self.pending.remove(row)
        if self.proxies or len(self.levels) > 1:
            self._runs[row] = table, records
        singles = self._summarise(row, table)
        if self.scored[row]:
            seeds = int(self.block[row]) * self.cases + int(self.case[row])
            self.ties.note(self._points[row], seeds, singles[:, : len(self.problem.uses)])
        if self.series and self.scored[row]:
            self.series.note(row, records)
        if self.problem.fit and self.scored[row]:
            self.residuals[row] = self.problem.residuals(table)[singles[:, -1] == 0].mean(axis=0)

    def learn(self, prior: Prior) -> None:
        """Enter the cache's best runs. Those of earlier confirmations are left out, to keep their seeds fresh."""
        usable = np.flatnonzero((prior.replications < SELECTION) & self.problem.space.allows(prior.points))
        costs = costs_of(prior.scores[usable], len(self.problem.objectives))
        best = np.sort(usable[costs.argsort(kind="stable")[: tuning.MOST_PRIOR_ROWS]])
        observations: dict[tuple[bytes, int], list[int]] = {}
        for run, key in zip(best.tolist(), keys_of(prior.points[best]), strict=True):
            observations.setdefault((key, int(prior.replications[run]) // self.unit), []).append(run)
        places = {block: place for place, block in enumerate(self.blocks)}
        for (_, number), own in observations.items():
            if len(own) == self.unit:
                block = range(number * self.unit, (number + 1) * self.unit)
                if places.setdefault(block, len(self.blocks)) == len(self.blocks):
                    self.blocks.append(block)
                    self.block_levels.append(0)
                row = self.add(prior.points[own[0]], places[block])
                self.fill(row, prior.table[own], [prior.records[run] for run in own])

    def calibrate(self) -> None:
        """Set the proxies of the risks and the levels' factors from the runs so far, and work out every row again."""
        groups: dict[tuple[bytes, int, int], list[int]] = {}
        for row in self._runs:
            block, case = self._places[row].tolist()
            groups.setdefault((self._points[row].tobytes(), case, self.block_levels[block]), []).append(row)
        factors = self.levels.factors.copy()
        for level in range(1, len(self.levels)):
            self._compare(level, groups)
        if not self.proxies and (factors == self.levels.factors).all():
            return
        every = [sample for rows in groups.values() if self.proxies and (sample := self._sample(rows)).records]
        most = sorted(every, key=lambda sample: -len(sample.records))[: tuning.TAIL_POINTS]
        most = [sample for sample in most if len(sample.records) >= tuning.TAIL_RUNS]
        for proxy in self.proxies:
            proxy.choose(every, most)
            proxy.calibrate(most, self.unit)
        for row, (table, _) in self._runs.items():
            self._summarise(row, table)

    def ranked(self, rows: Indices) -> Indices:
        """Those of the rows that are scored, best first, of the one block that has most of them."""
        rows = rows[self.scored[rows]]
        rows = rows[self.block[rows] == np.bincount(self.block[rows]).argmax()]
        return np.asarray(rows[costs_of(self.scores[rows], len(self.problem.objectives)).argsort(kind="stable")])

    def _compare(self, level: int, groups: dict[tuple[bytes, int, int], list[int]]) -> None:
        """`groups` has the rows of each point, case and level."""
        width, scored = len(self.problem.uses), self.scored
        columns = [*range(width, width + len(self.problem.quantities)), *[0] * bool(self.problem.fit)]
        pairs = ((rows, groups.get((point, case, level), [])) for (point, case, own), rows in groups.items() if not own)
        known = ([[row for row in rows if scored[row]] for rows in pair] for pair in pairs)
        means = [[self.table[rows][:, columns].mean(axis=0) for rows in pair] for pair in known if all(pair)]
        real, rough = np.reshape(means, (len(means), 2, len(columns))).swapaxes(0, 1)
        rough[:, : len(self.problem.quantities)] /= self.levels.factors[level]
        self.levels.compare(level, real, rough)

    def _summarise(self, row: int, table: Floats) -> Floats:
        if self.proxies:
            table = np.array([self._observation(row, first) for first in range(0, len(table), self.unit)])
        if level := self.block_levels[self._places[row, 0]]:
            table = table.copy()
            table[:, : len(self.problem.quantities)] *= self.levels.factors[level]
        scores = self.problem.pooled_scores(self._points[[row] * len(table)], table)
        good, quantities = ~np.isnan(scores[:, 0]), np.ascontiguousarray(table[:, : len(self.problem.quantities)])
        self.singles[row] = singles = np.column_stack([scores, quantities, ~good]).clip(-1e150, 1e150)
        if good.any():
            self._table[row] = singles[good].mean(axis=0)
        self._table[row, -1] = 1 - good.mean()
        return np.asarray(singles)

    def _observation(self, row: int, first: int) -> Floats:
        """A row of the problem's table from a unit of runs: the proxies of the risks, and the means of the rest."""
        runs = self._sample([row], slice(first, first + self.unit))
        if len(runs.records) < self.unit:
            return np.full(self._runs[row][0].shape[1], np.nan)
        observation: Floats = runs.table.sum(axis=0) / self.unit
        for proxy in self.proxies:
            observation[proxy.column] = proxy(runs)
        return observation

    def _sample(self, rows: Sequence[int], part: slice = slice(None)) -> PointSample:
        """Of these rows of one point, the runs that have every quantity."""
        runs: Iterable[tuple[Floats, Record]] = (
            pair for row in rows for pair in zip(self._runs[row][0][part], self._runs[row][1][part], strict=True)
        )
        count = len(self.problem.quantities)
        whole = [
            (own, run) for own, run in runs if isinstance(run, dict) and own[-1] == 0 and np.isfinite(own[:count]).all()
        ]
        return PointSample(self._points[rows[0]], np.array([own for own, _ in whole]), [run for _, run in whole])


def thinned(rows: Indices, size: int, leading: float = 0.75) -> Indices:
    """At most `size` of the rows: a `leading` share of those from the front, and the others evenly from the rest."""
    if len(rows) <= size:
        return rows
    front = int(leading * size)
    return np.concatenate([rows[:front], rows[np.linspace(front, len(rows) - 1, size - front).astype(int)]])
