"""Parameters that nobody knows exactly. Each replication draws its own values, which are the same at every point.

Stored runs depend on these draws, so they must never change.
"""

import functools
import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, Self

from twinopt.engine.errors import InputError, shorten, suggest
from twinopt.engine.seeds import SELECTION, replication_with

# What each kind of distribution takes.
FORMS = {
    "triangular": ("lowest", "likeliest", "highest"),
    "uniform": ("lowest", "highest"),
    "normal": ("mean", "standard deviation"),
    "lognormal": ("mean", "standard deviation"),
    "values": (),
}
# The binary digits of a replication's place among those that are stratified together.
DIGITS = 20


@dataclass(frozen=True)
class Distribution:
    """`kind` is one of FORMS. The mean and the standard deviation of a lognormal are those of the value itself."""

    kind: str
    arguments: tuple[Any, ...]

    @classmethod
    def read(cls, table: object) -> Self:
        if not isinstance(table, Mapping) or len(table) != 1:
            raise InputError(f"{shorten(repr(table))} is no distribution; write one like {{ uniform = [0.9, 1.2] }}")
        ((kind, given),) = table.items()
        if kind not in FORMS:
            raise InputError(f"unknown distribution {shorten(kind)!r}; {suggest(kind, FORMS)}")
        arguments = tuple(given) if isinstance(given, list | tuple) else ()
        if kind == "values":
            _check_values(arguments)
            return cls(kind, arguments)
        if len(arguments) != len(FORMS[kind]) or not all(map(_is_number, arguments)):
            raise InputError(f"{kind} takes {len(FORMS[kind])} numbers; write {kind} = [{', '.join(FORMS[kind])}]")
        _check_numbers(kind, arguments)
        return cls(kind, tuple(map(float, arguments)))

    @functools.cached_property
    def is_numeric(self) -> bool:
        return all(map(_is_number, self.arguments))

    @functools.cached_property
    def ordered_values(self) -> Sequence[Any]:
        return sorted(self.arguments) if self.is_numeric else self.arguments

    @property
    def median(self) -> Any:
        return self.quantile(0.5)

    def quantile(self, share: float) -> Any:
        """The value that this share of the draws lies below."""
        if self.kind == "values":
            return self.ordered_values[math.ceil(share * len(self.arguments)) - 1]
        match self.kind, self.arguments:
            case "uniform", (low, high):
                value = low + share * (high - low)
            case "triangular", (low, mode, high) if share * (high - low) < mode - low:
                value = low + math.sqrt(share * (high - low) * (mode - low))
            case "triangular", (low, mode, high):
                value = high - math.sqrt((1 - share) * (high - low) * (high - mode))
            case "normal", (mean, deviation):
                value = NormalDist(mean, deviation).inv_cdf(share)
            case _, (mean, deviation):
                spread = math.sqrt(math.log1p((deviation / mean) ** 2))
                value = mean * math.exp(spread * NormalDist().inv_cdf(share) - spread**2 / 2)
        # The last digits of a logarithm differ between systems.
        return float(f"{value:.12g}")


@dataclass(frozen=True)
class UncertainInputs:
    """`seed` is the simulation's."""

    distributions: Mapping[str, Distribution]
    seed: int = 0

    def __bool__(self) -> bool:
        return bool(self.distributions)

    @property
    def medians(self) -> dict[str, Any]:
        return {name: each.median for name, each in self.distributions.items()}

    @property
    def runs_wanted(self) -> int:
        """The runs of one design that show the effect of each input to a few percent."""
        return 48 + 16 * len(self.distributions) if self else 0

    def describe(self) -> dict[str, dict[str, list[Any]]]:
        """As a study writes them."""
        return {name: {each.kind: list(each.arguments)} for name, each in self.distributions.items()}

    def values(self, replication: int) -> dict[str, Any]:
        shares = {name: stratified_share(f"{self.seed} {name}", replication) for name in self.distributions}
        return {name: each.quantile(shares[name]) for name, each in self.distributions.items()}

    def values_for_seed(self, seed: int) -> dict[str, Any]:
        """Those of the replication that has this seed. A seed that none has gets the medians."""
        replication = replication_with(self.seed, seed) if self else None
        return self.medians if replication is None else self.values(replication)


@functools.lru_cache(maxsize=2**16)
def stratified_share(stream: str, replication: int) -> float:
    """A uniform number between 0 and 1. Of the first 2, 4, 8... replications, one falls in each half, quarter, eighth.

    So it is for each later stretch of that length, and for the replications that confirm a result. Streams are
    independent of each other. This is van der Corput's sequence, shuffled and scrambled as by Burley (2020).
    """
    block, place = divmod(replication, SELECTION)
    shuffled = _scrambled(f"{stream} {block} order", f"{place:0{DIGITS}b}")
    return math.ldexp(int(_scrambled(f"{stream} {block} value", shuffled[::-1]), 2) + 0.5, -DIGITS)


def _scrambled(key: str, digits: str) -> str:
    """Owen's scrambling: each binary digit is flipped or not, by a coin that depends on the digits before it."""
    coins = (hashlib.sha256(f"{key} {digits[:place]}".encode()).digest()[0] & 1 for place in range(len(digits)))
    return "".join(str(int(digit) ^ coin) for digit, coin in zip(digits, coins, strict=True))


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e150


def _check_values(values: Sequence[Any]) -> None:
    if not all(_is_number(value) or isinstance(value, str | bool) for value in values) or len(set(values)) < 2:
        raise InputError("values takes two or more different numbers or texts; write it like values = [10, 12, 15]")


def _check_numbers(kind: str, numbers: Sequence[float]) -> None:
    if kind in ("uniform", "triangular") and (list(numbers) != sorted(numbers) or numbers[0] == numbers[-1]):
        raise InputError(f"{list(numbers)} do not rise; write {kind} = [{', '.join(FORMS[kind])}]")
    if kind in ("normal", "lognormal") and numbers[1] <= 0:
        raise InputError("the standard deviation must be above 0; give a known value under model.parameters")
    if kind == "lognormal" and numbers[0] <= 0:
        raise InputError("the mean must be above 0; give that of the value itself, and not that of its logarithm")
