"""`twinopt methods`."""

import json

import pytest
import typer
from typer.testing import CliRunner

from twinopt import InputError
from twinopt.cli.methods import methods
from twinopt.engine.methods import METHODS


def printed(*arguments):
    app = typer.Typer()
    app.command()(methods)
    return CliRunner().invoke(app, list(arguments), catch_exceptions=False).stdout


def test_every_method_is_listed_with_a_description():
    listed = json.loads(printed("--json"))
    assert [method["name"] for method in listed] == list(METHODS)
    assert all(method["description"] for method in listed)
    assert set(METHODS) <= set(printed().split())


def test_a_methods_settings_come_with_defaults_and_allowed_values():
    settings = {setting["name"]: setting for setting in json.loads(printed("de", "--json"))["settings"]}
    assert (settings["crossover"]["default"], settings["crossover"]["values"]) == (0.7, "number >= 0, <= 1")
    assert (settings["population"]["default"], settings["population"]["values"]) == (None, "size")
    assert set(settings) <= set(printed("de").split())
    assert "[search.settings]" in printed("de")
    assert "no settings" in printed("grid")


def test_a_misspelt_method_gets_the_nearest_name():
    with pytest.raises(InputError, match="did you mean 'annealing'"):
        printed("anealing")
