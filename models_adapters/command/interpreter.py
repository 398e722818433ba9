"""Which Python a bare `python` in a command means: the one on PATH, or the one that runs twinopt."""

import ast
import functools
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterable, Sequence
from itertools import pairwise
from pathlib import Path

from twinopt.models_adapters.identity.imports import local_imports, parse_file

BARE = ("python", "python3", "python.exe", "python3.exe")
_PROBE = """
import sys
sys.path[:] = filter(None, sys.path)
import importlib.util, json, os
environment = sys.prefix != sys.base_prefix or os.path.isdir(os.path.join(sys.prefix, "conda-meta"))
print(json.dumps([environment, [name for name in sys.argv[1:] if not importlib.util.find_spec(name)]]))
"""


def bare_python(command: Sequence[str], scripts: Iterable[Path]) -> str:
    """The one that has more of what `scripts` import. If they have the same, PATH's only if it is an environment.

    Whoever starts twinopt by its path, or from an editor, has not activated its environment, and PATH then leads to
    the system's Python. Whoever has activated another environment means that one.
    """
    found = shutil.which(command[0])
    if found is None or os.path.dirname(os.path.abspath(found)) == os.path.dirname(sys.executable):
        return found or sys.executable
    wanted = _packages(command, scripts)
    if (theirs := _probe(found, wanted)) is None:
        return sys.executable
    environment, lacking = theirs
    if environment and not lacking:
        return found
    own_environment, own_lacking = _probe(sys.executable, wanted) or (False, wanted)
    if set(own_lacking) - set(lacking):
        return found
    return sys.executable if set(lacking) - set(own_lacking) or (own_environment and not environment) else found


def _packages(command: Sequence[str], scripts: Iterable[Path]) -> tuple[str, ...]:
    """The top-level modules that the command imports. The user's own are among them, and both Pythons lack them."""
    trees = [parse_file(file) for script in scripts for file in local_imports(script) if file.suffix == ".py"]
    names = set()
    for option, argument in pairwise(command[1:]):
        if option == "-m":
            names.add(argument)
        elif option == "-c":
            words = argument.replace(";", " ; ").replace(",", " import ").split()
            names |= {word for before, word in pairwise(words) if before in ("import", "from")}
    for node in (node for tree in trees if tree for node in ast.walk(tree)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            names.add(node.module)
    tops = {name.partition(".")[0] for name in names}
    return tuple(sorted(name for name in tops if name.isidentifier() and name != "__main__"))


@functools.cache
def _probe(python: str, modules: tuple[str, ...]) -> tuple[bool, tuple[str, ...]] | None:
    """Whether a Python is a virtual environment, and which modules it lacks. None for Python 2 or Windows' stub."""
    try:
        done = subprocess.run(
            [python, "-c", _PROBE, *modules], stdin=subprocess.DEVNULL, capture_output=True, timeout=60, check=True
        )
        environment, lacking = json.loads(done.stdout.splitlines()[-1])
    except (OSError, subprocess.SubprocessError, ValueError, IndexError, TypeError):
        return None
    return environment, tuple(lacking)
