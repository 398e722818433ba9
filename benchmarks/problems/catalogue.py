"""The list of problem families.

Which families are held out was settled before any method ran on them. Do not look at their studies to improve a method:
run them only to accept or reject a finished change.
"""

import inspect
from collections.abc import Iterable

from benchmarks import UsageError
from benchmarks.problems import (
    assumptions,
    computing,
    energy,
    finance,
    health,
    libraries,
    logistics,
    manufacturing,
    profiles,
    racing,
    sequences,
    traffic,
    water,
)
from benchmarks.problems.base import Problem

GROUPS = {
    "wide": "one objective, with or without limits on outputs, in variables that every optimiser takes",
    "structures": "permutations, picks, log scales and conditions",
    "fronts": "several objectives",
    "risks": "rare events, percentiles, chances and standard deviations",
    "fits": "calibration to measured series",
    "scenarios": "the worst of several scenarios",
    "profiles": "long lists over time",
    "fidelity": "short runs beside the real ones",
    "misleading": "short runs that point elsewhere, or nowhere",
    "uncertain": "an input that each run draws anew",
    "simopt": "the SimOpt library",
    "coco": "COCO's suites",
    "clock": "the time to a good answer",
}
_FIELDS = (manufacturing, health, logistics, energy, traffic, water, finance, computing, sequences, profiles, racing)
_OURS = [kind for module in _FIELDS for _, kind in inspect.getmembers(module, inspect.isclass) if "name" in vars(kind)]
FAMILIES: dict[str, type[Problem]] = {
    family.name: family
    for family in sorted(
        [*_OURS, *assumptions.VARIANTS, *libraries.SIMOPT, *libraries.COCO],
        key=lambda kind: list(GROUPS).index(kind.group),
    )
}


def select(names: Iterable[str], held_out: bool | None = None) -> list[str]:
    """The families with these names, and those in the groups with these names that are or are not held out."""
    names = list(names)
    if unknown := [name for name in names if name not in FAMILIES and name not in GROUPS]:
        raise UsageError(f"no family or group is named {unknown[0]!r}; `python -m benchmarks list` shows them")
    return [
        name
        for name, family in FAMILIES.items()
        if name in names or (family.group in names and held_out in (None, family.held_out))
    ]
