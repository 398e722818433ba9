"""The result of a sweep."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from twinopt.engine.errors import InputError, shorten
from twinopt.engine.files.xlsx import Tab
from twinopt.report.text import describe_sweep
from twinopt.report.wording import literal
from twinopt.report.workbook import cell
from twinopt.results.saving import SWEEP, SavedResult
from twinopt.sweeps.frames import MOST_KEPT, Source, curve_rows, experiment_rows

if TYPE_CHECKING:
    import pandas
    from plotly.graph_objects import Figure

BOX = ("min", "q1", "median", "q3", "max")
STANDING = ("beats", "beats_low", "beats_high", "tied")


@dataclass(frozen=True, repr=False)
class SweepResult(SavedResult):
    """What a sweep found. Its attributes are also the keys of `twinopt sweep --json`."""

    _kind, _files = "sweep", SWEEP

    series: list[dict[str, Any]]
    """One entry for each setting on each model, best first. It has `number`, `model`, `method`, `settings`, its `best`
    point, each repeat's result in `values`, `runs`, `failed`, the criteria `f1` to `f5`, their `score`, and `top` if
    that is in its method's best quarter. `quality`, `speed` and `generated` are box plots of the results, of the runs
    that it took to find them, and of all values met."""
    methods: list[dict[str, Any]]
    """Best first. Each has `method`, `score`, `top_score`, its number of `series`, `best_settings` and `best_score`."""
    experiments: int
    """How many searches were ranked."""
    resumed: int
    """How many of them were stored from before."""
    runs: int
    """`simulated` + `cache_hits`."""
    simulated: int
    """The runs that were made now."""
    cache_hits: int
    """The runs that came from the cache."""
    hits: dict[str, int]
    """Those by source: an optimiser's `memory`, the `store`, another search's run in `flight`, and `resumed`
    searches."""
    checked: int
    """Further runs that were made as spot checks."""
    failed: int
    """How many runs failed."""
    stopped: str
    """`finished`, `callback` or `interrupted`."""
    seconds: float
    """The time that the sweep took."""
    notes: list[str]
    """Warnings and advice."""
    _details: dict[str, Any] = field(compare=False)
    rank_by: str = "quality"
    """What the order goes by."""
    _sources: list[Source] = field(default_factory=list, compare=False)

    def __repr__(self) -> str:
        return describe_sweep(self._document())

    def to_pandas(self, rows: Literal["series", "experiments", "curves"] = "series") -> "pandas.DataFrame":
        """A DataFrame, which needs pandas.

        series: a row for each, best first, as in series.csv.
        experiments: a row for each, with its settings, its seed, and the objective that it reported.
        curves: for each experiment, the best feasible run so far after about two dozen numbers of runs.
        """
        import pandas

        if rows == "series":
            header, cells = self._rows()
            return pandas.DataFrame(cells, columns=header)
        if rows not in ("experiments", "curves"):
            raise InputError(f'rows: {shorten(repr(rows))} will not do; give "series", "experiments" or "curves"')
        if not all(series.summaries for series, _, _ in self._sources):
            raise InputError(f"a sweep keeps its experiments only if it has at most {MOST_KEPT:,}; sweep a part of it")
        return pandas.DataFrame((experiment_rows if rows == "experiments" else curve_rows)(self._sources))

    def plot(self, kind: Literal["ranking", "convergence"] = "ranking", model: str | None = None) -> "Figure":
        """A Plotly figure.

        ranking: box plots of the figure by which each method's series are ranked.
        convergence: the best so far of each method's best series, on the `model` with this label, or on the first.
        """
        from twinopt.report.html import score_figure, sweep_convergence_figure

        if kind not in ("ranking", "convergence"):
            raise InputError(f'kind: {shorten(repr(kind))} will not do; give "ranking" or "convergence"')
        document = self._document()
        return score_figure(document) if kind == "ranking" else sweep_convergence_figure(document, model)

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
