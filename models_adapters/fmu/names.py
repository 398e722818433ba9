"""From a study's names and values to the variables of an FMU, whose names may hold dots and brackets."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from twinopt.engine.errors import InputError, shorten, suggest
from twinopt.engine.files.text import identifier

_SEED = re.compile(r"(.*[._])?(fixed|random|rng)?seed", re.I)
_NOT_NUMBERS = ("String", "Binary", "Clock")


class FmuVariables:
    """`description` is FMPy's ModelDescription."""

    def __init__(self, description: Any) -> None:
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
            elements = [_checked(variable, element) for element in np.ravel(np.array(value, dtype=object))]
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


def _checked(variable: Any, value: Any) -> Any:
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
    least, most = (getattr(variable, end) or getattr(variable.declaredType, end, None) for end in ("min", "max"))
    if (least is not None and value < float(least)) or (most is not None and value > float(most)):
        raise InputError(f"{variable.name} takes {least or '-inf'} to {most or 'inf'}, not {value}; keep within that")
    return value
