"""The places where Python code keeps things from one call to the next."""

import types
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any


def state_in(scope: Mapping[str, Any], names: Iterable[str]) -> Iterator[tuple[str, object]]:
    """These globals of a module, with the attributes of its own classes and what its own functions hold."""
    for name in names:
        if name in scope and not name.startswith("__"):
            yield from _state(name, scope[name], scope.get("__name__"))


def state_of_function(function: types.FunctionType) -> Iterator[tuple[str, object]]:
    yield f"a default argument of {function.__qualname__}", (function.__defaults__, function.__kwdefaults__)
    yield f"an attribute of {function.__qualname__}", vars(function)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):
            yield name, cell.cell_contents


def _state(name: str, value: Any, module: str | None) -> Iterator[tuple[str, object]]:
    # By its type, since isinstance would ask a proxy, and wake it.
    if type(value) is types.FunctionType:
        yield from state_of_function(value) if value.__module__ == module else ()
    elif issubclass(type(value), type):
        for member, inner in list(vars(value).items()) if value.__module__ == module else ():
            if not member.startswith(("__", "_abc")) and not issubclass(type(inner), type):
                yield from _state(f"{name}.{member}", inner, module)
    elif not issubclass(type(value), types.ModuleType):
        yield name, value
