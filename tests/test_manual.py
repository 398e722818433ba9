"""The examples in the README and the manual run, and their links lead somewhere."""

import re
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
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
# Their Python is a few lines from inside a model, and examples/ holds whole ones.
FRAGMENTS = ("noise.md", "simulators.md")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") and p.name not in FRAGMENTS], ids=lambda p: p.name
)
def test_the_python_of_a_page_runs(page, tmp_path):
    script = tmp_path / "example.py"
    script.write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    if page.name == "README.md":
        # The last digits, and with them the runners-up, may differ on another processor.
        assert done.stdout.splitlines()[:4] == blocks(page, "text")[0].splitlines()[:4]


STUDIES = [(page.name, text) for page in PAGES for text in blocks(page, "toml")]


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


@pytest.mark.parametrize(
    "page", [*PAGES, ROOT / "CHANGELOG.md", ROOT / "benchmarks" / "README.md"], ids=lambda page: page.name
)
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
    assert not {*schema.KEYWORDS, *SweepTable.model_fields, *twinopt.__all__, *fields} - words


def test_the_map_of_the_code_has_every_folder_and_only_files_that_exist():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    named = set(re.findall(r"`((?:twinopt|actors|models_adapters|engine)/[\w/.]*)`", page))
    assert not [name for name in named if not (ROOT / name).exists()]
    layers = ("twinopt", "actors", "models_adapters", "engine")
    folders = {file.parent for layer in layers for file in (ROOT / layer).rglob("__init__.py")}
    assert not {f"{f.parent.name}/{f.name}/" for f in folders if f.parent.parent == ROOT} - named
    # A folder that is missing from this list would be missing from a wheel.
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]["packages"]
    dotted = {".".join(folder.relative_to(ROOT).parts) for folder in folders}
    assert {name if name.startswith("twinopt") else f"twinopt.{name}" for name in dotted} == set(listed)
