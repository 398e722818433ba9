"""Percentiles, tail means, chances and deviations over a point's runs, and statements about any function of them."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from twinopt.engine.space.axes import Floats
from twinopt.engine.statistics.means import (
    LEVEL,
    MOST_RUNS,
    STRETCH,
    Interval,
    Sample,
    difference,
    mean_of,
    standard_error,
)
from twinopt.engine.terms import Term

# Fewer runs than this do not show how heavy their tails are, on which the uncertainty about a standard deviation
# depends.
LEAST_FOR_STD = 40
# Set so that the interval of a standard deviation covers that of a lognormal output with a log-spread of 1.
UNSEEN, MOST_SKEWED = 6, 2
# The mean of a tail has an interval once so many runs are expected in it.
LEAST_IN_TAIL = 5
# The runs that a chance gets if the study does not say: enough to show it to be under 5%.
FOR_A_CHANCE = 60
# The part of a correlation between two points' runs that is relied on, since it rests on the few in the tail.
TRUSTED = 0.85


def value_of(term: Term, values: Floats) -> float:
    """The statistic of these runs, as NumPy and Excel's PERCENTILE.INC and STDEV.S have it."""
    if term.statistic == "percentile":
        return float(np.quantile(values, term.share))
    if term.statistic == "tail_mean":
        return mean_of(_tail_values(values, term.share))
    if term.statistic == "std":
        return standard_error(values) * math.sqrt(len(values)) if len(values) > 1 else 0.0
    return mean_of(values)


def runs_for_interval(term: Term) -> int:
    """A percentile has a bound once a run is all but sure to have fallen beyond it."""
    if term.statistic == "percentile":
        return math.ceil(math.log((1 - LEVEL) / 2) / math.log(max(term.share, 1 - term.share)))
    if term.statistic == "tail_mean":
        return math.ceil(LEAST_IN_TAIL / (1 - term.share) - 1e-9)
    return {"std": LEAST_FOR_STD, "chance": FOR_A_CHANCE}.get(str(term.statistic), 2)


def runs_for_value(term: Term) -> int:
    """So many runs give a rough value: one of them is expected beyond a percentile."""
    if term.statistic in ("percentile", "tail_mean"):
        return max(10, math.ceil(1 / min(term.share, 1 - term.share) - 1e-9))
    return {"std": 10, "chance": 20}.get(str(term.statistic), 1)


@dataclass(frozen=True)
class Statistic:
    """A term over the runs in `sample`."""

    term: Term
    sample: Sample

    @cached_property
    def value(self) -> float:
        return value_of(self.term, self.sample.values)

    def bounds(self, level: float, size: int) -> Interval:
        """Each end holds with this confidence, or is infinite. `size` is the number of runs to reckon with."""
        values = self.sample.values
        if self.term.statistic == "percentile":
            return -_order_bound(-values, 1 - self.term.share, level, size), _order_bound(
                values, self.term.share, level, size
            )
        if self.term.statistic == "tail_mean":
            return _tail_bounds(self.term, self.sample, level, size)
        if self.term.statistic == "std":
            return _deviation_bounds(values, self.value, level, size)
        sample = replace(self.sample, size=size)
        if self.term.statistic == "chance":
            sample = Sample(values, (0.0, 1.0), closed=True, size=size)
        # Beside a risk, an output that never changes is a known cost.
        low, high = ((side.upper(level) if side.informative else side.mean) or 0.0 for side in (-sample, sample))
        return 0.0 - low, high

    @property
    def influences(self) -> Floats:
        """How each run pulls on the value, up to a factor."""
        values = self.sample.values
        values = _tail_values(values, self.term.share) if self.term.statistic == "tail_mean" else values
        pulls = (values > self.value) * 1.0 if self.term.statistic == "percentile" else values - mean_of(values)
        pulls = pulls / (np.abs(pulls).max() or 1)
        pulls = pulls**2 if self.term.statistic == "std" else pulls
        return np.asarray((pulls - pulls.mean()) / (pulls.std() or 1))


def _order_bound(values: Floats, share: float, level: float, size: int) -> float:
    """The lowest run that the percentile does not exceed with this confidence. It is exact for any distribution."""
    from scipy.special import bdtr

    low, high = -1, size
    while high > low + 1:
        middle = (low + high) // 2
        low, high = (low, middle) if bdtr(middle, size, share) >= level else (middle, high)
    return math.inf if high == size else float(np.sort(values)[int((high + 0.5) * len(values) / size)])


