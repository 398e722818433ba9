"""Statements about the worst of several values: those of a point's cost in each scenario.

Of several that are about as bad, one will look worse by chance. So the end of an interval that this would push too far
is shared out among them (Bonferroni).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from twinopt.engine.statistics.means import Sample
from twinopt.engine.statistics.risks import Estimate, paired_difference


@dataclass(frozen=True, eq=False)
class WorstCase(Estimate):
    """The highest of the `parts`, which leave out those that are clearly lower. Its `values` are the highest's."""

    parts: Sequence[Sample] = ()

    @classmethod
    def of(cls, costs: Sequence[Sample]) -> Sample:
        """Where only one of the costs may be the worst, that is the answer as it stands."""
        ends = [cost.interval() or ((-math.inf, math.inf) if cost.informative else (cost.mean,) * 2) for cost in costs]
        worst, reach = max(costs, key=lambda cost: cost.mean), max(low for low, _ in ends)
        rivals = [cost for cost, (_, high) in zip(costs, ends, strict=True) if high >= reach and cost.informative]
        if worst.exact or not worst.informative or len(rivals) < 2:
            return worst
        return cls(worst.values, parts=rivals)

    @cached_property
    def mean(self) -> float:
        return self.sign * max(part.mean for part in self.parts) + 0.0

    def upper_bound(self, level: float, sign: float) -> float:
        if sign > 0:
            return max(_bound(self, part, level, sign) for part in self.parts)
        return min(_bound(self, part, _shared(level, len(self.parts)), sign) for part in self.parts)


@dataclass(frozen=True, eq=False)
class WorstCaseDifference(Estimate):
    """One worst case less another. `gaps` has a row for each part of the first, less each part of the second.

    The difference is the greatest, over the rows, of the least in that row; and also the least, over the columns, of
    the greatest in that column.
    """

    gaps: Sequence[Sequence[Sample]] = ()

    @classmethod
    def of(cls, gaps: Sequence[Sequence[Sample]]) -> Self:
        least = (min(row, key=lambda gap: gap.mean) for row in gaps)
        return cls(max(least, key=lambda gap: gap.mean).values, gaps=gaps)

    @cached_property
    def mean(self) -> float:
        return self.sign * max(min(gap.mean for gap in row) for row in self.gaps) + 0.0

    def upper_bound(self, level: float, sign: float) -> float:
        groups = list(zip(*self.gaps, strict=True)) if sign > 0 else self.gaps
        bound = min(max(_bound(self, gap, _shared(level, len(groups)), sign) for gap in group) for group in groups)
        return max(bound, sign * self.sign * self.mean) if level > 0.5 else bound


def cost_difference(first: Sample, second: Sample, here: Any, there: Any) -> Sample:
    """As `paired_difference`, where either of the two may be a worst case."""
    ours, theirs = (side.parts if isinstance(side, WorstCase) else [side] for side in (first, second))
    gaps = [[paired_difference(own, other, here, there) for other in theirs] for own in ours]
    return gaps[0][0] if len(ours) == len(theirs) == 1 else WorstCaseDifference.of(gaps)


def _bound(whole: Estimate, part: Sample, level: float, sign: float) -> float:
    """What `sign` times the part does not exceed, reckoning with as many runs as the `whole` does."""
    part = replace(part, size=whole.size) if whole.size else part
    bound = (part if sign > 0 else -part).upper(level)
    return bound if bound is not None else math.inf if part.informative else sign * part.mean


def _shared(level: float, among: int) -> float:
    return 1 - (1 - level) / among
