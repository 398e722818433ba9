"""Whose a file is, and the name by which it is known wherever the study's folder lies."""

import functools
import os
import site
import sys
import sysconfig
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

# A file up to this many folders above the study's is taken to move with it.
MOST_STEPS_UP = 3
_PACKAGES = tuple(f"{os.sep}{name}{os.sep}" for name in ("site-packages", "dist-packages"))
_SYSTEM = ("/bin/", "/etc/", "/lib/", "/lib64/", "/sbin/", "/usr/", "/System/", "/Library/", "/private/etc/")


def _prefixes(*places: str) -> tuple[str, ...]:
    return tuple({os.path.join(form, "") for place in places for form in (place, os.path.realpath(place))})


@functools.cache
def _standard() -> tuple[str, ...]:
    return _prefixes(os.path.dirname(os.__file__), os.path.join(sys.base_prefix, "DLLs"))


@functools.cache
def package_folders() -> tuple[str, ...]:
    return _prefixes(*map(sysconfig.get_path, ("purelib", "platlib")), site.getusersitepackages())


@functools.cache
def _own() -> tuple[str, ...]:
    """The layers lie in one folder when installed, and side by side in a checkout."""
    adapters = Path(__file__).parents[1]
    beside = (str(adapters.with_name(name)) for name in ("actors", "engine", adapters.name))
    return _prefixes(os.path.dirname(sys.modules["twinopt"].__file__ or ""), *beside)


def is_twinopt(file: str) -> bool:
    return file.startswith(_own())


def is_package(file: str) -> bool:
    return any(part in file for part in _PACKAGES) or file.startswith(package_folders())


def is_standard(file: str) -> bool:
    return file.startswith(_standard()) and not is_package(file)


def is_system(file: str) -> bool:
    return file.startswith((*_SYSTEM, os.environ.get("SYSTEMROOT", "\0")))


def is_local(path: Path) -> bool:
    """Whether a file is the user's own, rather than part of Python or of an installed package."""
    file = os.path.join(os.path.realpath(path), "")
    return not is_package(file) and not is_standard(file)


def users_file(module: object) -> str | None:
    """The file or folder of a module that is the user's own."""
    members = getattr(module, "__dict__", {})
    file = members.get("__file__")
    if file is None and (spec := members.get("__spec__")) and spec.loader and spec.origin is None:
        # Going through the search path of a namespace package fails once its parent has been unloaded.
        file = next(iter(getattr(members.get("__path__"), "_path", ())), None)
    if not isinstance(file, str) or not os.path.isabs(file) or is_package(file) or is_standard(file):
        return None
    return None if is_twinopt(file) else file


def users_modules(names: Iterable[str]) -> dict[str, ModuleType]:
    """Those of the modules that are the user's. Compiled ones are left out, since they cannot be loaded twice."""
    files = {name: users_file(sys.modules.get(name)) for name in list(names) if not name.startswith("__")}
    return {name: sys.modules[name] for name, file in files.items() if file and not file.endswith((".so", ".pyd"))}


def local_roots() -> list[Path]:
    """The folders on the import path that hold the user's own code."""
    return [root for entry in sys.path if (root := Path(entry or ".").resolve()).is_dir() and is_local(root)]


def name_of(file: Path, folder: Path) -> str:
    """Relative to the study's folder if the file is near it, and absolute otherwise."""
    for steps, above in enumerate([folder, *folder.parents[:-1]][: 1 + MOST_STEPS_UP]):
        if file.is_relative_to(above):
            return "../" * steps + file.relative_to(above).as_posix()
    return file.as_posix()


def path_of(name: str, folder: Path) -> Path:
    return Path(os.path.normpath(folder / name))
