"""What the report says of the variables that drive an output."""

import random

import pytest

from twinopt.report.data import read_runs
from twinopt.report.summary.drivers import drivers
from twinopt.report.summary.run import RunSummary

SQUARE = {"a": (0.0, 1.0), "b": (0.0, 1.0)}


def driven(page):
    summary = RunSummary(page.document)
    [only] = drivers(read_runs(page.folder, summary.result), summary.result, summary.space, summary.names)
    return only


def test_the_surrogate_recovers_known_effects(reported):
    def model(x, rng):
        return 40 * (x["a"] - 0.5) ** 2 + 4 * x["b"] + {"p": 0, "q": 2, "r": 1}[x["c"]] + rng.gauss(0, 0.2)

    page = reported(model, {**SQUARE, "c": ["p", "q", "r"], "idle": (1, 20)}, budget=200)
    effects = driven(page).effects
    swings = {response.name: response.swing for response in effects.responses}
    assert list(swings) == ["a", "b", "c", "idle"]
    assert swings == pytest.approx({"a": 10, "b": 4, "c": 2, "idle": 0}, abs=0.6)
    assert 0.1 < effects.error < 0.25  # The noise alone gives a median error of 0.135.


def test_dreadful_points_do_not_blur_the_good_ones(reported):
    def model(x, rng):
        return 10 + 10 * x["b"] + 1e5 * max(0, x["a"] - 0.7) ** 2

    page = reported(model, SQUARE, budget=200, deterministic=True)
    assert driven(page).effects.responses[1].swing == pytest.approx(10, rel=0.3)


def test_replications_of_a_tested_point_are_kept_from_the_fit(reported):
    keys = {"budget": 320, "replications": 4, "confirm": 0}
    page = reported(lambda x, _: random.Random(str(x)).random(), SQUARE, **keys)
    effects = driven(page).effects
    assert effects.points == 80
    assert effects.explained < 0.3


def test_a_steep_step_is_measured_or_else_called_unknown_but_never_small(reported):
    def clinic(x, rng):
        return {"wait": 40 / x["nurses"] + (0.5 * x["rooms"] if x["rooms"] > 1 else 5000) + rng.gauss(0, 0.1)}

    keys = {"minimise": "nurses + rooms", "constraints": ["wait <= 12"], "method": "grid", "budget": 200}
    page = reported(clinic, {"nurses": (1, 9), "rooms": (1, 12)}, **keys)
    assert page.result.best == {"nurses": 4, "rooms": 2}
    first = driven(page).bars[0]
    assert (first.name, first.size) == ("Rooms", pytest.approx(5000, abs=10))
    unmeasured = driven(page.redraw(neighbours=[]))
    assert [bar.name for bar in unmeasured.bars] == ["Nurses"]
    assert "The effect of rooms is not known, and may be large" in page.words
