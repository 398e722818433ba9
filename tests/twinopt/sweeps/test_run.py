import csv
import json

import pytest

import twinopt

SWEEP = """
[sweep]
repeats = 3
{keys}
[sweep.methods.de]
population = ["4n", "6n"]
crossover = {{ low = 0.4, high = 0.8, step = 0.4 }}
[sweep.methods.random]
{more}
"""


def study_of(bench, keys="", more="", **others):
    return bench.study("budget = 50\nseed = 4", more=SWEEP.format(keys=keys, more=more), **others)


def test_each_experiment_equals_the_single_run_with_its_setting_and_seed(bench):
    study = study_of(bench, keys='rank_by = "criteria"')
    result = twinopt.sweep(study, workers=0)
    assert len(set(bench.calls())) == len(bench.calls()) == result.simulated
    assert (len(result.series), result.runs) == (5, 5 * 3 * 50)
    assert [series["score"] for series in result.series] == sorted(series["score"] for series in result.series)
    for series in result.series[::2]:
        keys = {"method": series["method"], "settings": series["settings"], "workers": 0}
        assert series["values"] == [twinopt.run(study, seed=seed, **keys).objective for seed in (4, 5, 6)]
    assert result.to_pandas()["score"].tolist() == [series["score"] for series in result.series]


def test_a_stopped_sweep_resumes_and_a_new_method_runs_only_its_own_series(bench, tmp_path):
    stopped = twinopt.sweep(study_of(bench, pause=0.002), workers=0, progress=lambda progress: progress.finished >= 2)
    resumed = twinopt.sweep(study_of(bench, pause=0.002), workers=0)
    assert (stopped.stopped, resumed.stopped) == ("callback", "finished")
    assert 2 <= resumed.resumed < 15
    assert len(set(bench.calls())) == len(bench.calls())
    wider = twinopt.sweep(study_of(bench, more="[sweep.methods.tabu]", pause=0.002), workers=0)
    assert (wider.experiments, wider.resumed) == (18, 15)
    assert resumed.series == twinopt.sweep(study_of(bench), workers=0, cache=tmp_path / "fresh").series


def test_stored_experiments_are_not_taken_for_another_objective(bench):
    twinopt.sweep(study_of(bench), workers=0)
    assert twinopt.sweep(study_of(bench, objective='maximise = "cost"'), workers=0).resumed == 0


def test_the_memory_policies_change_where_hits_come_from_and_nothing_else(bench, tmp_path, cli):
    results = {}
    for policy in ('"none"', "20", '"all"'):
        study = study_of(bench, keys=f"memory = {policy}", more="[simulation]\nconfirm = 10")
        cache = tmp_path / policy.strip('"')
        twinopt.evaluate(
            study, [{"a": a, "b": b} for a in range(21) for b in range(21)], replications=1, workers=0, cache=cache
        )
        results[policy] = twinopt.sweep(study, workers=0, cache=cache)
    none, latest, everything = results.values()
    assert none.series == latest.series == everything.series
    assert 0 == none.hits["memory"] < latest.hits["memory"] < everything.hits["memory"]
    assert none.hits["store"] >= 600 > everything.hits["store"] == 0
    rows = csv.DictReader(cli("cache", "export", study, "--cache", cache).stdout.splitlines())
    assert sum(int(row["asked"]) for row in rows) == 21 * 21 + everything.runs


def test_histories_are_written_on_request(bench, tmp_path):
    twinopt.sweep(study_of(bench), workers=0)
    twinopt.sweep(study_of(bench, keys="histories = true"), workers=0, out=tmp_path / "out")
    assert [len(file.read_text().splitlines()) for file in (tmp_path / "out" / "histories").iterdir()] == [51] * 15
    assert {"result.json", "series.csv", "report.html"} < {file.name for file in (tmp_path / "out").iterdir()}


def test_methods_are_ranked_over_several_models(bench):
    bench.study("budget = 999")
    text = "[search]\nbudget = 60\n[sweep]\nmodels = ['de-jong', 'study.toml']\nrepeats = 2\nmethods = ['grid', 'de']"
    result = twinopt.sweep(bench.write("both.toml", text), workers=0)
    assert (result.runs <= 8 * 60, {series["model"] for series in result.series}) == (
        True,
        {"de-jong", "model.py:simulate"},
    )
    for method in result.methods:
        assert method["score"] == pytest.approx(
            sum(s["score"] for s in result.series if s["method"] == method["method"]) / 2
        )


def test_a_dry_run_counts_the_papers_grid(bench, cli):
    study = study_of(bench, keys="sample = 200", more='[sweep.methods.pso]\ngrid = "paper"')
    size = json.loads(cli("sweep", study, "--dry-run", "--json").stdout)
    assert (size["methods"][-1]["settings"], size["series"], size["experiments"]) == (470_400_000, 205, 615)
    assert "470,400,000" in cli("sweep", study, "--dry-run").stdout
    assert not bench.calls()


@pytest.mark.parametrize(
    ("keys", "more", "words"),
    [
        ("", "[sweep.methods.dee]", "did you mean 'de'"),
        ("", "[sweep.methods.tabu]\nradis = [1, 2]", "sweep.methods.tabu: unknown key 'radis'; did you mean 'radius'"),
        ("", "[sweep.methods.tabu]\nradius = [1, -2]", "sweep.methods.tabu.radius"),
        ("", "[sweep.methods.pso]\ngrid = 'paper'", "add sample = 200"),
        ("memory = 'some'", "", "sweep.memory"),
        ("rank_by = 'speed'", "", "sweep.rank_by"),
        ("weights = [1, 2]", "", "sweep.weights"),
    ],
)
def test_a_wrong_sweep_is_refused_before_any_run(bench, keys, more, words):
    with pytest.raises(twinopt.InputError, match=words):
        twinopt.sweep(study_of(bench, keys, more), workers=0)
    assert not bench.calls()


def test_a_method_makes_the_same_runs_in_a_sweep_as_alone_on_a_model_without_noise(tmp_path):
    model = {"builtin": "rosenbrock", "parameters": {"dimension": 2}}
    study = twinopt.Study(model, budget=60, folder=tmp_path, sweep={"methods": ["de"], "repeats": 1})
    assert study.plan.reserve
    twinopt.sweep(study, workers=0)
    assert twinopt.run(study, method="de", workers=0).simulated == 0
