"""The units in which programs print results: which spellings are the same, and how to convert between them."""

from fractions import Fraction

_PREFIXES = {"n": -9, "µ": -6, "μ": -6, "u": -6, "m": -3, "": 0, "k": 3, "K": 3, "M": 6, "G": 9, "T": 12}
_PREFIXED = ("m", "g", "l", "L", "W", "Wh", "J", "V", "A", "N", "Pa", "Hz", "bar", "B", "bit", "bps")
_SECONDS = {
    ("ns", "nsec", "nanosecond"): Fraction(1, 10**9),
    ("us", "µs", "μs", "usec", "microsecond"): Fraction(1, 10**6),
    ("ms", "msec", "millisecond"): Fraction(1, 1000),
    ("s", "sec", "second"): Fraction(1),
    ("min", "minute"): Fraction(60),
    ("h", "hr", "hour"): Fraction(3600),
    ("d", "day"): Fraction(86_400),
    ("wk", "week"): Fraction(604_800),
}
_COUNTS = {
    ("",): Fraction(1),
    ("%", "percent"): Fraction(1, 100),
    ("k", "K", "thousand"): Fraction(10**3),
    ("M", "mn", "million"): Fraction(10**6),
    ("G", "bn", "billion"): Fraction(10**9),
}
# Each unit's base, and how many of the base it is.
_KNOWN: dict[str, tuple[str, Fraction]] = {
    **{p + base: (base.lower(), Fraction(10) ** power) for base in _PREFIXED for p, power in _PREFIXES.items()},
    **{f"{prefix}iB": ("b", Fraction(1024) ** power) for power, prefix in enumerate("KMGT", start=1)},
    **{name: ("s", size) for names, size in _SECONDS.items() for name in names},
    **{name: ("", size) for names, size in _COUNTS.items() for name in names},
    **dict.fromkeys(("t", "tonne"), ("g", Fraction(10**6))),
    "cm": ("m", Fraction(1, 100)),
    "byte": ("b", Fraction(1)),
    **{sign: (code, Fraction(1)) for sign, code in (("€", "eur"), ("$", "usd"), ("£", "gbp"))},
}


def is_unit(text: str) -> bool:
    """Whether this is a unit that is known here, or a rate such as parts/h."""
    return bool(text) and _known(text.rpartition("/")[2]) is not None


def factor(unit: str, wanted: str) -> Fraction | None:
    """How many of `wanted` make one `unit`. None if they measure different things, or that cannot be told."""
    (base, size), (wanted_base, wanted_size) = _measure(unit), _measure(wanted)
    return size / wanted_size if base == wanted_base else None


def seconds_in(unit: str) -> float | None:
    """The length of a unit of time. None for any other word, and for a month or a year, whose length varies."""
    return float(size) if (size := factor(unit, "s")) else None


def _measure(unit: str) -> tuple[str, Fraction]:
    above, slash, below = unit.rpartition("/")
    if slash:
        (top, size), (bottom, per) = _measure(above), _measure(below)
        return f"{top}/{bottom}", size / per
    # Any other word is a base of its own, in the singular or the plural.
    return _known(unit) or (unit.lower().removesuffix("s").removesuffix("e"), Fraction(1))


def _known(unit: str) -> tuple[str, Fraction] | None:
    word = unit.lower() if len(unit) > 2 else unit
    return _KNOWN.get(unit) or (_KNOWN.get(word) or _KNOWN.get(word.removesuffix("s")) if len(unit) > 2 else None)
