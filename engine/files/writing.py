"""Writing a file whole or not at all."""

import json
import os
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from twinopt.engine.errors import StoreError
from twinopt.engine.files.csv_files import write_table
from twinopt.engine.files.xlsx import Tab, write_tabs

Place: TypeAlias = str | os.PathLike[str]


@contextmanager
def replacing(file: Path) -> Iterator[Path]:
    """A path to write to. It takes the place of `file` only when it is whole. Each writer has its own."""
    draft = file.with_name(f".{file.name}.{uuid.uuid4().hex[:8]}.twinopt")
    try:
        yield draft
        draft.replace(file)
    except OSError as error:
        cure = "the runs are safe in the cache: close the file or free some space, and run the same command again"
        raise StoreError(f"{file} cannot be written ({error.strerror}); {cure}") from None
    finally:
        draft.unlink(missing_ok=True)


def write_json(file: Path, document: object) -> None:
    with replacing(file) as draft:
        draft.write_text(json.dumps(document, indent=1, ensure_ascii=False, default=str) + "\n", encoding="utf-8")


def write_csv(file: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A file whose name ends in .xlsx becomes a workbook."""
    if file.suffix.lower() == ".xlsx":
        write_workbook(file, [Tab("Table", header, rows)])
        return
    with replacing(file) as draft:
        write_table(draft, header, rows)


def write_workbook(file: Path, tabs: Iterable[Tab]) -> None:
    with replacing(file) as draft:
        write_tabs(draft, tabs)
