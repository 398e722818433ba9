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
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from twinopt.models_adapters.identity.hashes import digest
from twinopt.models_adapters.identity.imports import local_imports, module_files
from twinopt.models_adapters.identity.paths import is_local, local_roots, users_file

_APPENDING_METHODS = {"add", "append", "appendleft", "extend", "insert", "put", "write"}
# Code that uses these may reach any module that is loaded, or the script's arguments.
_IMPORTERS, _ARGUMENTS = {"import_module", "__import__"}, {"argv", "parse_args", "parse_known_args"}
_CLASS_PLUMBING = {"_abc_impl", "_value2member_map_", "_member_map_"}


class ObjectGraph:
    """`facts` and `files` describe the objects. `doubt` says why they may not do so fully.

    legacy_facts, legacy_files: how many of the facts version 0.1.0 found, and which files. What it did not see
        is left for a second pass, so that its identity can still be worked out.
    functions, classes, modules: the user's own, that were met.
    values: what was met under a name in one of the user's modules, by module and name.
    caches: ways to clear what `functools.cache` has kept.
    sets: whether a set was met, or code that makes one.
    foreign: the names of the modules that were met and are not the user's own.
    """

    def __init__(self, *targets: object) -> None:
        self.facts: list[object] = []
        self.files: set[Path] = set()
        self.doubt: str | None = None
        self.functions: list[types.FunctionType] = []
        self.classes: list[type] = []
        self.modules: list[types.ModuleType] = []
        self.values: dict[tuple[str, str], object] = {}
        self.caches: list[Callable[[], object]] = []
        self.sets = False
        self.foreign: set[str] = set()
        self.legacy_facts, self.legacy_files = 0, set[Path]()
        self._seen: dict[int, tuple[int, object]] = {}
        self._later: list[object] = []
        self._modules: set[str] = set()
        self._roots = local_roots()
        if isinstance(targets[0], types.FunctionType) and targets[0].__closure__ and "<locals>" in _origin(targets[0]):
            self.doubt = "it is a closure"
        try:
            for target in targets:
                self._visit(target)
            self.legacy_facts, self.legacy_files, doubt = len(self.facts), set(self.files), self.doubt
            for value in self._later:
                self._visit(value)
            # What cannot be read there is most often a lock or a logger that the model never touches.
            self.doubt = doubt
        except RecursionError:
            self.legacy_facts = self.legacy_facts or len(self.facts)
            self.doubt = "its data are nested too deeply to be read"

    def _visit(self, value: Any) -> None:
        if value is None or isinstance(value, bool | int | float | str | bytes):
            self.facts.append(value)
            return
        if id(value) in self._seen:
            # Which object stands here again, and where.
            self._later += [len(self.facts), self._seen[id(value)][0]]
            return
        self._seen[id(value)] = len(self._seen), value
        self.sets |= isinstance(value, set | frozenset)
        if isinstance(value, functools._lru_cache_wrapper) and self._module(value.__module__):
            self.caches.append(value.cache_clear)
        if isinstance(value, types.BuiltinFunctionType):
            self.foreign.add(value.__module__ or "")
        if isinstance(value, types.ModuleType):
            self.modules += [value] if self._module(value.__name__) and value.__name__ != "__main__" else []
        elif isinstance(value, types.FunctionType):
            self._function(value)
        elif isinstance(value, type):
            self.facts.append(value.__qualname__)
            if self._module(value.__module__):
                members = {k: v for k, v in vars(value).items() if callable(v) or not k.startswith("__")}
                self.classes.append(value)
                for name in members.keys() - _CLASS_PLUMBING:
                    self._note(value.__module__, f"{value.__qualname__}.{name}", members[name])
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
            self.foreign.add(name or "")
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
        self.functions.append(function)
        self._later += [code.co_varnames[: code.co_argcount + code.co_kwonlyargcount], vars(function)]
        for block, facts in zip(_blocks(code), code_facts(code), strict=True):
            self.facts.append(facts)
            self._globals(block, function.__globals__)

    def _globals(self, block: types.CodeType, scope: dict[str, Any]) -> None:
        steps = list(dis.get_instructions(block))
        for step, following in zip(steps, steps[1:], strict=False):  # noqa: RUF007
            if step.opname == "IMPORT_NAME":
                for file in module_files(f"{step.argval}", self._roots):
                    starts = file.parent.glob("*.py") if file.stem == "__init__" else [file]
                    self.files.update(found for start in starts for found in local_imports(start, self._roots))
                top = step.argval.partition(".")[0]
                self.foreign.update([] if users_file(sys.modules.get(top)) else [top])
                for name in (top, step.argval, f"{scope.get('__package__')}.{step.argval}".rstrip(".")):
                    self._members(sys.modules.get(name), block.co_names)
            self.sets |= step.opname == "BUILD_SET" or step.argval in ("set", "frozenset", "hash")
            # A list that the model only appends to is a record of its calls, and no input.
            if (
                step.opname in ("LOAD_GLOBAL", "LOAD_NAME")
                and step.argval in scope
                and following.argval not in _APPENDING_METHODS
            ):
                value = scope[step.argval]
                self._note(scope.get("__name__"), step.argval, value)
                self._visit(value)
                if isinstance(value, types.ModuleType) and self._module(value.__name__):
                    self._visit([vars(value)[name] for name in block.co_names if name in vars(value)])
                    dotted = following.opname in ("LOAD_ATTR", "LOAD_METHOD") and following.argval != "__dict__"
                    self._members(value, block.co_names if dotted else None)
        if not _IMPORTERS.isdisjoint(block.co_names):
            self._later += [module for _, module in sorted(sys.modules.items()) if _may_be_imported(module)]
        if not _ARGUMENTS.isdisjoint(block.co_names):
            self._later.append(sys.argv[1:])

    def _members(self, module: types.ModuleType | None, names: Collection[str] | None) -> None:
        """What code takes from one of the user's modules by these names, or all its data if it is passed round."""
        waiting, met = [module] if module and users_file(module) else [], set()
        while waiting:
            self._later.append(module := waiting.pop())
            met.add(module)
            for name, value in list(vars(module).items()):
                if isinstance(value, types.ModuleType):
                    waiting += [value] if name in (names or ()) and value not in met and users_file(value) else []
                elif name in names if names else not name.startswith("__"):
                    self._note(module.__name__, name, value)
                    self._later += [name, value]

    def _note(self, module: str | None, name: str, value: object) -> None:
        if module and module != "__main__" and not isinstance(value, types.ModuleType):
            self.values[module, name] = value


def code_facts(code: types.CodeType) -> list[object]:
    return [
        [block.co_code, [c for c in block.co_consts if not isinstance(c, types.CodeType)], block.co_names]
        for block in _blocks(code)
    ]


def names_in(code: types.CodeType) -> set[str]:
    return {name for block in _blocks(code) for name in block.co_names}


def _may_be_imported(module: object) -> bool:
    return users_file(module) is not None and not getattr(module, "__name__", "__").startswith("__")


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
