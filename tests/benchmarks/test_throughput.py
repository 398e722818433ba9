import importlib
import json
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_the_manual_and_the_readme_give_the_stored_figures(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    report = importlib.import_module("benchmarks.throughput.report")
    figures = json.loads((ROOT / "benchmarks" / "results" / "throughput.json").read_text("utf-8"))
    assert report.tables(figures) in (ROOT / "docs" / "performance.md").read_text("utf-8")
    assert report.headline(figures) in (ROOT / "README.md").read_text("utf-8")
