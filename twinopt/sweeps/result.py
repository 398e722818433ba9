"""The result of a sweep."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from twinopt.engine.files.xlsx import Tab
from twinopt.report.text import describe_sweep
from twinopt.report.wording import literal
from twinopt.report.workbook import cell
from twinopt.results.saving import SWEEP, SavedResult

if TYPE_CHECKING:
    import pandas
    from plotly.graph_objects import Figure

BOX = ("min", "q1", "median", "q3", "max")
STANDING = ("beats", "beats_low", "beats_high", "tied")


@dataclass(frozen=True, repr=False)
class SweepResult(SavedResult):
    """docs/sweeps.md describes each attribute. They are also the keys of `twinopt sweep --json`."""

    _kind, _files = "sweep", SWEEP

    series: list[dict[str, Any]]
    methods: list[dict[str, Any]]
    experiments: int
    resumed: int
    runs: int
    simulated: int
    cache_hits: int
    hits: dict[str, int]
    checked: int
    failed: int
    stopped: str
    seconds: float
    notes: list[str]
    _details: dict[str, Any] = field(compare=False)
    rank_by: str = "quality"

    def __repr__(self) -> str:
        return describe_sweep(self._document())

    def to_pandas(self) -> "pandas.DataFrame":
        """One row for each series, best first, as in series.csv. It needs pandas."""
        import pandas

        header, rows = self._rows()
        return pandas.DataFrame(rows, columns=header)

    def plot(self) -> "Figure":
        """Box plots of the figure by which each method's series are ranked, as a Plotly figure."""
        from twinopt.report.html import score_figure

        return score_figure(self._document())

    def _tabs(self) -> list[Tab]:
        methods = ([cell(value) for value in row.values()] for row in self.methods)
        return [Tab("Methods", list(next(iter(self.methods), ["method"])), methods), Tab("Series", *self._rows())]

    def _document(self) -> dict[str, Any]:
        return {**self.to_dict(), **self._details}

    def _rows(self) -> tuple[list[str], list[list[Any]]]:
        plain = ("number", "model", "method", "score", "f1", "f2", "f3", "f4", "f5", "top", "runs", "failed")
        boxes = ("quality", "speed", "generated")
        settings = list(dict.fromkeys(name for series in self.series for name in series["settings"]))
        header = ["rank", *plain, *(f"{box}_{figure}" for box in boxes for figure in BOX)]
        header += [f"settings:{name}" if name in (*header, *STANDING) else name for name in settings] + list(STANDING)
        rows = [
            [
                place,
                *(series[key] for key in plain),
                *(figure for box in boxes for figure in series[box] or [None] * len(BOX)),
                *(literal(v) if isinstance(v, dict | list) else v for v in map(series["settings"].get, settings)),
                *(series["beats"], *(series["beats_interval"] or (None, None)), series["tied"]),
            ]
            for place, series in enumerate(self.series, start=1)
        ]
        return header, rows
