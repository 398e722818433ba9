"""Writing a file whole or not at all."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from twinopt.engine.errors import StoreError
from twinopt.engine.files.atomic import atomic_write
from twinopt.engine.files.csv_writing import write_table
from twinopt.engine.files.xlsx import Tab, write_tabs


@contextmanager
def replacing(file: Path) -> Iterator[Path]:
    """A draft of `file`, whose failure is told to the user."""
    try:
        with atomic_write(file) as draft:
            yield draft
    except OSError as error:
        cure = "the runs are safe in the cache: close the file or free some space, and run the same command again"
        raise StoreError(f"{file} cannot be written ({error.strerror}); {cure}") from None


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
