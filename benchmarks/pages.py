"""Tables in Markdown, and their places in the manual."""

import os
import platform
from collections.abc import Iterable, Sequence
from pathlib import Path

import psutil

from benchmarks import UsageError

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks" / "results"
# The page that sums up the results, and the folder of the full tables.
SUMMARY, TABLES = "docs/benchmarks.md", "benchmarks/tables"

# For a page and the name of a pair of markers in it, the text that belongs between them.
Sections = dict[tuple[str, str], str]


def with_section(page: str, name: str, text: str) -> str:
    """The page's text, with this between its markers."""
    begin, end = f"<!-- {name} -->", f"<!-- end of {name} -->"
    before, _, rest = (ROOT / page).read_text(encoding="utf-8").partition(begin)
    if end not in rest:
        raise UsageError(f"{page} has no place for the table; add the lines {begin} and {end}")
    return f"{before}{begin}\n{text.strip()}\n{end}{rest.partition(end)[2]}"


def publish(sections: Sections) -> None:
    for (page, name), text in sections.items():
        (ROOT / page).write_text(with_section(page, name, text), encoding="utf-8")


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2] for line in lines if "model name" in line]
    processor = " ".join(names[0].split()) if names else platform.processor() or platform.machine()
    memory = psutil.virtual_memory().total / 2**30
    cores = f"{os.cpu_count()} logical CPUs on {psutil.cpu_count(logical=False)} physical"
    return f"{processor}, {cores}, {memory:.0f} GiB, {platform.system()}, Python {platform.python_version()}"
