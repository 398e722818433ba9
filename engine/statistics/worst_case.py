"""Statements about the worst of several means: those of a point's costs in each scenario.

Of several that are about as bad, one will look worse by chance. So the end of an interval that this would push too far
is shared out among them (Bonferroni).
"""

from collections.abc import Callable, Sequence

from twinopt.engine.statistics.means import LEVEL, Interval, Sample


def worst_case(costs: Sequence[Sample]) -> tuple[float, Interval | None]:
    """The highest mean, and its interval."""
    value, rivals = max(cost.mean for cost in costs), [costs[place] for place in _rivals(costs)]
    shared = [bounds for cost in rivals if (bounds := cost.interval(_level(len(rivals))))]
    if not shared or not any(cost.interval() and cost.mean == value for cost in rivals):
        return value, None
    return value, (max(low for low, _ in shared), max(bounds[1] for cost in rivals if (bounds := cost.interval())))


def worst_case_difference(
    first: Sequence[Sample], second: Sequence[Sample], less: Callable[[int, int], Sample | None]
) -> tuple[float, Interval | None] | None:
    """The highest mean of `first` less that of `second`. `less` gives the paired difference of two, by their places.

    That is the greatest, over the first, of the least difference from any of the second; and the other way round.
    """
    ours, theirs = _rivals(first), _rivals(second)
    table = [[gap for other in theirs if (gap := less(own, other))] for own in ours]
    if any(len(row) < len(theirs) for row in table):
        return None
    value = max(min(gap.mean for gap in row) for row in table)
    if not all(gap.interval(_level(max(len(ours), len(theirs)))) for row in table for gap in row):
        return value, None

    def end(gap: Sample, side: int, among: int) -> float:
        bounds = gap.interval(_level(among))
        assert bounds
        return bounds[side]

    low = max(min(end(gap, 0, len(ours)) for gap in row) for row in table)
    high = min(max(end(gap, 1, len(theirs)) for gap in column) for column in zip(*table, strict=True))
    return value, (min(low, value), max(high, value))


def _rivals(costs: Sequence[Sample]) -> list[int]:
    """The places of those that may be the worst."""
    ends = [cost.interval() or (cost.mean, cost.mean) for cost in costs]
    reach = max(low for low, _ in ends)
    return [place for place, (_, high) in enumerate(ends) if high >= reach]


def _level(among: int) -> float:
    return 1 - (1 - LEVEL) / among
