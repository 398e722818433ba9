"""A value with its 95% interval: how it is written, and where a result keeps each one."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from twinopt.report.wording import number, rough, with_unit


@dataclass(frozen=True)
class ValueWithInterval:
    """A `signed` one is a change, and has a plus sign when it is above 0. An interval of no width is not written.

    estimated: whether it has noise in it, so that it bears few digits even without an interval.
    """

    value: float | None = None
    interval: Sequence[float] | None = None
    signed: bool = False
    estimated: bool = False
    unit: str = ""

    @property
    def figure(self) -> str:
        return "" if self.value is None else self._written(self.value)

    @property
    def amount(self) -> str:
        return with_unit(self.figure, self.unit)

    @property
    def brief(self) -> str:
        """For a sentence that gives no interval: a digit less than `figure`."""
        if not self.ends or self.value is None or not self.interval:
            return self.figure
        brief = number(self.value, [0, 10 * (self.interval[1] - self.interval[0])])
        return brief if len(brief.lstrip("-0.").replace(".", "")) > 1 else self.figure

    @property
    def ends(self) -> str:
        bounds = self.interval
        return " to ".join(map(self._written, bounds)) if bounds and bounds[0] != bounds[1] else ""

    @property
    def span(self) -> str:
        return self.ends and f"95% interval {self.ends}"

    @property
    def in_full(self) -> str:
        """For a sentence. `str` is for a table, whose heading says what the brackets hold."""
        return f"{self.amount} ({self.span})" if self.ends else self.amount or "none"

    def __str__(self) -> str:
        return f"{self.figure} ({self.ends})" if self.ends else self.figure

    @property
    def cells(self) -> list[object]:
        """The value and the two ends, unrounded."""
        return [self.value, *(self.interval or (None, None))]

    def _written(self, value: float) -> str:
        text = number(value, self.interval)
        # A value with so few digits is a price or a count, and no mean of noisy runs.
        if self.estimated and not self.interval and not math.isclose(float(text), value, rel_tol=1e-12):
            text = rough(value)
        return "+" * (self.signed and float(text) > 0) + text


def objective_of(point: Mapping[str, Any], estimated: bool = False) -> ValueWithInterval:
    return ValueWithInterval(point.get("objective"), point.get("interval"), estimated=estimated)


def objectives_of(point: Mapping[str, Any], estimated: bool = False) -> dict[str, ValueWithInterval]:
    """Each of several objectives, by name."""
    values, intervals = point["objectives"], point["intervals"]
    return {name: ValueWithInterval(value, intervals[name], estimated=estimated) for name, value in values.items()}


def output_of(point: Mapping[str, Any], name: str, estimated: bool = False) -> ValueWithInterval:
    value, interval = (point.get(key, {}).get(name) for key in ("outputs", "output_intervals"))
    return ValueWithInterval(value, interval, estimated=estimated)


def change_of(change: Mapping[str, Any] | None, key: str = "mean") -> ValueWithInterval:
    return ValueWithInterval(change[key], change["interval"], signed=True) if change else ValueWithInterval()


def gain_of(start: Mapping[str, Any]) -> ValueWithInterval:
    """What the chosen point gains over this start point."""
    return ValueWithInterval(start["gain"], start["gain_interval"])


def slack_of(constraint: Mapping[str, Any]) -> ValueWithInterval:
    return ValueWithInterval(constraint.get("slack"), constraint.get("interval"))


def each_in_full(values: Mapping[str, ValueWithInterval]) -> list[str]:
    return [f"{name} {value.in_full}" for name, value in values.items()]


def other_start(result: Mapping[str, Any]) -> dict[str, Any]:
    """The start point, to set beside the chosen one. It is empty if there is none, or if the two are the same."""
    return result["start"] if result["start"] and result["start"]["point"] != result["best"] else {}
