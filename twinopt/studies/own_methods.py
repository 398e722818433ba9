"""A method of the user's own that a study names as file.py:Class."""

import functools
import importlib.util
import sys
from pathlib import Path
from typing import Any
from unittest import mock

import cloudpickle

from twinopt.engine.errors import InputError, at, shorten, suggest
from twinopt.engine.methods.base import Method
from twinopt.models_adapters.identity.hashes import content_hash


def with_own_methods(tables: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The tables with the class in the place of each such name."""
    search, sweep = dict(tables["search"]), dict(tables["sweep"])
    if "method" in search:
        with at("search.method"):
            search["method"] = _resolved(search["method"], folder)
    with at("sweep.methods"):
        if isinstance(methods := sweep.get("methods"), dict):
            sweep["methods"] = {_resolved(name, folder): table for name, table in methods.items()}
        elif isinstance(methods, list):
            sweep["methods"] = [_resolved(name, folder) for name in methods]
    return tables | {"search": search, "sweep": sweep}


def _resolved(name: object, folder: Path) -> object:
    if not isinstance(name, str) or ".py:" not in name:
        return name
    place, _, wanted = name.rpartition(":")
    if not (file := (folder / place).resolve()).is_file():
        raise InputError(f"there is no file {file}; give its path from the study's folder")
    found = _methods_in(file, content_hash(file))
    if wanted not in found:
        raise InputError(
            f"{place} has no subclass of twinopt.Method named {shorten(wanted)!r}; {suggest(wanted, found)}"
        )
    return found[wanted]


@functools.cache
def _methods_in(file: Path, content: str) -> dict[str, type[Method]]:
    """`content` is a hash, so that a file is loaded again once it has been edited."""
    spec = importlib.util.spec_from_file_location(f"{file.stem}_method", file)
    assert spec
    assert spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        with mock.patch.object(sys, "path", [str(file.parent), *sys.path]):
            spec.loader.exec_module(module)
    except Exception as error:
        raise InputError(
            f"{file.name} cannot be loaded ({type(error).__name__}: {shorten(error, 200)}); mend it"
        ) from None
    # No other process could import it under this name.
    cloudpickle.register_pickle_by_value(module)
    classes = {name: each for name, each in vars(module).items() if isinstance(each, type)}
    return {name: each for name, each in classes.items() if issubclass(each, Method) and each is not Method}
