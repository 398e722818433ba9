"""The walk-throughs of docs/questions.md."""

import json
import re
import runpy
import shutil
from pathlib import Path

ROOT = Path(__file__).parents[2]
# The other examples on the page have tests of their own.
OWN = ("clinic", "paint_shop")
PICTURES = runpy.run_path(str(ROOT / "tools" / "pictures.py"))


def test_the_excerpts_are_those_of_the_examples():
    files = "".join(
        file.read_text("utf-8") for ending in ("toml", "csv") for file in ROOT.glob(f"examples/*/*.{ending}")
    )
    excerpts = re.findall(r"```text\n(.*?)```", (ROOT / "docs" / "questions.md").read_text("utf-8"), re.DOTALL)
    assert excerpts
    assert [excerpt for excerpt in excerpts if excerpt not in files] == []


def test_the_commands_answer_their_questions(tmp_path, cli, monkeypatch):
    for name in OWN:
        shutil.copytree(ROOT / "examples" / name, tmp_path / "examples" / name, ignore=shutil.ignore_patterns(".*"))
    monkeypatch.chdir(tmp_path)
    # Reports and the model's own process have tests of their own, and would take longer than the searches.
    monkeypatch.setattr("twinopt.models_adapters.python.in_file.PythonFile.in_process", "always")
    monkeypatch.setattr("twinopt.report.html.write_report", lambda folder: None)
    answers = []
    for arguments in (each for each in PICTURES["commands"]() if Path(each[1]).parent.name in OWN):
        # The default method would think for most of a minute.
        quick = ["--method", "local-search"] * (arguments[0] == "run") + ["--set", "hours=40"] * (
            "clinic" in arguments[1]
        )
        done = cli(*arguments, *quick, "--workers", 0, "--json")
        assert done.returncode == 0, done.stderr
        answers.append(json.loads(done.stdout))
    cheapest, options, winter, what_if, robust, order, again = answers[:7]
    assert (cheapest["feasible"], cheapest["start"]["feasible"]) == (True, False)
    assert options[2]["difference"]["outputs"]["wait"]["real"]
    assert [each["feasible"] for each in what_if["scenarios"].values()] == [True, False]
    assert robust["feasible"]
    assert min(robust["objective"], winter["objective"]) > cheapest["objective"]
    assert order["start"]["gain_interval"][0] > 0
    assert (again["simulated"], (tmp_path / "clinic.xlsx").is_file()) == (0, True)
