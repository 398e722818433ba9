import csv
import html
import json
import math
import random
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import twinopt
from twinopt.report.data import read_runs
from twinopt.report.summary.drivers import drivers
from twinopt.report.summary.run import RunSummary

DATA = Path(__file__).parents[1] / "data"
SQUARE = {"a": (0.0, 1.0), "b": (0.0, 1.0)}


@pytest.fixture
def redraw(cli):
    def call(folder):
        done = cli("report", folder)
        assert (done.returncode, done.stdout.strip()) == (0, str(folder / "report.html"))

    return call


def copy_of(kind, tmp_path):
    return Path(shutil.copytree(DATA / f"{kind}-format-1", tmp_path / kind))


def document_of(folder):
    return json.loads((folder / "result.json").read_text(encoding="utf-8"))


def rewrite(folder, document):
    (folder / "result.json").write_text(json.dumps(document), encoding="utf-8")


def page_of(folder):
    return (folder / "report.html").read_text(encoding="utf-8").partition("</main>")[0]


def words_of(folder):
    body = re.sub(r"<script>.*?</script>", "", page_of(folder).partition("<main>")[2], flags=re.S)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", body)).split())


def charts_of(folder):
    return [json.loads(chart) for chart in re.findall(r"charts\.push\((.*)\);</script>", page_of(folder))]


def trace_of(chart, name):
    return next(trace for trace in chart["data"] if trace.get("name") == name)


