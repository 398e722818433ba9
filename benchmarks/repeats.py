"""Repeats of several methods on several problems, added to a file as they end, so that a second command goes on."""

import json
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from benchmarks.pool import Limits, finished

KEY = ("problem", "method", "repeat")
Job = tuple[str, str, int]
Line = dict[str, Any]


def read_lines(file: Path) -> list[Line]:
    """The stored results, less a line cut short by a kill."""
    text = file.read_text(encoding="utf-8") if file.exists() else ""
    return [json.loads(line) for line in text.splitlines() if line.endswith("}")]


def complete(file: Path, kept: list[Line], jobs: Iterable[Job], run: Callable[[Job], Line], limits: Limits) -> None:
    """Write the `kept` lines to the file, and add one for each job that they lack. A job that fails is reported."""
    done = {tuple(line[name] for name in KEY) for line in kept}
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text("".join(json.dumps(line) + "\n" for line in kept), encoding="utf-8")
    with file.open("a", encoding="utf-8") as stream:
        for job, figures in finished(run, [job for job in jobs if job not in done], limits):
            if isinstance(figures, Exception):
                print(*job, f"failed: {figures!r}", file=sys.stderr)
            else:
                line = dict(zip(KEY, job, strict=True)) | figures
                print(json.dumps(line, default=lambda number: number.item()), file=stream, flush=True)
