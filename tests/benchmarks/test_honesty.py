import json
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_a_trial_carries_on_from_its_file_and_leaves_the_page_alone(tmp_path):
    page, file = (ROOT / "docs" / "noise.md").read_bytes(), tmp_path / "studies.jsonl"

    def trial(studies):
        options = f"--random {studies} --auto 0 --processes 1 --trial".split()
        command = [sys.executable, "-m", "benchmarks.honesty", *options, file]
        return subprocess.run(command, cwd=ROOT, capture_output=True, check=True, text=True).stdout

    trial(1)
    source, key, found = json.loads(file.read_text().splitlines()[0])
    file.write_text(json.dumps([source, key, found | {"wrong": True}]) + '\n["cut sh')
    assert "| normal | 40 | random | 1 | 12 | 100.0% | 0% |" in trial(1)
    assert (ROOT / "docs" / "noise.md").read_bytes() == page
