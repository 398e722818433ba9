"""What the results of a run and of a sweep have in common: they show themselves, and can be saved."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar

from twinopt.engine.files.text import PathLike
from twinopt.engine.files.writing import write_csv, write_workbook
from twinopt.engine.files.xlsx import Tab
from twinopt.results.folder import names_workbook, prepare, write_result


@dataclasses.dataclass(frozen=True, repr=False)
class SavedResult(ABC):
    """The fields that are compared are the public attributes."""

    _kind: ClassVar[str]
    _files: ClassVar[tuple[str, str, str]]

    def _repr_html_(self) -> str:
        from twinopt.report.html import notebook_html

        return notebook_html(self._kind, self._document())

    def to_dict(self) -> dict[str, Any]:
        """The attributes as plain data."""
        return {entry.name: getattr(self, entry.name) for entry in dataclasses.fields(self) if entry.compare}

    def save(self, out: PathLike) -> None:
        """Write result.json, a CSV file and report.html in a folder, or one workbook if `out` ends in .xlsx."""
        if (folder := prepare(out, self._files)) and names_workbook(folder):
            write_workbook(folder, self._tabs())
        elif folder:
            write_csv(folder / self._files[1], *self._rows())
            write_result(folder, self._kind, self._document())

    @abstractmethod
    def _document(self) -> dict[str, Any]:
        """What result.json holds."""

    @abstractmethod
    def _rows(self) -> tuple[list[str], Iterable[list[Any]]]:
        """The header and the rows of the CSV file."""

    @abstractmethod
    def _tabs(self) -> Iterable[Tab]:
        """The sheets of the workbook."""
