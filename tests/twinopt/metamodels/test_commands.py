import csv
import json
import math
import random
from pathlib import Path

import pytest

KEPT = Path(__file__).parents[1] / "data" / "metamodel-format-1.json"
QUICK = ("--neurons", 6, "--networks", 1)


def cost(machines, speed, rule):
    return 10 + (machines - 4) ** 2 + 4 * (speed - 1.5) ** 2 + 3 * (rule == "fifo")


@pytest.fixture
def runs(bench, monkeypatch):
    monkeypatch.chdir(bench.folder)
    draw = random.Random(0)
    points = [(draw.randint(1, 8), round(draw.uniform(0.5, 2), 3), draw.choice(["fifo", "spt"])) for _ in range(120)]
    rows = [f"{m};{s};{r};{cost(m, s, r)}".replace(".", ",") for m, s, r in points]
    return bench.write("runs.csv", "\n".join(["machines;Belt speed;rule;cost", *rows, "3;1;spt;"]))


def answer(process):
    assert process.returncode == 0, process.stderr
    return json.loads(process.stdout)


def test_a_spreadsheet_of_runs_is_fitted_then_predicts_and_is_optimised(cli, runs, bench):
    (accuracy,) = answer(cli("metamodel", "fit", runs, *QUICK, "--json"))["accuracy"]
    distinct = len(set(runs.read_text().splitlines()[1:-1]))
    assert (accuracy["fitted_points"], accuracy["test_points"]) == (distinct - 30, 30)
    assert accuracy["network"]["percent_error"] < 1 < accuracy["regression"]["percent_error"]

    points = bench.write("points.csv", "rule,Belt speed,machines\nfifo,1.25,2\n")
    (row,) = csv.DictReader(cli("metamodel", "predict", "metamodel.json", points).stdout.splitlines())
    assert float(row["cost"]) == pytest.approx(cost(2, 1.25, "fifo"), abs=0.1)

    best = answer(cli("metamodel", "optimise", "metamodel.json", "--json"))["best"]
    assert best == {"machines": 4, "Belt_speed": pytest.approx(1.5, abs=0.05), "rule": "spt"}
    held = ("--fix", "rule=fifo", "--fix", "Belt_speed=0.75", "--constraint", "machines >= 6")
    found = answer(cli("metamodel", "optimise", "metamodel.json", *held, "--json"))
    assert found["best"] == {"machines": 6, "Belt_speed": 0.75, "rule": "fifo"}
    assert found["objective"] == pytest.approx(cost(6, 0.75, "fifo"), abs=0.1)


def test_a_study_is_simulated_once_and_its_finalists_can_be_evaluated(cli, bench, monkeypatch):
    monkeypatch.chdir(bench.folder)
    study = bench.study(objective='minimise = "cost"\nconstraints = ["load >= 13.5", "b <= 18"]', noise=0.0)
    assert "holds no run" in cli("metamodel", "fit", study, "--from-cache").stderr
    fitted = cli("metamodel", "fit", study, "--points", 80, "--replications", 2, "--workers", 0, *QUICK)
    assert "cost: fitted to 60 points, tested on 20 unseen ones" in fitted.stdout
    again = answer(cli("metamodel", "fit", study, "--from-cache", "--save", "again.json", *QUICK, "--json"))
    assert [entry["output"] for entry in again["accuracy"]] == ["cost", "load"]
    assert Path("again.json").read_text() == Path("metamodel.json").read_text()
    assert len(bench.calls()) == 160

    assert "a  = 5\n  b  = 9" in cli("metamodel", "optimise", "again.json", "--save", "best.csv").stdout
    checked = answer(cli("evaluate", study, "best.csv", "--workers", 0, "--replications", 1, "--json"))
    assert checked[0]["objective"] == 8


