import shutil
import time

import pytest

import twinopt
from twinopt.running import live


def slow(x):
    time.sleep(0.02)
    return x["a"]


@pytest.fixture
def study(tmp_path):
    return twinopt.Study(slow, {"a": (0, 999)}, method="local-search", budget=40, deterministic=True, folder=tmp_path)


@pytest.fixture
def eager(monkeypatch):
    monkeypatch.setattr(live, "FIRST_SECONDS", 0)
    monkeypatch.setattr(live, "REFRESH_SECONDS", 0)


def test_the_report_follows_a_study_and_stops_reloading_when_that_ends(study, eager):
    report, pages = study.folder / "out" / "report.html", []

    def look(progress):
        if report.exists() and progress.best:
            pages.append(report.read_text(encoding="utf-8"))

    twinopt.run(study, workers=0, out=report.parent, progress=look, title="Line <3>")
    assert len(set(pages)) > 1
    assert all(
        text in pages[-1] for text in ('http-equiv="refresh"', "Line &lt;3&gt;", " of 40", "best settings so far")
    )
    assert 'http-equiv="refresh"' not in report.read_text(encoding="utf-8")


@pytest.mark.parametrize("earlier", [False, True])
def test_a_study_that_ends_in_an_error_leaves_no_page_that_says_it_is_running(study, eager, earlier):
    out = study.folder / "out"
    if earlier:
        twinopt.run(study, workers=0, out=out, budget=3)

    def fail(progress):
        if progress.runs and "under way" in (out / "report.html").read_text(encoding="utf-8"):
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        twinopt.run(study, workers=0, out=out, progress=fail)
    page = (out / "report.html").read_text(encoding="utf-8")
    assert ("<h2>Settings</h2>" if earlier else "The study stopped") in page
    assert 'http-equiv="refresh"' not in page


def test_a_study_goes_on_when_its_result_folder_disappears_and_makes_it_again(study, eager):
    out = study.folder / "scratch" / "out"
    twinopt.run(study, workers=0, out=out, budget=15, progress=lambda _: shutil.rmtree(out.parent, ignore_errors=True))
    assert (out / "result.json").exists()
