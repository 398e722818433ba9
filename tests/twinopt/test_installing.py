import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.skipif(sys.platform == "win32" or not shutil.which("git"), reason="it needs git and bin/")


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A repository with the source as it is now, committed or not."""
    copy = tmp_path_factory.mktemp("source")
    for name in ("actors", "engine", "models_adapters", "twinopt", "examples"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__", ".*", "*-results"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    git = ["git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false"]
    for arguments in (["init", "-q"], ["add", "."], ["commit", "-qm", "source"]):
        subprocess.run([*git, *arguments], check=True)
    return copy


@pytest.mark.parametrize(("way", "workers"), [("wheel", 1), ("git", 0)])
@pytest.mark.slow
def test_installed_elsewhere_it_runs_a_study_beside_the_users_own_engine_py(source, tmp_path, bench, way, workers):
    pip = [sys.executable, "-m", "pip", "-q"]
    offline = ["--no-deps", "--no-build-isolation", "--no-index"]
    package = f"git+{source.as_uri()}"
    if way == "wheel":
        subprocess.run([*pip, "wheel", *offline, "--wheel-dir", tmp_path, source], check=True)
        (package,) = tmp_path.glob("*.whl")
    venv.create(tmp_path / "env")
    (libraries,) = tmp_path.glob("env/lib/*/site-packages")
    subprocess.run([*pip, "install", *offline, "--no-compile", "--target", libraries, package], check=True)
    # The dependencies are borrowed, without the .pth file that would lead to the checkout.
    (libraries / "borrowed.pth").write_text(sysconfig.get_path("purelib"))

    for name in ("engine", "actors", "models_adapters"):
        bench.write(f"{name}.py", "POWER = 5\n")
    # As in the source folder, where the README has its reader install and then run.
    bench.write("twinopt/__init__.py", "")
    text = f"import engine, twinopt\nassert twinopt.__file__.startswith({str(libraries)!r})\n"
    bench.write("model.py", text + "def simulate(x, **_):\n    return {'cost': engine.POWER}\n")
    command = [tmp_path / "env/bin/python", libraries / "bin/twinopt"]
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    arguments = ["run", bench.study(), "--json", "--workers", str(workers)]
    output = subprocess.check_output([*command, *arguments], cwd=bench.folder, env=environment)
    assert json.loads(output)["objective"] == 5
    subprocess.run([*command, "init", tmp_path / "new"], check=True)
    subprocess.run([*command, "init", tmp_path / "example", "--example", "epidemic"], check=True)
    assert (tmp_path / "example/measured.csv").read_text() == (ROOT / "examples/epidemic/measured.csv").read_text()
    assert (libraries / "twinopt" / "py.typed").exists()
