import importlib
from pathlib import Path

import pytest


@pytest.fixture
def command(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    return importlib.import_module("benchmarks.sequences.command")


def test_taillards_generator_gives_the_published_first_and_last_job(command):
    assert command.problem_of("ta001", 0).table[[0, -1]].tolist() == [[54, 79, 16, 66, 58], [94, 77, 40, 31, 28]]


def test_gaps_are_from_the_best_value_that_anything_found_in_whole_repeats(command):
    repeats = [(100, 120, 110, 104), (200, 210, 200, 150), (50, 500)]
    lines = [
        {"problem": "set-ups", "method": method, "repeat": repeat, "value": value, "seconds": 3}
        for repeat, values in enumerate(repeats)
        for method, value in zip(command.METHODS["orders"], values, strict=False)
    ]
    assert "| set-ups | 15 | 500 | 2 | 30.0% | 21.7% | 2.0% | 3 |" in command.orders_table(lines)
