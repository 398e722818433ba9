"""From a study's names and values to the variables of an FMU, whose names may hold dots and brackets."""

import math
import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from twinopt.engine.errors import InputError, shorten, suggest
from twinopt.engine.files.text import fold, identifier, without_unit

_SEED = re.compile(r"(.*[._])?(fixed|random|rng)?seed", re.I)
_NOT_NUMBERS = ("String", "Binary", "Clock")


class FmuVariables:
    """`description` is FMPy's ModelDescription."""

    def __init__(self, description: Any) -> None:
        self._description = description
        self._exact = {variable.name: variable for variable in description.modelVariables}
        self._plain: dict[str, list[Any]] = {}
        self._arrays: dict[str, list[Any]] = {}
        for name, variable in self._exact.items():
            self._plain.setdefault(identifier(name), []).append(variable)
            # Before FMI 3, each element of an array is a variable.
            if element := re.fullmatch(r"(.+)\[\d+\]", name):
                self._arrays.setdefault(identifier(element[1]), []).append(variable)

    @property
    def outputs(self) -> list[str]:
        return [name for name, v in self._exact.items() if v.causality == "output" and v.type not in _NOT_NUMBERS]

    @property
    def settable(self) -> list[str]:
        """In both spellings, and with the tables and arrays that they make up."""
        names = [name for name, variable in self._exact.items() if _is_settable(variable)]
        names += [name[: mark.start()] for name in names for mark in re.finditer(r"[.\[]", name)]
        return list(dict.fromkeys([*names, *map(identifier, names)]))

    @property
    def true_inputs(self) -> list[str]:
        return [name for name, v in self._exact.items() if v.causality == "input" and v.type not in _NOT_NUMBERS]

    @property
    def inputs(self) -> list[str]:
        """What a signal can drive: the inputs, and the parameters that may change during a run."""
        tunable = [n for n, v in self._exact.items() if v.causality == "parameter" and v.variability == "tunable"]
        return [name for name in (*self.true_inputs, *tunable) if not self._exact[name].shape]

    @cached_property
    def structural(self) -> set[str]:
        return {name for name, variable in self._exact.items() if variable.causality == "structuralParameter"}

    @property
    def sizes(self) -> set[str]:
        """The structural parameters that give the size of an array."""
        dimensions = (dimension for variable in self._exact.values() for dimension in variable.dimensions)
        return {dimension.variable.name for dimension in dimensions if dimension.start is None}

    def resize(self, parameters: Mapping[str, Any]) -> None:
        """Give the arrays the sizes that these parameters set."""
        if not self.sizes:
            return
        sizes = {v.name: int(checked(v, value)) for v, value in self._spread(parameters) if v.name in self.sizes}
        for variable in self._exact.values():
            variable.shape = tuple(
                size if dimension.start is not None else sizes.get(dimension.variable.name, size)
                for dimension, size in zip(variable.dimensions, variable.shape, strict=True)
            )
        states = (unknown.variable.shape for unknown in self._description.derivatives)
        self._description.numberOfContinuousStates = sum(map(math.prod, states))

    def started(self, values: Mapping[str, Any]) -> list[str]:
        """The names of the variables that these values set."""
        return [variable.name for variable, _ in self._spread(values)]

    def headed(self, heading: str) -> Any:
        """The variable that a column's heading means, or None. Letter case and a unit in brackets do not matter."""
        for spelt in (heading, without_unit(heading)):
            alike = [spelt] if spelt in self._exact else [name for name in self._exact if fold(name) == fold(spelt)]
            if len(alike) == 1:
                return self._exact[alike[0]]
        return None

    @property
    def seeds(self) -> list[str]:
        return [name for name, variable in self._exact.items() if _SEED.fullmatch(name) and _is_settable(variable)]

    def find(self, name: str, settable: bool = False) -> Any:
        found = [self._exact[name]] if name in self._exact else self._plain.get(name, [])
        if len(found) > 1:
            raise InputError(f"{name} may be {found[0].name} or {found[1].name}; rename one in the FMU")
        if not found:
            known = (plain for plain, (variable, *_) in self._plain.items() if not settable or _is_settable(variable))
            raise InputError(f"the FMU has no variable {shorten(name)!r}; {suggest(name, known)}")
        if settable and not _is_settable(found[0]):
            raise InputError(f"the FMU does not let {found[0].name} be set; export it as a parameter or an input")
        if not settable and found[0].type in _NOT_NUMBERS:
            raise InputError(f"{found[0].name} is no number; remove it")
        return found[0]

    def start_values(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """By the FMU's names, and checked: FMPy would round 2.5 for an integer without a word."""
        started = {}
        for variable, value in self._spread(values):
            if variable.name in started:
                raise InputError(f"{variable.name} is set twice; keep it as a variable or as a parameter")
            elements = [checked(variable, element) for element in np.ravel(np.array(value, dtype=object))]
            if len(elements) != (size := int(np.prod(variable.shape or 1))):
                raise InputError(f"{variable.name} takes {size} values, not {len(elements)}; change the count")
            started[variable.name] = elements if variable.shape else elements[0]
        return started

    def _spread(self, values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[Any, Any]]:
        for key, value in values.items():
            name = prefix + key
            if isinstance(value, Mapping):
                # TOML reads tank.area = 2 as a table.
                yield from self._spread(value, f"{name}.")
            elif isinstance(value, list | tuple) and (array := self._arrays.get(identifier(name))):
                if len(array) != len(value):
                    raise InputError(f"{name} takes {len(array)} values, not {len(value)}; change the count")
                ordered = sorted(array, key=lambda variable: int(variable.name.rpartition("[")[2][:-1]))
                yield from ((self.find(v.name, settable=True), part) for v, part in zip(ordered, value, strict=True))
            else:
                yield self.find(name, settable=True), value


def _is_settable(variable: Any) -> bool:
    # An approximate start value is only the solver's first guess.
    exact = variable.variability != "constant" and variable.start is not None and variable.initial != "approx"
    return bool(variable.causality == "input" or exact)


def checked(variable: Any, value: Any) -> Any:
    if variable.type == "String":
        return str(value)
    items = {item.name: int(item.value) for item in getattr(variable.declaredType, "items", None) or ()}
    value = items.get(value, value)
    if not isinstance(value, int | float):
        cure = suggest(value, items) if items else "give a number"
        raise InputError(f"{variable.name} cannot take {shorten(repr(value))}; {cure}")
    real = variable.type == "Real" or variable.type.startswith("Float")
    if not real and (value % 1 or (variable.type == "Boolean" and value not in (0, 1))):
        raise InputError(f"{variable.name} is of type {variable.type}, and cannot take {value}; give whole numbers")
    least, most = limits_of(variable)
    if not least <= value <= most:
        raise InputError(f"{variable.name} takes {least:.15g} to {most:.15g}, not {value}; keep within that")
    return value


def limits_of(variable: Any) -> tuple[float, float]:
    """Those that the FMU states, within those of the type. An integer beyond its type's would wrap round."""
    least, most = (getattr(variable, end) or getattr(variable.declaredType, end, None) for end in ("min", "max"))
    lowest, highest = -math.inf, math.inf
    if kind := re.fullmatch(r"(U?)Int(?:eger|(\d+))", variable.type):
        bits = int(kind[2] or 32)
        lowest, highest = (0, 2**bits - 1) if kind[1] else (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)
    return max(lowest, float(least or lowest)), min(highest, float(most or highest))
