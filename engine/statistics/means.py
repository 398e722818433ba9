"""Statements about a mean from independent runs, which allow for skew and for rare events.

Student's t fails when a long tail has hardly shown itself, so it is stretched on the side to which the runs are skewed.
Where the worst value that a run could give is known, the bound is Gaffke's (2005): the runs, and one more at that
value, are averaged with random Dirichlet weights. With two values that is the exact bound of Clopper and Pearson.
Small counts that look like Poisson's have a known tail, and get Garwood's (1936) exact bounds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np

from twinopt.engine.space.axes import Floats, Indices

QUARTILES = (0, 0.25, 0.5, 0.75, 1)

LEVEL = 0.95
# Fewer runs than this cannot show their shape.
FEW = 12
# Between these two skewnesses the bound goes over from Student's to the stretched one.
SYMMETRIC, SKEWED = 0.3, 1.2
# The full stretch is this over the root of the runs, the order of the error that skew causes. It is set so that 12 runs
# of a lognormal output with a log-spread of 1 are covered 94 times in 100.
STRETCH = 5
# Values that differ by less than this share of their size differ only by rounding.
ROUNDING = 1e-13
MOST_RUNS = 10**6
# Counts with a larger mean are near enough to normal.
SMALL_COUNT = 5
# Counts are not Poisson's if those would be as spread out, as even, or as high with less than these chances.
TOO_SPREAD, TOO_EVEN, TOO_HIGH = 0.1, 0.01, 0.002

Interval: TypeAlias = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Sample:
    """What one point's runs gave for one quantity.

    possible: values that such a run is known to give now and then, whether or not one of these did.
    tail: the far end of the tail, if many more runs like these have shown it to be long.
    closed: whether a run can give nothing but the two `possible` values.
    exact: whether the quantity is known to have no noise.
    size: the number of runs to reckon with, to foresee what more runs like these would show.
    shape: the skewness and the number of the runs of a similar point, which has more of them.
    counted: if it rises or falls evenly with a count, its value at a count of 0 and its change for each one more.
    """

    values: Floats
    possible: tuple[float, ...] = ()
    tail: tuple[float, ...] = ()
    closed: bool = False
    exact: bool = False
    size: int | None = None
    counted: tuple[float, float] | None = None
    shape: tuple[float, int] = (0.0, 0)

    def __neg__(self) -> Self:
        possible, tail = (tuple(-value for value in values) for values in (self.possible, self.tail))
        counted = self.counted and (-self.counted[0], -self.counted[1])
        shape = -self.shape[0], self.shape[1]
        return replace(self, values=-self.values, possible=possible, tail=tail, counted=counted, shape=shape)

    def at(self, places: Indices) -> Self:
        """Some of the runs. What the others gave is still known to be possible."""
        some = replace(self, values=self.values[places])
        if some.constant and not self.constant and not self.closed:
            seen = (value for value in (self.values.min(), self.values.max()) if value != some.values[0])
            return replace(some, possible=(*self.possible, *map(float, seen)))
        return some

    @cached_property
    def mean(self) -> float:
        return mean_of(self.values) + 0.0

    @cached_property
    def constant(self) -> bool:
        return bool(self.values.max() / 2 - self.values.min() / 2 <= ROUNDING * np.abs(self.values).max())

    @property
    def informative(self) -> bool:
        """Whether the runs can support a statement. Equal values cannot, unless it is known what else could come."""
        return len(self.values) > 1 and (self.exact or not self.constant or bool(self.possible))

    @property
    def skewness(self) -> float:
        return 0.0 if self.constant else self._tail.skewness

    def interval(self, level: float = LEVEL) -> Interval | None:
        if not self.informative:
            return None
        if self.exact:
            return self.mean, self.mean
        low, high = (side._tail.within_reach((1 + level) / 2) for side in (-self, self))
        return 0.0 - low, high

    def upper(self, level: float) -> float | None:
        """The value that the mean does not exceed, with this confidence."""
        return None if not self.informative else self.mean if self.exact else self._tail.bound(level)

    def chance_at_most(self, limit: float) -> float | None:
        """The highest confidence with which the mean is at most `limit`."""
        if not self.informative:
            return None
        if self.exact:
            return float(self.mean <= limit)
        low, high = 0.0, 1.0
        for _ in range(24):
            middle = (low + high) / 2
            low, high = (middle, high) if self._tail.bound(middle) <= limit else (low, middle)
        return low

    def runs_until(self, enough: Callable[[Self], bool]) -> int | None:
        """About how many runs like these it takes in all; None if a million would not do."""
        low, high = len(self.values), MOST_RUNS
        if not self.informative or not enough(replace(self, size=high)):
            return None
        while high > max(low + 1, 1.02 * low):
            middle = max(low + 1, math.isqrt(low * high))
            low, high = (low, middle) if enough(replace(self, size=middle)) else (middle, high)
        return high

    @cached_property
    def _tail(self) -> "_UpperTail":
        clump = _clump(self)
        return _CountTail(self, clump) if clump else _UpperTail(self)


class _UpperTail:
    """It works in units of the largest deviation, since a penalty such as 1e200 cannot be squared."""

    def __init__(self, sample: Sample) -> None:
        values, count = sample.values, len(sample.values)
        self._mean, self._size = sample.mean, sample.size or count
        halves = np.append(values, sample.possible + sample.tail) / 2 - self._mean / 2
        self._unit = float(np.abs(halves).max()) or 1.0
        own, known = halves[:count] / self._unit * (not sample.constant), halves[count:] / self._unit
        self._moments = float((own**2).mean()), float((own**3).mean())
        self._deviation = math.sqrt(self._moments[0] * count / max(count - 1, 1))
        self.skewness = self._moments[1] / self._deviation**3 if self._deviation > 1e-100 else 0.0
        top, bottom = float(own.max()), float(own.min())
        self._two_valued = (min(known), max(known)) if sample.closed else None
        # Few runs understate their skewness, and those of a similar point say more about it.
        unbiased, (similar, others) = self.skewness * count**2 / max((count - 1) * (count - 2), 1), sample.shape
        skewness = (count * unbiased + 2 * others * similar) / (count + 2 * others)
        skewed = min(1.0, max(0.0, (skewness - SYMMETRIC) / (SKEWED - SYMMETRIC)))
        self._stretch = skewed * STRETCH / math.sqrt(max(self._size, FEW))
        self._worst, self._worst_known = top, any(value > self._mean for value in sample.tail)
        if len(known) and known.max() > top:
            self._worst, self._worst_known = float(known.max()), True
        elif (own == top).sum() > 1 and ((own == top) | (own == bottom)).all():
            # Of two values, the higher one is likely to be a ceiling if it comes twice.
            self._worst_known = True

    def bound(self, level: float) -> float:
        return self._value(self._bound(level))

    def within_reach(self, level: float) -> float:
        """The bound, but not beyond every run where enough of them show that side to be short."""
        bound = self._bound(level)
        short = self._size >= FEW and not self._two_valued and not self._stretch
        return self._value(min(bound, self._worst) if short else bound)

    def _value(self, deviation: float) -> float:
        return 2 * (self._mean / 2 + self._unit * deviation)

    def _bound(self, level: float) -> float:
        from scipy.special import betaincinv, gammaincinv, stdtrit

        size, worst = self._size, self._worst
        if self._two_valued:
            low, high = self._two_valued
            events = size * -low / (high - low)
            share = float(betaincinv(events + 1, size - events, level)) if size - events > 1e-9 else 1.0
            return float(low + share * (high - low))
        student = float(stdtrit(size - 1, level)) * self._deviation / math.sqrt(size)
        student += self._stretch * max(student, 0.0)
        if not self._worst_known or worst <= 0:
            return student
        # The weighted mean's first three moments are known, and a shifted gamma distribution is matched to them.
        (second, third), mean = self._moments, worst / (size + 1)
        variance = (size * (second + mean**2) + (worst - mean) ** 2) / (size + 1) / (size + 2)
        cubes = (size * (third - 3 * mean * second - mean**3) + (worst - mean) ** 3) / (size + 1)
        shape = 4 / max(2 * cubes / (size + 2) / (size + 3) / variance**1.5, 1e-3) ** 2
        gaffke = mean + math.sqrt(variance / shape) * (float(gammaincinv(shape, level)) - shape)
        return max(student, gaffke)


class _CountTail(_UpperTail):
    """Garwood's bound, for events that come `clump` at a time."""

    def __init__(self, sample: Sample, clump: float) -> None:
        super().__init__(sample)
        assert sample.counted
        self._zero, self._step = sample.counted[0], sample.counted[1] * clump

    def bound(self, level: float) -> float:
        from scipy.special import gammaincinv

        events = self._size * (self._mean - self._zero) / self._step
        reached = gammaincinv(events + 1, level) if self._step > 0 else gammaincinv(events, 1 - level)
        return self._zero + self._step * float(reached) / self._size

    def within_reach(self, level: float) -> float:
        return self.bound(level)


