"""The commands of the tutorial and of the guides, as their reader types them."""

import json
import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
commands = runpy.run_path(str(ROOT / "tools" / "pictures.py"))["commands"]
# The default method would think for minutes in all. The pictures are made with it.
QUICK = ["--method", "local-search"]


@pytest.fixture
def follow(tmp_path, cli, monkeypatch):
    """Gives what each command of a page prints, leaving out `init`."""
    monkeypatch.chdir(tmp_path)
    # Reports and the model's own process have tests of their own, and would take longer than the searches.
    monkeypatch.setattr("twinopt.models_adapters.python.in_file.PythonFile.in_process", "always")
    monkeypatch.setattr("twinopt.report.html.write_report", lambda folder: None)

    def follow_page(page, *for_a_search, parameter=None):
        answers = []
        for arguments in commands(ROOT / "docs" / page):
            simulates = arguments[0] in ("run", "evaluate") or arguments[1] == "fit"
            more = [*for_a_search] * (arguments[0] == "run") + ["--workers", 0] * simulates
            more += ["--set", parameter] * (simulates and bool(parameter)) + ["--json"] * (arguments[0] != "init")
            done = cli(*arguments, *more)
            assert done.returncode == 0, done.stderr
            answers += [json.loads(done.stdout)] if "--json" in more else []
        return answers

    return follow_page


def test_the_tutorial_shows_the_example_and_comes_to_its_decision(follow, tmp_path):
    page = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
    for language, name in (("python", "cafe.py"), ("toml", "cafe.toml")):
        text = re.search(rf"```{language}\n(.*?)```", page, re.DOTALL)[1]
        assert text == (ROOT / "examples" / "cafe" / name).read_text("utf-8")
        (tmp_path / name).write_text(text, encoding="utf-8")
    _, today, workbook, busy, second_opinion = follow("tutorial.md")
    assert today["best"] == {"tills": 2, "baristas": 5, "machines": 3}
    assert (workbook["simulated"], (tmp_path / "cafe.xlsx").is_file()) == (0, True)
    assert busy["best"] == second_opinion[-1]["point"] == {"tills": 2, "baristas": 6, "machines": 3}
    assert second_opinion[-1]["constraints"][0]["verdict"] == "met"


def test_the_cheapest_design_mends_the_limit_that_todays_breaks(follow):
    cheapest, (today, answer), again = follow("guides/cheapest.md", *QUICK, parameter="hours=40")
    assert (cheapest["feasible"], today["feasible"], answer["point"]) == (True, False, cheapest["best"])
    assert again["simulated"] == 0


def test_a_doctor_and_a_nurse_make_a_real_difference(follow):
    (options,) = follow("guides/options.md", parameter="hours=40")
    assert options[2]["difference"]["outputs"]["wait"]["real"]


@pytest.mark.slow
def test_the_usual_staffing_fails_in_winter_and_a_robust_one_costs_more(follow):
    winter, what_if, robust = follow("guides/what-if.md", *QUICK, parameter="hours=40")
    assert [each["feasible"] for each in what_if["scenarios"].values()] == [True, False]
    assert robust["feasible"]
    assert min(robust["objective"], winter["objective"]) > what_if["objective"]


def test_uncertain_demand_explains_much_of_the_wait(follow):
    (result,) = follow("guides/uncertain.md", *QUICK, parameter="hours=40")
    assert result["uncertain"]["patients_per_hour"]["shares"]["wait"] > 0.15


def test_the_chosen_order_beats_todays(follow):
    (result,) = follow("guides/sequence.md", *QUICK)
    assert result["start"]["gain_interval"][0] > 0


def test_most_runs_of_the_study_with_levels_are_short(follow):
    (result,) = follow("guides/short-runs.md", "--budget", 12)
    short, real = result["fidelity"]["levels"]
    assert short["runs"] > real["runs"] > 0


def test_a_metamodel_keeps_a_fixed_variable(follow):
    _, best, finalists = follow("guides/metamodels.md", parameter="hours=20")
    assert {best["best"]["doctors"], *(row["point"]["doctors"] for row in finalists)} == {7}


@pytest.mark.parametrize("guide", ["trade-offs", "risk", "roster", "calibration"])
def test_a_guide_whose_example_is_tested_elsewhere_names_files_that_init_writes(guide, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    init, *others = commands(ROOT / "docs" / "guides" / f"{guide}.md")
    assert cli(*init).returncode == 0
    assert others
    assert all(Path(arguments[1]).is_file() for arguments in others)


def test_an_unknown_example_is_refused_with_the_names_of_the_others(cli, tmp_path):
    done = cli("init", tmp_path, "--example", "../docs")
    assert (done.returncode, list(tmp_path.iterdir())) == (2, [])
    assert "choose from arena, bakery, cafe, clinic" in done.stderr
