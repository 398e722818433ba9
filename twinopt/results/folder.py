"""Where a result goes: a folder with result.json, a CSV file and report.html, or else one workbook."""

import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from twinopt.engine.errors import InputError, TwinoptError, warn
from twinopt.engine.files.ownership import refuse_foreign
from twinopt.engine.files.text import PathLike
from twinopt.engine.files.writing import write_json
from twinopt.report.document import FORMAT

# The files that each kind of result is saved in.
RUN, SWEEP = (("result.json", table, "report.html") for table in ("history.csv", "series.csv"))
EVALUATION = ("evaluation.json", "evaluation.csv")


def prepare(out: PathLike | None, names: Iterable[str] = ()) -> Path | None:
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


def keep(result: Any, folder: Path | None) -> None:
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
