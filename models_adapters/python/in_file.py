"""A Python model named by its file: "line.py:simulate"."""

import ast
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

from twinopt.engine.errors import InputError, suggest
from twinopt.engine.syntax import parse
from twinopt.models_adapters.identity.imports import local_imports, module_files, parse_file
from twinopt.models_adapters.identity.paths import local_roots, users_modules
from twinopt.models_adapters.protocol import Adapter, Defaults, Model, Sources
from twinopt.models_adapters.python.binding import CALLED, InputSpec, optional
from twinopt.models_adapters.python.calling import binds_parameters, check_signature, opened
from twinopt.models_adapters.python.state import state_in

Function = ast.FunctionDef | ast.AsyncFunctionDef


class PythonFile(Adapter):
    """`place` is "line.py:simulate", or "package.module:simulate"."""

    in_process = "for a debugger"
    mirrored = True

    def __init__(self, place: str, parameters: Mapping[str, Any], inputs: InputSpec) -> None:
        super().__init__(parameters)
        self.inputs = inputs
        self.module, colon, self.name = (part.strip() for part in place.rpartition(":"))
        if not colon or not self.name.isidentifier():
            self.module, self.name = place, "simulate"
        self.module = self.module.replace("\\", "/")

    @property
    def batched(self) -> bool:
        return self.inputs.batch

    def sources(self, folder: Path) -> Sources:
        file = self._file(folder)
        roots = [folder, _root(file), *local_roots()]
        packages = [init for parent in file.parents if (init := parent / "__init__.py").is_relative_to(_root(file))]
        files = {found for start in (file, *packages) if start.is_file() for found in local_imports(start, roots)}
        return Sources(["python", file.name, self.name, *self.inputs.facts], code=[file], likely=sorted(files))

    def defaults(self, folder: Path) -> Defaults:
        definition = self._definition(self._file(folder))
        values = _returned_values(definition) if isinstance(definition, Function) else {}
        unsure = [name for name, value in values.items() if not _is_arithmetic(value)]
        return Defaults(outputs=list(values) or None, nested=True, unsure=unsure)

    def offers(self, folder: Path) -> dict[str, Any]:
        definition = self._definition(self._file(folder))
        methods = definition.body if isinstance(definition, ast.ClassDef) else []
        functions = [definition, *(node for node in methods if getattr(node, "name", None) in CALLED)]
        offered = optional(_signature_of(node) for node in functions if isinstance(node, Function))
        # A decorator or a class may put another value in the place of a default.
        return offered if isinstance(definition, Function) and not definition.decorator_list else dict.fromkeys(offered)

    def check(self, folder: Path, lowest: Mapping[str, Any], highest: Mapping[str, Any]) -> None:
        definition = self._definition(self._file(folder))
        if isinstance(definition, Function) and not definition.decorator_list:
            check_signature(self.name, _signature_of(definition), self.parameters, self.inputs)

    @contextmanager
    def open(self, folder: Path, scratch: Path) -> Iterator[Model]:
        file = self._file(folder)
        with _fresh_imports([file.parent, _root(file), folder], file):
            packages = file.parent.relative_to(_root(file)).parts
            if packages:
                module = importlib.import_module(".".join([*packages, file.stem]).removesuffix(".__init__"))
            else:
                # A model called random.py or queue.py must not displace the module of that name.
                name = f"{file.stem}_model" if file.stem in {*sys.modules, *sys.stdlib_module_names} else file.stem
                spec = importlib.util.spec_from_file_location(name, file)
                assert spec
                assert spec.loader
                module = sys.modules[name] = importlib.util.module_from_spec(spec)
                spec.loader.exec_module(module)
            if not callable(target := getattr(module, self.name, None)):
                known = [name for name, value in vars(module).items() if callable(value)]
                raise InputError(f"{self.module} has no function or class {self.name!r}; {suggest(self.name, known)}")
            self.binds_parameters = binds_parameters(target)
            with opened(target, self.parameters, self.inputs, self.uncertain) as model:
                yield model

    def memory(self) -> Iterator[tuple[str, object]]:
        for module in users_modules(sys.modules).values():
            for name, value in state_in(vars(module), list(vars(module))):
                yield f"{name} in {module.__name__}", value

    def _file(self, folder: Path) -> Path:
        if self.module.endswith(".py"):
            if (file := (folder / self.module).resolve()).is_file():
                return file
            neighbours = [path.name for path in folder.glob("*.py")]
            cure = suggest(self.module, neighbours) if neighbours else "paths are relative to the study file"
            raise InputError(f"there is no file {self.module} in {folder}; {cure}")
        tail = self.module.rpartition(".")[2]
        for file in module_files(self.module, [folder, *(Path(entry) for entry in sys.path)]):
            if tail == (file.parent.name if file.stem == "__init__" else file.stem):
                return file
        # A package that was installed with `pip install -e` is on no path, and has a finder of its own.
        with suppress(ImportError, ValueError):
            spec = importlib.util.find_spec(self.module.partition(".")[0])
            inner = self.module.split(".")[1:]
            if spec and spec.origin and not inner:
                return Path(spec.origin).resolve()
            for place in (Path(top, *inner) for top in (spec and spec.submodule_search_locations) or ()):
                for file in filter(Path.is_file, (place / "__init__.py", place.with_suffix(".py"))):
                    return file.resolve()
        raise InputError(f'there is no module {self.module!r}; name a file and a function, as in "line.py:simulate"')

    def _definition(self, file: Path) -> ast.stmt | None:
        """The statement that defines the model, if it alone does. Fails if nothing can."""
        try:
            tree = parse(file.read_bytes())
        except SyntaxError as error:
            raise InputError(f"{self.module}, line {error.lineno}: {error.msg}; correct the model") from None
        definitions = [node for node in tree.body if isinstance(node, Function | ast.ClassDef)]
        bound = [
            node.id if isinstance(node, ast.Name) else getattr(node, "asname", None) or node.name
            for node in ast.walk(tree)
            if isinstance(node, Function | ast.ClassDef | ast.alias)
            or (isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store))
        ]
        if not {self.name, "*", "__getattr__"} & set(bound):
            cure = suggest(self.name, [node.name for node in definitions]) if definitions else "define it"
            raise InputError(f"{self.module} has no function or class {self.name!r}; {cure}")
        return next((node for node in definitions if node.name == self.name and bound.count(self.name) == 1), None)