def _clump(sample: Sample) -> float | None:
    """The most that the variance of a small count may be over its mean, or None if it is unlike Poisson's."""
    if not sample.counted or sample.constant or sample.closed:
        return None
    from scipy.special import chdtrc, chdtri, pdtrc

    zero, step = sample.counted
    counts, known = (
        ((np.asarray(part) - zero) / step).round() for part in (sample.values, sample.possible + sample.tail)
    )
    size, mean = sample.size or len(counts), counts.mean()
    if not 0 < mean <= SMALL_COUNT:
        return None
    # Fisher's index of dispersion.
    index, freedom = counts.var(ddof=1) / mean, len(counts) - 1
    spread = chdtrc(freedom, freedom * index)
    high = pdtrc(known.max(initial=1) - 1, mean + 2 * math.sqrt(mean / len(counts)))
    if not TOO_SPREAD < spread < 1 - TOO_EVEN or high < TOO_HIGH:
        return None
    # In few runs, events that come in clumps often pass for Poisson's. So the index is taken at an upper bound.
    level = max(0.5, 1 - (1 - LEVEL) * size / FEW)
    return max(1.0, float(index * (size - 1) / chdtri(size - 1, level)))


def share(events: int, runs: int) -> Sample:
    """The share of runs in which something happened."""
    return Sample((np.arange(runs) < events).astype(np.float64), (0.0, 1.0), closed=True)


