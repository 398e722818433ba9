"""Run mypy and import-linter on the source, laid out as it is installed.

Neither tool follows the package-dir mapping of pyproject.toml, so they are given a temporary tree of links.
Arguments narrow mypy to some modules, and skip import-linter: `check_source.py twinopt.engine.store`.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PLACES = {"twinopt": "twinopt", **{layer: f"twinopt/{layer}" for layer in ("actors", "engine", "models_adapters")}}


def link_tree(tree: Path) -> None:
    for folder, place in PLACES.items():
        for source in (ROOT / folder).rglob("*.py"):
            link = tree / place / source.relative_to(ROOT / folder)
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(source)


def main(modules: list[str]) -> int:
    config = str(ROOT / "pyproject.toml")
    targets = [f"--package={module}" for module in modules or ["twinopt"]]
    commands = [[sys.executable, "-m", "mypy", "--config-file", config, f"--cache-dir={ROOT}/.mypy_cache", *targets]]
    if not modules:
        commands.append([str(Path(sys.executable).with_name("lint-imports")), config, "--no-cache", "--no-logo"])
    with tempfile.TemporaryDirectory() as tree:
        link_tree(Path(tree))
        environment = {**os.environ, "PYTHONPATH": tree}
        return max(subprocess.call(command, cwd=tree, env=environment) for command in commands)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
