import random

import numpy as np
import pytest
from scipy import stats

import twinopt
from twinopt.engine.experiment.summary import Summary
from twinopt.sweeps.plan import SweepTable
from twinopt.sweeps.ranking import entries_of, rank_series
from twinopt.sweeps.series import RunningSeries, score_series


def ranked(values, rank_by="quality", found_at=None, fresh=None):
    """`values` has the final values of each series, which are named by their places."""
    finished = []
    for number, own in enumerate(values):
        series = RunningSeries(number, str(number), {}, b"", 100, 100)
        for repeat, value in enumerate(own):
            summary = ({}, value, found_at[number] if found_at else 1, 200, 0, "budget", 2, [1, 1e6], [1, 1e6], [value])
            series.summaries[repeat] = Summary(*summary, fresh=list(fresh[number]) if fresh else [])
        finished.append(series.finish(1, keeping=False))
    return rank_series(entries_of(score_series(finished, "model", 1, 200, None, SweepTable()), finished), rank_by)


def test_the_best_results_come_first_though_the_papers_score_favours_ending_early():
    values = [[60, 70, 68, 90, 50, 75], [0.9, 1.2, 0.5, 0.8, 2, 1], [9, 12, 8, 20, 7, 10]]
    rows = ranked(values, found_at=[20, 190, 150])
    assert [(row["method"], row["tied"]) for row in rows] == [("1", True), ("2", False), ("0", False)]
    ranks = stats.rankdata(values).reshape(3, 6)
    assert [row["beats"] for row in rows] == pytest.approx(((18 - ranks) / 17).mean(axis=1)[[1, 2, 0]])
    paired = stats.ttest_rel(ranks[2] / 17, ranks[1] / 17).confidence_interval(1 - 0.05 / 3)
    assert rows[1]["behind_interval"] == pytest.approx(tuple(paired))
    assert ranked(values, "criteria", found_at=[20, 190, 150])[0]["method"] == "0"


def test_an_experiment_that_found_nothing_is_the_worst():
    assert [row["method"] for row in ranked([[1, None, None], [5, 6, 7]])] == ["1", "0"]


def test_among_equal_methods_one_is_seldom_called_worse():
    sweeps = np.random.default_rng(0).lognormal(size=(300, 5, 6)).tolist()
    assert sum(not all(row["tied"] for row in ranked(values)) for values in sweeps) <= 0.08 * 300


@pytest.mark.parametrize(("gap", "tied"), [(0.1, True), (3, False)])
def test_a_lead_in_every_repeat_counts_only_if_the_fresh_seeds_bear_it_out(gap, tied):
    fresh = [[0.0] * 12, [gap + (-1) ** seed for seed in range(12)]]
    assert ranked([[0] * 8, [gap] * 8], fresh=fresh)[1]["tied"] == tied


def test_a_sweep_on_pure_noise_names_no_winner(tmp_path):
    def model(x, seed):
        return random.Random(f"{seed} {x}").gauss(0, 1)

    sweep = {"repeats": 8, "methods": ["grid", "random"]}
    study = twinopt.Study(model, {"a": (0, 99)}, budget=30, sweep=sweep, folder=tmp_path)
    result = twinopt.sweep(study, workers=0)
    assert result.to_dict()["rank_by"] == "quality"
    assert "are too close to call" in str(result).splitlines()[0]
