import importlib
from pathlib import Path

import pytest


@pytest.fixture
def report(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    return importlib.import_module("benchmarks.quality.report").report


def lines(suite, problem, reference, **values):
    shared = {"suite": suite, "problem": problem}
    return [shared | {"method": "reference", "budget": 0, "repeat": 0, **reference}] + [
        shared | {"method": method, "budget": 200, "repeat": repeat, "value": value, "interval": [4, 6]}
        for method, found in values.items()
        for repeat, value in enumerate(found)
    ]


def test_gaps_are_compared_on_shared_repeats_with_held_out_problems_apart(report):
    text = report(
        lines("peers", "inventory", {"typical": 110, "value": 10}, auto=[11, 11, 11, 99], pysot=[13, 14, 15])
        + lines("peers", "job-shop", {"typical": 200, "value": None}, auto=[116, 116, 116], pysot=[100, 101, 102])
    )
    assert "| all (2) | 4.00% | 2.00% | 2.00 | – |" in text
    assert "| held out (1) | 16.0% | 1.00% | 16.00 | – |" in text
    assert "| inventory | 3 | 1.00% | 4.00% | none |" in text
    assert "| job-shop (held out) | 3 | 16.0% | 1.00% | pysot |" in text


def test_coverage_is_of_the_exact_value_with_its_own_sign(report):
    text = report(lines("coverage", "flow-line", {"sign": -1, "value": -6}, auto=[-5, -4.5, -3, -5.5]))
    assert "| flow-line | auto | 200 | 4 | 3 | 75.0% |" in text
