"""Replications and their seeds. Replication r has the same seed at every point: common random numbers."""

import hashlib
from functools import lru_cache

# A search counts its replications from 0. The blocks above them are kept for choosing among the finalists, for the
# ranges of a fit, for a look at the noise, for estimating the winner's value, and for checking that later. So no value
# owes anything to the seeds that picked its point, whatever the budget.
SELECTION = 1_000_000
RANGES = 1_800_000
PILOT = 1_900_000
SECOND_LOOK = 1_999_999
ESTIMATION = 2_000_000
FRESH = 3_000_000

_MASK = 2**31 - 1
_MULTIPLIERS = (0x2C1B3C6D, 0x297A2D39, 0x5BD1E995)


@lru_cache(maxsize=4096)
def seed_of(simulation_seed: int, replication: int) -> int:
    """A seed from 1 to 2**31 - 2, different for each replication. Stored runs depend on this: it must never change."""
    seed = 1 + (_offset(simulation_seed) + replication) % (_MASK - 1)
    while True:
        # Each step permutes the 31-bit numbers, and so does repeating them until the result is in range.
        for multiplier in _MULTIPLIERS:
            seed = ((seed ^ seed >> 15) * multiplier) & _MASK
        if 0 < seed < _MASK:
            return seed


def replication_with(simulation_seed: int, seed: int) -> int | None:
    """The replication that has this seed, if a study could ask for it."""
    if not 0 < seed < _MASK:
        return None
    while True:
        for multiplier in reversed(_MULTIPLIERS):
            seed = (seed * pow(multiplier, -1, _MASK + 1)) & _MASK
            seed ^= seed >> 15 ^ seed >> 30
        if 0 < seed < _MASK:
            replication = (seed - 1 - _offset(simulation_seed)) % (_MASK - 1)
            return replication if replication < FRESH + SELECTION else None


def _offset(simulation_seed: int) -> int:
    return int.from_bytes(hashlib.sha256(str(simulation_seed).encode()).digest()[:4])