def _signature_of(definition: Function) -> inspect.Signature:
    given, kind = definition.args, inspect.Parameter
    placed = [*given.posonlyargs, *given.args]
    defaults = [None] * (len(placed) - len(given.defaults)) + given.defaults
    listed = [(a, kind.POSITIONAL_OR_KEYWORD, default) for a, default in zip(placed, defaults, strict=True)]
    named = [(a, kind.KEYWORD_ONLY, default) for a, default in zip(given.kwonlyargs, given.kw_defaults, strict=True)]
    every = [*listed, (given.vararg, kind.VAR_POSITIONAL, None), *named, (given.kwarg, kind.VAR_KEYWORD, None)]
    return inspect.Signature([kind(a.arg, how, default=_default(node)) for a, how, node in every if a])


def _default(node: ast.expr | None) -> object:
    return node.value if isinstance(node, ast.Constant) else node or inspect.Parameter.empty


def _returned_values(definition: Function) -> dict[str, ast.expr]:
    """A function's outputs, if every return statement spells them out. A misspelt objective then fails at once."""
    values = {}
    for node in ast.walk(definition):
        if not isinstance(node, ast.Return):
            continue
        if definition.decorator_list or not isinstance(node.value, ast.Dict):
            return {}
        for key, value in zip(node.value.keys, node.value.values, strict=True):
            if not isinstance(key, ast.Constant):
                return {}
            if not (isinstance(value, ast.Constant) and isinstance(value.value, str | None)):
                values[str(key.value)] = value
    return values


def _is_arithmetic(node: ast.expr) -> bool:
    if isinstance(node, ast.BinOp):
        texts = (isinstance(getattr(side, "value", None), str) for side in (node.left, node.right))
        return not any(texts) and not any(isinstance(part, ast.JoinedStr) for part in ast.walk(node))
    return isinstance(node, ast.Constant)


def _root(file: Path) -> Path:
    """The folder from which a file is imported: above its packages, if it uses them."""
    tree = parse_file(file)
    if tree is None or not any(isinstance(node, ast.ImportFrom) and node.level for node in ast.walk(tree)):
        return file.parent
    return next(folder for folder in file.parents[1:] if not (folder / "__init__.py").exists())


@contextmanager
def _fresh_imports(roots: list[Path], file: Path) -> Iterator[None]:
    """Import the user's files as they are now and not as this process remembers them, with no arguments given."""
    path, arguments, writing, earlier = list(sys.path), sys.argv, sys.dont_write_bytecode, _evict()
    sys.path[:0], sys.argv, sys.dont_write_bytecode = [str(root) for root in dict.fromkeys(roots)], [str(file)], True
    importlib.invalidate_caches()
    try:
        yield
    finally:
        _evict()
        sys.modules.update(earlier)
        sys.path[:], sys.argv, sys.dont_write_bytecode = path, arguments, writing


def _evict() -> dict[str, ModuleType]:
    return {name: sys.modules.pop(name) for name in users_modules(sys.modules)}
