"""Variables given as SciPy takes them: a list of bounds, for a function of one array."""

from collections.abc import Iterable
from typing import Any, Protocol, TypeAlias

import numpy as np

from twinopt.engine.errors import InputError, shorten
from twinopt.engine.space.variables import plain


class SciPyBounds(Protocol):
    lb: Any
    ub: Any


Bounds: TypeAlias = Iterable[Any] | SciPyBounds


def variables_of(bounds: Bounds) -> dict[str, Any]:
    """x_0, x_1 and so on. As in SciPy, a pair is continuous even if both bounds are whole."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    if isinstance(bounds, str) or not isinstance(bounds, Iterable):
        raise InputError(f"variables: {shorten(repr(bounds))} is no table; give a dict, or a list of (low, high)")
    variables = {}
    for place, given in enumerate(map(plain, bounds)):
        if isinstance(given, list | tuple) and len(given) == 2:
            low, high = (float(end) if type(end) is int else end for end in given)
            given = {"low": low, "high": high}
        elif not isinstance(given, tuple | range | dict):
            cure = "give (low, high) for each element of the array, or a dict from names to variables"
            raise InputError(f"variables: {shorten(repr(given))} is no pair of bounds; {cure}")
        variables[f"x_{place}"] = given
    return variables
