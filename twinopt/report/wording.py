"""How numbers, times, counts and points are written."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

from twinopt.engine.records import series_in

MOST_DECIMALS = 7
# A series with so many elements is summed up, and not listed.
LONG_SERIES = 9


def number(value: float | None, interval: Sequence[float] | None = None) -> str:
    """A value with the digits that its interval can bear, or with six if it has none."""
    if value is None:
        return "none"
    width = interval[1] - interval[0] if interval else 0
    if not 1e-11 * abs(value) + 1e-300 < width < math.inf or abs(value) >= 1e15:
        return f"{value:.6g}" if not 1e6 <= abs(value) < 1e15 else f"{value:.0f}"
    decimals = max(0, 1 - math.floor(math.log10(width / 2)))
    rounded = round(value, decimals) + 0.0
    # Whether an interval reaches 0 decides whether a difference is real.
    if not rounded and interval and (interval[0] > 0 or interval[1] < 0):
        return f"{value:.1g}"
    return f"{rounded:.6g}" if decimals > MOST_DECIMALS and abs(value) < 1e-4 else f"{rounded:.{decimals}f}"


def rough(value: float, digits: int = 3) -> str:
    """An estimate that has no interval: so many digits, but every digit before the decimal point."""
    return number(float(round(value) if 10**digits <= abs(value) < 1e15 else f"{value:.{digits}g}"))


def with_unit(figure: str, unit: str) -> str:
    return f"{figure}{' ' * (unit != '%')}{unit}" if unit and figure else figure


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def duration(seconds: float) -> str:
    for limit, unit, size in ((1, "ms", 0.001), (120, "s", 1), (7200, "min", 60), (172_800, "h", 3600)):
        if seconds < limit:
            return f"{seconds / size:.{0 if seconds / size >= 10 else 1 if seconds / size >= 1 else 2}f} {unit}"
    return f"{seconds / 86_400:,.1f} days"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 or noun.endswith('s') else 's'}"


def out_of(some: int, count: int, noun: str) -> str:
    return f"{some:,} of {counted(count, noun)}"


def at_most(texts: list[str], most: int) -> list[str]:
    return texts[:most] + [f"and {len(texts) - most:,} more"] * (len(texts) > most)


def joined(texts: Sequence[str], word: str = "and", most: int | None = None) -> str:
    texts = [*texts[:most], f"{len(texts) - most:,} more"] if most and len(texts) > most else texts
    return f" {word} ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def direction(maximise: bool) -> str:
    return "maximise" if maximise else "minimise"


def better(maximise: bool) -> str:
    return f"{'higher' if maximise else 'lower'} is better"


def literal(value: object) -> str:
    """A value as a study file has it."""
    if names := getattr(value, "names", None):
        value = dict(zip(names, cast(list[object], value), strict=True))
    if isinstance(value, Mapping):
        return f"{{ {assignments(value)} }}" if value else "{}"
    return json.dumps(value, ensure_ascii=False, default=str)


def assignments(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {literal(value)}" for name, value in values.items())


def settings_of(point: Mapping[str, Any], variables: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Each variable of a point, and "= value" with the names and the unit that its table in `variables` gives."""
    settings = []
    for name, value in point.items():
        names, unit = map(variables[name].get, ("names", "unit"))
        text = literal(dict(zip(names, value, strict=True)) if names else value)
        settings.append((name, f"= {text} {unit}" if unit else f"= {text}"))
    return settings


def in_a_line(point: Mapping[str, Any], variables: Mapping[str, Any]) -> str:
    return ", ".join(map(" ".join, settings_of(point, variables)))


def aligned(rows: Sequence[Sequence[str]], indent: str = "") -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [(indent + "  ".join(map(str.ljust, row, widths))).rstrip() for row in rows]


def long_series(outputs: Iterable[str]) -> dict[str, dict[str, float]]:
    return series_in(outputs, LONG_SERIES)


def single(outputs: Iterable[str]) -> list[str]:
    """The outputs that are in no long series."""
    names = list(outputs)
    elements = {name for times in long_series(names).values() for name in times}
    return [name for name in names if name not in elements]


def series_in_words(means: Mapping[str, float | None]) -> list[tuple[str, str]]:
    """Each long series, and the stretch of its values."""
    said = []
    for stem, times in long_series(name for name, mean in means.items() if mean is not None).items():
        values = [means[name] or 0.0 for name in times]
        low, high = (number(float(f"{end(values):.4g}")) for end in (min, max))
        said.append((stem, f"a series of {len(values):,}, " + (f"all {low}" if low == high else f"{low} to {high}")))
    return said
