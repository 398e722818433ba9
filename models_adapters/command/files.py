"""The program that a command starts and the files that it names, and a folder in which it finds them."""

import importlib.metadata
import os
import re
import shutil
import stat
import sys
import sysconfig
import tempfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from twinopt.engine.errors import InputError, shorten
from twinopt.models_adapters.command.interpreter import BARE, bare_python

# A larger file is linked into a run's folder instead of copied.
LARGEST_COPY = 8 << 20

_PYTHON = re.compile(r"(python|pypy)[\d.]*w?(\.exe)?|py(\.exe)?", re.I)
# These find their libraries beside themselves, so they are run where they lie.
_SCRIPTS = {".py", ".pyz", ".js", ".mjs", ".r", ".jl", ".rb", ".pl", ".lua", ".sh", ".ps1", ".jar", ".dll"}


@dataclass
class Program:
    """start: the arguments that take the place of the command's first.
    scripts: the arguments that are run where they lie, by their position.
    code: the files of the program itself, and python: those of them whose imports count too.
    """

    start: list[str]
    scripts: dict[int, str] = field(default_factory=dict)
    code: list[Path] = field(default_factory=list)
    python: list[Path] = field(default_factory=list)
    environment: dict[str, str] = field(default_factory=dict)


def is_python(program: str) -> bool:
    return bool(_PYTHON.fullmatch(os.path.basename(program)))


def locate(command: Sequence[str], folder: Path) -> Program:
    """Find the program as a shell in `folder` would, and failing that in `folder` or among Python's own scripts."""
    name = os.path.expanduser(command[0])
    local = os.path.abspath(folder / name)
    if os.path.dirname(name):
        found = shutil.which(local) or (local if os.path.isfile(local) else None)
    else:
        found = shutil.which(name) or shutil.which(name, path=sysconfig.get_path("scripts"))
        found = found or (sys.executable if is_python(name) else local if os.path.isfile(local) else None)
    if found is None:
        cure = "give each argument as an item of its own" if " " in name else "install it, or give its path"
        raise InputError(f"the program {shorten(name)!r} was not found, from {folder}; {cure}")
    path = Path(os.path.abspath(found))
    program = Program([str(path)], code=[] if is_python(name) else [path])
    if path.suffix == ".py" or _has_python_shebang(path):
        program.python.append(path)
        if os.name == "nt" or not os.access(path, os.X_OK) or not _has_python_shebang(path):
            program.start.insert(0, sys.executable)
    elif not os.access(path, os.X_OK):
        raise InputError(f"{shorten(name)} is not executable; run chmod +x on it, or put its interpreter first")
    _find_script(program, command, folder)
    if name.lower() in BARE:
        program.start = [os.path.abspath(bare_python(command, program.python))]
    if program.python:
        # Python reuses the bytecode of a file that was edited within the same second and kept its size.
        program.environment["PYTHONDONTWRITEBYTECODE"] = "1"
    return program


def release_of(program: Path) -> str | None:
    """The package that installed this launcher, and its version. A launcher stays the same when that is upgraded."""
    if program.parent != Path(sysconfig.get_path("scripts")):
        return None
    for entry in importlib.metadata.entry_points(group="console_scripts", name=program.name.removesuffix(".exe")):
        return f"{entry.dist.name} {entry.dist.version}" if entry.dist else None
    return None


def _has_python_shebang(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return bool(re.fullmatch(rb"#![^\r]*python[^\r]*\n", file.readline(500)))
    return False


def _find_script(program: Program, command: Sequence[str], folder: Path) -> None:
    python = is_python(command[0])
    for place, argument in enumerate(command[1:], start=1):
        path = Path(os.path.abspath(folder / argument))
        if python and command[place - 1] == "-c":
            return
        if python and command[place - 1] == "-m":
            module = folder.joinpath(*argument.split("."))
            packages = [parent / "__init__.py" for parent in (module, *module.parents) if folder in parent.parents]
            if files := [file for file in (Path(f"{module}.py"), module / "__main__.py") if os.path.isfile(file)]:
                program.python += [*files, *filter(os.path.isfile, packages)]
                search = [str(folder), *filter(None, [os.environ.get("PYTHONPATH")])]
                program.environment["PYTHONPATH"] = os.pathsep.join(search)
            return
        first_for_python = python and not argument.startswith("-") and command[place - 1] not in ("-X", "-W")
        if first_for_python and "{" in argument:
            return
        if first_for_python and not os.path.exists(path):
            raise InputError(f"there is no script {shorten(argument)!r} in {folder}; check its path")
        if first_for_python or (path.suffix.lower() in _SCRIPTS and os.path.isfile(path)):
            program.scripts[place] = str(path)
            program.code.append(path)
            if os.path.isfile(path) and (path.suffix == ".py" or (python and path.suffix != ".pyz")):
                program.python.append(path)
            return


def named_files(texts: Iterable[str], folder: Path, written: Collection[str]) -> list[str]:
    """The files and folders that these arguments name: whole, after an = or an @, or in a list."""
    names = []
    for text in texts:
        value = text.partition("=")[2] or text.removeprefix("@")
        for part in dict.fromkeys([text, value, *re.split(r"[,;:]", value)]):
            name = os.path.normpath(part)
            path = Path(os.path.abspath(folder / name))
            inside = os.path.isdir(path) and folder in path.parents
            # /dev/stdout passes for a file whenever twinopt's own output goes to one.
            file = os.path.isfile(path) and not name.startswith(("/dev/std", "/dev/fd/", "/proc/"))
            if part.strip() and name not in written and (file or inside):
                names.append(name)
    return list(dict.fromkeys(names))


@contextmanager
def run_folder(scratch: Path, folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """A new folder from which each of `names` leads to a copy, so that no run can change what another reads."""
    root = Path(tempfile.mkdtemp(prefix="run-", dir=scratch))
    relative = [name for name in names if not os.path.isabs(name)]
    # A name such as ../data/demand.csv must still land inside the run's own tree.
    here = root.joinpath(*["run"] * max((Path(name).parts.count("..") for name in relative), default=0))
    try:
        here.mkdir(parents=True, exist_ok=True)
        for name in relative:
            source, target = folder / name, Path(os.path.normpath(here / name))
            target.parent.mkdir(parents=True, exist_ok=True)
            if source.is_dir():
                skipped = shutil.ignore_patterns(".twinopt", ".git", "__pycache__")
                shutil.copytree(source, target, ignore=skipped, copy_function=_copy_or_link, dirs_exist_ok=True)
            else:
                _copy_or_link(str(source), str(target))
        yield here
    finally:
        shutil.rmtree(root, ignore_errors=True)


def _copy_or_link(source: str, target: str) -> None:
    if os.path.lexists(target):
        return
    if os.path.getsize(source) > LARGEST_COPY:
        # Windows allows symbolic links only to some users, and hard links only within a drive.
        for link in (os.symlink, os.link):
            with suppress(OSError):
                link(source, target)
                return
    shutil.copyfile(source, target)
    os.chmod(target, os.stat(source).st_mode | stat.S_IWUSR)
