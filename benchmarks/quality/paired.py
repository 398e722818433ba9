"""The ratio of two contenders' mean gaps on the same studies, with a 95% interval."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import stats

from benchmarks.quality.results import Gap, Key

Gaps = Mapping[Key, Gap]
# An interval that reaches further than this factor says nothing, and is left out.
WIDEST = 100


@dataclass(frozen=True)
class Ratio:
    """The second's mean gap over the first's. Below 1, the second is the better."""

    value: float
    low: float = 0.0
    high: float = math.inf

    def __str__(self) -> str:
        known = self.low > 0 or self.high < math.inf
        return f"{_short(self.value)} ({_short(self.low)} to {_short(self.high)})" if known else _short(self.value)

    @property
    def verdict(self) -> str:
        return "better" if self.high < 1 else "worse" if self.low > 1 else ""


def by_family(keys: Iterable[Key]) -> dict[str, list[Key]]:
    families = defaultdict(list)
    for key in keys:
        families[key.family].append(key)
    return families


def mean_gap(gaps: Gaps, keys: Iterable[Key]) -> float:
    """The plain mean of the families' plain means. With no floor and no logarithm, a failure counts in full."""
    return float(np.mean([np.mean([gaps[key].size for key in own]) for own in by_family(keys).values()]))


def ratio(first: Gaps, second: Gaps, keys: Iterable[Key]) -> Ratio:
    """The interval is for further instances and seeds of these families.

    It is Student's on the logarithm of the ratio, with the jackknife's variance within each family and Satterthwaite's
    degrees of freedom. It needs two studies of every family.
    """
    strata = [np.array([[first[key].size, second[key].size] for key in own]) for own in by_family(keys).values()]
    totals = sum(stratum.mean(axis=0) for stratum in strata)
    if not totals.all():
        return Ratio(0.0 if totals[0] else math.inf if totals[1] else 1.0)
    value, freedoms = float(totals[1] / totals[0]), np.array([len(stratum) - 1 for stratum in strata])
    with np.errstate(all="ignore"):
        # The totals as they would be without each study.
        others = [totals + (stratum.mean(axis=0) - stratum) / (len(stratum) - 1) for stratum in strata]
        variances = freedoms * [np.log(each[:, 1] / each[:, 0]).var() for each in others]
        freedom = variances.sum() ** 2 / (variances**2 / freedoms).sum() if variances.any() else 1
        reach = float(np.exp(stats.t.ppf(0.975, freedom) * np.sqrt(variances.sum())))
    return Ratio(value, value / reach, value * reach) if reach < WIDEST else Ratio(value)


def _short(number: float) -> str:
    return f"{number:.2f}" if 0.095 <= number < 9.995 else f"{number:,.0f}" if number > 1 else f"{number:.2g}"
