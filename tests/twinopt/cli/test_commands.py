import csv
import json
import shutil
from pathlib import Path

import pytest

import twinopt
from twinopt.engine.store.store import Store

GRID = 'method = "grid"\nbudget = 1000'
SMALL = {"variables": "a = { low = 1, high = 4 }\nb = { low = 6, high = 8 }", "more": "[simulation]\nconfirm = 0"}


def test_run_prints_one_object_whose_keys_are_the_results_attributes(bench, cli):
    bench.write(
        "model.py",
        "import os\ndef simulate(x, **_):\n    print(1)\n    os.system('echo 2')\n    return {'cost': x['a']}\n",
    )
    done = cli("run", bench.study(), "--workers", 0, "--json", "--budget", 12, "--method", "random", "--seed", 3)
    printed, result = json.loads(done.stdout), twinopt.run(bench.study(), workers=0, budget=12, method="random", seed=3)
    promised = {
        "best",
        "objective",
        "interval",
        "outputs",
        "feasible",
        "runs",
        "simulated",
        "cache_hits",
        "failed",
        "stopped",
        "seconds",
    }
    assert promised <= set(printed) == set(result.to_dict())
    assert (done.returncode, printed["best"], printed["runs"], result.simulated) == (0, result.best, 12, 0)
    assert {file.name for file in (bench.folder / "study-results").iterdir()} == {
        "result.json",
        "history.csv",
        "report.html",
    }


def test_a_wrong_address_is_not_blamed_on_the_study_file(bench, cli):
    done = cli("run", bench.study(), "--address", "local")
    assert (done.returncode, done.stderr.startswith("address: local is not")) == (2, True)


def test_a_result_that_cannot_be_written_is_still_printed(bench, cli):
    (bench.folder / "study-results" / "history.csv").mkdir(parents=True)
    done = cli("run", bench.study(), "--workers", 0)
    assert (done.returncode, done.stderr.count("were not all written"), "Best settings" in done.stdout) == (0, 1, True)


def test_a_model_that_cannot_be_loaded_exits_with_1_and_its_traceback(bench, cli):
    bench.write("model.py", "import no_such_package\ndef simulate(x, **_): ...\n")
    done = cli("run", bench.study(), "--workers", 0)
    assert (done.returncode, done.stdout) == (1, "")
    assert 'model.py", line 1' in done.stderr
    assert "hosts.py" not in done.stderr


def test_evaluate_reads_a_spreadsheets_csv_and_names_a_wrong_row(bench, cli):
    study = bench.study(variables="a = { low = 0.0, high = 4.0, step = 0.5 }\nb = { low = 6, high = 8 }", noise=0)
    (points := bench.folder / "points.csv").write_text("Our trials\n\n A ;B\n2,5;7\n3;8\n", encoding="utf-16")
    rows = json.loads(cli("evaluate", study, points, "--workers", 0, "--json").stdout)
    assert [(row["point"], row["objective"]) for row in rows] == [({"a": 2.5, "b": 7}, 0.25), ({"a": 3.0, "b": 8}, 1)]
    done = cli("evaluate", study, bench.write("points.csv", "a,b\n1,7\n1.2,7\n"))
    assert (done.returncode, "line 3" in done.stderr, "off the grid" in done.stderr) == (2, True, True)


@pytest.mark.parametrize("kind", ["python", "simpy", "command"])
def test_init_writes_a_study_that_runs_as_it_is(tmp_path, cli, kind):
    assert cli("init", tmp_path, "--kind", kind).returncode == 0
    result = twinopt.run(tmp_path / "study.toml", workers=0, budget=10)
    assert (result.failed, set(result.outputs)) == (0, {"wait", "longest_wait"})
    assert cli("init", tmp_path).returncode == 2


def test_check_reports_outputs_noise_and_whether_a_seed_repeats(bench, cli):
    found = json.loads(cli("check", bench.study(noise=5), "--json", "--seeds", 60).stdout)
    assert found["outputs"]["cost"]["deviation"] == pytest.approx(5, rel=0.3)
    assert (found["outputs"]["load"]["deviation"], found["repeatable"], found["points"]) == (0, True, 441)
    bench.write("model.py", "import os\ndef simulate(x, **_):\n    return {'cost': int.from_bytes(os.urandom(6))}\n")
    assert "ANOTHER result" in cli("check", bench.study()).stdout


