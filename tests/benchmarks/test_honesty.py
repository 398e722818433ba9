import importlib
import json
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"


@pytest.mark.parametrize(("same", "wrong"), [(True, "100.0%"), (False, "0.0%")])
def test_stored_studies_are_kept_while_the_first_comes_out_the_same(same, wrong, tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT)
    command = importlib.import_module("benchmarks.honesty.command")
    page, file = (DOCS / "noise.md").read_bytes(), tmp_path / "studies.jsonl"
    monkeypatch.setattr(command, "BLOCK", 1)
    monkeypatch.setattr(command, "ROWS", {"normal at 40": ("normal", 40)})
    line = command.run(("normal at 40", "random", 0))
    line["sums"]["wrong"], line["first"] = 1, line["first"] if same else "other"
    file.write_text(json.dumps(line) + '\n{"cut sh')
    command.main(["--methods", "random", "--repeats", "1", "--processes", "0", "--results", str(file)])
    assert f"| normal | 40 | random | 1 | 12 | 13 | {wrong} | 0% |" in capsys.readouterr().out
    assert (DOCS / "noise.md").read_bytes() == page
