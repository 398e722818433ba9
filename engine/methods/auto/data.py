"""What `auto` has asked for and been told, and which points have tied. A row is one point on one block of seeds."""

from collections import deque

import numpy as np

from twinopt.engine.methods.base import Prior
from twinopt.engine.problem.problem import Problem, costs_of
from twinopt.engine.seeds import SELECTION
from twinopt.engine.space.axes import Floats, Indices, Mask
from twinopt.engine.space.points import Points, keys_of
from twinopt.engine.space.space import Space

# Ties are common once they have been this share of the RECENT latest results. Fewer can be chance.
COMMON_TIES, RECENT = 0.12, 30

MOST_PRIOR_ROWS = 5000


class Ties:
    """Different points that score exactly alike on the same seeds, as when only the order of some priorities counts.

    Two points are twins if they tied on some block of seeds, and differed on none.

    tied: the points, as bytes, that have had a tie.
    common: whether ties are frequent enough for the search to heed them.
    """

    def __init__(self, space: Space) -> None:
        self.tied: set[bytes] = set()
        self.common = False
        self._lists = space.lists
        self._recent: deque[bool] = deque(maxlen=RECENT)
        self._results: dict[bytes, dict[int, bytes]] = {}
        self._firsts: dict[tuple[int, bytes], bytes] = {}
        # For each list that may yet be a sequence, the results of the points with that list turned into ranks.
        self._ranked: dict[str, dict[tuple[int, bytes], bytes]] = {
            name: {} for name, place in space.lists.items() if not space.unordered[place].any()
        }

    @property
    def share(self) -> float:
        """The share of the latest results that only repeated another point's."""
        return sum(self._recent) / RECENT

    @property
    def sequences(self) -> list[str]:
        """The lists of numbers that may explain the ties: no run has shown that more than their order matters."""
        return list(self._ranked) if self.common else []

    def note(self, point: Points, block: int, scores: Floats) -> None:
        key, result = point.tobytes(), scores.tobytes()
        if block in self._results.setdefault(key, {}):
            return
        self._results[key][block] = result
        if (first := self._firsts.setdefault((block, result), key)) != key:
            self.tied |= {first, key}
        self._recent.append(first != key)
        self.common |= self.share >= COMMON_TIES
        for name, results in list(self._ranked.items()):
            ranked, place = point.copy(), self._lists[name]
            ranked[place] = np.unique(point[place], return_inverse=True)[1]
            if results.setdefault((block, ranked.tobytes()), result) != result:
                del self._ranked[name]

    def same(self, one: bytes, other: bytes) -> bool:
        """Whether two points with results are equal, or twins while ties are common."""
        if not self.common or one not in self.tied:
            return one == other
        own, theirs = self._results[one], self._results[other]
        shared = own.keys() & theirs.keys()
        return bool(shared) and all(own[block] == theirs[block] for block in shared)

    def apart(self, points: Points, most: int) -> Indices:
        """The places of the first `most` points that are not the same as one taken before."""
        taken: dict[bytes, int] = {}
        for place, key in enumerate(keys_of(points)):
            if len(taken) == most:
                break
            if not any(self.same(key, other) for other in taken):
                taken[key] = place
        return np.array(list(taken.values()))


