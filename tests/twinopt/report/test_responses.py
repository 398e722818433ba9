import json
import random

import numpy as np
import pytest

import twinopt
from twinopt.report.data import read_runs
from twinopt.report.sensitivity.effects import estimate_effects

WORK = [2.6, 6.2, 8.7, 4.4]
CELLS = {"crew": {"low": 2, "high": 12, "count": 4}}


def flow_time(crew):
    """More hands never hurt, and too few in any one cell make the queue run away."""
    spare = np.subtract(crew, WORK)
    return 100 + np.where(spare > 0, 15 / (np.abs(spare) + 0.4), 60 - 90 * spare).sum()


def reported(model, folder, **keys):
    experiment = twinopt.Experiment(CELLS, **keys)
    while runs := experiment.ask():
        for run in runs:
            experiment.tell(run, model(run.x["crew"], random.Random(run.seed)))
    result = experiment.result()
    result.save(folder)
    document = json.loads((folder / "result.json").read_text(encoding="utf-8"))
    return result, estimate_effects(read_runs(folder, document), document).responses


def drawn(result, responses):
    """Each point on a curve, and its band."""
    for response in responses:
        for row in np.flatnonzero(~np.isnan(response.means)):
            crew = list(result.best["crew"])
            crew[int(response.name[-2])] = response.places[row]
            yield crew, response.lows[row], response.highs[row]


@pytest.mark.parametrize("keys", [{"budget": 56, "deterministic": True}, {"budget": 150, "method": "random"}])
def test_no_curve_contradicts_the_simulator_or_breaks_a_constraint(keys, tmp_path):
    noise = 0 if keys.get("deterministic") else 5
    result, responses = reported(
        lambda crew, rng: flow_time(crew) + noise * rng.gauss(0, 1), tmp_path, constraints=["sum(crew) <= 27"], **keys
    )
    points = list(drawn(result, responses))
    assert len(points) > 8
    for crew, low, high in points:
        assert sum(crew) <= 27
        assert low <= flow_time(crew) <= high


def test_a_curve_ends_where_runs_break_a_limit_on_an_output(tmp_path):
    keys = {"minimise": "sum(crew)", "constraints": ["time <= 170"], "budget": 60, "deterministic": True}
    result, responses = reported(lambda crew, _: {"time": flow_time(crew)}, tmp_path, **keys)
    points = list(drawn(result, responses))
    assert points
    assert all(flow_time(crew) <= 170 for crew, _, _ in points)
    assert "Breaks the constraint" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_neighbours_are_shown_as_the_simulator_gives_them(tmp_path):
    keys = {"constraints": ["sum(crew) <= 27"], "budget": 56, "deterministic": True}
    result, responses = reported(lambda crew, _: flow_time(crew), tmp_path, **keys)
    assert len(result.neighbours) == sum(len(response.measured) for response in responses) >= 4
    for neighbour in result.neighbours:
        assert neighbour["change"] == pytest.approx(flow_time(neighbour["point"]["crew"]) - result.objective)
