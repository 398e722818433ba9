"""Grids of method settings. They are counted and sampled without being listed."""

import math
import random
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from twinopt.engine.errors import InputError, at, shorten, suggest
from twinopt.engine.space.axes import exact

RANGE_KEYS = ("low", "high", "step")


@dataclass(frozen=True)
class Steps:
    """Evenly spaced values, which may be multiples of n."""

    low: Fraction
    step: Fraction
    count: int
    whole: bool
    unit: str

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Any:
        value = self.low + range(self.count)[index] * self.step
        return f"{float(value):g}n" if self.unit else int(value) if self.whole else float(value)


class SettingsGrid:
    """Every combination of some values for each setting. A setting has a value, a list, or low, high and step."""

    def __init__(self, table: Mapping[str, object], place: str) -> None:
        self.values: dict[str, Sequence[Any] | Steps] = {}
        for name, given in table.items():
            with at(f"{place}.{name}"):
                self.values[name] = _values(given)
        self.size = math.prod(map(len, self.values.values()))

    def __getitem__(self, number: int) -> dict[str, Any]:
        """The combination with this number. The last setting changes fastest."""
        chosen = {}
        for name, values in reversed(self.values.items()):
            number, index = divmod(number, len(values))
            chosen[name] = values[index]
        return dict(reversed(chosen.items()))

    def numbers(self, sample: int | None, seed: str) -> Iterator[int]:
        """All the numbers, or a sample of them. A larger sample begins with the smaller one."""
        if sample is None or sample >= self.size:
            yield from range(self.size)
            return
        rng, drawn = random.Random(seed), set[int]()
        while len(drawn) < sample:
            if (number := rng.randrange(self.size)) not in drawn:
                drawn.add(number)
                yield number


def _values(given: object) -> Sequence[Any] | Steps:
    if isinstance(given, Mapping):
        return _steps(given)
    if not isinstance(given, list | tuple | range):
        return [given]
    if not given:
        raise InputError("the list is empty; give at least one value")
    return given if isinstance(given, range) else list({repr(value): value for value in given}.values())


def _steps(table: Mapping[str, object]) -> Steps:
    for key in table.keys() - RANGE_KEYS:
        raise InputError(f"unknown key {shorten(key)!r}; {suggest(key, RANGE_KEYS)}")
    unit = "n" if isinstance(table.get("low"), str) else ""
    whole = all(type(value) is int for value in table.values())
    given = {"step": unit or (1 if whole else None), **table}
    low, high, step = (_amount(key, given.get(key), unit) for key in RANGE_KEYS)
    if low > high:
        raise InputError(f"low ({table['low']}) is above high ({table['high']}); swap them")
    if step <= 0 or (high - low) / step > 1e15:
        raise InputError(f"step is {given['step']}; give a larger one")
    return Steps(low, step, (high - low) // step + 1, whole, unit)


def _amount(key: str, value: Any, unit: str) -> Fraction:
    try:
        if unit and value.endswith(unit):
            return exact(float(value.removesuffix(unit) or 1))
        if not unit and type(value) in (int, float):
            return exact(value)
    except (AttributeError, ValueError):
        pass
    cause = "missing" if value is None else shorten(repr(value))
    raise InputError(f'{key} is {cause}; give low, high and step all as numbers, or all like "2n"')
