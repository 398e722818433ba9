"""The result folders, workbooks and metamodels that a release wrote still open, and nothing in them is lost."""

import math
import re
import shutil

import pytest

import twinopt


@pytest.fixture
def project(user, release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return user.restore(release.folder, tmp_path, results=True)


def figures(result):
    """The numbers of a result.json that no report of it may leave out."""
    if result["kind"] == "sweep":
        return [method["score"] for method in result["methods"]]
    if result["kind"] == "evaluation":
        return [end for row in result["rows"] for end in (row["objective"], *row["interval"])]
    if result["front"]:
        return [value for design in result["front"] for value in design["objectives"].values()]
    found = [result["objective"], *(result["interval"] or ())]
    found += [case["objective"] for case in result["scenarios"].values()]
    if result["fit"]:
        return found + [value for series in result["fit"]["series"] for value in series["measured"] + series["mean"]]
    return found + list(result["outputs"].values())


def is_among(figure, numbers):
    """Whether one of these numbers, as they are printed, is the figure rounded to three digits or more."""
    for number in numbers:
        places = len(number.partition(".")[2])
        rounded = abs(float(number) - abs(figure)) <= 0.5001 * 10**-places
        if (rounded and len(number.replace(".", "").lstrip("0")) >= 3) or math.isclose(float(number), abs(figure)):
            return True
    return False


@pytest.mark.each("charts")
def test_a_report_is_drawn_again_with_its_figures_and_charts(user, release, entry, tmp_path):
    # Neither the model nor the cache is needed.
    folder = shutil.copytree(release.folder / "results" / entry, tmp_path / entry)
    expected = figures(user.document(folder / "result.json"))
    report = user.report(folder)
    assert expected
    assert [figure for figure in expected if not is_among(figure, report.numbers)] == []
    assert report.charts >= min(release.charts[entry], 1)


def run_of(row, columns):
    return tuple(row[column] for column in ("replication", "seed", *columns))


@pytest.mark.each("histories")
def test_every_run_of_a_result_is_in_the_cache_of_its_study(user, release, entry, project):
    """This reaches the runs of `auto`, of the confirmation and of the scenarios, which no fixed request repeats."""
    folder = project / "results" / entry
    result, history = user.document(folder / "result.json"), user.rows((folder / "history.csv").read_text("utf-8"))
    columns = [*result["columns"]["variables"], *release.histories[entry]]
    assert len(history) == result["runs"]
    # A robust study would refuse to take on the parameters of its only scenario, and an experiment keeps its own.
    study = project / result["study"]["file"]
    text = re.sub(r"(?m)^robust = .*", "", study.read_text("utf-8"))
    study.write_text(re.sub(r"(?ms)(^\[\[measured]].*?)^parameters = [^\n]*", r"\1", text), encoding="utf-8")
    others = release.stored.get("parameters", {}).get(entry, {})
    for scenario in {row.get("scenario") for row in history}:
        parameters = result["scenarios"].get(scenario, {}).get("parameters", others.get(scenario, {}))
        changes = [f"--set={name}={value}" for name, value in parameters.items()]
        exported = user.rows(user.command("cache", "export", study, *changes))
        made = {run_of(row, columns) for row in history if row.get("scenario") == scenario}
        assert made <= {run_of(row, columns) for row in exported}


@pytest.mark.filterwarnings("ignore:.*used unchecked")
@pytest.mark.having("histories")
def test_a_result_folder_still_gives_its_answer_and_may_be_replaced(user, release, project):
    study, folder, workbook = twinopt.load("fit.toml", spot_checks=False), "results/fit", "results/what-if.xlsx"
    options = twinopt.evaluate(study, folder, replications=2, workers=0)
    assert options[-1]["point"] == user.document(f"{folder}/result.json")["best"]
    # twinopt refuses to replace files that it does not recognise as its own.
    result = twinopt.run(study, confirm=0, workers=0)
    for out, file in ((folder, project / folder / "history.csv"), (workbook, project / workbook)):
        before = file.read_bytes()
        result.save(out)
        assert file.read_bytes() != before


@pytest.mark.filterwarnings("ignore:.*under other scenarios are left out")
@pytest.mark.each("imported")
def test_a_table_of_runs_can_be_imported(user, release, entry, project):
    assert user.imported(project, entry, release.stored["tables"][entry]) == release.imported[entry]


@pytest.mark.each("predicted")
def test_a_metamodel_predicts_what_it_did(user, release, entry, project):
    points = release.stored["metamodels"][entry]
    assert user.predicted(project, entry, points) == pytest.approx(release.predicted[entry])
