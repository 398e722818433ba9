"""The SimPy model in examples/."""

import runpy
import tomllib
from pathlib import Path

import numpy as np
import pytest

from twinopt.engine.problem.problem import Problem
from twinopt.engine.space.space import Space

FOLDER = Path(__file__).parents[3] / "examples" / "simpy_line"
simulate = runpy.run_path(str(FOLDER / "line.py"))["simulate"]


def test_every_order_is_finished_scrapped_or_lost():
    outputs = simulate({"speed": 1.5, "rack": 2, "welders": 2, "packers": 2, "rule": "shortest"}, 1, hours=500)
    assert outputs["throughput"] + outputs["scrap"] + outputs["lost"] == pytest.approx(12, rel=0.04)
    # Two welders at 14 minutes an order are the bottleneck.
    assert outputs["throughput"] == pytest.approx(2 * 60 / 14, rel=0.04)


def test_with_room_to_spare_only_the_cutter_queues_and_follows_pollaczek_khinchine():
    outputs = simulate({"speed": 2.0, "rack": 99, "welders": 99, "packers": 99, "rule": "oldest"}, 1, hours=500)
    mean, variance = 5 / 2, (2 / 3) / 4
    wait = 0.2 * (mean**2 + variance) / (2 * (1 - 0.2 * mean))
    assert outputs["lead_time"] == pytest.approx(wait + mean + 14 + 7, rel=0.02)
    assert outputs["scrap"] == pytest.approx(12 * 0.16, rel=0.1)


def test_the_study_fits_the_model_and_its_start_can_be_bettered():
    study = tomllib.loads((FOLDER / "line.toml").read_text())
    table = study["objective"]
    objective = Problem.of(Space.read(study["variables"]), table["maximise"], True, table["constraints"])
    space = objective.space
    better = space.encode({"speed": 1.25, "rack": 3, "welders": 3, "packers": 2, "rule": "shortest"})
    points = np.array([space.start, better])
    runs = [[simulate(x, seed, **study["model"]["parameters"]) for x in space.decode(points)] for seed in range(5)]
    (cost, margin), (new_cost, new_margin) = np.mean(
        [objective.score_runs(points, records) for records in runs], axis=0
    )
    assert new_margin < 0 < margin
    assert new_cost < cost
