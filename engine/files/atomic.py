"""Replacing a file in one step. A model's process imports this, so it loads nothing heavy."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomic_write(file: Path) -> Iterator[Path]:
    """A path to write to. It takes the place of `file` only when it is whole. Each writer has its own."""
    draft = file.with_name(f".{file.name}.{uuid.uuid4().hex[:8]}.twinopt")
    try:
        yield draft
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)
