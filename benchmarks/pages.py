"""Writing a benchmark's figures into its page of the manual."""

import os
import platform
from pathlib import Path

import psutil

DOCS = Path(__file__).parent.parent / "docs"
RESULTS = Path(__file__).parent / "results"


def publish(page, text, name="results"):
    """Put `text` between the markers of a page in docs/."""
    begin, end = f"<!-- {name} -->", f"<!-- end of {name} -->"
    before, _, rest = (DOCS / page).read_text(encoding="utf-8").partition(begin)
    (DOCS / page).write_text(f"{before}{begin}\n{text.strip()}\n{end}{rest.partition(end)[2]}", encoding="utf-8")


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def hardware():
    info = Path("/proc/cpuinfo")
    names = (
        [line.partition(":")[2] for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    processor = " ".join(names[0].split()) if names else platform.processor() or platform.machine()
    memory = psutil.virtual_memory().total / 2**30
    cores = f"{os.cpu_count()} logical CPUs on {psutil.cpu_count(logical=False)} physical"
    return f"{processor}, {cores}, {memory:.0f} GiB, {platform.system()}, Python {platform.python_version()}"
