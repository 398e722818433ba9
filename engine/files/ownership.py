"""Telling the files that twinopt writes from the user's own, by what they hold."""

import re
from pathlib import Path

from twinopt.engine.errors import InputError
from twinopt.engine.files.xlsx import is_as_written

HEAD_BYTES = 4096
# A spreadsheet may have saved a table again, with its own separator.
_HISTORY = rb"\W*(twinopt:)?run\W+(twinopt:)?stage\W+(twinopt:)?replication\W"
# How each file of a result folder begins.
RESULT_FILES = {
    "result.json": rb'\W*"format": \d+,\s*"kind": "\w+",\s*"twinopt"',
    "history.csv": _HISTORY,
    "series.csv": rb"[^\n]*\bf1\W+f2\W+f3\W+f4\W+f5\b",
    "report.html": rb"(?s)\W*DOCTYPE html.*'none'; script-src 'unsafe-inline'.*<link rel=.icon. href=.data:,",
    "evaluation.json": rb'\W*\[\s*(\]|\{\s*"(point|name)":)',
    "evaluation.csv": rb"[^\n]*objective\W+(twinopt:)?low\W+(twinopt:)?high\W",
}
CACHE_MARK = "claims.lock"
_IN_A_CACHE = re.compile(r"(data|lock)\.mdb|(claims|turns)\.lock|closed|model(\.old)?\.log|status|workers|\.gitignore")


def is_written_by_twinopt(path: Path) -> bool:
    """Whether twinopt wrote this file or folder, as a result or as part of a cache."""
    name = path.name
    if _IN_A_CACHE.fullmatch(name) and (path.parent / CACHE_MARK).exists():
        return True
    if name.startswith(".") and name.endswith(".twinopt"):
        return True
    if path.suffix.lower() == ".xlsx":
        return is_as_written(path)
    beginning = _HISTORY if re.fullmatch(r"series-\d+-seed-.*\.csv", name) else RESULT_FILES.get(name)
    if beginning is None:
        return False
    try:
        with path.open("rb") as file:
            return bool(re.match(beginning, file.read(HEAD_BYTES if name == "report.html" else 2**20)))
    except OSError:
        return False


def refuse_foreign(file: Path) -> None:
    """Fail if a result would take the place of a file that twinopt did not write."""
    if file.is_file() and file.stat().st_size and not is_written_by_twinopt(file):
        cause = "is not twinopt's" + " or has been edited" * (file.suffix.lower() == ".xlsx")
        raise InputError(f"{file} {cause}, and would be replaced; move it, or give another name with --out")
