"""What a user is told when the noise is awkward."""

import random
import re

import pytest

import twinopt


def solve(model, variables, folder=None, **keys):
    experiment = twinopt.Experiment(variables, **{"method": "random", **keys})
    while runs := experiment.ask():
        for run in runs:
            outputs = model(run.x, random.Random(run.seed))
            experiment.fail(run, "deadlock") if outputs is None else experiment.tell(run, outputs)
    result = experiment.result()
    if folder:
        result.save(folder)
    return result


def test_a_winner_that_fails_is_the_first_thing_said(tmp_path):
    result = solve(lambda x, rng: x["a"] + rng.random() if rng.random() > 0.3 else None, {"a": (0, 3)}, tmp_path)
    errors = [bool(run["error"]) for run in result.history if run["a"] == result.best["a"]]
    count = f"failed in {sum(errors)} of {len(errors)} runs"
    assert str(result).startswith(f"Warning: these settings {count} ({sum(errors) / len(errors):.0%}")
    assert f"<h1>The best settings found {count}</h1>" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert result.best_fails["interval"][0] < 0.3 < result.best_fails["interval"][1]


def test_a_limit_that_holds_nowhere_is_never_called_sure():
    def model(x, rng):
        return {"late": rng.random() < 0.1, "cost": x["a"] + rng.gauss(0, 1)}

    keys = {"minimise": "cost", "constraints": ["late <= 0.05"], "budget": 40}
    results = [solve(model, {"a": (0, 99)}, simulation_seed=seed, **keys) for seed in range(40)]
    lucky = [result for result in results if not result.outputs["late"]]
    assert lucky
    assert max(result.constraints[0]["confidence"] for result in results) < 0.65
    assert all("--fresh --replications" in " ".join(result.notes) for result in lucky)


def test_an_unmet_rare_event_gives_no_interval_and_says_how_many_runs_would():
    result = solve(lambda x, rng: x["a"] + 20 * (rng.random() < 1e-6), {"a": (0, 99)}, budget=40)
    assert result.interval is None
    assert "the same on all 12 fresh seeds" in str(result)
    assert "59 would" in result.notes[0]


def test_a_limit_in_tiny_units_is_kept_and_told_in_them():
    keys = {"minimise": "wall", "constraints": ["leak <= 1e-13"], "budget": 100}
    result = solve(lambda x, rng: {"leak": 1.05e-12 / x["wall"] * rng.gauss(1, 0.01)}, {"wall": (1, 30)}, **keys)
    assert result.best == {"wall": 11}
    assert result.constraints[0]["slack"] == pytest.approx(1e-13 - 1.05e-12 / 11, rel=0.2, abs=0)
    assert re.search(r"met; 9\.5\d*e-14 .* under the limit of 1e-13", str(result))


def test_a_precision_that_is_out_of_reach_says_what_it_would_take():
    result = solve(lambda x, rng: 10 + x["a"] + rng.gauss(0, 1), {"a": (0, 99)}, precision="0.5 %")
    assert "precision of 0.5% was not reached" in result.notes[0]
    assert f"About {result.runs_needed:,} would" in result.notes[0]


@pytest.mark.parametrize("precision", [0, -1, "0%", "tight", "1%%", True, [1], float("nan"), 10**400], ids=range(9))
def test_a_bad_precision_is_refused(precision):
    with pytest.raises(twinopt.InputError, match=r"simulation\.precision: .* is no precision"):
        twinopt.Experiment({"a": (0, 9)}, precision=precision)


def test_precision_needs_a_confirmation():
    with pytest.raises(twinopt.InputError, match="confirm = 0 turns off"):
        twinopt.Experiment({"a": (0, 9)}, precision=1, confirm=0)


def test_fresh_seeds_are_none_that_the_study_used(bench):
    study = bench.study()
    result = twinopt.run(study, workers=0)
    before = len(bench.calls())
    (row,) = twinopt.evaluate(study, [result.best], fresh=True, replications=result.confirmed, workers=0)
    assert len(bench.calls()) == before + result.confirmed
    assert row["objective"] != result.objective
    assert row["output_intervals"] == {"cost": row["interval"], "load": None}


def test_a_gain_in_doubt_says_how_many_pairs_would_show_it():
    experiment = twinopt.Experiment({"a": {"low": 0, "high": 1, "start": 1}}, method="grid", budget=102, confirm=100)
    while runs := experiment.ask():
        for run in runs:
            # Only the estimate's seeds have noise, of 10 either way, and only at the start point.
            swing = 10 * (-1) ** run.replication * (run.replication >= 2_000_000)
            experiment.tell(run, run.x["a"] * (1 + swing) + random.Random(run.seed).random())
    result = experiment.result()
    [note] = result.notes
    assert int(note.rpartition(" ")[2].rstrip(".")) == pytest.approx((1.96 * 10 / result.start["gain"]) ** 2, rel=0.2)
