"""Optuna's parameters as variables. An objective declares them as it runs, so they are learnt from its trials."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache, reduce
from typing import Any, Self

import numpy as np
from numpy.random import Generator
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import FrozenTrial

from twinopt.engine.errors import InputError
from twinopt.engine.space.axes import exact
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space

# A parameter with more values than this is not taken to decide whether another is asked for.
MOST_CASES = 50
# A range that so many trials in a row had, and none before or since, has been replaced. Otherwise it varies.
LEAST_STRETCH = 3


@dataclass(frozen=True)
class ParameterSpace:
    """ranges: that of each parameter.
    absent: for a parameter that some trials lack, the one that decides it, and that one's values in those trials.
    """

    ranges: dict[str, BaseDistribution]
    absent: dict[str, tuple[str, list[Any]]]

    @classmethod
    def of(cls, trials: Sequence[FrozenTrial], more: Mapping[str, BaseDistribution]) -> Self:
        """All that the finished `trials` have, and `more`."""
        asked: dict[str, list[BaseDistribution]] = {}
        for trial in trials:
            for name, distribution in trial.distributions.items():
                asked.setdefault(name, []).append(distribution)
        ranges = {name: _present_range(distributions) for name, distributions in asked.items()}
        ranges |= {name: distribution for name, distribution in more.items() if name not in ranges}
        found = cls(ranges, {}).distributions
        # A trial that was cut short may not have got as far as asking.
        whole = [trial.params for trial in trials if trial.state.name == "COMPLETE"]
        absent = {}
        for place, name in enumerate(found):
            having, lacking = [p for p in whole if name in p], [p for p in whole if name not in p]
            for other in (other for other in list(found)[:place] if lacking and _cases(found[other]) <= MOST_CASES):
                there = {_coded(found[other], p[other]) if other in p else None for p in having}
                missing = {_coded(found[other], p[other]) for p in lacking if other in p}
                if missing and there.isdisjoint({None, *missing}):
                    absent[name] = other, sorted(missing)
                    break
        return cls(ranges, absent)

    @cached_property
    def distributions(self) -> dict[str, BaseDistribution]:
        """The ranges that hold more than one value."""
        return {name: distribution for name, distribution in self.ranges.items() if not distribution.single()}

    def holds(self, trial: FrozenTrial) -> bool:
        """Whether a trial lies in the present ranges."""
        return all(
            distribution.low <= trial.params[name] <= distribution.high
            for name, distribution in self.ranges.items()
            if isinstance(distribution, IntDistribution | FloatDistribution)
            and trial.distributions.get(name, distribution) != distribution
        )

    @cached_property
    def space(self) -> Space:
        """Its variables are numbered, since a parameter may have any name."""
        names = self._names
        tables = {names[name]: _table(distribution) for name, distribution in self.distributions.items()}
        for name, (other, values) in self.absent.items():
            tables[names[name]]["when"] = f"{names[other]} not in {values!r}"
        return Space.read(tables)

    def values(self, point: Points) -> dict[str, Any]:
        """A value for every parameter, whether or not the objective will ask for it."""
        (x,) = self.space.decode_all(point[None])
        return {name: _decoded(kind, x[self._names[name]]) for name, kind in self.distributions.items()}

    def point(self, params: Mapping[str, Any]) -> Points:
        """The point nearest to a trial's parameters."""
        point = np.concatenate([variable.default_indices for variable in self.space.variables.values()])
        for column, (name, distribution) in enumerate(self.distributions.items()):
            if name in params:
                axis, value = self.space.axes[column], _coded(distribution, nearest(distribution, params[name]))
                point[column] = axis.index(
                    min(max(value, axis.bounds[0]), axis.bounds[1]) if axis.continuous else value
                )
        settled: Points = self.space.settle(point[None])[0]
        return settled

    @cached_property
    def _names(self) -> dict[str, str]:
        return {name: f"v{number}" for number, name in enumerate(self.distributions)}


def at_random(distribution: BaseDistribution, rng: Generator) -> Any:
    space = Space.read({"v": _table(distribution)})
    return _decoded(distribution, space.decode(space.sample(1, rng))[0]["v"])


def nearest(distribution: BaseDistribution, value: Any) -> Any:
    """The value of the distribution that is nearest to `value`."""
    if not isinstance(distribution, IntDistribution | FloatDistribution):
        return value
    value = min(max(value, distribution.low), distribution.high)
    return _decoded(distribution, _coded(distribution, value))


