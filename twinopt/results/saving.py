"""Saving the result of a run or a sweep: as a folder with result.json, a CSV file and report.html, or as a workbook."""

import dataclasses
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterable
from pathlib import Path
from typing import Any, ClassVar

from twinopt.engine.errors import InputError, TwinoptError, warn
from twinopt.engine.files.ownership import refuse_foreign
from twinopt.engine.files.text import PathLike
from twinopt.engine.files.writing import write_csv, write_json, write_workbook
from twinopt.engine.files.xlsx import Tab
from twinopt.report.data import FORMAT

# The files that each kind of result is saved in.
RUN, SWEEP = (("result.json", table, "report.html") for table in ("history.csv", "series.csv"))
EVALUATION = ("evaluation.json", "evaluation.csv")


def prepare_folder(out: PathLike | None, names: Iterable[str] = ()) -> Path | None:
    """Make the folder for these files now, so that a wrong one is known before any run is paid for."""
    if out is None:
        return None
    folder = given = Path(out).expanduser()
    if given.suffix.lower() in (".xls", ".xlsm", ".xlsb", ".ods") and not given.is_dir():
        raise InputError(f"{given}: twinopt writes a workbook only as .xlsx; name it {given.stem}.xlsx")
    if names_workbook(given):
        folder, names = given.parent, [given.name]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder, prefix=".", suffix=".twinopt").close()
    except OSError as error:
        raise InputError(f"{folder}: results cannot be written here ({error.strerror}); name another folder") from None
    for name in names:
        refuse_foreign(folder / name)
    return given


def names_workbook(out: Path) -> bool:
    return out.suffix.lower() == ".xlsx" and not out.is_dir()


def save_result(result: Any, folder: Path | None) -> None:
    """Save a result. If that fails, as when a spreadsheet has a file open, the user must still get their answer."""
    try:
        if folder:
            result.save(folder)
    except TwinoptError as error:
        result.notes.append(f"The results were not all written: {error}")
        warn(result.notes[-1])


def write_result(folder: Path, kind: str, document: dict[str, Any]) -> None:
    """Write result.json, and then the report, which is made from the folder alone."""
    from twinopt import __version__
    from twinopt.report.html import write_report

    write_json(folder / "result.json", {"format": FORMAT, "kind": kind, "twinopt": __version__, **document})
    write_report(folder)


@dataclasses.dataclass(frozen=True, repr=False)
class SavedResult(ABC):
    """What the results of a run and of a sweep share. The fields that are compared are the public attributes."""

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
        if (folder := prepare_folder(out, self._files)) and names_workbook(folder):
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
