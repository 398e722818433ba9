"""Sending a Python object to another process, so that it is there what it is here.

The module that defines it goes by value, as workers may not have it. They import the user's other modules, and
then set in them whatever the object uses that differs here, as when a script has set `config.DEMAND = 7`.
"""

import functools
import importlib.util
import pickle
import sys
import types
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import cloudpickle

from twinopt.engine.errors import InputError, shorten
from twinopt.models_adapters.generators import dumps
from twinopt.models_adapters.identity.hashes import digest
from twinopt.models_adapters.identity.object_hash import ObjectGraph, code_facts
from twinopt.models_adapters.identity.paths import users_file

_UNPICKLABLE = (TypeError, ValueError, RuntimeError, pickle.PicklingError)
_MISSING = object()


def pack(value: object, code: object, what: str) -> bytes:
    """Pickle `value`, with the user's module that defines `code` as it is in memory."""
    module = _module_of(code)
    if users_file(module):
        # A global such as a lock cannot travel, but a worker can make its own by importing the module.
        with suppress(*_UNPICKLABLE), _by_value(module):
            return dumps(value)
    try:
        return dumps(value)
    except _UNPICKLABLE as error:
        cure = "create such things inside a model class, or use workers=0"
        raise InputError(f"{what} cannot be sent to a worker ({shorten(error)}); {cure}") from None


def pack_model(target: object, parameters: dict[str, Any]) -> bytes:
    reachable, home = ObjectGraph(target, *parameters.values()), _module_of(target)
    values = {place: value for place, value in reachable.values.items() if _is_picklable(value)}
    codes = {(function.__module__, function.__qualname__): function.__code__ for function in reachable.functions}
    script = getattr(sys.modules.get("__main__"), "__file__", None)
    packed = pack((target, parameters, values), target, "the model")
    return dumps((packed, codes, getattr(home, "__name__", None), script, sys.argv))


def unpack_model(payload: bytes) -> tuple[Any, dict[str, Any]]:
    """The target and its parameters. This takes over the process, which must be a worker's."""
    packed, codes, home, script, sys.argv = pickle.loads(payload)
    # cloudpickle would reuse the classes that it made for another case, with whatever their attributes now hold.
    getattr(cloudpickle.cloudpickle, "_DYNAMIC_CLASS_TRACKER_BY_ID", {}).clear()
    target, parameters, values = pickle.loads(packed)
    for module in {module for module, _ in (*values, *codes)} - {home, "__main__"}:
        with suppress(ImportError):
            importlib.import_module(module)
    for (module, name), code in codes.items():
        function = _find(module, name)
        function = getattr(function, "__wrapped__", function)
        same_function = isinstance(function, types.FunctionType) and function.__code__.co_qualname == name
        if same_function and code.co_qualname == name and code_facts(function.__code__) != code_facts(code):
            function.__code__ = code
    for (module, name), value in values.items():
        owner, _, attribute = name.rpartition(".")
        if (holder := _find(module, owner)) is not _MISSING and not _same(vars(holder).get(attribute, _MISSING), value):
            with suppress(AttributeError, TypeError):
                setattr(holder, attribute, value)
    _register_definitions(ObjectGraph(target, *parameters.values()), home, script)
    return target, parameters


def _register_definitions(reachable: ObjectGraph, home: str | None, script: str | None) -> None:
    """Put what came by value where pickle will look for it, as it does when the model uses a pool of processes."""
    main = sys.modules["__main__"] = types.ModuleType("__main__")
    # A process that is spawned, and not forked, reads the script again.
    main.__file__ = script
    if home and home not in sys.modules and "." not in home:
        with suppress(ImportError, ValueError):
            if (spec := importlib.util.find_spec(home)) is not None:
                _install_lazy_module(spec)
    parts: list[Any] = [*reachable.functions, *reachable.classes]
    for part in parts:
        if (
            part.__module__ in (home, "__main__")
            and part.__module__ in sys.modules
            and part.__qualname__.isidentifier()
        ):
            vars(sys.modules[part.__module__])[part.__qualname__] = part


def _install_lazy_module(spec: Any) -> None:
    """A module that is read only if something is wanted of it that did not come by value."""
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)

    def load(name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        del vars(module)["__getattr__"]
        spec.loader.exec_module(module)
        return getattr(module, name)

    vars(module)["__getattr__"] = load


def _module_of(code: object) -> types.ModuleType | None:
    return sys.modules.get(getattr(getattr(code, "func", code), "__module__", ""))


@contextmanager
def _by_value(module: types.ModuleType | None) -> Iterator[None]:
    cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        cloudpickle.unregister_pickle_by_value(module)


def _is_picklable(value: object) -> bool:
    try:
        return bool(dumps(value))
    except _UNPICKLABLE:
        return False


def _find(module: str, name: str) -> Any:
    found = _MISSING if module == "__main__" else sys.modules.get(module, _MISSING)
    parts = name.split(".") if name else []
    return functools.reduce(lambda owner, part: getattr(owner, "__dict__", {}).get(part, _MISSING), parts, found)


def _same(here: object, sent: object) -> bool:
    """What is equal is left alone, since other code may hold that very object."""
    return here is sent or (here is not _MISSING and digest(ObjectGraph(here).facts) == digest(ObjectGraph(sent).facts))