def test_a_run_s_history_is_read_with_its_study(cli, bench, monkeypatch):
    monkeypatch.chdir(bench.folder)
    study = bench.study()
    assert cli("run", study, "--workers", 0, "--out", "out").returncode == 0
    assert "--study" in cli("metamodel", "fit", "out/history.csv").stderr
    fitted = answer(cli("metamodel", "fit", "out/history.csv", "--study", study, *QUICK, "--test", 0, "--json"))
    assert list(fitted["variables"]) == ["a", "b"]
    assert fitted["accuracy"][0]["network"] is None


def test_numbered_columns_make_a_list_that_can_be_held(cli, bench, monkeypatch):
    monkeypatch.chdir(bench.folder)
    rows = [f"{a},{b},{c},{a + b - c}" for a in range(5) for b in range(2, 4) for c in range(5)]
    bench.write("runs.csv", "\n".join(["x[0],x[1],y,z", *rows]))
    assert cli("metamodel", "fit", "runs.csv", *QUICK).returncode == 0

    def best(*options):
        return answer(cli("metamodel", "optimise", "metamodel.json", "--json", *options))["best"]

    assert best() == {"x": [0, 2], "y": 4}
    assert best("--fix", "x=[1, 3]", "--maximize", "z") == {"x": [1, 3], "y": 0}
    assert best("--fix", "x[0]=3") == {"x": [3, 2], "y": 4}


def test_a_format_1_file_still_predicts(cli, bench):
    points = bench.write("points.csv", "x[0],x[1],x[2],rule\n0,2,4,spt\n")
    (row,) = answer(cli("metamodel", "predict", KEPT, points, "--json"))
    signal = 0.1 * 0 + 0.2 * 0.5 + 0.3 * 1 + 0.4 * 0 - 0.5 * 1 + 0.6 * 0.5 + 0.7 * math.sqrt(1 / 6) - 0.2
    assert row["outputs"] == {"rate": pytest.approx(5 + 2 * math.tanh(1.5 * signal))}
    assert row["objective"] == pytest.approx(row["outputs"]["rate"] - 0.6)
    assert not row["feasible"]


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda text: text[:200], "is damaged, or is no metamodel"),
        (lambda text: "[1]", "is damaged, or is no metamodel"),
        (lambda text: text.replace('"format": 1', '"format": 2'), "newer than this twinopt reads"),
        (lambda text: text.replace("0.7, ", ""), "is damaged (the weights for rate"),
        (lambda text: text.replace("0.7", "NaN"), "is damaged (networks.rate"),
        (lambda text: text.replace('"high": 4', '"high": -4'), "is damaged (variables.x"),
    ],
)
def test_a_damaged_or_newer_file_is_named_as_such(cli, bench, change, complaint):
    process = cli("metamodel", "optimise", bench.write("m.json", change(KEPT.read_text())))
    assert (process.returncode, process.stderr.count("\n")) == (2, 1)
    assert complaint in process.stderr


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["optimise", KEPT, "--fix", "rle=spt"], "did you mean 'rule'"),
        (["optimise", KEPT, "--fix", "x=9"], "9 is outside 0 to 4"),
        (["optimise", KEPT, "--fix", "x=1,2"], "it lists 2 values; give 3"),
        (["optimise", KEPT, "--fix", "x=4"], "no point on the grid meets"),
        (["optimise", KEPT, "--minimise", "rat"], "did you mean 'rate'"),
        (["fit", "runs.csv", "--output", "price"], "there is no column 'price'"),
        (["fit", "runs.csv", "--test", 0.99], "only 1 distinct points"),
        (["fit", "runs.csv", "--test", 1], "--test"),
        (["fit", "runs.csv", "--points", 10], "--points cannot be used with a CSV file"),
        (["fit", "runs.csv", "--save", "runs.csv"], "is being read"),
        (["fit", "runs.csv", "--save", "nowhere/m.json"], "cannot be written"),
    ],
)
def test_bad_input_gets_one_line(cli, runs, arguments, complaint):
    process = cli("metamodel", *arguments)
    assert (process.returncode, process.stderr.count("\n")) == (2, 1)
    assert complaint in process.stderr
