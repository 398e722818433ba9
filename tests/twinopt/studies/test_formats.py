"""What is reported is what the program got, or the user is told."""

import sys

import pytest

import twinopt

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="it needs a shell"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]


@pytest.fixture
def study(bench):
    def make(template, variables, **keys):
        """A program that prints its deck back."""
        bench.write("deck.tpl", f"{template}\n")
        model = {"command": ["cat", "deck.dat"], "template": "deck.tpl", "input_file": "deck.dat"}
        keys |= {"deterministic": True, "spot_checks": False, "folder": bench.folder}
        return twinopt.Study(model, variables, **keys)

    return make


@pytest.mark.parametrize(
    ("template", "x", "message"),
    [
        ("{x:10.3f}{x:10.3f}", {"low": 1e3, "high": 1e9, "log": True}, "1000000000.000 is too long"),
        ("{x:3d}{x:3d}", (-100, 100), "-100 is too long"),
        ("{x[0]:4s}{x[1]:4s}", {"choices": ["a", "longest", "z"], "count": 2}, "longest is too long"),
        ("{x:3d}{seed:8d}", (0, 9), "2147483646 is too long"),
        ("{x:10.4f}", {"low": 1e-8, "high": 1e-3, "log": True}, "writes 1e-08 as 0.0000"),
        ("{x:.1f}", (0.0, 1.0, 0.01), "writes both 0.0 and 0.01 as 0.0"),
        ("{x:.2f}", (0.001, 0.004), "writes both 0.001 and 0.004 as 0.00"),
        ("{x:.2g}", (1000, 2000), "writes both 1000 and 1001 as 1e.03"),
    ],
)
def test_a_format_that_cannot_hold_its_values_is_refused_before_any_run(study, template, x, message):
    with pytest.raises(twinopt.InputError, match=f"deck.tpl: .*{message}"):
        study(template, {"x": x})


def test_a_continuous_variable_has_only_the_decimals_that_the_program_gets(study):
    variables = {"x": {"low": 0.004, "high": 0.9999, "count": 2, "start": 0.3141}}
    fitted = study("first = {x[0]:.2f}\nsecond = {x[1]:.4f}", variables, minimise="first", method="random", budget=6)
    result = twinopt.run(fitted, workers=0)
    assert all([row["first"], row["second"]] == [row["x[0]"], row["x[1]"]] for row in result.history)
    assert (len(result.history), result.history[0]["first"], result.history[0]["second"]) == (6, 0.31, 0.3141)
    assert "from 0.01 to 0.99 in steps of 0.01" in result.notes[0]


@pytest.mark.parametrize(
    ("template", "x", "note"),
    [
        ("got = {x:.2e}", {"low": 1e-8, "high": 1e-3, "log": True}, "does not get exactly what is reported"),
        ("got = {x:6.3f}", (1.0, 500.0), "500.000 is too long"),
        ("got = {x}\nleak = {loss:.3f}", (0, 5), "writes 3.2e-06 as 0.000"),
        ("Case {x:.0f}\ngot = {x}", (0.0, 1.0), None),
        ("got = {x:10.2f}", (0.0, 1.0, 0.25), None),
    ],
)
def test_the_user_is_told_of_a_format_that_may_mislead_and_of_no_other(study, template, x, note):
    keys = {"parameters": {"loss": 3.2e-6}, "minimise": "got", "method": "random", "budget": 1}
    notes = [each for each in twinopt.run(study(template, {"x": x}, **keys), workers=0).notes if "format" in each]
    assert [note in each for each in notes] == [True] * bool(note)
