"""Stored studies and references, and the gaps that follow from them.

A folder has one CSV file for each contender, and references.csv. Rows are appended as they are measured.
"""

import csv
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar
from urllib.parse import quote, unquote

from benchmarks.problems.catalogue import FAMILIES

ROOT = Path(__file__).parents[2]
PUBLISHED = ROOT / "benchmarks" / "results" / "quality"
SCRATCH = ROOT / "build" / "benchmarks" / "quality"
REFERENCES = "references"
# What breaking a limit adds to a pick's gap, besides the share by which it is broken.
BROKEN_LIMIT = 0.1
REFUSED, LOST = "refused", "lost"


class Key(NamedTuple):
    """Study number k has instance k of its family, and k as the seed of both the search and the simulation."""

    family: str
    budget: int
    number: int

    @property
    def instance(self) -> tuple[str, int]:
        return self.family, 0 if FAMILIES[self.family].fixed else self.number


class Study(NamedTuple):
    """`excess` is the share by which the pick breaks its worst limit. `fault` begins with "refused" or "lost"."""

    family: str
    budget: int
    number: int
    model: str
    value: float = math.nan
    excess: float = 0.0
    seconds: float = 0.0
    fault: str = ""


class Reference(NamedTuple):
    """`model` is the family's fingerprint. A study with another one is of a model that has since changed."""

    family: str
    instance: int
    model: str
    best: float
    typical: float


class Gap(NamedTuple):
    """`size` is 0 at the best known point, and 1 at a typical random one or for a lost study."""

    size: float
    infeasible: bool = False
    lost: bool = False
    seconds: float = 0.0


Row = TypeVar("Row", Study, Reference)


class Results:
    """What these folders hold. New rows go into the last."""

    def __init__(self, folders: Sequence[Path]) -> None:
        self._target = folders[-1]
        self._references: list[Reference] = []
        self._studies: dict[str, list[Study]] = {}
        for file in (file for folder in folders for file in sorted(folder.glob("*.csv"))):
            if file.stem == REFERENCES:
                self._references += _read(file, Reference)
            else:
                self._studies.setdefault(unquote(file.stem).replace(",", " "), []).extend(_read(file, Study))
        # For each family, the fingerprint of the rows that count.
        self.models = {reference.family: reference.model for reference in self._references}

    def references(self) -> dict[tuple[str, int], Reference]:
        return {(row.family, row.instance): row for row in self._references if self._is_current(row)}

    def studies(self, contender: str) -> dict[Key, Study]:
        return {Key(*row[:3]): row for row in self._studies.get(contender, ()) if self._is_current(row)}

    def add_reference(self, reference: Reference) -> None:
        self._references.append(_append(self._target / f"{REFERENCES}.csv", reference))

    def add_study(self, contender: str, study: Study) -> None:
        name = quote(contender.replace(" ", ","), safe="=,")
        self._studies.setdefault(contender, []).append(_append(self._target / f"{name}.csv", study))

    def gaps(self) -> dict[str, dict[Key, Gap]]:
        """For each contender, the studies that it took on. The best known value is the best that anything found."""
        references = self.references()
        best = {instance: reference.best for instance, reference in references.items()}
        taken = {
            contender: {
                key: study
                for key, study in self.studies(contender).items()
                if key.instance in references and not study.fault.startswith(REFUSED)
            }
            for contender in self._studies
        }
        for key, study in (pair for studies in taken.values() for pair in studies.items()):
            if not study.fault and not study.excess:
                best[key.instance] = min(best[key.instance], study.value)
        return {
            contender: {
                key: _gap(study, best[key.instance], references[key.instance].typical) for key, study in own.items()
            }
            for contender, own in taken.items()
        }

    def _is_current(self, row: Study | Reference) -> bool:
        return row.family in FAMILIES and row.model == self.models.get(row.family)


def _gap(study: Study, best: float, typical: float) -> Gap:
    if study.fault:
        return Gap(1.0, lost=True)
    # Where nothing is known that beats a random point, a pick is either as good as one or it is not.
    size = (study.value - best) / (typical - best) if typical > best else float(study.value > typical)
    if study.excess:
        size = max(size, min(max(size, 0) + BROKEN_LIMIT + study.excess, 1))
    return Gap(size, infeasible=bool(study.excess), seconds=study.seconds)


def _read(file: Path, kind: type[Row]) -> Iterator[Row]:
    # A last line without its end was cut short by a kill.
    lines = file.read_text("utf-8").split("\n")[1:-1]
    for cells in csv.reader(lines):
        yield kind(*(convert(cell) for convert, cell in zip(kind.__annotations__.values(), cells, strict=True)))


def _append(file: Path, row: Row) -> Row:
    """Returns the row as it will be read back."""
    row = type(row)(*(float(f"{cell:.10g}") if isinstance(cell, float) else cell for cell in row))
    file.parent.mkdir(parents=True, exist_ok=True)
    whole = file.read_bytes().rfind(b"\n") + 1 if file.exists() else 0
    with file.open("a", encoding="utf-8", newline="") as stream:
        stream.truncate(whole)
        csv.writer(stream, lineterminator="\n").writerows([row] if whole else [row._fields, row])
    return row
