import importlib
import itertools
import json
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture
def report(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    return importlib.import_module("benchmarks.quality.report")


def lines(suite, problem, reference, **values):
    shared = {"suite": suite, "problem": problem}
    return [shared | {"method": "reference", "budget": 0, "repeat": 0, **reference}] + [
        shared | {"method": method, "budget": 200, "repeat": repeat, "value": value, "version": "1.2"}
        for method, found in values.items()
        for repeat, value in enumerate(found)
    ]


def test_gaps_are_compared_on_shared_repeats_with_held_out_problems_apart(report):
    text = report.report(
        lines("peers", "inventory", {"typical": 110, "value": 10}, auto=[11, 11, 11, 99], pysot=[13, 14, 15])
        + lines("peers", "job-shop", {"typical": 200, "value": None}, auto=[116, 116, 116], pysot=[100, 101, 102])
    )
    assert "| all (2) | 4.00% | 2.00% | 2.00 |" in text
    assert "| held out (1) | 16.0% | 1.00% | 16.00 |" in text
    assert "| inventory | 3 | 1.00% | 4.00% | 1.00% | none |" in text
    assert "| job-shop (held out) | 3 | 16.0% | 1.00% | 16.0% | pysot |" in text
    assert "`auto` is version 1.2." in text


def test_a_pick_that_breaks_a_limit_is_counted_and_gains_nothing_by_being_cheap(report):
    shared = {"suite": "kinds", "problem": "desks-6", "method": "auto", "budget": 200, "version": "1.2"}
    text = report.report([shared | {"value": value, "feasible": value > 0} for value in (-0.5, 0.03, 0.06)])
    assert "| desks-6 | 200 | auto | 3.00% | 3.00% | 6.00% | 2 of 3 |" in text


def test_the_manual_and_the_readme_hold_the_figures_of_the_stored_results(report):
    stored = list(map(json.loads, (ROOT / "benchmarks/results/quality.jsonl").read_text().splitlines()))
    assert report.report(stored) in (ROOT / "docs/quality.md").read_text(encoding="utf-8")
    assert report.headline(stored) in (ROOT / "README.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "arguments", "x"),
    [
        ("Desks", (2, 1), [5, 9]),
        ("Spares", (2, 3), [2, 4]),
        ("Links", (2, 4), [12, 8]),
        ("Stockouts", (20, 10), [120, 110]),
    ],
)
def test_a_service_model_knows_its_mean_and_its_cheapest_point(report, name, arguments, x):
    model = getattr(importlib.import_module("benchmarks.quality.exact"), name)(*arguments)
    values = np.array([next(iter(model(np.array(x), seed).values())) for seed in range(1500)])
    total = model.total(np.array(x))
    mean = {"Links": np.exp(-total), "Stockouts": 1 - np.exp(-total)}.get(name, total)
    assert values.mean() == pytest.approx(mean, abs=4 * values.std() / 1500**0.5)
    every = np.array(list(itertools.product(range(model.low, model.high + 1), repeat=2)))
    assert model.cheapest() == min(model.prices @ point for point in every if model.feasible(point))


def test_the_newsvendor_knows_its_mean(report):
    model, x = importlib.import_module("benchmarks.quality.exact").Newsvendor(2, 1), np.array([40, 90])
    values = np.array([model(x, seed)["profit"] for seed in range(3000)])
    assert values.mean() == pytest.approx(model.profit(x).sum(), abs=4 * values.std() / 3000**0.5)
