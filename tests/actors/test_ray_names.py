import pkgutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import twinopt
from twinopt.actors import ray_names

DEPENDENCIES = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]["dependencies"]
NEEDS = {need.name: need for need in map(Requirement, DEPENDENCIES)}


@pytest.mark.parametrize("name", [*ray_names.CONFINING, ray_names.WORKER_LOGS, ray_names.UV_HOOK])
def test_without_one_of_its_private_names_ray_is_never_started(name, bench, monkeypatch):
    monkeypatch.setattr("ray.init", lambda *_, **__: pytest.fail("Ray was started"))
    module, _, path = name.partition(":")
    # A compiled class cannot be changed, so what holds the name is replaced.
    holder, _, attribute = path.partition(".")
    if attribute:
        kept = {key: None for key in dir(pkgutil.resolve_name(f"{module}:{holder}")) if key[0] != "_"}
        del kept[attribute]
        monkeypatch.setattr(pkgutil.resolve_name(module), holder, type("Changed", (), kept))
    else:
        monkeypatch.delattr(pkgutil.resolve_name(module), holder)
    with pytest.raises(twinopt.TwinoptError, match=f"has no {module}.{path}, .* --workers 0"):
        twinopt.run(bench.study(), workers=1)


def test_without_ray_and_pytorch_a_study_runs_in_this_process(bench):
    text = """
        import sys
        sys.modules["ray"] = sys.modules["torch"] = None
        import twinopt
        print(twinopt.run("study.toml").simulated)
        for keys in ({"workers": 2, "cache": "empty"}, {"address": "auto"}, {"method": "ann"}):
            try:
                twinopt.run("study.toml", **keys)
            except twinopt.TwinoptError as error:
                print(error)
    """
    bench.study()
    done = subprocess.run(
        [sys.executable, bench.write("go.py", text)], cwd=bench.folder, capture_output=True, text=True
    )
    simulated, *on_ray, ann = done.stdout.splitlines()
    assert simulated == "60"
    assert "Ray is not installed" in done.stderr
    assert ["--workers 0" in line for line in on_ray] == [True, True]
    assert "needs PyTorch" in ann


@pytest.mark.parametrize(
    ("system", "machine", "python", "wanted"),
    [
        ("linux", "x86_64", "3.11", {"ray", "torch"}),
        ("linux", "aarch64", "3.14", {"ray", "torch"}),
        ("darwin", "arm64", "3.13", {"ray", "torch"}),
        ("win32", "AMD64", "3.12", {"ray", "torch"}),
        ("darwin", "x86_64", "3.12", set()),
        ("win32", "ARM64", "3.12", set()),
        ("linux", "x86_64", "3.15", {"torch"}),
    ],
)
def test_a_package_is_required_only_where_it_has_a_build(system, machine, python, wanted):
    place = {"sys_platform": system, "platform_machine": machine, "python_version": python}
    assert {name for name in ("ray", "torch") if NEEDS[name].marker.evaluate(place)} == wanted


def test_the_advice_names_the_range_that_is_installed():
    assert Requirement(ray_names.TESTED).specifier == NEEDS["ray"].specifier