def _tail_values(values: Floats, share: float) -> Floats:
    """A value for each run, whose mean is that of the runs above this share (Rockafellar and Uryasev, 2000)."""
    threshold = np.quantile(values, share, method="inverted_cdf")
    return np.asarray(threshold + (values - threshold).clip(0) / (1 - share))


def _tail_bounds(term: Term, sample: Sample, level: float, size: int) -> Interval:
    """Those of the mean of the tail's values. Only the runs in the tail count towards the stretch for its skew."""
    from scipy.special import stdtrit

    values, in_tail = _tail_values(sample.values, term.share), size * (1 - term.share)
    if size < runs_for_interval(term) or sample.constant:
        return -math.inf, math.inf
    value = mean_of(values)
    half = float(stdtrit(size - 1, level)) * standard_error(values) * math.sqrt(len(values) / size)
    # A loss that these runs did not meet may be known from others, and a level tail may hide one of the runs' range.
    unmet = max((*sample.possible, *sample.tail), default=-math.inf) - sample.values.max()
    reach = unmet if unmet > 0 else 0.0 if np.ptp(values) or sample.closed else float(np.ptp(sample.values))
    beyond = reach * (1 - (1 - level) ** (1 / size)) / (1 - term.share)
    low = value - half if np.ptp(values) else -_order_bound(-sample.values, 1 - term.share, level, size)
    return low, value + half + max(half, 0) * STRETCH / math.sqrt(in_tail) + beyond


def _deviation_bounds(values: Floats, deviation: float, level: float, size: int) -> Interval:
    """Bonett's (2006) interval. Skewed runs hint at a tail that has not shown itself, so its upper end is raised."""
    from scipy.special import stdtrit

    if size < LEAST_FOR_STD or not deviation:
        return 0.0, math.inf
    count, standard = len(values), (values - mean_of(values)) / deviation
    kurtosis = count * float(((standard - np.median(standard)) ** 4).sum()) / (count - 1) ** 2
    z = float(stdtrit(size - 1, level))
    half = z * math.sqrt((max(kurtosis, 3) - (size - 3) / size) / (size - 1))
    skewness = min(abs(float((standard**3).mean())), MOST_SKEWED)
    above = half + max(half, 0) * UNSEEN * skewness / math.sqrt(size) + z / size
    return deviation * math.exp(min(-half, 100) / 2), deviation * math.exp(min(above, 100) / 2)


@dataclass(frozen=True, eq=False)
class Estimate(Sample):
    """A quantity that is no mean of runs. Its `mean` is its value, and `values` say only how each run pulls on it."""

    sign: float = 1.0

    def upper_bound(self, level: float, sign: float) -> float:
        """What `sign` times the quantity, before any negation, does not exceed with this confidence. It may be inf."""
        raise NotImplementedError

    def __neg__(self) -> Self:
        return replace(self, values=-self.values, sign=-self.sign)

    @property
    def informative(self) -> bool:
        return True

    def interval(self, level: float = LEVEL) -> Interval | None:
        low, high = (self.upper_bound((1 + level) / 2, side * self.sign) for side in (-1, 1))
        return (0.0 - low, high + 0.0) if math.isfinite(low) and math.isfinite(high) else None

    def upper(self, level: float) -> float | None:
        return bound if math.isfinite(bound := self.upper_bound(level, self.sign)) else None

    def chance_at_most(self, limit: float) -> float | None:
        low, high = 0.0, 1.0
        for _ in range(16):
            middle = (low + high) / 2
            low, high = (middle, high) if self.upper_bound(middle, self.sign) <= limit else (low, middle)
        # Where the runs bound neither side, they say nothing.
        return low if low or math.isfinite(self.upper_bound(high, self.sign)) else None

    def runs_until(self, enough: Callable[[Self], bool]) -> int | None:
        low, high = len(self.values), MOST_RUNS
        if not enough(replace(self, size=high)):
            return None
        while high > low + 1:
            middle = max(low + 1, math.isqrt(low * high))
            low, high = (low, middle) if enough(replace(self, size=middle)) else (middle, high)
        return high


