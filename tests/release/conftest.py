"""What was released keeps working. Each release has a folder here, written by record.py: mend the source, never it."""

import json
import runpy
import tomllib
from pathlib import Path
from types import SimpleNamespace

import pytest

HERE = Path(__file__).parent
RELEASES = [
    SimpleNamespace(
        folder=file.parent,
        **json.loads(file.read_text("utf-8")),
        **json.loads(file.with_name("answers.json").read_text("utf-8")),
        **tomllib.loads(file.with_name("keys.toml").read_text("utf-8")),
    )
    for file in sorted(HERE.glob("*/inventory.json"))
]
assert RELEASES


def pytest_configure(config):
    config.addinivalue_line("markers", "each(part): run for each entry of this part of each release's record")


def pytest_generate_tests(metafunc):
    if marker := metafunc.definition.get_closest_marker("each"):
        cases = [(release, entry) for release in RELEASES for entry in getattr(release, marker.args[0])]
        metafunc.parametrize(("release", "entry"), cases, ids=[f"{r.folder.name}-{entry}" for r, entry in cases])
    elif "release" in metafunc.fixturenames:
        metafunc.parametrize("release", RELEASES, ids=lambda release: release.folder.name)


@pytest.fixture(scope="session")
def user():
    return SimpleNamespace(**runpy.run_path(HERE / "user.py"))


@pytest.fixture
def project(user, release, tmp_path):
    return user.unpack(release.folder, tmp_path)
