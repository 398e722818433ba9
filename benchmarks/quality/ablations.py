"""The mechanisms of release 0.2.0's `auto`, and a factorial experiment that weighs them all at once.

Taking out one at a time costs a whole comparison for each. Here an instance is searched 16 times, and each mechanism is
out in eight of those. The design is orthogonal, so every study counts towards every mechanism.
"""

import zlib
from dataclasses import dataclass

import numpy as np
from scipy.linalg import hadamard

ROWS = 16
_EXACT, _LIMITED = ("damper", "epidemic"), ("desks", "heating", "pipes")
_NO_POINTS = "lambda view, *_: view.leaders[:0]"


@dataclass(frozen=True)
class Mechanism:
    """`replacements` maps names in twinopt.engine.methods.auto to the Python that takes the mechanism out.

    meant_for: the families of the kind that it was made for, if it was not made for all.
    """

    what: str
    replacements: dict[str, str]
    meant_for: tuple[str, ...] = ()


MECHANISMS = {
    "blends": Mechanism("mixing the best candidates", {"candidates.blends": "lambda _, good, *__: good[:0]"}),
    "sweeps": Mechanism("trying each variable of the best candidate", {"candidates.SWEEPS": "()"}),
    "scouts": Mechanism("points far from all runs", {"search.scouts": _NO_POINTS}),
    "spacing": Mechanism("keeping early points away from the best ones", {"search.SPACING": "0"}),
    "repeats": Mechanism("a least share of replications", {"search.LEAST_REPEATS": "0"}),
    "varied-batches": Mechanism(
        "allowing for the points in flight", {"search.varied": "lambda _, ranked, *__: ranked"}
    ),
    "near-views": Mechanism("a second surrogate near the best point", {"attempt.Attempt._near_rows": "10**9"}, _EXACT),
    "valleys": Mechanism("the trust region", {"valley.MOST_VARIABLES": "0"}, _EXACT),
    "fresh-attempts": Mechanism(
        "restarts when the search is stuck", {"search.AutoSearch._review": "lambda *_: None"}, _EXACT
    ),
    "sidesteps": Mechanism("large steps while nothing is feasible", {"search.sidesteps": _NO_POINTS}, _LIMITED),
    "bottlenecks": Mechanism("a steep trend for each variable", {"response.MOST_BOTTLENECKS": "0"}, _LIMITED),
    "plateaus": Mechanism(
        "a surrogate of where points tie", {"ties.COMMON": "2"}, ("ambulances", "placement", "pipes")
    ),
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