class SearchData:
    """Rows in the order asked.

    A run has a column for each score, then for each quantity of the problem, and last a 1 if it failed.
    singles: each row's runs. `table` has their means, those that failed left out of all columns but the last.
    blocks: the replications of each block.
    rows: for each point, as bytes, its row on each block.
    ties: which points have scored exactly alike.
    asked: the points that this experiment has been answered on, as opposed to those it has only from the cache.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.blocks: list[range] = []
        self.rows: dict[bytes, dict[int, int]] = {}
        self.asked: set[bytes] = set()
        self.singles: list[Floats] = []
        self.pending: list[int] = []
        self.ties = Ties(problem.space)
        self._points = np.empty((64, problem.space.n), dtype=np.int64)
        self._block = np.empty(64, dtype=np.int64)
        self._attempt = np.empty(64, dtype=np.int64)
        self._table = np.empty((64, len(problem.uses) + len(problem.quantities) + 1))

    def __len__(self) -> int:
        return len(self.singles)

    @property
    def points(self) -> Points:
        return self._points[: len(self)]

    @property
    def block(self) -> Indices:
        return self._block[: len(self)]

    @property
    def attempt(self) -> Indices:
        """The number of the attempt that asked for each row."""
        return self._attempt[: len(self)]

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
    def scored(self) -> Mask:
        return ~np.isnan(self.scores[:, 0])

    def sizes(self, rows: Indices) -> Floats:
        return np.array([len(self.blocks[block]) for block in self.block[rows]], dtype=float)

    def open(self, size: int) -> int:
        """Add a block of replications that no point has run."""
        first = max((block.stop for block in self.blocks), default=0)
        if first + size > SELECTION:
            # The seeds of the confirmation must stay fresh. A million runs on new seeds leave nothing to learn anyway.
            first = SELECTION - size
        self.blocks.append(range(first, first + size))
        return len(self.blocks) - 1

    def has(self, point: Points, block: int) -> bool:
        return block in self.rows.get(point.tobytes(), ())

    def rows_of(self, point: Points) -> Indices:
        return np.array(list(self.rows[point.tobytes()].values()))

    def untried(self, points: Points) -> Mask:
        return np.array([key not in self.rows for key in keys_of(points)], dtype=bool)

    def add(self, point: Points, block: int, attempt: int = 0) -> int:
        """Enter a row that is being asked for."""
        row = len(self)
        if row == len(self._block):
            self._points, self._table = np.vstack([self._points] * 2), np.vstack([self._table] * 2)
            self._block, self._attempt = np.tile(self._block, 2), np.tile(self._attempt, 2)
        self._points[row], self._block[row], self._attempt[row], self._table[row] = point, block, attempt, np.nan
        self.rows.setdefault(point.tobytes(), {})[block] = row
        self.singles.append(self._table[:0])
        self.pending.append(row)
        return row

    def fill(self, row: int, scores: Floats, table: Floats) -> None:
        """Enter a row's results, one for each of its runs."""
        good = ~np.isnan(scores[:, 0])
        quantities = table[:, : len(self.problem.quantities)]
        self.singles[row] = singles = np.column_stack([scores, np.ascontiguousarray(quantities), ~good]).clip(
            -1e150, 1e150
        )
        if good.any():
            self._table[row] = singles[good].mean(axis=0)
            self.ties.note(self._points[row], int(self._block[row]), scores)
        self._table[row, -1] = 1 - good.mean()
        if row in self.pending:
            self.pending.remove(row)

    def learn(self, prior: Prior) -> None:
        """Enter the cache's best runs. Those of earlier confirmations are left out, to keep their seeds fresh."""
        self.asked |= prior.asked
        usable = np.flatnonzero((prior.replications < SELECTION) & self.problem.space.allows(prior.points))
        best = usable[
            costs_of(prior.scores[usable], len(self.problem.objectives)).argsort(kind="stable")[:MOST_PRIOR_ROWS]
        ]
        places = {block: place for place, block in enumerate(self.blocks)}
        for run in np.sort(best):
            block = range(prior.replications[run], prior.replications[run] + 1)
            if block not in places:
                places[block] = len(self.blocks)
                self.blocks.append(block)
            self.fill(self.add(prior.points[run], places[block]), prior.scores[[run]], prior.table[[run]])

    def ranked(self, rows: Indices) -> Indices:
        """Those of the rows that are scored, best first, of the one block that has most of them."""
        rows = rows[self.scored[rows]]
        rows = rows[self.block[rows] == np.bincount(self.block[rows]).argmax()]
        return np.asarray(rows[costs_of(self.scores[rows]).argsort(kind="stable")])


def thinned(rows: Indices, size: int, leading: float = 0.75) -> Indices:
    """At most `size` of the rows: a `leading` share of those from the front, and the others evenly from the rest."""
    if len(rows) <= size:
        return rows
    front = int(leading * size)
    return np.concatenate([rows[:front], rows[np.linspace(front, len(rows) - 1, size - front).astype(int)]])
