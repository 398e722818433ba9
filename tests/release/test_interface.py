"""No name that a release had has gone. New ones may come."""

import inspect
import pkgutil
import runpy

import pytest

import twinopt


@pytest.mark.each("imports")
def test_a_name_can_still_be_imported(release, entry):
    assert pkgutil.resolve_name(entry)
    module, _, name = entry.partition(":")
    assert module != "twinopt" or name in [*twinopt.__all__, "__version__"]


def test_one_except_clause_catches_all_our_errors():
    for error in (twinopt.InputError, twinopt.ModelError, twinopt.StoreError):
        assert issubclass(error, twinopt.TwinoptError)


@pytest.mark.each("signatures")
def test_a_call_still_takes_its_arguments(release, entry):
    was, now = release.signatures[entry], inspect.signature(pkgutil.resolve_name(f"twinopt:{entry}")).parameters
    positional = [name for name, p in now.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    keyword = [name for name, p in now.items() if p.kind is p.KEYWORD_ONLY]
    assert positional[: len(was["positional"])] == was["positional"]
    assert set(was["keyword"]) <= {*positional, *keyword}
    assert {name for name in positional + keyword if now[name].default is now[name].empty} <= set(was["required"])
    assert not was["takes_keys"] or any(p.kind is p.VAR_KEYWORD for p in now.values())


@pytest.mark.each("flags")
def test_a_command_still_takes_its_flags(user, release, entry):
    # An unknown flag, or a value where none belongs, is refused before --help is obeyed.
    assert "Usage" in user.command(*entry.split(), "--help", *release.flags[entry])


@pytest.mark.parametrize("flag", ["--no-such-flag", "--json=5", "--budget"])
def test_help_does_not_hide_a_wrong_flag(user, flag):
    with pytest.raises(AssertionError):
        user.command("run", "--help", flag)


def test_results_keep_their_keys_columns_and_attributes(release, toured):
    now = toured(release)
    assert [(place, name) for place, names in release.names.items() for name in names if name not in now[place]] == []


@pytest.mark.having("usage.py")
def test_a_program_written_from_the_manual_still_works(release, project, monkeypatch):
    monkeypatch.chdir(project)
    uses = [function for name, function in runpy.run_path("usage.py").items() if name.startswith("uses_")]
    assert uses
    # Each asserts what it expects.
    for use in uses:
        use()
