"""Acting on the metadata of a model's runs, which only a comparison between runs or with the objective can do."""

import math
import re
from collections.abc import Collection, Mapping

from twinopt.engine.errors import InputError, ModelError, shorten
from twinopt.engine.files.text import fold
from twinopt.engine.records import (
    METADATA_PREFIX,
    PACKED,
    Outputs,
    Record,
    SeriesOutputs,
    metadata_of,
    series_in,
    series_of,
    without_metadata,
)
from twinopt.engine.units import factor, is_unit

# A longer series beside a model's one number does not make the objective doubtful.
SHORT_SERIES = 100


class MetadataChecker:
    """For an objective that uses the outputs `used`. If `sole`, it is whichever single output the model has.

    With `series`, the packed series of a record are unpacked, and otherwise they are dropped.
    """

    def __init__(self, used: Collection[str], sole: bool, series: bool = False) -> None:
        self._series = series
        self._used, self._sole = {fold(name): name for name in used}, sole
        self._foreign = {name for name in used if max(name) > "\xff"}
        self._units: dict[str, set[str]] = {}
        self._unsteady: set[str] = set()
        self._gaps: set[str] = set()
        self._several: set[str] = set()

    def apply(self, records: list[Record]) -> list[Record]:
        """The records without their metadata. A used output that was text is NaN, so that only its run fails.

        Raises a ModelError if a used output has changed its unit. Any other such output is left out from then on.
        """
        if self._foreign:
            self._check_spelling(records)
        # One look at all the names tells what would otherwise be asked of every record.
        names = set[str]().union(*[record for record in records if isinstance(record, dict)])
        if PACKED in names or any(name.startswith(METADATA_PREFIX) for name in names):
            records = [self._without_metadata(r, metadata_of(r)) if isinstance(r, dict) else r for r in records]
        if self._sole and len(names) > 1 and any(isinstance(r, dict) and len(r) > 1 for r in records):
            records = [_without_long_series(r) if isinstance(r, dict) else r for r in records]
            self._several.update(*(r for r in records if isinstance(r, dict) and len(r) > 1))
        # Where one of two outputs is missing, the other must not pass for the only one.
        if self._several & self._gaps:
            listed = shorten(", ".join(sorted(self._several)))
            raise InputError(f'objective: the model has several outputs ({listed}); say which: minimise = "..."')
        return records

    def _check_spelling(self, records: list[Record]) -> None:
        """A name in another script never matches one that was read in a Western code page."""
        names = next((list(record) for record in records if isinstance(record, dict)), [])
        garbled = [name for name in names if re.search("[\xa1-\xff]", name)]
        if garbled and all(max(name, default="") <= "\xff" or re.search("[\xa1-\xff]", name) for name in names):
            for name in sorted(self._foreign - set(names)):
                cure = "if its program prints in another code page, name that, such as cp932, euc-jp, gbk or cp1251"
                raise InputError(f"model.encoding: there is no output {name}, but one reads {garbled[0]}; {cure}")

    def _without_metadata(self, record: Outputs, metadata: Mapping[str, str | None]) -> Outputs:
        outputs = without_metadata(record)
        assert isinstance(outputs, dict)
        series = series_of(record) if self._series else None
        for name, unit in metadata.items():
            if unit is None and series and name in series:
                continue
            if unit is None:
                self._gaps.add(name)
                part = re.compile(rf"{re.escape(name)}(_\d+)+", re.I)
                lost = [name] if fold(name) in self._used else filter(part.fullmatch, self._used.values())
                # A series must not close up over the gap.
                lost = [name] if any(fold(stem) in self._used for stem in series_in([name], 1)) else lost
                outputs |= {own: math.nan for own in lost if own not in outputs}
            # Nought is the same in any unit.
            elif unit not in self._units.setdefault(name, set()) and 0 < abs(outputs.get(name, 1)) < math.inf:
                self._compare(name, unit)
        outputs = {name: value for name, value in outputs.items() if name not in self._unsteady}
        return outputs if series is None else SeriesOutputs(outputs, series)

    def _compare(self, name: str, unit: str) -> None:
        for earlier in self._units[name]:
            # A word after only some of the numbers is a comment, unless it is known as a unit.
            if factor(unit, earlier) == 1 or not ((unit and earlier) or is_unit(unit or earlier)):
                continue
            if self._sole or fold(name) in self._used:
                first, second = sorted((unit, earlier), reverse=True)
                other = f"in {second}" if second else "without a unit"
                cause = f"the output {name} is in {first} in one run and {other} in another"
                cure = f'keep to one unit, or for a program put units = {{ {name} = "{first}" }} in [model]'
                raise ModelError(f"{cause}, so the runs cannot be compared; {cure}")
            self._unsteady.add(name)
        self._units[name].add(unit)


def _without_long_series(outputs: Outputs) -> Outputs:
    stems = tuple(name.removesuffix(str(SHORT_SERIES)) for name in outputs if name.endswith(f"_{SHORT_SERIES}"))
    kept = {name: value for name, value in outputs.items() if not name.startswith(stems)} or outputs
    return SeriesOutputs(kept, outputs.series) if isinstance(outputs, SeriesOutputs) else kept
