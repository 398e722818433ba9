"""The seeds of `auto`: the test for noise, the blocks of seeds that are open, and the size of a new block."""

import math

import numpy as np

from twinopt.engine.methods.auto import tuning
from twinopt.engine.methods.auto.data.rows import SearchData
from twinopt.engine.methods.auto.design import squared_distances
from twinopt.engine.methods.auto.model.model_list import ModelList
from twinopt.engine.space.axes import Indices
from twinopt.engine.space.points import Points, distinct

# The block of a choice that calls for seeds not yet used.
NEW = -1


class NoiseTest:
    """shown: whether a seed has done more than add the same amount to every point's objective.
    blocks: those opened for tests.
    """

    def __init__(self, runs: SearchData) -> None:
        self._runs = runs
        self.shown = False
        self.blocks: list[int] = []
        self._varied = np.zeros(runs.table.shape[1], dtype=bool)
        self._shifts: dict[tuple[int, int], float] = {}
        self._tested_at = 0
        # A warm start may have shown it already.
        for row in range(len(runs)):
            self.note(row)

    def note(self, row: int) -> None:
        """Compare a row that has been told with the first of its point."""
        runs = self._runs
        own = runs.rows_of(runs.points[row])
        own = own[(runs.case[own] == runs.case[row]) & (runs.level[own] == runs.level[row])]
        first = next(other for other in own if not np.isnan(runs.failed[other]))
        if first == row:
            told = [other for other in own[1:] if not np.isnan(runs.failed[other]) and other != row]
            if not told:
                return
            row = told[0]
        before, after = runs.table[[first, row]]
        change, slack = after - before, 1e-12 * (np.abs(before) + np.abs(after))
        self._varied |= np.abs(change) > slack
        shift = self._shifts.setdefault((runs.block[first], runs.block[row]), change[0])
        constraints = self._varied[1 : runs.scores.shape[1]].any() or self._varied[-1]
        self.shown |= bool(constraints or abs(change[0] - shift) > slack[0] + 1e-12 * abs(shift))

    def due(self, leader: Points | None, idle: bool = False) -> tuple[Points, int]:
        """The points to test now, and their block. `idle` says that there is nothing better to run."""
        runs = self._runs
        hiding = len(self.blocks) < tuning.MOST_TESTS and self._may_hide()
        routine = not self.shown and len(runs) >= 2 * self._tested_at + 10 * bool(self.blocks)
        if not routine and not (hiding and (idle or len(runs) >= self._tested_at + tuning.TEST_INTERVAL)):
            return runs.points[:0], 0
        ranked, count = runs.points[runs.ranked(np.arange(len(runs)))], len(self.blocks)
        points = ranked[:1] if leader is None else leader[None]
        if not count or (
            self._varied[0] and not self.shown and (count < tuning.PAIRED_TESTS or routine or count.bit_count() == 1)
        ):
            # Only a second point tells noise from a shift. A shift may hold on one side, so it is far from all before.
            others = ranked if count else ranked[: len(ranked) // 2 + 1]
            tested = np.vstack([points, runs.points[np.isin(runs.block, self.blocks)]])
            farthest = others[squared_distances(runs.problem.space, others, tested).min(axis=1).argmax()]
            third = ranked[[count % len(ranked)]] if count < tuning.PAIRED_TESTS or routine else ranked[:0]
            points = distinct(np.vstack([points, farthest, third]))
        self._tested_at = len(runs)
        self.blocks.append(runs.open(1, runs.levels.trusted[-1]))
        return points, self.blocks[-1]

    def _may_hide(self) -> bool:
        """Whether the seed may matter in a way that few seeds show.

        So it is if it has an effect that has been taken for harmless, or if an output is the same at many points.
        """
        runs = self._runs
        if self._varied[0] and not self.shown:
            return True
        columns = (
            [0] if runs.problem.fit or runs.problem.outputs.only else range(runs.scores.shape[1], len(self._varied) - 1)
        )
        values = runs.table[runs.scored][-100:]
        for column in (column for column in columns if not self._varied[column]):
            ends = (values[:, column] == end for end in (values[:, column].min(), values[:, column].max()))
            if max(map(np.count_nonzero, ends)) >= max(3, len(values) / 2):
                return True
        return False


class SeedBlocks:
    """Those of one level of fidelity.

    open: the blocks that a point may run on, the latest last.
    size: that of the next new block.
    """

    def __init__(self, runs: SearchData, size: int, level: int = 0) -> None:
        self._runs, self.size, self.level = runs, size, level
        self.open = [runs.open(size, level)]
        self._log_share = math.log(4 * tuning.LEAST_REDUCTION)

    @property
    def noise_limited(self) -> bool:
        """Whether noise is what holds the search back."""
        return self.size > 1 or self._log_share < math.log(2 * tuning.LEAST_REDUCTION)

    def resolve(self, block: int) -> int:
        """`block`, or a new one in place of NEW."""
        if block != NEW:
            return block
        runs = self._runs
        block = runs.open(self.size, self.level)
        self.open = [*(old for old in self.open if runs.size_of(old) == self.size), block][-tuning.OPEN_BLOCKS :]
        return block

    def other(self, point: Points, case: int) -> int:
        """The latest open block that `point` has not run in this case, or NEW."""
        return next((block for block in reversed(self.open) if not self._runs.has(point, block, case)), NEW)

    def choose(self, models: ModelList, points: Points, cases: Indices, spent: int) -> list[tuple[bool, int, bool]]:
        """For each point, the runs that tell most of how it compares with the leader, for their cost.

        Each is given as whether the point runs, the block, and whether the leader runs.
        """
        runs, leader, blocks = self._runs, models.leaders[0], np.array([*self.open, NEW])
        sizes, chosen = np.array([*map(runs.size_of, self.open), self.size]), []
        for case in np.unique(cases).tolist():
            places = np.flatnonzero(cases == case)
            shares = models.variance_reduction(points[places], case, self.level, blocks, sizes)
            for place, (own, leaders, both) in zip(places, shares.transpose(2, 0, 1), strict=True):
                own = own * [not runs.has(points[place], block, case) for block in blocks]
                leaders = leaders * [not runs.has(leader, block, case) for block in blocks]
                # A point that has not run cannot become the answer, whatever is learnt of it.
                options = np.concatenate([own, both[-1:] / tuning.PAIR_COST, leaders * ~runs.untried(points[[place]])])
                best = int(options.argmax())
                block = int([*blocks, NEW, *blocks][best])
                chosen.append((place, (best <= len(blocks), block, best >= len(blocks))))
                self._note(max(own.max(), both[-1]), spent)
        return [choice for _, choice in sorted(chosen)]

    def failing_blocks(self, point: Points, case: int) -> list[int]:
        """Of the latest blocks on which a run failed, those that `point` has not run. Some fail all points alike."""
        runs = self._runs
        blocks = np.unique(runs.block[runs.failed > 0])[-tuning.HARSH_BLOCKS :].tolist()
        shares = {block: runs.failed[runs.block == block] for block in blocks if not runs.has(point, block, case)}
        return [block for block, failed in shares.items() if len(failed) < 4 or (failed == 0).any()]

    def _note(self, share: float, spent: int) -> None:
        """Take in the share of its uncertainty that a chosen row is expected to remove."""
        self._log_share += tuning.LATEST_WEIGHT * (math.log(max(share, tuning.LEAST_REDUCTION / 8)) - self._log_share)
        if self._log_share < math.log(tuning.LEAST_REDUCTION) and 2 * self.size <= min(
            spent / tuning.RUNS_PER_SEED, tuning.LARGEST_BLOCK
        ):
            self.size, self._log_share = 2 * self.size, math.log(2 * tuning.LEAST_REDUCTION)
        elif self._log_share > math.log(4 * tuning.LEAST_REDUCTION) and self.size > 1:
            self.size, self._log_share = self.size // 2, math.log(2 * tuning.LEAST_REDUCTION)
