"""What comes before a study and after it: advice on runs, starting from a result, and keeping the winner's files."""

import json
import os
import sys
import time

import numpy as np
import pytest
from scipy import stats

import twinopt
from twinopt.actors.slurm import SlurmJob
from twinopt.engine.seeds import ESTIMATION, seed_of
from twinopt.engine.statistics.run_length import replications_for, warm_up
from twinopt.running.parallelism import idle_notes

VARIABLES = {"a": (0, 20), "b": (0, 20)}
WRITER = """
import pathlib, sys
def simulate(x, seed):
    pathlib.Path("trace.csv").write_text(f"{x['a']} {seed}")
    return (x["a"] - 3) ** 2 + seed % 7 / 10
if __name__ == "__main__":
    print(simulate({"a": int(sys.argv[1])}, int(sys.argv[2])))
"""


def bowl(x, seed):
    return (x["a"] - 3) ** 2 + (x["b"] - 7) ** 2 + np.random.default_rng([seed, x["a"]]).normal()


@pytest.mark.parametrize("share", [0.05, 0.01, 0.5])
def test_the_replications_are_the_fewest_whose_interval_is_that_narrow(share):
    def half_width(runs):
        return stats.t.ppf(0.975, runs - 1) * 3 / np.sqrt(runs)

    runs = replications_for(-20, 3, share)
    assert half_width(runs) <= 20 * share
    assert runs == 2 or half_width(runs - 1) > 20 * share


def test_the_warm_up_ends_where_the_series_has_settled():
    noise = np.random.default_rng(0).normal(0, 0.1, 500)
    assert warm_up(np.minimum(np.arange(500) / 10, 10) + noise) == 100
    assert warm_up(np.arange(500) / 10 + noise) is None


def test_check_says_how_many_runs_and_warns_of_a_run_that_is_too_short(bench, cli):
    model = """
        def simulate(x, seed, **_):
            return {"cost": 10 + seed % 5, "queue": [min(t, 40) for t in range(200)], "stock": list(range(200))}
    """
    bench.write("model.py", model)
    said = cli("check", bench.study(), "--workers", 0).stdout
    assert "runs for ±5%" in said
    assert "queue settles after 40 of its 200 values" in said
    assert "write mean(queue[40:])" in said
    assert "If stock should reach a steady state, the run is too short" in said


def test_a_study_begins_from_the_finalists_of_a_result_folder(search, tmp_path):
    earlier = search(bowl, method="de", budget=120)
    earlier.save(tmp_path / "last week")
    designs = [earlier.best, *(each["point"] for each in earlier.finalists if each["point"] != earlier.best)]
    assert len(designs) > 1
    later = search(bowl, starts=tmp_path / "last week", method="random", budget=30)
    assert [{"a": row["a"], "b": row["b"]} for row in later.history[: len(designs)]] == designs
    with pytest.raises(twinopt.InputError, match=r"no design in .* suits this study: .*a"):
        search(bowl, {"a": (15, 20), "b": (0, 20)}, starts=tmp_path / "last week")
    with pytest.raises(twinopt.InputError, match=r"has no result\.json"):
        search(bowl, starts=tmp_path)


@pytest.mark.parametrize("model", ["model.py", {"command": [sys.executable, "-S", "model.py", "{a}", "{seed}"]}])
def test_the_files_of_the_winners_first_confirming_run_are_kept(model, tmp_path):
    (tmp_path / "model.py").write_text(WRITER)
    keys = {"keep": ["trace.csv"], "method": "grid", "budget": 10, "folder": tmp_path, "workers": 0}
    for out in ("first", "again"):
        result = twinopt.optimise(model, {"a": (2, 4)}, out=tmp_path / out, **keys)
        assert (tmp_path / out / "trace.csv").read_text() == f"3 {seed_of(0, ESTIMATION)}"
    assert result.simulated == 0
    with pytest.warns(UserWarning, match=r"the run wrote no trase\.csv"):
        twinopt.optimise(model, {"a": (2, 4)}, out=tmp_path / out, **keys | {"keep": "trase.csv"})


def test_resimulate_makes_every_run_anew(bench, cli):
    file = bench.study('method = "random"\nbudget = 12')
    counts = [
        json.loads(cli("run", file, "--workers", 0, "--json", *flag).stdout)["simulated"]
        for flag in ([], ["--resimulate"], [])
    ]
    assert counts == [12, 12, 0]


def test_fast_follows_the_workers_and_idle_ones_are_named():
    study = twinopt.Study(bowl, VARIABLES, budget=600)
    assert (study.plan.order, study.replace(fast=True).plan.order) == ("asked", "arrival")
    assert idle_notes(study.plan, 4) == []
    assert "of the 64 workers busy. Run with --fast" in idle_notes(study.plan, 64)[0]


@pytest.mark.parametrize(("left", "seconds"), [("4:00", 225), ("1-02:00:00", 93_300), ("UNLIMITED", None)])
def test_a_slurm_job_leaves_time_to_write_the_report(left, seconds, tmp_path, monkeypatch):
    (tmp_path / "squeue").write_text(f"#!/bin/sh\necho {left}\n")
    (tmp_path / "squeue").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    deadline = SlurmJob.present().deadline
    assert (deadline and deadline - time.time()) == (seconds and pytest.approx(seconds, abs=10))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"address": "slurm"}, "this is no SLURM job"),
        ({"memory": 4}, 'give it with a unit, as in "4 GB"'),
        ({"resources": {"GPU": 1}}, "write model.gpus"),
        ({"keep": ["../trace.csv"]}, "give a relative name"),
    ],
)
def test_a_mistake_is_refused_with_its_cure(keys, message, tmp_path, monkeypatch):
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    with pytest.raises(twinopt.InputError, match=message):
        twinopt.optimise(bowl, VARIABLES, folder=tmp_path, **keys)


def test_a_cache_in_a_ray_jobs_own_folder_gets_a_warning(tmp_path):
    cache = tmp_path / "session_2025" / "runtime_resources" / "working_dir_files" / "cache"
    with pytest.warns(UserWarning, match="will be deleted with it"):
        twinopt.optimise(bowl, VARIABLES, method="random", budget=2, workers=0, cache=cache)
