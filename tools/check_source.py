"""Run mypy and import-linter on the source, laid out as it is installed.

Neither tool follows the package-dir mapping of pyproject.toml, so they are given a temporary copy.
Arguments narrow mypy to some modules on this system, and skip import-linter: `check_source.py twinopt.engine.store`.
"""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PLACES = {"twinopt": "twinopt", **{layer: f"twinopt/{layer}" for layer in ("actors", "engine", "models_adapters")}}
SYSTEMS = ("linux", "win32", "darwin")
# Of what we import, only the standard library and psutil differ between systems. The other packages take most of
# mypy's time, so they are left out for the other systems, with the errors that their absence would cause.
WITHOUT_PACKAGES = ["--no-site-packages", "--ignore-missing-imports", "--no-warn-unused-ignores"]
WITHOUT_PACKAGES += ["--no-warn-return-any", "--allow-subclassing-any", "--allow-untyped-decorators"]
WITHOUT_PACKAGES += ["--disable-error-code=arg-type", "--disable-error-code=no-untyped-def"]


def copy_source(tree: Path) -> None:
    for folder, place in PLACES.items():
        for source in (ROOT / folder).rglob("*.py"):
            copy = tree / place / source.relative_to(ROOT / folder)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(source, copy)
    shutil.copytree(Path(sysconfig.get_path("purelib"), "psutil-stubs"), tree / "stubs" / "psutil")


def main(modules: list[str]) -> int:
    config = str(ROOT / "pyproject.toml")
    mypy = [sys.executable, "-m", "mypy", "--config-file", config, *(f"--package={m}" for m in modules or ["twinopt"])]
    commands = [[*mypy, f"--cache-dir={ROOT}/.mypy_cache"]]
    if not modules:
        for system in (system for system in SYSTEMS if system != sys.platform):
            commands.append(
                [*mypy, f"--cache-dir={ROOT}/.mypy_cache/{system}", f"--platform={system}", *WITHOUT_PACKAGES]
            )
        commands.append([str(Path(sysconfig.get_path("scripts"), "lint-imports")), config, "--no-cache", "--no-logo"])
    with tempfile.TemporaryDirectory() as tree:
        copy_source(Path(tree))
        environment = {**os.environ, "PYTHONPATH": tree, "MYPYPATH": str(Path(tree, "stubs"))}
        return max(subprocess.call(command, cwd=tree, env=environment) for command in commands)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
