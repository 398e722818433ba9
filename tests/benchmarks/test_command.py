import importlib
import subprocess
import sys

import pytest

from benchmarks import cli, pages
from benchmarks.pool import Limits, finished
from benchmarks.problems.catalogue import FAMILIES
from benchmarks.quality.contenders import Contender, RefusedError


def command(*arguments):
    return subprocess.run(
        [sys.executable, "-m", "benchmarks", *arguments], cwd=pages.ROOT, capture_output=True, text=True
    )


def written():
    files = [pages.ROOT / "README.md", pages.ROOT / pages.SUMMARY, *(pages.ROOT / pages.TABLES).iterdir()]
    files += pages.RESULTS.rglob("*.*")
    return {file: file.read_bytes() for file in files}


@pytest.mark.slow
def test_two_settings_are_compared_and_stored_and_the_manual_is_left_alone(tmp_path):
    before = written()
    options = ["--families", "reactor,servers", "--studies", "4", "--budget", "60", "--folder", tmp_path]
    done = command("compare", ". method=random", ".", *options)
    assert "Overall, working tree is clearly better than working tree method=random" in done.stdout, done.stderr
    stored = {file: file.read_bytes() for file in tmp_path.iterdir()}
    assert command("compare", ". method=random", ".", *options).stdout == done.stdout
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == stored
    assert written() == before


def test_a_name_in_the_source_can_be_replaced_for_one_contender_and_a_wrong_one_is_refused():
    problem, start = FAMILIES["reactor"](0), ". method=random confirm=0"
    broken = "Experiment.result=None"
    with pytest.raises(RefusedError, match="NO_SUCH"):
        Contender.read(f"{start} engine.methods.de.NO_SUCH=1").search(problem, 5, 0)
    with pytest.raises(RuntimeError, match="twinopt stopped"):
        Contender.read(f"{start} {broken}").search(problem, 5, 0)
    assert Contender.read(start).search(problem, 5, 0)[0].shape == (1, problem.box.n)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"candidate": "no-such-commit"}, "is no peer, release or commit"),
        ({"candidate": "pybads in_flight=4"}, "pybads takes no setting in_flight"),
        ({"candidate": ". in_flight"}, "in_flight has no value"),
        ({"families": "dosing"}, "dosing is held out"),
        ({"families": "desk"}, "no family or group is named 'desk'"),
    ],
)
def test_a_wrong_command_says_what_to_do(arguments, message, tmp_path):
    with pytest.raises(cli.UsageError, match=message):
        cli.compare(**{"baseline": "0.2.0", "candidate": "pysot", "folder": tmp_path, **arguments})


def test_a_job_that_kills_its_process_is_lost_alone():
    jobs = ["1 + 1", "__import__('os')._exit(70)", "1 / 0", "2 + 2"]
    found = [repr(result).partition("(")[0] for _, result in finished(eval, jobs, Limits(1))]
    assert sorted(found) == ["2", "4", "ProcessExpired", "ZeroDivisionError"]


@pytest.mark.parametrize("name", cli.REPORTS)
def test_the_manual_and_the_readme_hold_the_figures_of_the_stored_results(name):
    module = importlib.import_module(f"benchmarks.{cli.REPORTS[name]}")
    for (page, marker), text in module.sections().items():
        assert pages.with_section(page, marker, text) == (pages.ROOT / page).read_text("utf-8")


@pytest.mark.slow
def test_a_quick_trial_of_the_papers_prints_every_table_and_stores_nothing():
    before = written()
    printed = command("papers", "--quick", "--processes", "0").stdout
    assert printed.count("### ") == 6
    assert "| cut-off on the published runs | 348.78 | 348.78 | 348.78 |" in printed
    assert written() == before