@dataclass(frozen=True, eq=False)
class Risk(Estimate):
    """A `function` of statistics, which it is given as the columns of a table.

    Its bound is the worst that the function can be with each statistic anywhere within its own bounds. That is exact
    for one statistic. For several it holds however they are correlated, at the price of some width.
    """

    statistics: Sequence[Statistic] = ()
    function: Callable[[Floats], Any] = sum

    @classmethod
    def of(cls, statistics: Sequence[Statistic], function: Callable[[Floats], Any]) -> Self:
        pulls = np.array([each.influences for each in statistics])
        risk = cls(pulls[0], statistics=statistics, function=function)
        return replace(risk, values=risk._slopes @ pulls)

    @cached_property
    def mean(self) -> float:
        return self.sign * float(self._at(self._centre[None])[0]) + 0.0

    @cached_property
    def constant(self) -> bool:
        return all(each.sample.constant for each in self.statistics)

    def upper_bound(self, level: float, sign: float) -> float:
        ends = np.array([each.bounds(level, self.size or len(self.values)) for each in self.statistics])
        corners = [np.where(sign * self._slopes >= 0, ends[:, 1], ends[:, 0])]
        if level >= 0.5:
            corners += [*ends.T, self._centre]
            # The worst may lie inside, as that of abs() does.
            if (steps := {1: 65, 2: 9}.get(len(ends), 3)) ** len(ends) < 300:
                finite = np.where(np.isfinite(ends), ends, self._centre[:, None])
                corners += map(np.array, itertools.product(*np.linspace(finite[:, 0], finite[:, 1], steps).T))
        values = sign * self._at(np.array(corners))
        return math.inf if np.isnan(values).any() else float(values.max())

    @cached_property
    def _centre(self) -> Floats:
        return np.array([each.value for each in self.statistics])

    @cached_property
    def _slopes(self) -> Floats:
        """The change across each statistic's own uncertainty, as a share of the largest."""
        spreads = [float(np.ptp(each.sample.values)) or 1e-3 for each in self.statistics]
        steps = np.diag(spreads) / len(self.values)
        slopes = np.nan_to_num(self._at(self._centre + steps) - self._at(self._centre - steps))
        return np.asarray(slopes / (np.abs(slopes).max() or 1))

    def _at(self, table: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.broadcast_to(self.function(table), len(table))


@dataclass(frozen=True, eq=False)
class RiskDifference(Estimate):
    """One risk less another, with bounds recovered from theirs (Zou and Donner, 2008). Each rests on all its runs."""

    sides: tuple[Estimate, ...] = ()
    correlation: float = 0.0

    @cached_property
    def mean(self) -> float:
        return self.sign * (self.sides[0].mean - self.sides[1].mean) + 0.0

    @cached_property
    def constant(self) -> bool:
        return False

    def upper_bound(self, level: float, sign: float) -> float:
        first, second = (
            replace(side, size=self.size and max(self.size, len(side.values))).upper_bound(level, way * side.sign)
            - way * side.mean
            for side, way in zip(self.sides, (sign, -sign), strict=True)
        )
        if not math.isfinite(first + second):
            return math.inf
        apart = math.hypot(first - self.correlation * second, math.sqrt(1 - self.correlation**2) * second)
        return sign * self.sign * self.mean + apart


def paired_difference(first: Sample, second: Sample, here: Any, there: Any) -> Sample:
    """`first` less `second`. Their runs at the places `here` and `there` have met the same seeds."""
    if not isinstance(first, Estimate) or not isinstance(second, Estimate):
        return difference(first.at(here), second.at(there))
    one, other = first.values[here], second.values[there]
    if first.mean == second.mean and len(first.values) == len(second.values) and _same_runs(first, second):
        return Sample(np.zeros(len(one)))
    correlation = float(one @ other) / (float(np.linalg.norm(first.values) * np.linalg.norm(second.values)) or 1)
    return RiskDifference(one - other, sides=(first, second), correlation=min(TRUSTED * correlation, correlation))


def _same_runs(first: Estimate, second: Estimate) -> bool:
    if not isinstance(first, Risk) or not isinstance(second, Risk) or first.constant:
        return False
    pairs = zip(first.statistics, second.statistics, strict=False)
    return all(np.array_equal(one.sample.values, other.sample.values) for one, other in pairs)
