"""Which of the user's own files a Python file imports, found by reading it and not by running it.

This serves where nothing can be watched: for a script in a child process, for the files to ship before a first run,
and for the identity of version 0.1.0, for whose sake it must go on finding the same files.
"""

import ast
from collections.abc import Iterable, Iterator, Sequence
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

from twinopt.engine.syntax import parse
from twinopt.models_adapters.identity.paths import is_local

_SUFFIXES = (".py", *EXTENSION_SUFFIXES)
_IMPORTERS = ("import_module", "__import__")


def parse_file(file: Path) -> ast.Module | None:
    try:
        tree: ast.Module = parse(file.read_bytes())
    except (SyntaxError, ValueError, OSError):
        return None
    return tree


def local_imports(file: Path, roots: Sequence[Path] = ()) -> list[Path]:
    """`file`, and all that it imports, directly or not, from its own folder or from `roots`."""
    file = file.resolve()
    places = [file.parent, *roots]
    found, waiting = {file: None}, [file]
    while waiting:
        source = waiting.pop()
        if source.suffix != ".py" or (tree := parse_file(source)) is None:
            continue
        places += [folder for folder in _added_to_path(tree, source) if folder not in places]
        for level, name in _imported(tree):
            bases = source.parents[level - 1 : level] if level else places
            new = [module for module in module_files(name, bases) if module not in found]
            found.update(dict.fromkeys(new))
            waiting += new
    return sorted(found)


def imported_names(file: Path) -> set[str]:
    """The top-level modules and packages that a file imports by their absolute names."""
    tree = parse_file(file)
    return {name.partition(".")[0] for level, name in (_imported(tree) if tree else ()) if not level}


def module_files(name: str, places: Iterable[Path]) -> Iterator[Path]:
    """The files that importing `name` would run. A name that ends in * stands for all the modules it may be."""
    if name.partition(".")[0] == "twinopt":
        return
    for folder in places:
        for part in name.split("."):
            if part == "*":
                yield from sorted(path.resolve() for path in folder.glob("*.py"))
            candidates = [folder / part / "__init__.py", *(folder / (part + suffix) for suffix in _SUFFIXES)]
            yield from (path.resolve() for path in candidates if path.is_file())
            folder = folder / part


def _imported(tree: ast.Module) -> Iterator[tuple[int, str]]:
    """Every import, also those inside functions: how many dots lead it, and the module's name."""
    for node in ast.walk(tree):
        match node:
            case ast.Import(names=names):
                yield from ((0, alias.name) for alias in names)
            case ast.ImportFrom(module=module, names=names, level=level):
                yield from ((level, f"{module or ''}.{alias.name}".lstrip(".")) for alias in names)
            case ast.Call(func=ast.Attribute(attr=called) | ast.Name(id=called), args=[first, *_]) if (
                called in _IMPORTERS
            ):
                texts = [part.value for part in ast.walk(first) if isinstance(part, ast.Constant)]
                known = next((text for text in texts if isinstance(text, str)), "")
                name = known if isinstance(first, ast.Constant) else f"{known.rpartition('.')[0]}.*"
                yield int(known.startswith(".")), name.lstrip(".")


def _added_to_path(tree: ast.Module, source: Path) -> Iterator[Path]:
    """The folders that a file may put on `sys.path`: those named in it, beside it or above it."""
    nodes = list(ast.walk(tree))
    if not any(isinstance(node, ast.Attribute) and ast.unparse(node) == "sys.path" for node in nodes):
        return
    texts = [node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)]
    names = [".", *(text for text in texts if 0 < len(text) < 200 and text.isprintable())]
    for base in source.parents[:3]:
        yield from (folder for name in names if (folder := (base / name).resolve()).is_dir() and is_local(folder))
