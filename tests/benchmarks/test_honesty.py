import json

import pytest

from benchmarks import honesty
from benchmarks.pool import Limits


@pytest.mark.parametrize(("same", "wrong"), [(True, "100.0%"), (False, "0.0%")])
def test_stored_studies_are_kept_while_the_first_comes_out_the_same(same, wrong, tmp_path, monkeypatch):
    file, job = tmp_path / "studies.jsonl", ("normal at 40", "random", 0)
    monkeypatch.setattr(honesty, "BLOCK", 1)
    monkeypatch.setattr(honesty, "ROWS", {"normal at 40": ("normal", 40)})
    line = dict(zip(("problem", "method", "repeat"), job, strict=True)) | honesty.run(job)
    line["sums"]["wrong"], line["first"] = 1, line["first"] if same else "other"
    file.write_text(json.dumps(line) + '\n{"cut sh')
    honesty.measure(["random"], 1, Limits(0), file)
    table = honesty.sections(file)[honesty.PAGE, "results"]
    assert f"| normal | 40 | random | 1 | 12 | 13 | {wrong} | 0% |" in table