def _present_range(asked: Sequence[BaseDistribution]) -> BaseDistribution:
    """The widest of those that trials have asked for since the range was last replaced."""
    stretches = [(distribution, len(list(same))) for distribution, same in itertools.groupby(asked)]
    times, first = Counter(distribution for distribution, _ in stretches), 0
    for place, (distribution, length) in enumerate(stretches[:-1]):
        if length >= LEAST_STRETCH and times[distribution] == 1:
            first = place + 1
    return reduce(_widest, (distribution for distribution, _ in stretches[first:]))


def _widest(old: BaseDistribution, new: BaseDistribution) -> BaseDistribution:
    if old == new or not isinstance(new, IntDistribution | FloatDistribution) or not isinstance(old, type(new)):
        return new
    step: Any = new.step
    low, high = min(old.low, new.low), max(old.high, new.high)
    if step:
        low = type(low)(exact(new.low) - (exact(new.low) - exact(low)) // exact(step) * exact(step))
        high = type(high)(exact(new.high) + (exact(high) - exact(new.high)) // exact(step) * exact(step))
    kind: Any = type(new)
    widest: BaseDistribution = kind(low, high, log=new.log and low > 0, step=step)
    return widest


def _cases(distribution: BaseDistribution) -> float:
    if isinstance(distribution, IntDistribution):
        return (distribution.high - distribution.low) // distribution.step + 1
    return len(distribution.choices) if isinstance(distribution, CategoricalDistribution) else math.inf


def _table(distribution: Any) -> dict[str, Any]:
    """A choice may be None, so it is coded by its place in the list. A float with a step is coded by its steps."""
    if isinstance(distribution, CategoricalDistribution):
        choices: Iterable[Any] = distribution.choices
        places = [str(place) for place, _ in enumerate(choices)]
        if len(places) > 2 and all(type(choice) in (int, float) and choice == choice for choice in choices):
            return {"values": [place for _, place in sorted(zip(choices, places, strict=True))]}
        return {"choices": places}
    return {"low": 0.0, "high": 1.0} if _is_vast(distribution) else _bounds(distribution)


def _bounds(distribution: Any) -> dict[str, Any]:
    if isinstance(distribution, FloatDistribution) and distribution.step:
        return {"low": 0, "high": _steps(distribution, distribution.high)}
    return {"low": distribution.low, "high": distribution.high, "step": distribution.step, "log": distribution.log}


def _steps(distribution: Any, value: Any) -> int:
    return round((exact(value) - exact(distribution.low)) / exact(distribution.step))


@lru_cache(maxsize=1024)
def _is_vast(distribution: BaseDistribution) -> bool:
    """Whether no variable can have so many values, or such extreme ones. The range is then mapped onto 0 to 1."""
    try:
        Space.read({"v": _bounds(distribution)})
    except InputError:
        return True
    return False


def _scaled(distribution: Any, value: Any) -> Fraction:
    return Fraction(math.log(value) if distribution.log else value)


def _from_share(distribution: Any, share: float) -> Any:
    low, high = _scaled(distribution, distribution.low), _scaled(distribution, distribution.high)
    value = low + Fraction(share) * (high - low)
    value = Fraction(math.exp(value)) if distribution.log else value
    if distribution.step:
        value = exact(distribution.low) + _steps(distribution, value) * exact(distribution.step)
    # Optuna keeps even a whole number as a float, and the nearest to a bound may lie beyond it.
    least, most = float(distribution.low), float(distribution.high)
    least = least if least >= distribution.low else math.nextafter(least, math.inf)
    most = most if most <= distribution.high else math.nextafter(most, -math.inf)
    return type(distribution.low)(min(max(float(value), least), most))


def _coded(distribution: Any, value: Any) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return str(int(distribution.to_internal_repr(value)))
    if _is_vast(distribution):
        low, high = _scaled(distribution, distribution.low), _scaled(distribution, distribution.high)
        return float((_scaled(distribution, value) - low) / (high - low or 1))
    if not distribution.step:
        return float(value)
    steps = _steps(distribution, value)
    return distribution.low + steps * distribution.step if isinstance(distribution, IntDistribution) else steps


def _decoded(distribution: Any, value: Any) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return distribution.choices[int(value)]
    if _is_vast(distribution):
        return _from_share(distribution, value)
    if isinstance(distribution, FloatDistribution) and distribution.step:
        return min(float(exact(distribution.low) + value * exact(distribution.step)), distribution.high)
    return value