def difference(first: Sample, second: Sample) -> Sample:
    """`first` less `second`, run by run. They must have met the same seeds, in the same order."""
    values = first.values - second.values
    rounding = ROUNDING * max(np.abs(first.values).max(), np.abs(second.values).max())
    if np.ptp(values) <= 2 * rounding:
        values = np.full(len(values), mean_of(values))
        if first.exact and second.exact:
            return Sample(values, exact=True)
        if abs(values[0]) <= rounding and not first.constant and not (first.closed or second.closed):
            return Sample(np.zeros(len(values)))
    jumps = [abs(value - float(np.median(side.values))) for side in (first, second) for value in side.possible]
    if first.closed or second.closed or not np.ptp(values):
        # Equal differences prove nothing: either point might meet an event alone, as large as any that the runs show.
        jumps += [float(np.ptp([*side.values, *side.possible])) for side in (first, second)]
    centre, jump = float(np.median(values)), max(jumps, default=0.0)
    return Sample(values, (centre - jump, centre + jump) if jump else ())


def highest_mean(samples: list[Sample]) -> float | None:
    """A value that none of the samples' means exceeds, at 95% for all of them together (Bonferroni).

    A few runs say little of their own spread, so they take the pooled one if it is larger, and its degrees of freedom.
    """
    from scipy.special import stdtrit

    if not all(sample.informative for sample in samples):
        return None
    level, sizes = 1 - (1 - LEVEL) / len(samples), [len(sample.values) for sample in samples]
    spreads = [standard_error(sample.values) * math.sqrt(size) for sample, size in zip(samples, sizes, strict=True)]
    freedom = sum(sizes) - len(sizes)
    pooled = math.hypot(*(np.array(spreads) * np.sqrt((np.array(sizes) - 1) / freedom)).tolist())
    bounds = []
    for sample, size, spread in zip(samples, sizes, spreads, strict=True):
        student = sample.mean + float(stdtrit(freedom, level)) * max(spread, pooled) / math.sqrt(size)
        own = sample.upper(level) if size >= FEW or sample.possible or sample.exact else None
        bounds.append(student if own is None else own)
    return max(bounds)


def mean_of(values: Floats) -> float:
    """The mean, without a rounding error if all values are the same."""
    return float(values[0] + (values - values[0]).mean())


def standard_error(values: Floats) -> float:
    """That of the mean of two or more values. Squaring them would overflow on a penalty such as 1e200."""
    return math.hypot(*(values - mean_of(values)).tolist()) / math.sqrt(len(values) * (len(values) - 1))


def box(values: Floats) -> Floats:
    """The minimum, the quartiles and the maximum."""
    return np.asarray(np.quantile(values, QUARTILES))