def test_exported_runs_can_be_imported_and_are_not_simulated_again(bench, cli, tmp_path):
    study = bench.study(GRID, **SMALL)
    first = twinopt.run(study, workers=0, replications=2)
    assert cli("cache", "export", study, runs := tmp_path / "runs.csv").returncode == 0
    for imported in (24, 0):
        assert (
            json.loads(cli("cache", "import", study, runs, "--cache", tmp_path / "new", "--json").stdout)["imported"]
            == imported
        )
    second = twinopt.run(study, workers=0, replications=2, cache=tmp_path / "new")
    assert (second.simulated, second.history) == (0, first.history)


def test_rows_of_one_point_are_imported_as_its_replications(bench, cli):
    study = bench.study(GRID, **SMALL)
    cli("cache", "import", study, bench.write("old.csv", "A;b;Cost;load;note\n1;6;10,5;7;ok\n1;6;11,5;7;fine\n"))
    assert twinopt.evaluate(study, [{"a": 1, "b": 6}], replications=2, workers=0)[0]["objective"] == 11
    assert not bench.calls()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a,b,cost\n1,6,1\n1.5,6,2\n", "line 3"),
        ("a,b,load\n1,6,1\n", "the output 'cost'"),
        ("a,b,cost\n1,6,1\n2,6,oops\n", "line 3"),
        ("a,b,cost,seed\n1,6,1,42\n", "not this study's seed"),
        ("a,b,cost,replication\n1,6,1,0\n1,6,2,0\n", "line 3"),
    ],
)
def test_a_wrong_import_stores_nothing(bench, cli, text, words):
    done = cli("cache", "import", bench.study(GRID, **SMALL), bench.write("old.csv", text))
    assert (done.returncode, words in done.stderr) == (2, True)
    assert not (bench.folder / ".twinopt").exists()


def test_a_row_outside_the_bounds_is_left_out_of_an_import_and_of_the_starts(bench, cli):
    study, file = bench.study(GRID, **SMALL), bench.write("old.csv", "a,b,cost\n1,6,1\n999,6,2\n")
    with pytest.warns(UserWarning, match="line 3.*a = 999 is outside"):
        assert json.loads(cli("cache", "import", study, file, "--json").stdout)["imported"] == 1
    with pytest.warns(UserWarning, match="line 3.*a = 999 is outside"):
        assert len(twinopt.load(study, starts="old.csv").problem.space.starts) == 1


def test_a_choice_is_no_formula_in_an_export(bench, cli):
    bench.write("model.py", "def simulate(x, **_):\n    return {'cost': len(x['rule'])}\n")
    study = bench.study(GRID, variables='rule = { choices = ["=1+1", "@x"] }', model="deterministic = true")
    twinopt.run(study, workers=0)
    assert [row["rule"][0] for row in csv.DictReader(cli("cache", "export", study).stdout.splitlines())] == ["'", "'"]


def test_prune_deletes_only_what_it_is_told_to(bench, cli):
    for version in (1, 2):
        twinopt.run(study := bench.study(GRID, model=f"version = {version}", **SMALL), workers=0)

    def held():
        return sorted(
            (model["current"], model["runs"])
            for model in json.loads(cli("cache", "info", study, "--json").stdout)["models"]
        )

    assert cli("cache", "prune", study).returncode == 2
    for options in (["--stale", "--dry-run"], ["--failed"], ["--older-than", 1]):
        assert cli("cache", "prune", study, *options).returncode == 0
        assert held() == [(False, 12), (True, 12)]
    cli("cache", "prune", study, "--stale")
    assert held() == [(True, 12)]
    assert twinopt.run(study, workers=0).simulated == 0


def test_a_store_of_format_1_opens_whole_and_serves_its_study(tmp_path):
    """Every release must pass this, with the files in data/format-1 left as they are."""
    folder = Path(shutil.copytree(Path(__file__).parents[1] / "data" / "format-1", tmp_path / "copy"))
    with Store(folder / "cache") as store:
        assert [(table.runs, table.failed) for table in store.tables()] == [(24, 2)]
    result = twinopt.run(folder / "study.toml", workers=0, cache=folder / "cache")
    assert (result.runs, result.simulated, result.failed) == (24, 0, 2)
    for row in result.history:
        expected = sum(row[f"buffer[{i}]"] for i in (0, 1)) * row["speed"] + row["seed"] % 7
        assert row["cost"] == expected or "jammed" in row["error"]
