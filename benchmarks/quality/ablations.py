"""The mechanisms of `auto`, and a factorial experiment that weighs them all at once.

Taking out one at a time costs a whole comparison for each. Here an instance is searched 8 times, and each mechanism is
out in four of those. The design is orthogonal, so every study counts towards every mechanism.
"""

import zlib
from dataclasses import dataclass

import numpy as np
from scipy.linalg import hadamard

ROWS = 8
_EXACT, _LIMITED = ("damper", "epidemic"), ("desks", "heating", "pipes")
_COUPLED = ("appointments", "machining", "pricing", "reactor", "signals")


@dataclass(frozen=True)
class Mechanism:
    """`replacements` maps names in twinopt.engine.methods.auto to the Python that takes the mechanism out.

    meant_for: the families of the kind that it was made for, if it was not made for all.
    """

    what: str
    replacements: dict[str, str]
    meant_for: tuple[str, ...] = ()


MECHANISMS = {
    "combinations": Mechanism(
        "making many good single changes at once",
        {"candidates.combinations": "lambda trials, *_: trials[:0]"},
        ("warehouse",),
    ),
    "last-stretch": Mechanism("spending the end of the budget on the best region", {"tuning.LAST_STRETCH": "0"}),
    "new-points": Mechanism("preferring a new point to a repeat", {"tuning.REPEAT_COST": "1"}),
    "pairs": Mechanism("terms for pairs of variables", {"tuning.MOST_PAIRS": "0"}, _COUPLED),
    "sets": Mechanism("seeing lists as sets of items", {"tuning.LEAST_ITEMS": "10**6"}, ("ambulances", "wind-farm")),
    "trust-region": Mechanism("the trust region", {"tuning.FOCUS": "10**6"}, _EXACT),
    "bottlenecks": Mechanism("a steep trend for each variable", {"tuning.MOST_BOTTLENECKS": "0"}, _LIMITED),
}


def left_out(row: int, family: str, number: int) -> list[str]:
    """The mechanisms that one row of the design takes out.

    Each instance draws its own columns and signs, so that interactions add to the noise and bias no mechanism.
    """
    rng = np.random.default_rng([number, zlib.crc32(family.encode())])
    signs = hadamard(ROWS)[row, 1 + rng.permutation(ROWS - 1)] * rng.choice([-1, 1], ROWS - 1)
    return [name for name, sign in zip(MECHANISMS, signs, strict=False) if sign < 0]


def replacements_for(without: str, family: str, number: int) -> dict[str, str]:
    """`without` is a mechanism's name, or the number of a row of the design."""
    names = left_out(int(without), family, number) if without.isdigit() else [without]
    return {f"engine.methods.auto.{at}": text for name in names for at, text in MECHANISMS[name].replacements.items()}
