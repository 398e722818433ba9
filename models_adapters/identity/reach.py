"""All the code and data that a Python object can reach, for the identity of a model that is given as one.

The script that holds a model usually holds its study too. So of a script only the definitions that the model uses
count, and a new budget or objective there costs no run. Any other module of the user's counts whole.
"""

import dis
import functools
import inspect
import sys
import types
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from twinopt.models_adapters.identity.digests import digest
from twinopt.models_adapters.identity.imports import is_local, local_imports, local_roots, module_files

_GROWERS = {"add", "append", "appendleft", "extend", "insert", "put", "write"}
_CLASS_PLUMBING = {"_abc_impl", "_value2member_map_", "_member_map_"}


class Reach:
    """`facts` and `files` describe the objects. `doubt` says why they may not do so fully."""

    def __init__(self, *targets: object) -> None:
        self.facts: list[object] = []
        self.files: set[Path] = set()
        self.doubt: str | None = None
        self._seen: dict[int, object] = {}
        self._modules: set[str] = set()
        self._roots = local_roots()
        if isinstance(targets[0], types.FunctionType) and targets[0].__closure__ and "<locals>" in _origin(targets[0]):
            self.doubt = "it is a closure"
        try:
            for target in targets:
                self._visit(target)
        except RecursionError:
            self.doubt = "its data are nested too deeply to be read"

    def _visit(self, value: Any) -> None:
        if value is None or isinstance(value, bool | int | float | str | bytes):
            self.facts.append(value)
            return
        if id(value) in self._seen:
            return
        self._seen[id(value)] = value
        if isinstance(value, types.ModuleType):
            self._module(value.__name__)
        elif isinstance(value, types.FunctionType):
            self._function(value)
        elif isinstance(value, type):
            self.facts.append(value.__qualname__)
            if self._module(value.__module__):
                members = {k: v for k, v in vars(value).items() if callable(v) or not k.startswith("__")}
                self._visit([value.__bases__, {k: v for k, v in members.items() if k not in _CLASS_PLUMBING}])
        elif isinstance(value, Mapping | list | tuple):
            self.facts.append(len(value))
            for item in value.items() if isinstance(value, Mapping) else value:
                self._visit(item)
        elif parts := _wrapped(value):
            self._visit(parts)
        elif self._module(type(value).__module__):
            slots = [getattr(value, name, None) for name in getattr(value, "__slots__", ())]
            self._visit([type(value), getattr(value, "__dict__", None), slots])
        else:
            try:
                self.facts.append(digest(value))
            except TypeError:
                self.doubt = self.doubt or f"it uses a {type(value).__name__}, whose state cannot be read"

    def _module(self, name: str | None) -> bool:
        """Note a module, and say whether it is the user's own."""
        file = getattr(sys.modules.get(name or ""), "__file__", None)
        if name == "__main__":
            return True
        if not name or not file or name.partition(".")[0] == "twinopt" or not is_local(Path(file)):
            return False
        if name not in self._modules and Path(file).is_file():
            self._modules.add(name)
            self.files.update(local_imports(Path(file), self._roots))
        return True

    def _function(self, function: types.FunctionType) -> None:
        code = function.__code__
        self.facts.append(function.__qualname__)
        # The function's own module, which a decorator's copy of __module__ would hide.
        module = function.__globals__.get("__name__")
        own = self._module(module) or module not in sys.modules
        if own and not Path(code.co_filename).is_file() and "." not in function.__qualname__:
            self.doubt = self.doubt or "it has no source file, as in a notebook cell"
        if own and Path(code.co_filename).parent.name.startswith("ipykernel"):
            self.doubt = self.doubt or "it is defined in a notebook cell"
        if not own:
            self._visit(getattr(function, "__wrapped__", None))
            if "<locals>" in code.co_qualname:
                self._visit(_cells(function))
            return
        self._visit([function.__defaults__, function.__kwdefaults__, _cells(function)])
        for block in _blocks(code):
            constants = [c for c in block.co_consts if not isinstance(c, types.CodeType)]
            self.facts.append([block.co_code, constants, block.co_names])
            self._globals(block, function.__globals__)

    def _globals(self, block: types.CodeType, scope: dict[str, Any]) -> None:
        steps = list(dis.get_instructions(block))
        for step, following in zip(steps, steps[1:], strict=False):  # noqa: RUF007
            if step.opname == "IMPORT_NAME":
                for file in module_files(f"{step.argval}", self._roots):
                    starts = file.parent.glob("*.py") if file.stem == "__init__" else [file]
                    self.files.update(found for start in starts for found in local_imports(start, self._roots))
            # A list that the model only appends to is a record of its calls, and no input.
            if (
                step.opname in ("LOAD_GLOBAL", "LOAD_NAME")
                and step.argval in scope
                and following.argval not in _GROWERS
            ):
                value = scope[step.argval]
                self._visit(value)
                if isinstance(value, types.ModuleType) and self._module(value.__name__):
                    self._visit([vars(value)[name] for name in block.co_names if name in vars(value)])


def _origin(function: types.FunctionType) -> str:
    return str(inspect.unwrap(function).__qualname__)


def _cells(function: types.FunctionType) -> list[object]:
    return list(inspect.getclosurevars(function).nonlocals.values())


def _blocks(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _blocks(constant)


def _wrapped(value: Any) -> list[object]:
    """What stands behind a bound method, a partial, a property or a decorator such as Numba's."""
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, functools.cached_property):
        return [value.func]
    if isinstance(value, types.BuiltinFunctionType | types.MemberDescriptorType):
        return [value.__qualname__]
    with warnings.catch_warnings(action="ignore"):
        inner = getattr(value, "__wrapped__", None)
    return [inner] if callable(inner) else []
