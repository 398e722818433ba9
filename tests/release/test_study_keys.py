"""A study that a release took is still taken."""

import json
import tomllib

import pytest

import twinopt

# The user names what is in these.
OPEN_TABLES = ("parameters", "pattern", "inputs", "outputs", "minimise", "maximise", "fit", "scale", "units")
OPEN_TABLES += ("resources", "fidelity", "uncertain")


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return str(value) if isinstance(value, float) else json.dumps(value)


@pytest.fixture
def read(user, project):
    def read_tables(tables):
        usual = tomllib.loads((project / "file.toml").read_text("utf-8"))
        if not {"builtin", "simopt"} & set(tables.get("model", {})):
            tables = usual | tables
        file = project / "study.toml"
        file.write_text("\n".join(f"{name} = {toml(table)}" for name, table in tables.items()), encoding="utf-8")
        return user.command("sweep", file, "--dry-run") if "sweep" in tables else twinopt.load(file)

    return read_tables


def with_a_wrong_key(table):
    """Copies of a table, each with an unknown key in it or in one of the tables below it."""
    yield {**table, "no_such_key": 1}
    for key, value in table.items():
        if isinstance(value, dict) and key not in OPEN_TABLES:
            yield from ({**table, key: changed} for changed in with_a_wrong_key(value))


@pytest.mark.each("studies")
def test_a_study_file_is_still_read(release, entry, read):
    assert read(release.studies[entry])
    # Otherwise a key could be accepted only because it is ignored.
    for tables in with_a_wrong_key(release.studies[entry]):
        with pytest.raises((twinopt.InputError, AssertionError), match="no_such_key"):
            read(tables)


@pytest.mark.each("settings")
def test_a_method_still_takes_its_settings(release, entry, read):
    assert read({"search": {"method": entry}})
    for name, values in release.settings[entry].items():
        for value in values:
            assert read({"search": {"method": entry, "settings": {name: value}}})
    with pytest.raises(twinopt.InputError, match="no_such_key"):
        read({"search": {"method": entry, "settings": {"no_such_key": 1}}})


@pytest.mark.each("keywords")
def test_a_key_is_still_a_keyword(release, entry, project):
    companion = getattr(release, "companions", {}).get(entry, entry)
    keys = {name: release.keywords[name] for name in (entry, companion)}
    short_forms = {"machines": (1, 5), "buffer": range(1, 9), "speed": (0.5, 1.5, 0.25), "rule": ["fifo", "spt"]}
    objective = None if companion.startswith(("minimi", "maximi", "fit")) else {"maximise": "made"}
    assert twinopt.Study("line.py:simulate", short_forms, objective, folder=project, **keys)
    assert twinopt.load(project / "file.toml", **keys)
    assert twinopt.load(project / "file.toml").replace(**keys)
