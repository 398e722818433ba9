"""Data files that a model seems to read, but that are no part of its identity.

They are only pointed out. A file that the model writes would, if it counted, make every study a new model.
"""

import ast
import os
import re
from collections.abc import Iterator
from pathlib import Path

from twinopt.models_adapters.identity.imports import parse_file
from twinopt.models_adapters.simulation import Simulation

_DATA = re.compile(r"[^\0\n]{1,200}\.(csv|dat|db|json|np[yz]|parquet|pkl|sqlite|toml|tsv|txt|xlsx?|xml|ya?ml)", re.I)
_WRITER = re.compile(r"(write|save|dump|to_).*|FileHandler|basicConfig")
_WRITING_MODE = re.compile(r"[wax][bt+]*")


def unlisted_files(simulation: Simulation) -> list[str]:
    """The files in the study's folder that the model's code or parameters name, and that its identity lacks."""
    folder, known = simulation.folder, simulation.identity.files
    places = [(folder, value) for value in simulation.adapter.parameters.values() if isinstance(value, str | Path)]
    for source in known:
        if source.suffix == ".py" and (tree := parse_file(source)):
            places += [(base, text) for text in _texts_read(tree) for base in (folder, source.parent)]
    files = {(base / name).resolve() for base, name in places if _DATA.fullmatch(str(name))}
    inside = (file for file in files - known.keys() if file.is_relative_to(folder) and os.path.isfile(file))
    return sorted(file.relative_to(folder).as_posix() for file in inside)


def _texts_read(tree: ast.AST) -> set[str]:
    """The texts in some code, less those that a call which writes is given, outright or through a name."""
    writing = [part for node in ast.walk(tree) if _writes(node) for part in ast.walk(node)]
    names = {part.id for part in writing if isinstance(part, ast.Name)}
    for node in ast.walk(tree):
        match node:
            case ast.Assign(targets=[ast.Name(id=name)], value=value) if name in names and not _reads(value):
                writing.append(value)
    return set(_texts(tree)).difference(*map(_texts, writing))


def _texts(tree: ast.AST) -> Iterator[str]:
    return (node.value for node in ast.walk(tree) if isinstance(node, ast.Constant) and isinstance(node.value, str))


def _called(node: ast.AST) -> str:
    match node:
        case ast.Call(func=ast.Attribute(attr=name) | ast.Name(id=name)):
            return name
    return ""


def _writes(node: ast.AST) -> bool:
    if _called(node) == "open":
        return any(map(_WRITING_MODE.fullmatch, _texts(node)))
    return bool(_WRITER.fullmatch(_called(node))) and not _reads(node)


def _reads(tree: ast.AST) -> bool:
    return any(_called(node).startswith(("read", "load")) for node in ast.walk(tree))
