"""The mechanisms of `auto`, and the studies on which each is weighed by taking it out."""

from collections.abc import Sequence
from dataclasses import dataclass

from benchmarks.problems.catalogue import select

TUNING = select(["wide"], held_out=False)
# The families with several basins, and the runs after which a search has had time to get stuck in one.
BASINS, LONG = ["ambulances", "rotor", "signals", "timetable", "wells", "wind-farm"], 1000
SHORT = 50
_FRONTS = ["desks-front", "pipes-front"]


@dataclass(frozen=True)
class Mechanism:
    """`replacements` maps names in twinopt.engine to the Python that takes the mechanism out.

    It is weighed on so many `studies` of the `families` that it was made for, at their own budget or at this one.
    """

    what: str
    replacements: dict[str, str]
    families: Sequence[str]
    studies: int = 10
    budget: int | None = None


def _constant(name: str, value: str) -> dict[str, str]:
    return {f"methods.auto.tuning.{name}": value}


MECHANISMS = {
    "bowl": Mechanism(
        "expecting a bowl, and inputs that act alike",
        {f"surrogates.gp.bowl.{name}": "0" for name in ("DEPTH", "SLOPE", "BEND")},
        TUNING,
        26,
        SHORT,
    ),
    "bottlenecks": Mechanism(
        "a steep trend for each variable", _constant("MOST_BOTTLENECKS", "0"), ["desks", "heating", "pipes"], 20, SHORT
    ),
    "combinations": Mechanism(
        "making many good single changes at once",
        {"methods.auto.candidates.combinations": "lambda trials, *_: trials[:0]"},
        ["warehouse"],
        24,
    ),
    "knee": Mechanism("a scale that bends near a limit", _constant("MOST_KNEE", "1e9"), ["stages"], 30),
    "last-stretch": Mechanism("exploring less at the end of the budget", _constant("LAST_STRETCH", "0"), _FRONTS, 20),
    "new-points": Mechanism("preferring a new point to a repeat", _constant("REPEAT_COST", "1"), _FRONTS, 20),
    "pairs": Mechanism(
        "terms for pairs of variables",
        _constant("MOST_PAIRS", "0"),
        ["appointments", "machining", "pricing", "reactor", "signals"],
    ),
    "restarts": Mechanism("a fresh attempt when the search is stuck", _constant("LEAST_GAIN", "-1"), BASINS, 10, LONG),
    "sets": Mechanism("seeing lists as sets of items", _constant("LEAST_ITEMS", "10**6"), ["ambulances", "wind-farm"]),
    "trust-region": Mechanism("the trust region", _constant("FOCUS", "10**6"), ["damper", "epidemic", "rotor"]),
}


def replacements_for(without: str) -> dict[str, str]:
    return {f"engine.{name}": text for name, text in MECHANISMS[without].replacements.items()}
