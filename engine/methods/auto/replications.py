"""The blocks of seeds that `auto` has open, and how large a new one should be."""

import math

import numpy as np

from twinopt.engine.methods.auto.data import SearchData
from twinopt.engine.space.points import Points

# The block of a choice that calls for seeds not yet used.
NEW = -1
OPEN_BLOCKS, HARSH_BLOCKS = 4, 3
# Blocks double while a row removes less than this share of the doubt that it is run for, and halve above four times it.
# Larger blocks then lose little, and the surrogates see more runs in their rows.
LEAST_REDUCTION = 0.1
# The weight of the latest choice in that share.
LATEST = 0.04
# No block is larger than one seed for every so many runs made, nor than this.
RUNS_PER_SEED, LARGEST = 60, 256


class SeedBlocks:
    """open: the blocks that a point may run on, the latest last.
    size: that of the next new block.
    """

    def __init__(self, runs: SearchData, size: int) -> None:
        self._runs, self.size = runs, size
        self.open = [runs.open(size)]
        self._log_share = math.log(4 * LEAST_REDUCTION)

    @property
    def noise_limited(self) -> bool:
        """Whether noise is what holds the search back."""
        return self.size > 1 or self._log_share < math.log(2 * LEAST_REDUCTION)

    def resolve(self, block: int) -> int:
        """`block`, or a new one in place of NEW."""
        if block != NEW:
            return block
        runs = self._runs
        block = runs.open(self.size)
        self.open = [*(old for old in self.open if len(runs.blocks[old]) == self.size), block][-OPEN_BLOCKS:]
        return block

    def other(self, point: Points) -> int:
        """The latest open block that `point` has not run, or NEW."""
        return next((block for block in reversed(self.open) if not self._runs.has(point, block)), NEW)

    def failing_blocks(self, point: Points) -> list[int]:
        """Of the latest blocks on which a run failed, those that `point` has not run. Some fail all points alike."""
        runs = self._runs
        blocks = np.unique(runs.block[runs.failed > 0])[-HARSH_BLOCKS:].tolist()
        shares = {block: runs.failed[runs.block == block] for block in blocks if not runs.has(point, block)}
        return [block for block, failed in shares.items() if len(failed) < 4 or (failed == 0).any()]

    def note(self, share: float, spent: int) -> None:
        """Take in the share of its doubt that a chosen row is expected to remove."""
        self._log_share += LATEST * (math.log(max(share, LEAST_REDUCTION / 8)) - self._log_share)
        if self._log_share < math.log(LEAST_REDUCTION) and 2 * self.size <= min(spent / RUNS_PER_SEED, LARGEST):
            self.size, self._log_share = 2 * self.size, math.log(2 * LEAST_REDUCTION)
        elif self._log_share > math.log(4 * LEAST_REDUCTION) and self.size > 1:
            self.size, self._log_share = self.size // 2, math.log(2 * LEAST_REDUCTION)
