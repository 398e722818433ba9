"""The examples in the README and the manual run, and their links lead somewhere."""

import re
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import twinopt
from twinopt.studies import schema
from twinopt.studies.adapters import read_model
from twinopt.sweeps.plan import SweepTable

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLES = "".join(file.read_text("utf-8") for file in ROOT.glob("examples/*/*.toml"))


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


# The tutorial has a test of its own, beside the examples.
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python") and p.name != "tutorial.md"], ids=name_of)
def test_the_python_of_a_page_runs(page, tmp_path):
    script = tmp_path / "example.py"
    script.write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    if page.name == "README.md":
        # The last digits, and with them the runners-up, may differ on another processor.
        assert done.stdout.splitlines()[:4] == blocks(page, "text")[0].splitlines()[:4]


# An excerpt from an example is tested with that example.
STUDIES = [(name_of(page), text) for page in PAGES for text in blocks(page, "toml") if text not in EXAMPLES]


@pytest.mark.parametrize(("page", "text"), STUDIES, ids=[page for page, _ in STUDIES])
def test_the_toml_of_a_page_is_a_valid_study_or_part_of_one(page, text, tmp_path, cli):
    cli("init", tmp_path)
    given = tomllib.loads(text)
    if {"model", "search"} <= set(given):
        study = twinopt.Study(**given, folder=tmp_path)
        result = twinopt.sweep(study, workers=0) if "sweep" in given else twinopt.run(study, workers=0, budget=20)
        assert result.simulated > result.failed == 0
    elif "model" in given:
        assert read_model(given["model"])[2]
    else:
        variables = given.pop("variables", {"machines": {"low": 1, "high": 5, "count": 2}})
        if "settings" in given.get("search", {}):
            given["search"].setdefault("method", "annealing")
        assert twinopt.Study(lambda x: 0, variables, **given).plan.budget


def test_the_site_builds_without_a_warning_and_can_be_searched(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "fidelity_costs" in (tmp_path / "search" / "search_index.json").read_text("utf-8")


def test_the_reference_says_what_the_code_says():
    brought_up_to_date = runpy.run_path(str(ROOT / "tools" / "reference.py"))["brought_up_to_date"]
    assert not [name_of(page) for page in PAGES if brought_up_to_date(page) != page.read_text("utf-8")], "run make docs"


@pytest.mark.parametrize("page", [*ROOT.glob("*.md"), *ROOT.glob("benchmarks/**/*.md"), *PAGES[2:]], ids=name_of)
def test_links_lead_to_files_and_headings(page):
    for target, _, anchor in (link.partition("#") for link in re.findall(r"\]\(([^)\s]+)\)", page.read_text("utf-8"))):
        if not target.startswith("http"):
            file = page.parent / target if target else page
            assert file.exists()
            headings = re.findall(r"^#+ (.*)", file.read_text("utf-8"), re.MULTILINE) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_key_and_exported_name_is_in_the_manual():
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", "".join(p.read_text("utf-8") for p in PAGES)))))
    classes = (twinopt.Result, twinopt.SweepResult, twinopt.Progress)
    fields = [name for kind in classes for name in kind.__dataclass_fields__ if not name.startswith("_")]
    assert not {*schema.KEYWORDS, *SweepTable.model_fields, *fields} - words
    interface = (ROOT / "docs/reference/python.md").read_text("utf-8")
    assert not [
        name for name in twinopt.__all__ if f"### {name}\n" not in interface and f"| `{name}` |" not in interface
    ]


def test_the_map_of_the_code_has_every_folder_and_only_files_that_exist():
    page = (ROOT / "docs/how-it-works/architecture.md").read_text("utf-8")
    named = set(re.findall(r"`((?:twinopt|actors|models_adapters|engine)/[\w/.]*)`", page))
    assert not [name for name in named if not (ROOT / name).exists()]
    layers = ("twinopt", "actors", "models_adapters", "engine")
    folders = {file.parent for layer in layers for file in (ROOT / layer).rglob("__init__.py")}
    assert not {f"{f.parent.name}/{f.name}/" for f in folders if f.parent.parent == ROOT} - named
    # A folder that is missing from this list would be missing from a wheel.
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]["packages"]
    dotted = {".".join(folder.relative_to(ROOT).parts) for folder in folders}
    assert {name if name.startswith("twinopt") else f"twinopt.{name}" for name in dotted} == set(listed) - {
        "twinopt.examples"
    }
