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
        project={source.stem: source.read_bytes() for source in file.with_name("project").iterdir()},
        **json.loads(file.read_text("utf-8")),
        **json.loads(file.with_name("answers.json").read_text("utf-8")),
        **tomllib.loads(file.with_name("keys.toml").read_text("utf-8")),
    )
    for file in sorted(HERE.glob("*/inventory.json"), key=lambda file: [*map(int, file.parent.name.split("."))])
]
assert RELEASES
# An entry of these parts that a later release repeats is tested once. What a release stored is always tested.
INTERFACE = ("imports", "signatures", "flags", "settings", "studies", "keywords")


def entries(release, part):
    found = getattr(release, part, {})
    return dict.fromkeys(found) if isinstance(found, list) else found


def cases_of(part):
    seen = []
    for release in RELEASES:
        for entry, value in entries(release, part).items():
            if part not in INTERFACE or (entry, value) not in seen:
                seen.append((entry, value))
                yield release, entry


def releases_with(name):
    """Those whose record has this part, or else the first with each form of this file of the project."""
    forms = {release.project[name]: release for release in reversed(RELEASES) if name in release.project}
    return [release for release in RELEASES if hasattr(release, name) or release in forms.values()]


def pytest_configure(config):
    config.addinivalue_line("markers", "each(part): run for each entry of this part of each release's record")
    config.addinivalue_line("markers", "having(name): run for the releases with this part, or a new form of this file")


def pytest_generate_tests(metafunc):
    if marker := metafunc.definition.get_closest_marker("each"):
        cases = list(cases_of(marker.args[0]))
        assert cases
        metafunc.parametrize(("release", "entry"), cases, ids=[f"{r.folder.name}-{entry}" for r, entry in cases])
    elif "release" in metafunc.fixturenames:
        marker = metafunc.definition.get_closest_marker("having")
        releases = releases_with(marker.args[0]) if marker else RELEASES
        assert releases
        metafunc.parametrize("release", releases, ids=lambda release: release.folder.name)


@pytest.fixture(scope="session")
def user():
    return SimpleNamespace(**runpy.run_path(HERE / "user.py"))


@pytest.fixture
def project(user, release, tmp_path):
    return user.unpack(release.folder, tmp_path)


@pytest.fixture(scope="session")
def toured(user, tmp_path_factory):
    """The names that a release's tour gives today. One tour serves all the releases whose projects its own includes."""
    done = {}

    def includes(later, release):
        return all(later.project.get(name, b"").startswith(content) for name, content in release.project.items())

    def names(release):
        widest = next(later for later in reversed(RELEASES) if includes(later, release)).folder
        if widest not in done:
            # The stored runs only save time here.
            found = user.tour(user.restore(widest, tmp_path_factory.mktemp("tour")))
            done[widest] = {place: user.key_paths(item) | user.key_paths(item, True) for place, item in found.items()}
        return done[widest]

    return names