def rows_of(folder):
    with (folder / "history.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def study_of(model, variables, tmp_path, **keys):
    """Runs the study here, through ask and tell, and returns its result and its folder."""
    stop = keys.pop("stop", math.inf)
    experiment = twinopt.Experiment(variables, **{"method": "random", "budget": 60, **keys})
    told = 0
    while told < stop and not experiment.done:
        for run in experiment.ask():
            told += 1
            outputs = model(run.x, random.Random(f"{run.seed}{run.x}"))
            experiment.fail(run) if outputs is None else experiment.tell(run, outputs)
    result = experiment.result()
    result.save(tmp_path)
    return result, tmp_path


def effects_of(folder):
    summary = RunSummary(document_of(folder))
    [objective] = drivers(read_runs(folder, summary.result), summary.result, summary.space)
    return objective.effects


@pytest.mark.parametrize("kind", ["run", "sweep"])
def test_a_folder_of_format_1_opens(kind, tmp_path, redraw):
    folder = copy_of(kind, tmp_path)
    redraw(folder)
    headings = {
        "run": "Settings|Constraints|Outputs|What the constraints cost|Which variables matter|"
        "Variables that ended on a bound|How the search went|The finalists|Failed runs|Time",
        "sweep": "The ranking|The leading setting, ready to paste|The series of each method|"
        "Quality|Speed|Convergence|Objective values|"
        "The effect of each setting",
    }[kind].split("|")
    found = [heading.strip() for heading in re.findall(r"<h[23]>([^<]*)", page_of(folder))]
    assert [heading for heading in dict.fromkeys(found) if heading in headings] == headings


def test_the_report_imports_nothing_heavy(tmp_path):
    script = (
        "import contextlib, sys, twinopt.cli\n"
        "for folder in sys.argv[1:]:\n"
        "    sys.argv[1:] = ['report', folder]\n"
        "    with contextlib.suppress(SystemExit): twinopt.cli.main()\n"
        "print(sorted({'torch', 'numba', 'pandas', 'plotly', 'ray'} & set(sys.modules)))"
    )
    folders = [copy_of(kind, tmp_path) for kind in ("run", "sweep")]
    printed = subprocess.check_output([sys.executable, "-P", "-c", script, *folders], text=True)
    assert printed.splitlines() == [*(str(folder / "report.html") for folder in folders), "[]"]


def test_the_terminals_text_needs_none_of_the_pages_libraries():
    script = (
        "import json, sys, twinopt.report.text\n"
        "twinopt.report.text.describe_run(json.load(sys.stdin))\n"
        "print(sorted({'jinja2', 'plotly', 'scipy'} & set(sys.modules)))"
    )
    document = json.dumps(document_of(DATA / "run-format-1"))
    assert subprocess.check_output([sys.executable, "-P", "-c", script], input=document, text=True).strip() == "[]"


def test_the_answer_gives_the_gain_and_how_each_constraint_stands(tmp_path):
    variables = {"a": {"low": 1, "high": 9, "start": 2}}
    keys = {"maximise": "gain", "constraints": ["1 <= load <= 7.5", "a >= 2"], "deterministic": True}
    _, folder = study_of(lambda x, _: {"gain": 10 + x["a"], "load": x["a"]}, variables, tmp_path, **keys)
    words = words_of(folder)
    assert "beat the start point by 42%" in words  # from 12 to 17
    assert "load <= 7.5Met 0.5 to spare" in words
    assert "a >= 2Met by all the settings tried" in words
    assert "1 <= load <= 7.5" not in words


@pytest.mark.parametrize(
    ("slack", "state", "headline"),
    [
        (3, "Met", "beat the start point"),
        (0.5, "Met narrowly", "beat the start point"),
        (-0.5, "Missed narrowly", "may break a constraint"),
        (-3, "Broken", "the settings that the search chose do not"),
    ],
)
def test_a_constraint_is_narrow_if_its_interval_spans_the_limit(slack, state, headline):
    document = document_of(DATA / "run-format-1")
    document["feasible"] = slack > 0
    document["constraints"][0] |= {"met": slack > 0, "slack": slack, "interval": [slack - 1, slack + 1]}
    summary = RunSummary(document)
    assert summary.constraints[0].figure == state
    assert headline in summary.headline
    assert bool(summary.cautions) == (state != "Met")


def test_a_gain_within_the_noise_is_not_claimed():
    document = document_of(DATA / "run-format-1")
    document["start"] |= {"gain": 1.0, "gain_interval": [-0.5, 2.5], "feasible": True}
    assert "not clearly better" in RunSummary(document).headline


@pytest.mark.parametrize(
    ("seconds", "each", "saved"),
    [
        (20, 1.5, ["about 15 s", "about 70 s"]),
        (100, 1.5, ["about 15 s", "Nothing"]),
        (20, None, ["10 runs"]),
    ],
)
def test_no_more_time_is_claimed_than_the_figures_show(seconds, each, saved):
    figures = {"runs": 70, "simulated": 60, "cache_hits": 10, "workers": 8, "filtered": 0}
    summary = RunSummary(document_of(DATA / "run-format-1") | figures | {"seconds": seconds, "run_seconds": each})
    assert [finding.figure for finding in summary.effort.of_run[1:]] == saved


def noisy(x, rng):
    return x["a"] + rng.gauss(0, 0.1)


def only_once():
    values = iter([1.0])
    return lambda x, rng: next(values, None)


ODD = {
    "nothing run": (noisy, SQUARE, {"stop": 0}, "No run gave a result"),
    "one success": (only_once(), SQUARE, {}, "there are too few"),
    "infeasible": (noisy, SQUARE, {"constraints": ["value <= -5"]}, "No feasible settings"),
    "cut short": (noisy, SQUARE, {"stop": 20, "budget": 5000}, "did not run to its end"),
    "unconfirmed": (noisy, SQUARE, {"confirm": 0}, "not confirmed on fresh seeds"),
    "one run": (noisy, SQUARE, {"budget": 1}, "made 1 run and"),
    "one variable": (noisy, {"a": (0.0, 1.0)}, {}, "How far each variable moves"),
    "fixed variable": (noisy, {"a": (0.0, 1.0), "b": (3, 3)}, {}, "How far each variable moves"),
    "flat": (lambda x, rng: 0.1, SQUARE, {}, "no variable shows an effect"),
    "all noise": (lambda x, rng: rng.random(), SQUARE, {"budget": 200}, "too poor to trust"),
    "huge": (lambda x, rng: 1.7e308 * (2 * x["a"] - 1), SQUARE, {"deterministic": True}, "Exact"),
    "tiny": (lambda x, rng: 1e-300 * x["a"], SQUARE, {"deterministic": True}, "How far each variable moves"),
    "reserved names": (lambda x, rng: {"run": x["stage"]}, {"stage": (0, 99), "objective": (0, 9)}, {}, "How far"),
    "odd choices": (
        lambda x, rng: len(str(x["c"])),
        {"c": {"choices": [True, 1, "1", "=sum", " ", "", "a\nb", 2.5, "é"], "count": 2}},
        {},
        "was fitted to",
    ),
    "2,000 variables": (
        lambda x, rng: x["v"][7],
        {"v": {"low": 0, "high": 9, "count": 2000}},
        {"budget": 100, "deterministic": True},
        "screening left out 1,976 variables",
    ),
}


@pytest.mark.filterwarnings("ignore:overflow", "ignore:invalid value")
@pytest.mark.parametrize(("model", "variables", "keys", "said"), ODD.values(), ids=ODD)
def test_an_odd_result_is_reported_for_what_it_is(model, variables, keys, said, tmp_path):
    result, folder = study_of(model, variables, tmp_path, **keys)
    assert said in words_of(folder)
    assert RunSummary(document_of(folder)).headline in result._repr_html_()
    assert result.plot().layout.xaxis.title.text == "Runs"


def test_a_failure_with_an_endless_reason_is_reported(tmp_path):
    experiment = twinopt.Experiment(SQUARE, method="random", budget=40)
    experiment.fail(experiment.ask(1)[0], "jammed\0\n" * 30_000)
    experiment.result().save(tmp_path)
    assert "1 × jammed" in words_of(tmp_path)


def test_the_surrogate_recovers_known_effects(tmp_path):
    def model(x, rng):
        return 40 * (x["a"] - 0.5) ** 2 + 4 * x["b"] + {"p": 0, "q": 2, "r": 1}[x["c"]] + rng.gauss(0, 0.2)

    _, folder = study_of(model, {**SQUARE, "c": ["p", "q", "r"], "idle": (1, 20)}, tmp_path, budget=200)
    effects = effects_of(folder)
    swings = {response.name: response.swing for response in effects.responses}
    assert list(swings) == ["a", "b", "c", "idle"]
    assert swings == pytest.approx({"a": 10, "b": 4, "c": 2, "idle": 0}, abs=0.6)
    assert 0.1 < effects.error < 0.25  # The noise alone gives a median error of 0.135.


def test_dreadful_points_do_not_blur_the_good_ones(tmp_path):
    def model(x, rng):
        return 10 + 10 * x["b"] + 1e5 * max(0, x["a"] - 0.7) ** 2

    _, folder = study_of(model, SQUARE, tmp_path, budget=200, deterministic=True)
    assert effects_of(folder).responses[1].swing == pytest.approx(10, rel=0.3)


def test_replications_of_a_tested_point_are_kept_from_the_fit(tmp_path):
    keys = {"budget": 320, "replications": 4, "confirm": 0}
    _, folder = study_of(lambda x, _: random.Random(str(x)).random(), SQUARE, tmp_path, **keys)
    effects = effects_of(folder)
    assert effects.points == 80
    assert effects.explained < 0.3


def test_the_best_so_far_follows_feasible_runs_in_the_objectives_direction(tmp_path):
    keys = {"maximise": "value", "constraints": ["value <= 0.8"], "confirm": 0}
    result, _ = study_of(noisy, SQUARE, tmp_path, **keys)
    records = []
    for row in result.history:
        if row["value"] <= 0.8 and (not records or row["value"] > records[-1][1]):
            records.append((row["run"], row["value"]))
    best = trace_of(result.plot().to_dict(), "Best run so far")
    assert list(zip(best["x"], best["y"], strict=True)) == [*records, (60, records[-1][1])]


def axis_of(values, search, direction="minimise"):
    """The ends of the objective's axis, for a search that met these values."""
    keys = {direction: "value", "method": "grid", "deterministic": True, "budget": len(values)}
    result = search(lambda x, seed: float(values[x["place"]]), {"place": (0, len(values) - 1)}, **keys)
    return result.plot().layout.yaxis.range


@pytest.mark.parametrize(("sign", "direction"), [(1, "minimise"), (-1, "maximise")])
def test_a_long_tail_does_not_squeeze_the_good_values(sign, direction, search):
    ends = axis_of(sign * np.append(np.linspace(10, 20, 90), np.geomspace(1e3, 1e12, 10)), search, direction)
    assert sorted(sign * end for end in ends) == [9.5, 20.5]  # 10 to 20, with a margin of 5%


def test_values_over_many_decades_get_a_logarithmic_axis(search):
    assert axis_of(np.geomspace(1e-6, 1e4, 50), search) == pytest.approx([-6.5, 4.5])


def test_a_long_history_is_thinned_without_losing_its_best_run(tmp_path, redraw):
    folder, count = copy_of("run", tmp_path), 60_000
    header, first = rows_of(folder)[:2]
    with (folder / "history.csv").open("w", newline="") as file:
        table = csv.DictWriter(file, header)
        table.writeheader()
        row = dict(zip(header, first, strict=True), feasible="true")
        table.writerows(row | {"run": run, "objective": run if run <= 43_211 else 0} for run in range(1, count + 1))
    rewrite(folder, document_of(folder) | {"runs": count})
    redraw(folder)
    assert len(page_of(folder)) < 150_000
    assert trace_of(charts_of(folder)[0], "Best run so far")["y"][-1] == 43_211


@pytest.mark.parametrize(
    ("delimiter", "mark", "truth", "encoding"),
    [(",", ".", ("TRUE", "FALSE"), "utf-8"), (";", ",", ("WAHR", "FALSCH"), "cp1252"), ("\t", ".", "10", "utf-16")],
)
def test_a_history_sorted_and_saved_by_a_spreadsheet_gives_the_same_report(
    delimiter, mark, truth, encoding, tmp_path, redraw
):
    folder = copy_of("run", tmp_path)
    redraw(folder)
    before, (header, *rows) = page_of(folder), rows_of(folder)
    words = dict(zip(("true", "false"), truth, strict=True))
    with (folder / "history.csv").open("w", encoding=encoding, newline="") as file:
        cells = [[words.get(cell, cell.replace(".", mark)) for cell in row] for row in rows[::-1]]
        csv.writer(file, delimiter=delimiter).writerows([header, *cells])
    redraw(folder)
    assert page_of(folder) == before


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("history.csv", None),
        ("history.csv", lambda data: b""),
        ("history.csv", lambda data: b"PK\x03\x04" + data),
        ("history.csv", lambda data: data.replace(b"objective", b"other")),
        ("history.csv", lambda data: data[: data.rindex(b"estimation") + 12]),
        ("result.json", None),
        ("result.json", lambda data: data[:200]),
        ("result.json", lambda data: data.replace(b'"finalists"', b'"other"')),
        ("result.json", lambda data: data.replace(b'"budget": ', b'"budget": null, "other": ')),
        ("result.json", lambda data: data.replace(b'"low"', b'"other"')),
        ("result.json", lambda data: b'{"format": 1, "kind": "other"}'),
    ],
)
def test_a_missing_or_damaged_file_is_named_in_one_line(name, damage, tmp_path, cli):
    file = copy_of("run", tmp_path) / name
    file.write_bytes(damage(file.read_bytes())) if damage else file.unlink()
    done = cli("report", file.parent)
    assert done.returncode == 2
    assert re.fullmatch(rf"[^\n]*{name}[^\n]*\n", done.stderr)


def test_a_history_that_lacks_rows_is_pointed_out(tmp_path, redraw):
    file = copy_of("run", tmp_path) / "history.csv"
    file.write_bytes(b"".join(file.read_bytes().splitlines(keepends=True)[:31]))
    redraw(file.parent)
    assert "history.csv holds 30 runs where the result counts 100" in words_of(file.parent)
