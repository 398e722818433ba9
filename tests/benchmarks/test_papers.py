import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_a_quick_run_prints_every_table_and_leaves_the_page_alone():
    page = (ROOT / "docs" / "papers.md").read_bytes()
    command = [sys.executable, "-m", "benchmarks.papers", "--quick", "--workers", "1"]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    assert printed.count(b"### ") == 6
    assert b"| cut-off on the published runs | 348.78 | 348.78 | 348.78 |" in printed
    assert (ROOT / "docs" / "papers.md").read_bytes() == page
